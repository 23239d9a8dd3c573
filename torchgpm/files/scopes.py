"""Oscilloscopes' CSV files. Those that mix settings with their samples are rewritten as plain tables, line for line."""

import decimal
import re

from torchgpm.files.lines import Line, lost_value, split_cells
from torchgpm.files.numerals import NUMBER, is_number, number_at, with_point

_SETTINGS = re.compile(
    r"^\W*(record length|sample interval|horizontal (units|scale)|lecroy|segments\W+\d+\W+segmentsize|x-axis\W|"
    r"x ?(inc|org|units)\W|seconds?\W+(volts?|value)\b|sequence\W+volt|model\W|sampl(e|ing) rate|"
    r"time\W+s\W+ch(an(nel)?)? ?\d\W*v\b)",
    re.IGNORECASE,
)
_INCREMENT = re.compile(r"\W*tinc *= *(\S+)", re.IGNORECASE)
_LONGEST_PREAMBLE = 100
_TEKTRONIX_BLOCK = 6  # three columns of settings, the time, the voltage and a gap


def is_trace(lines: list[Line]) -> bool:
    return any(_SETTINGS.match(line) for _, line in lines[:_LONGEST_PREAMBLE])


def as_plain_table(lines: list[Line]) -> list[Line]:
    for place, (_, line) in enumerate(lines[:_LONGEST_PREAMBLE]):
        for delimiter in (mark for mark in ";\t," if mark in line):
            cells = [cell.lower() for cell in split_cells(line, delimiter)]
            if cells[:1] in (["record length"], ["sample interval"]) and _has_sample_beside(cells):
                return _beside_settings(lines, delimiter)
            if {"x", "start", "increment"} <= set(cells):
                return _counted(lines[place:], delimiter)
            if len(cells) > 2 and cells[-2].startswith("t0") and _INCREMENT.match(cells[-1]):
                return _uncounted(lines[place:], delimiter)
    return lines


def _has_sample_beside(cells: list[str]) -> bool:
    """Its voltage tells, should its time be lost."""
    return is_number(next(filter(None, cells[3:5]), "")) and not is_number(cells[2])


def _rows(lines: list[Line], delimiter: str) -> list[tuple[int, list[str]]]:
    rows = ((number, split_cells(line, delimiter)) for number, line in lines if not line.startswith(("# ", "```")))
    return [(number, cells) for number, cells in rows if cells]


def _table(headings: list[str], rows: list[tuple[int, list[str]]], delimiter: str) -> list[Line]:
    if not rows:
        raise ValueError("it holds an oscilloscope's settings, but no samples")
    numbered = [(rows[0][0] - 1, headings), *rows]
    return [(number, delimiter.join(f'"{cell}"' for cell in cells)) for number, cells in numbered]


def _beside_settings(lines: list[Line], delimiter: str) -> list[Line]:
    """Tektronix: each channel has a block of columns, whose first three hold the settings."""
    rows = _rows(lines, delimiter)
    rows = rows[next(place for place, (_, cells) in enumerate(rows) if any(map(is_number, cells[3:5]))) :]
    width = max(len(cells) for _, cells in rows[:2])
    is_blocks = any(cell.lower() == "record length" for cell in rows[0][1][1:])
    kept = [column for column in range(3, width) if not is_blocks or column % _TEKTRONIX_BLOCK in (3, 4)]
    headings = ["time" if column % _TEKTRONIX_BLOCK == 3 else f"ch{column}" for column in kept]
    samples = [(number, [number_at(number, row, column) for column in kept]) for number, row in rows if row[3:]]
    first, (label, stated, *_) = rows[0]
    if (
        label.lower() == "record length"
        and NUMBER.fullmatch(stated)
        and float(with_point(stated, None)) != len(samples)
    ):
        raise ValueError(
            f"line {first} gives the record length {stated}, but there are {len(samples)} samples. "
            "If you cut the trace on purpose, correct that number"
        )
    return _table(headings, samples, delimiter)


def _counted(lines: list[Line], delimiter: str) -> list[Line]:
    """Rigol: the column X counts, and the second line holds the start and the increment."""
    (first, headings), *rest = _rows(lines, delimiter)
    number, settings = rest[0] if rest else (first + 1, [])
    names = [heading.lower() for heading in headings]
    step = _exact(number, settings, names.index("increment"))
    kept = [column for column, name in enumerate(names) if name not in ("x", "start", "increment")]
    samples = [
        (
            number,
            [str(_exact(number, cells, names.index("x")) * step), *(cells[c] if c < len(cells) else "" for c in kept)],
        )
        for number, cells in rest[1:]
    ]
    return _table(["time", *(headings[column] for column in kept)], samples, delimiter)


def _uncounted(lines: list[Line], delimiter: str) -> list[Line]:
    """Rigol: only voltages, with t0 = … and tInc = … beside the headings."""
    (first, headings), *rest = _rows(lines, delimiter)
    step = _exact(first, [cell.split("=")[-1].strip() for cell in headings], len(headings) - 1)
    channels = headings[:-2]
    if len(channels) == 1 and rest:
        empty = [number for number, line in lines if first < number < rest[-1][0] and not split_cells(line, delimiter)]
        if complaint := lost_value(len(rest), empty):
            raise ValueError(complaint)
    for number, cells in rest:
        for column in range(len(channels)):
            number_at(number, cells, column)  # here, since the times shift the columns
    samples = [(number, [str(index * step), *cells]) for index, (number, cells) in enumerate(rest)]
    return _table(["time", *channels], samples, delimiter)


def _exact(line: int, cells: list[str], column: int) -> decimal.Decimal:
    return decimal.Decimal(with_point(number_at(line, cells, column, real=True), None))
