"""What one column's heading says, in whatever kind of file it stands."""

import enum
import math
import re
from dataclasses import dataclass

from torchgpm.files.units import split_unit


class Part(enum.Enum):
    """Which part of a complex signal a column holds."""

    REAL = enum.auto()
    IMAGINARY = enum.auto()
    MAGNITUDE = enum.auto()
    PHASE = enum.auto()


Channel = tuple[str, ...]  # the words of a heading that say which signal it belongs to


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_PARTS = {
    Part.REAL: _set("i re real inphase realteil"),
    Part.IMAGINARY: _set("q im imag img imaginary quad quadrature imaginärteil"),
    Part.MAGNITUDE: _set("magnitude mag magn amplitude amplitudes amp amps ampl abs modulus r envelope rabi betrag"),
    Part.PHASE: _set("phase phases phs pha ph phi φ ϕ theta θ arg argument angle phasenwinkel winkel"),
}
# Beside a phase, these are its magnitude. B and w are so only as NMR's B1 and w1.
_MAGNITUDE_SYMBOLS = re.compile(r"(a|ω|omega|ρ|rho|nutation)\d*|(γ|gamma)?b1|(w|ν|nu)1")
_QUALIFIERS = _set("t rf field frequency freq rate")
_AFFIXES = {Part.REAL: ("i", "re", "real"), Part.IMAGINARY: ("q", "im", "imag")}  # as in Idata and uq
_TIME_UNITS = _set("s ms us µs μs ns ps fs sec secs second seconds milliseconds microseconds nanoseconds picoseconds")
_DEGREES = _set("deg degs degree degrees grad °")
_RADIANS = _set("rad rads radian radians")
_TURNS = _set("turn turns cycle cycles")
_SIGNAL_UNITS = _set("hz khz mhz ghz v mv volt volts ma % percent db dbm dbfs") | _DEGREES | _RADIANS
_FILLERS = _set("part component value values in of unit units")
_IGNORED = _TIME_UNITS | _SIGNAL_UNITS | _TURNS | _FILLERS | _set("pi π mrad au arb")
_SIGNALS = _set(
    "u ch chan channel control ctrl drive signal pulse waveform voltage current flux bias detuning omega ω rf field "
    "power gain frequency freq ux uy uz bx by bz hx hy hz"
)
_MARKERS = _set("marker markers mkr mrk mk trigger trig sync ttl blank blanking")
_DOUBTFUL_MARKERS = _set("m gate gating enable")
_ERRORS = _set("err error errors std stdev stderr uncertainty")
_COUNTING = _set("index idx sample samples samp counter count number no nr point points step slice row")
_BY_PRODUCTS = _set(
    "fidelity fidelities infidelity infidelities cost costs history hist pop pops population populations psi rho "
    "guess init initial old"
)
_NOTES = _set("note notes comment comments remark remarks label description kommentar bemerkung")

_TIME = re.compile(
    r"((sample|start|elapsed)[ _]?)?(t|times?|zeit|temps|tiempo|tempo)[ _/]*"
    r"(stamps?|points?|axis|list|grid|start|vec(tor)?|arr(ay)?|val(ue)?s)?"
    r"[ _/]*(\(.*\)|\[.*\]|(in[ _])?([mµμunp]|milli|micro|nano|pico)?s(ec(ond)?s?)?)?",
    re.IGNORECASE,
)
_COUNTER = re.compile(
    r"((samples?|points?|pts?|row|(time[ _]?)?(step|slice|slot|bin)|segment|seq(uence)?|tick|clock)[ _]?)?"
    r"(#|index|idx|id|number|num|n[or]\.?|count(er)?)?|unnamed: 0|[nkj]",
    re.IGNORECASE,
)
_STEP_LENGTH = re.compile(r"(dt|δt|delta[ _]?t|durations?|dwell([ _]?time)?)(?![^\W_]).*", re.IGNORECASE)
_NEGATED = re.compile(
    r"^\W*[-–] ?[^\W\d]|[\s(\[_][-–][^\W\d]|(?<![a-z])(minus|neg(ative|ated)?)(?![a-z])", re.IGNORECASE
)
_SCALE = re.compile(r"(?<![^\W_])([kmunµμ]?(?:v|volts?)|[kmg]?hz|[munµμ]a|percent)(?![^\W_])|%", re.IGNORECASE)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SPELLINGS = {
    r"in[\W_]?phase": " inphase ",
    r"quad(rature)?[\W_]?phase|out[\W_]of[\W_]phase": " quadrature ",
    r"\ba\. ?u\b": " au ",
    r"\|(.+)\|": r" abs \1 ",
    r"[º˚]": "°",
    r"∠": " phase ",
}


