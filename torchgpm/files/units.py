"""The unit that a heading ends with, and its size among the units of its kind."""

import math
import re
from dataclasses import dataclass

_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0}
_PREFIXES |= {"k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_PREFIXED = {
    "Hz": ("frequency", math.tau),
    "rad/s": ("frequency", 1.0),
    "s": ("time", 1.0),
    "V": ("voltage", 1.0),
    "A": ("current", 1.0),
    "T": ("magnetic field", 1.0),
    "Φ0": ("flux", 1.0),
    "rad": ("angle", 1.0),
}
_UNITS = {
    prefix + symbol: (kind, scale * size)
    for symbol, (kind, size) in _PREFIXED.items()
    for prefix, scale in _PREFIXES.items()
}
_UNITS |= {f"{top}/{prefix}s": ("frequency", 1 / scale) for prefix, scale in _PREFIXES.items() for top in ("rad", "1")}
_UNITS |= dict.fromkeys(("°", "deg", "degree", "degrees"), ("angle", math.tau / 360))
_UNITS |= dict.fromkeys(("%", "percent"), ("share", 0.01)) | dict.fromkeys(("volt", "volts"), _UNITS["V"])
# These cannot be a part of a name, so they need no brackets, and mean the same in any letter case.
_PLAIN = "Hz kHz MHz GHz THz mV uV µV volt volts ms us µs ns ps rad deg degree degrees ° % percent"
_UNMISTAKABLE = {symbol.lower(): _UNITS[symbol] for symbol in _PLAIN.split()}
_UNMISTAKABLE |= {symbol: unit for symbol, unit in _UNITS.items() if "/" in symbol and symbol.islower()}

_IN_BRACKETS = re.compile(r"(.*?)[ _]*[(\[]([^()\[\]]*)[)\]]")
_LAST_WORD = re.compile(r"(|.*?)(?:^|[ _/]+)(?:in[ _])?(\w?rad[/_]\w+|[^ _/]+)")
_TWO_PI = re.compile(r"^2 ?(π|pi)\W*(?=\w?Hz$)")  # which only says that the cycles stand for an angular frequency
_INVERSE_TIME = re.compile(r"^(rad)?[*·]?(\w?s)(?:\^?[({]?[-−]1[)}]?|⁻¹)$")


@dataclass(frozen=True)
class Unit:
    symbol: str
    kind: str
    size: float

    def equals(self, other: "Unit") -> bool:
        return self.kind == other.kind and math.isclose(self.size, other.size)


def last_brackets(heading: str) -> str:
    """What stands in the brackets that the heading ends with, if it does."""
    found = _IN_BRACKETS.fullmatch(heading)
    return found[2].strip() if found else ""


def known_unit(text: str | None) -> Unit | None:
    """The unit that this text spells, if it is a known one."""
    symbol = _TWO_PI.sub("", (text or "").strip().removeprefix("in ")).replace(" ", "")
    symbol = _INVERSE_TIME.sub(lambda inverse: f"{inverse[1] or 1}/{inverse[2]}", symbol)
    known = _UNITS.get(symbol) or _UNMISTAKABLE.get(symbol.lower())
    return Unit(symbol, *known) if known else None


def split_unit(heading: str) -> tuple[str, Unit | None]:
    """The heading without its unit or its last brackets, and the unit if it is a known one."""
    if found := _IN_BRACKETS.fullmatch(heading):
        return found[1], known_unit(found[2])
    found = _LAST_WORD.fullmatch(heading)
    if found and (known := _UNMISTAKABLE.get(found[2].lower().replace("_", "/"))):
        return found[1], Unit(found[2], *known)
    return heading, None
