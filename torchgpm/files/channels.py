"""From the headed columns of any kind of file to the rows of the controls."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from torchgpm.files.columns import Array, counts
from torchgpm.files.headings import Heading, Part
from torchgpm.files.labels import Label
from torchgpm.files.reading import TURNS, Reading

Group = tuple[int, ...]  # one column, or the two that make up I and Q
_AS_THEY_ARE = "head the columns u0, u1, … to take them as they are"


def control_rows(
    headings: Sequence[Heading], values: Sequence[Array], time: int | None, reading: Reading
) -> tuple[Array, list[Label], list[int]]:
    """The controls, (rows, samples), a label for each row, and the leading column of each channel among them.

    A pair stands where its first column does. Markers are no channels, and come last.
    """
    columns = [column for column in range(len(headings)) if _is_control(headings, values, column, time)]
    if not columns:
        raise ValueError("has no control" if time is None else "has a time but no control")
    headings = _with_magnitudes(_with_plain_phases(headings, reading), columns)
    whole = [column for column in columns if _is_whole_channel(headings, values, column)]
    markers = [column for column in columns if headings[column].is_marker]
    free = [column for column in columns if column not in markers and column not in whole]
    cartesian = _take_pairs(headings, free, Part.REAL, Part.IMAGINARY)
    polar = _take_pairs(headings, free, Part.MAGNITUDE, Part.PHASE)
    _check_polar(headings, free, cartesian, polar)
    _check_pairs(headings, values, free, cartesian, polar)
    channels = [*cartesian, *polar, *((column,) for column in whole)]
    markers += _take_markers(headings, values, free, channels)
    groups = _by_number(headings, sorted([*channels, *((column,) for column in free)], key=min), channels)
    rows: list[Array] = []
    labels: list[Label] = []
    for group in groups:
        first, last = group[0], group[-1]
        if group in polar:
            rows += _from_polar(headings[first], headings[last], values[first].real, values[last].real, reading)
        elif first in whole:
            rows += [values[first].real, values[first].imag]
        else:
            rows += [values[column].real for column in group]
        if group in polar or first in whole:
            labels += _derived_labels(headings[first], is_polar=group in polar)
        else:
            labels += [Label(headings[column].text) for column in group]
    rows += [values[column].real for column in sorted(markers)]
    labels += [Label(headings[column].text) for column in sorted(markers)]
    return np.stack(rows), labels, [group[0] for group in groups]


def _derived_labels(heading: Heading, *, is_polar: bool) -> list[Label]:
    """A complex 'qubit', or a 'qubit amplitude' with its phase, gives 'qubit I' and 'qubit Q'."""
    channel = min(heading.channels(Part.MAGNITUDE), key=len, default=heading.name)
    return [Label(heading.text, " ".join([*channel, part]), is_polar) for part in "IQ"]


def _is_control(headings: Sequence[Heading], values: Sequence[Array], column: int, time: int | None) -> bool:
    heading = headings[column]
    if column == time or heading.is_step_length or heading.is_error_bar:
        return False
    if time is not None and heading.is_time and heading.text != "T":
        if not np.array_equal(values[column], values[time]):
            raise ValueError(
                f"names two time columns that differ, {headings[time].text!r} and {heading.text!r}. Keep one of them"
            )
        return False
    if heading.text == "i" and counts(values[column]):  # a loop's index, unless a Q needs it
        real, imaginary = (sum(bool(h.channels(part)) for h in headings) for part in (Part.REAL, Part.IMAGINARY))
        return real <= imaginary
    is_letter = len(heading.text) == 1 and heading.text.isalpha()  # n may also be a bath's occupation
    if time is None and column == 0 and any(other.text for other in headings):
        return not (heading.may_be_counter and len(values[0]) > 1 and (np.diff(values[0]) == 1).all())
    if time is not None and column < time:
        return not ((heading.is_counter and not is_letter) or (counts(values[column]) and not heading.is_signal))
    is_headed_counter = heading.may_be_counter and heading.text and not is_letter
    return not (is_headed_counter and (np.diff(values[column]) == 1).all())


def _with_plain_phases(headings: Sequence[Heading], reading: Reading) -> list[Heading]:
    """A phase that is one of the problem's channels is a control as it is."""
    names = reading.names
    return [
        dataclasses.replace(heading, words=("control",))
        if heading.names(Part.PHASE) and Label(heading.text).row_among(names) is not None
        else heading
        for heading in headings
    ]