@dataclass(frozen=True)
class Heading:
    """`words` are those of `text` in lower case, with numbers as words of their own."""

    text: str
    words: tuple[str, ...]

    @classmethod
    def of(cls, text: str) -> "Heading":
        text = text.translate(_FULL_WIDTH)
        spaced = re.sub(r"(?<![a-zA-Z])([kMGm]Hz|mV|mA|dB(m|FS)?)", lambda unit: unit[0].lower(), text)
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", spaced).lower()
        for pattern, spelling in _SPELLINGS.items():
            spaced = re.sub(rf"(?<![a-z])(?:{pattern})", spelling, spaced)
        return cls(text, tuple(re.findall(r"[^\W\d_]+|[0-9]{1,9}|[°%]", spaced)))

    @property
    def is_time(self) -> bool:
        return _TIME.fullmatch(self.text) is not None

    @property
    def is_counter(self) -> bool:
        """An empty heading is one too: pandas writes its index so."""
        return _COUNTER.fullmatch(self.text) is not None

    @property
    def may_be_counter(self) -> bool:
        """Whether it is a counter, should its values count."""
        speaks_of_counting = not _COUNTING.isdisjoint(self.words) and not self.has_time_unit
        return self.is_counter or self.text == "i" or speaks_of_counting

    @property
    def has_time_unit(self) -> bool:
        return not _TIME_UNITS.isdisjoint(self.words)

    @property
    def is_step_length(self) -> bool:
        return _STEP_LENGTH.fullmatch(self.text) is not None

    @property
    def is_marker(self) -> bool:
        return not _MARKERS.isdisjoint(self.words)

    @property
    def may_be_marker(self) -> bool:
        """M1 and gate are markers on a generator, but a gate may also be an electrode."""
        words = [word for word in self.name if not word.isdigit() and word not in ("rf", "ch")]
        return len(words) == 1 and words[0] in _DOUBTFUL_MARKERS

    @property
    def name_without_unit(self) -> tuple[str, ...]:
        return Heading.of(split_unit(self.text)[0]).name

    @property
    def may_be_magnitude(self) -> bool:
        """Whether it is the usual symbol for one, should there be a phase."""
        words = [word for word in self.name_without_unit if word not in _QUALIFIERS]
        numbers_last = sorted(words, key=str.isdigit)
        return _MAGNITUDE_SYMBOLS.fullmatch("".join(numbers_last)) is not None

    def as_magnitude(self) -> "Heading":
        """With that word for its symbol."""
        kept = (word for word in self.words if word.isdigit() or word in _IGNORED or word == "t")
        return Heading(self.text, ("magnitude", *kept))

    @property
    def is_error_bar(self) -> bool:
        return not _ERRORS.isdisjoint(self.words)

    @property
    def is_negated(self) -> bool:
        return _NEGATED.search(self.text) is not None

    @property
    def scale(self) -> str | None:
        """The unit of a signal, if the heading ends with one."""
        units = [found[0].lower() for found in _SCALE.finditer(self.text) if found.start()]
        return re.sub("volts?", "v", re.sub("[µμ]", "u", units[-1])).replace("percent", "%") if units else None

    @property
    def is_note(self) -> bool:
        return not _NOTES.isdisjoint(self.words)

    @property
    def is_by_product(self) -> bool:
        """Whether it names what the script that made a pulse would keep beside it."""
        return not _BY_PRODUCTS.isdisjoint(self.words)

    @property
    def is_signal(self) -> bool:
        """Whether it names something that is played, or has the unit of such a thing."""
        if self.is_time or ("time" in self.words and _SIGNAL_UNITS.isdisjoint(self.words)):
            return False
        return self.is_marker or any(map(self.names, Part)) or not (_SIGNALS | _SIGNAL_UNITS).isdisjoint(self.words)

    @property
    def is_logarithmic(self) -> bool:
        return not _set("db dbm dbfs").isdisjoint(self.words)

    @property
    def name(self) -> Channel:
        """The words without the unit."""
        words = tuple(word for word in self.words if word not in _IGNORED)
        has_two_pi = re.search(r"2\W?(pi|π)", self.text.lower()) is not None
        if has_two_pi and "2" in words:
            last = len(words) - 1 - words[::-1].index("2")
            return words[:last] + words[last + 1 :]
        return words

    @property
    def turn(self) -> float | None:
        """A whole turn in the heading's unit of angle, if it states one."""
        text, words = self.text.lower(), set(self.words)
        if words & {"pi", "π"}:
            if re.search(r"\bto\b|\.\.|…|,|mod|(pi|π).*(pi|π)|0 ?[-–]", text):  # a range, such as 0 to 2π
                return math.tau
            return 1.0 if re.search(r"2\W?(pi|π)", text) else 2.0
        turns = [(_DEGREES, 360.0), (_RADIANS, math.tau), (_TURNS, 1.0), (_set("mrad"), 1000 * math.tau)]
        stated = [turn for units, turn in turns if words & units]
        return stated[0] if len(stated) == 1 else None

    def names(self, part: Part) -> bool:
        """Whether a word names this part. The q of q1 may be a qubit, so it counts only beside a matching I."""
        if part is Part.PHASE and len(self.words) == 1 and self.words[0] in _DEGREES | _RADIANS:
            return True
        following = (*self.words[1:], "")
        return any(
            word in _PARTS[part] and not (word == "q" and after.isdigit())
            for word, after in zip(self.words, following, strict=False)
        )

    def channels(self, part: Part) -> set[Channel]:
        """Each channel of which this could be that part. 'q1_Q' could be the Q of 'q1', or of '1_Q'."""
        words, found = self.name, set()
        for i, word in enumerate(words):
            if word in _PARTS[part]:
                found.add(words[:i] + words[i + 1 :])
                found.add(tuple(other for other in words if other not in _PARTS[part]))
                continue
            for affix in _AFFIXES.get(part, ()):
                for rest in {word.removeprefix(affix), word.removesuffix(affix)} - {word}:
                    found.add((*words[:i], rest, *words[i + 1 :]))
        return found
