"""What a file calls its rows, against what a problem calls them: their order, and their units."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torchgpm.core.naming import Naming, with_unit
from torchgpm.files.headings import Heading, Part
from torchgpm.files.units import Unit, known_unit, last_brackets, split_unit

_OWN_PREFIX = re.compile(r"^u\d+: ")
_NO_UNIT = re.compile(r"t?|[\d, ]+")  # as in Ω(t) and u[0]
_AXES = {"x": "i", "y": "q"}


@dataclass(frozen=True)
class Label:
    """The heading that a row came from. `derived` is the name of an I or a Q that had no column of its own."""

    heading: str = ""
    derived: str = ""
    is_polar: bool = False

    @property
    def unit(self) -> Unit | None:
        unit, heading = split_unit(self.heading)[1], Heading.of(self.heading)
        if unit is None and not self.derived and heading.names(Part.PHASE) and heading.turn:  # as in phase/π
            return Unit(f"units of {360 / heading.turn:g}°", "angle", math.tau / heading.turn)
        return unit

    @property
    def name(self) -> str:
        return self.derived or _OWN_PREFIX.sub("", self.heading)

    def has_other_unit_than(self, name: str, unit: str) -> bool:
        """Whether its brackets seem to hold a unit, known or not, that the channel of this name and unit lacks."""
        text = last_brackets(self.heading)
        is_part = any(map(Heading.of(text).names, Part))
        return bool(unit) and text not in (unit, last_brackets(name)) and not (is_part or _NO_UNIT.fullmatch(text))

    def row_among(self, names: Sequence[str]) -> int | None:
        """The row that this names: to the letter or, failing that, in the same words."""
        bare = split_unit(self.name)[0]
        spellings: list[Callable[[str], object]] = [str, lambda text: Heading.of(text).name]
        for spelling, text in itertools.product(spellings, (self.name, bare, bare.rpartition(".")[2])):
            rows = [row for row, name in enumerate(names) if spelling(text) and spelling(name) == spelling(text)]
            if len(rows) == 1:
                return rows[0]
        return None


def quadratures(names: Sequence[str]) -> tuple[int, int] | None:
    """The places of the one pair among these names that reads as I and Q, as re and im or as x and y."""
    headings = [
        Heading(name, tuple(word[:-1] + _AXES.get(word[-1], word[-1]) for word in Heading.of(name).words))
        for name in names
    ]
    reals, imaginaries = ([heading.channels(part) for heading in headings] for part in (Part.REAL, Part.IMAGINARY))
    pairs = [(i, q) for i, q in itertools.permutations(range(len(names)), 2) if reals[i] & imaginaries[q]]
    return pairs[0] if len(pairs) == 1 else None


def _named_rows(labels: Sequence[Label], names: Sequence[str]) -> list[int | None]:
    """For each label, the row of the problem that it names."""
    # u0, u1, … only number the rows, even if the problem's are called u1, u2, ….
    rows = [None if label.name == f"u{place}" else label.row_among(names) for place, label in enumerate(labels)]
    pair, wanted = quadratures([label.name for label in labels]), quadratures(names)
    if pair is None or any(rows[place] is not None for place in pair):
        return rows
    if wanted is None:
        if phases := [names[place] for place in pair if Heading.of(names[place]).names(Part.PHASE)]:
            raise ValueError(
                f"it gives an I and a Q, but the problem's {phases[0]!r} is a phase. "
                "Load it without the problem, and take the magnitude and the angle of I + iQ"
            )
    elif set(wanted).isdisjoint(rows):
        rows[pair[0]], rows[pair[1]] = wanted
    return rows


def order_by_name(labels: Sequence[Label], names: Sequence[str], assume: Callable[[str], None]) -> list[int]:
    """For each row of the problem, that of the file. Rows without a name keep their order."""
    places, rows = list(range(len(labels))), _named_rows(labels, names)
    misplaced = next((place for place in places if rows[place] not in (None, place)), None)
    if misplaced is None:
        return places
    channels = [name or None for name in names]
    if sorted(row for row in rows if row is not None) != [row for row in places if names[row]]:
        raise ValueError(
            f"{labels[misplaced].heading!r} would be row {misplaced}, but it names row {rows[misplaced]} of the "
            f"problem's channels {channels}. Head the columns with those names, or u0, u1, … to number them"
        )
    assume(f"has its columns in another order than the problem, so they were ordered by name: {channels}")
    unnamed = (place for place in places if rows[place] is None)
    return [rows.index(row) if names[row] else next(unnamed) for row in places]


def check_units(labels: Sequence[Label], naming: Naming, assume: Callable[[str], None]) -> None:
    """Refuse a row in another unit than the problem's. `labels` are in the order of its rows."""
    unchecked = []
    for row, label in enumerate(labels):
        unit, wanted = label.unit, split_unit(with_unit(naming.name(row), naming.stored_unit(row)))[1]
        if unit is None:
            if label.has_other_unit_than(naming.name(row), naming.stored_unit(row)):
                assume(f"gives {label.heading!r} in no known unit. Its numbers were taken as {naming.stored_unit(row)}")
        elif wanted is None:
            unchecked.append(label.heading)
        elif not unit.equals(wanted):
            remedy = f"Multiply it by {unit.size / wanted.size:.9g}" if unit.kind == wanted.kind else "Calibrate it"
            raise ValueError(
                f"{label.heading!r} is in {unit.symbol}, but the problem's {naming.name(row)!r} is in "
                f"{wanted.symbol}, and units are not converted. {remedy} and put {wanted.symbol} in its heading. "
                "If the numbers are right as they are, correct the heading alone"
            )
    if unchecked:
        listed = ", ".join(map(repr, dict.fromkeys(unchecked)))
        assume(f"gives {listed}, for which the problem states no known unit. The numbers were taken as they are")


def note_time_unit(heading: str, time_unit: str | None, assume: Callable[[str], None]) -> None:
    """No refusal, since a first guess is stretched to the problem's duration anyway."""
    unit, wanted = split_unit(heading)[1], known_unit(time_unit)
    if unit and wanted and unit.kind == wanted.kind and not unit.equals(wanted):
        assume(
            f"has its times in {unit.symbol}, but they were read as the problem's {wanted.symbol}. "
            f"To convert them, multiply them by {unit.size / wanted.size:g}"
        )


def note_mixed_units(labels: Sequence[Label], assume: Callable[[str], None]) -> None:
    stated = {label.heading: unit for label in labels if (unit := label.unit)}
    firsts: dict[str, str] = {}
    for heading, unit in stated.items():
        first = firsts.setdefault(unit.kind, heading)
        if not unit.equals(stated[first]):
            assume(
                f"gives {first!r} and {heading!r} in different units, which were not converted: "
                f"1 {unit.symbol} is {unit.size / stated[first].size:.9g} {stated[first].symbol}"
            )
            return