def _with_magnitudes(headings: Sequence[Heading], columns: list[int]) -> list[Heading]:
    """A, Ω or B1 is the magnitude of a phase that has no other. Beside a B2, B1 is only the first of several."""
    phases, magnitudes = (sum(headings[c].names(part) for c in columns) for part in (Part.PHASE, Part.MAGNITUDE))
    if phases <= magnitudes:
        return list(headings)
    others = {heading.name_without_unit for heading in headings if not heading.may_be_magnitude}

    def has_successor(heading: Heading) -> bool:
        return tuple("2" if word == "1" else word for word in heading.name_without_unit) in others

    return [h.as_magnitude() if h.may_be_magnitude and not has_successor(h) else h for h in headings]


def _is_whole_channel(headings: Sequence[Heading], values: Sequence[Array], column: int) -> bool:
    """Whether a column is I + iQ. One complex column makes NumPy and MATLAB write all the others as complex too."""
    if not np.iscomplexobj(values[column]):
        return False
    heading = headings[column]
    is_radius = heading.names(Part.MAGNITUDE) and any(other.names(Part.PHASE) for other in headings)
    is_one_part = heading.names(Part.REAL) != heading.names(Part.IMAGINARY) or heading.names(Part.PHASE) or is_radius
    if not (is_one_part or heading.is_marker):
        return True
    if values[column].imag.any():
        raise ValueError(f"heads complex numbers {heading.text!r}, which is a real quantity. Head them 'u'")
    return False


def _take_markers(
    headings: Sequence[Heading], values: Sequence[Array], free: list[int], channels: list[Group]
) -> list[int]:
    """Remove from `free` each M1 or gate that is on or off beside an I and a Q, and return them."""
    doubtful = [column for column in free if headings[column].may_be_marker]
    others = [column for column in free if column not in doubtful] + [min(group) for group in channels]
    markers = []
    for column in (column for column in doubtful if column < max(others, default=0)):
        levels = set(np.unique(values[column]).tolist())
        if channels and levels <= {0, 1}:
            markers.append(column)
            free.remove(column)
        elif channels or levels <= {0, 1}:
            raise ValueError(
                f"does not say whether {headings[column].text!r} is a marker or a control. "
                "Head it 'marker' to make it the last row, or 'control' to keep its place"
            )
    return markers


def _check_pairs(
    headings: Sequence[Heading], values: Sequence[Array], free: list[int], cartesian: list[Group], polar: list[Group]
) -> None:
    for heading in (headings[column] for pair in (*cartesian, *polar) for column in pair):
        if heading.is_negated:
            raise ValueError(
                f"gives {heading.text!r} with a minus sign. Negate that column and drop the sign, or {_AS_THEY_ARE}"
            )
    for real, imaginary in cartesian:
        first, second = headings[real], headings[imaginary]
        if first.scale and second.scale and first.scale != second.scale:
            raise ValueError(f"gives {first.text!r} and {second.text!r} in different units. Convert one of them")
        radii = np.hypot(values[real].real, values[imaginary].real)
        for column in (column for column in free if headings[column].names(Part.MAGNITUDE)):
            if radii.any() and np.allclose(values[column], radii, rtol=0, atol=0.01 * radii.max()):
                raise ValueError(f"gives I and Q, and their magnitude {headings[column].text!r}. Remove that column")


