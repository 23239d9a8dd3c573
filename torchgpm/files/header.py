"""Which of the lines above a table holds its headings."""

import itertools
import re

from torchgpm.files.headings import Heading, Part
from torchgpm.files.lines import COMMENT, DELIMITERS, Line, split_cells
from torchgpm.files.numerals import NUMBER, Row
from torchgpm.files.units import split_unit

_CLOCK = re.compile(r"\d:\d\d")  # the time of day, which is no time column
_PROSE = {"vs", "vs.", "versus", "over", "against", "and", "of", "for", "the"}


def find_header(preamble: list[Line], delimiter: str, width: int) -> Row | None:
    """The last line before the data that names a time column, or else the last that could name `width` columns."""
    candidates: list[Row] = []
    for number, line in reversed(preamble):
        cells = _heading_cells(line, delimiter, width)
        is_prose = COMMENT.match(line) and len(cells) != width and any(len(cell.split()) > 2 for cell in cells[1:])
        if len(cells) > 1 and any(Heading.of(cell).is_time for cell in cells) and not (is_prose or _CLOCK.search(line)):
            return _with_units((number, cells), candidates)
        if cells:
            candidates.append((number, cells))
    for place, (number, cells) in enumerate(candidates[:2]):
        is_over_units = place == 0 and len(candidates) > 1 and are_units(cells)
        if not is_over_units and len(cells) == width and not any(map(NUMBER.match, cells)):
            return _with_units((number, cells), candidates[:place])
        if len(cells) >= width and cells[0] and Heading.of(cells[0]).is_counter:
            return number, cells[:width]  # an oscilloscope puts its settings beside the headings
        if not is_over_units:
            break
    if candidates and len(candidates[0][1]) > 1 and all(map(_is_part, candidates[0][1])):
        return candidates[0]  # I and Q are headings, even where the rows do not fit them
    # Remarks may stand between the headings and the data.
    return next((row for row in candidates if len(row[1]) == width and are_known(row[1])), None)


def _heading_cells(line: str, delimiter: str, width: int) -> list[str]:
    """A header that was typed by hand, as for `numpy.savetxt`, may have another delimiter than the data."""
    text = line.lstrip("#%/ ") if COMMENT.match(line) else line
    # With spaces as the delimiter, a unit in brackets stays with its heading.
    joined = re.sub(r" *(\([^()]*\)|\[[^][]*\])", lambda unit: unit[0].replace(" ", ""), text)
    splits = {mark: split_cells(joined if mark == " " else text, mark) for mark in DELIMITERS}
    splits["  "] = re.split(r"\s{2,}", text.strip())
    if _PROSE.intersection(splits[" "]):
        splits[" "] = [text]
    if delimiter != " " and len(splits[delimiter]) > 1:
        return splits[delimiter]
    for cells in splits.values():
        if len(cells) == width and (are_known(cells) or Heading.of(cells[0]).is_time):
            return cells
    return splits[delimiter]


def are_known(cells: list[str]) -> bool:
    return all(
        heading.is_time or heading.is_signal or heading.is_counter or (heading.has_time_unit and not heading.name)
        for heading in map(Heading.of, cells)
    )


def _is_part(cell: str) -> bool:
    heading = Heading.of(cell)
    return len(heading.name) <= 2 and any(map(heading.names, Part))


def are_units(cells: list[str]) -> bool:
    return not any(Heading.of(cell).name for cell in cells)


def _with_units(header: Row, below: list[Row]) -> Row:
    """Further lines of headings may hold the part of a channel, and its unit."""
    number, names = _with_parts(header, below)
    for _, cells in below:
        units = [split_unit(f"({cell.strip('()[]')})")[1] for cell in cells]
        known = sum(unit is not None for unit in units)
        if 1 < len(cells) <= len(names) and (known > 1 or (known and are_units(cells))):
            symbols = [unit.symbol if unit and unit.kind not in ("time", "angle") else "" for unit in units]
            return number, [
                f"{name} ({symbol})" if name and symbol else name
                for name, symbol in itertools.zip_longest(names, symbols, fillvalue="")
            ]
    return number, names


def _with_parts(header: Row, below: list[Row]) -> Row:
    """The unit of a phase counts as one, since it tells that a column is a phase."""
    number, names = header
    for _, cells in below:
        additions = [cell if _is_unit_or_part(Heading.of(cell)) else "" for cell in cells]
        if len(cells) <= len(names) and any(additions):
            pairs = itertools.zip_longest(names, additions, fillvalue="")
            return number, [f"{name} ({addition})" if addition else name for name, addition in pairs]
    return header


def _is_unit_or_part(heading: Heading) -> bool:
    if not heading.name:
        return heading.turn is not None and not heading.has_time_unit
    return len(heading.name) == 1 and any(map(heading.names, Part))