def _take_pairs(headings: Sequence[Heading], free: list[int], first: Part, second: Part) -> list[Group]:
    """Remove from `free` the columns that are these two parts of one channel, and return them."""
    pairs: list[Group] = []
    seconds = {column: found for column in free if (found := headings[column].channels(second))}
    for column in list(free):
        channels = headings[column].channels(first) if column in free else set()
        shared = {other: channels & seconds[other] for other in seconds if other != column and other in free}
        if partners := [other for other in shared if shared[other]]:
            # The longest match keeps the I of qubit q1 from a Q that merely has the number 1.
            partner = max(partners, key=lambda other: max(map(len, shared[other])))
            pairs.append((column, partner))
            free.remove(column)
            free.remove(partner)
    firsts, lasts = ([column for column in free if headings[column].names(part)] for part in (first, second))
    firsts = [column for column in firsts if column not in lasts]
    if not firsts or not lasts:
        return pairs
    numbers = [_numbers(headings[column]) for column in (*firsts, *lasts)]
    if len(numbers) > 2 or (all(numbers) and numbers[0] != numbers[1]):
        listed = ", ".join(repr(headings[column].text) for column in sorted(firsts + lasts))
        raise ValueError(
            f"does not say which of {listed} belong together. Number each pair alike, as in I1, Q1, I2, Q2, "
            f"or {_AS_THEY_ARE}"
        )
    free.remove(firsts[0])
    free.remove(lasts[0])
    return [*pairs, (firsts[0], lasts[0])]


def _check_polar(headings: Sequence[Heading], free: list[int], cartesian: list[Group], polar: list[Group]) -> None:
    for column in free:
        # Alone, a phase is the control. A bare phi or theta may be a flux or a mixing angle.
        is_phase = "phase" in headings[column].words or (headings[column].names(Part.PHASE) and headings[column].turn)
        if is_phase and any(not headings[other].names(Part.PHASE) for other in free):
            raise ValueError(
                f"has the phase {headings[column].text!r}, but no magnitude for it. Head that column 'magnitude', "
                f"or {_AS_THEY_ARE}"
            )
    for real, _ in cartesian:
        for magnitude, phase in polar:
            if headings[real].channels(Part.REAL) & headings[magnitude].channels(Part.MAGNITUDE):
                raise ValueError(
                    f"gives one channel twice: as I and Q, and as {headings[magnitude].text!r} and "
                    f"{headings[phase].text!r}. Keep one of the pairs"
                )


def _numbers(heading: Heading) -> list[int]:
    return [int(word) for word in heading.name if word.isascii() and word.isdigit()]


def _by_number(headings: Sequence[Heading], groups: list[Group], pairs: list[Group]) -> list[Group]:
    """Numbered pairs, and u0, u1, …, are sorted among their own places."""
    families: dict[tuple[str, ...], list[int]] = {}
    for place, group in enumerate(groups):
        heading = headings[group[0]]
        stem = tuple(word for word in heading.name if not word.isdigit())
        if _numbers(heading) and group in pairs:
            families.setdefault(stem, []).append(place)
        elif _numbers(heading) and heading.words[0] == "u" and heading.words[1].isdigit():
            families.setdefault((), []).append(place)
    ordered = list(groups)
    for places in families.values():
        members = sorted((groups[place] for place in places), key=lambda group: _numbers(headings[group[0]]))
        for place, group in zip(places, members, strict=True):
            ordered[place] = group
    return ordered


def _from_polar(magnitude: Heading, phase: Heading, radii: Array, angles: Array, reading: Reading) -> list[Array]:
    """I + iQ = magnitude · exp(i · phase)."""
    if magnitude.is_logarithmic:
        raise ValueError(f"gives {magnitude.text!r} in decibels. Convert it to a linear magnitude")
    given = TURNS.get(reading.phase_unit or "")
    turn = phase.turn or given
    if given not in (None, turn):
        raise ValueError(f"gives {phase.text!r}, but phase_unit is {reading.phase_unit!r}. Leave that option out")
    if turn is None and angles.any():
        raise ValueError(
            f"does not say whether {phase.text!r} is in degrees or radians. Give phase_unit='deg' or 'rad' "
            "(--phase-unit in a command), or add '_deg' or '_rad' to that name. To take the numbers as they are, "
            "name the controls u0, u1, …"
        )
    radians = angles if turn is None or turn == math.tau else np.fmod(angles, turn) * (math.tau / turn)
    return [radii * np.cos(radians), radii * np.sin(radians)]
