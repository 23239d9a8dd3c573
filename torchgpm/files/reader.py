"""Tables of numbers as people and spreadsheets save them. What could mean two things is refused."""

import collections
import re

import numpy as np

from torchgpm.files import scopes
from torchgpm.files.columns import Array, could_be_times, own_order
from torchgpm.files.headings import Heading
from torchgpm.files.lines import numbered_lines
from torchgpm.files.numerals import PLACEHOLDER, check_marks, is_number, is_word, number_at, parts, with_point
from torchgpm.files.reading import Columns, Reading
from torchgpm.files.text import TRANSPOSE, Cells, read_cells

_OCTAVE_VARIABLE = re.compile(r"^# name: .*\s+# type: ", re.MULTILINE)


def read_columns(text: str, reading: Reading, *, is_own: bool = False) -> Columns:
    """With `is_own`, `save_pulse` wrote the table, so its headings are only labels."""
    if len(_OCTAVE_VARIABLE.findall(text)) > 1:
        raise ValueError("it holds several variables in Octave's text format. Save them with save -v7")
    lines = numbered_lines(text)
    plain = lines if is_own else scopes.as_plain_table(lines)
    cells = read_cells(plain, reading.decimal)
    headings = _headings(cells)
    used = [column for column, heading in enumerate(headings) if _holds_numbers(cells, column, heading, is_own)]
    numbers = [number for number, _ in cells.rows]
    if not used:
        raise ValueError(f"line {numbers[0]} holds no control")
    written = [[parts(number_at(number, row, column)) for column in used] for number, row in cells.rows]
    flat = [(number, [part for cell in row for part in cell]) for number, row in zip(numbers, written, strict=True)]
    check_marks(flat, cells.delimiter, reading.decimal)
    values = [_values([row[column] for row in written], reading.decimal) for column in range(len(used))]
    if (overflows := ~np.isfinite(values).all(0)).any():
        raise ValueError(f"line {numbers[overflows.argmax()]} has a number that is too large")
    headings = [headings[column] for column in used]
    if cells.header is None and not is_own and len(used) > (max(3, len(numbers)) if len(numbers) > 1 else 2):
        if could_be_times(np.real(values)[:, 0]):
            raise ValueError(
                f"line {numbers[0]} seems to hold the times side by side. {TRANSPOSE}, or add a line of headings"
            )
        if reading.duration is not None or len(numbers) == 1:  # each line is a control
            values = [_values(row, reading.decimal) for row in written]
            written = [list(sample) for sample in zip(*written, strict=True)]
            headings, numbers = headings[: len(values)], numbers[:1] * len(used)
    is_trace = plain is not lines or scopes.is_trace(lines[: numbers[0] - 1])
    # Some oscilloscopes call the time x.
    has_times = is_trace and len(values) > 1 and headings[0].text.lower() in ("x", "x-axis")
    return Columns(
        headings,
        values,
        numbers,
        lambda column: [with_point(row[column][0], reading.decimal) for row in written],
        f"line {cells.header[0] if cells.header else numbers[0]}",
        is_trace,
        has_times or None,
        cells.doubt,
    )


def _values(cells: list[list[str]], decimal: str | None) -> Array:
    """Complex if any cell was written so."""
    numbers = [[float(with_point(part, decimal)) for part in cell] for cell in cells]
    if any(len(number) == 2 for number in numbers):
        return np.array([complex(*number) for number in numbers])
    return np.array(numbers)[:, 0]


def own_columns(table: Columns) -> tuple[int, list[int]]:
    """The time column, and the column of each row, in a file that `save_pulse` wrote."""
    headings = table.headings
    time = next((column for column, heading in enumerate(headings) if heading.is_time), 0)
    # save_pulse puts the time first, so a counter before it was added since.
    columns = [c for c, heading in enumerate(headings) if c > time or (c < time and not heading.is_counter)]
    if not columns:
        raise ValueError(f"{table.subject} has a time but no control")
    if any(map(np.iscomplexobj, table.values)):
        raise ValueError("it holds complex numbers, which torchgpm did not write. Remove its first line")
    order = own_order([headings[column].text for column in columns])
    return time, [columns[place] for place in order]


def _headings(cells: Cells) -> list[Heading]:
    """One for each column, once the rows are known to fit them."""
    widths = collections.Counter(len(row) for _, row in cells.rows)
    line, names = cells.header or (0, [""] * max(widths, key=lambda width: (widths[width], width)))
    if min(widths) > len(names):
        number, row = cells.rows[0]
        raise ValueError(
            f"line {line} names {len(names)} columns, but line {number} has {len(row)}. Give each column a heading"
        )
    for number, row in cells.rows:
        if len(row) > len(names):
            extra = next(cell for cell in row[len(names) :] if cell)
            raise ValueError(
                f"line {number} has {len(row)} cells, but the other lines have {len(names)}. "
                f"If {extra[:40]!r} starts a note beside the table, delete the note or move it above the headings"
            )
    return list(map(Heading.of, names))


def _holds_numbers(cells: Cells, column: int, heading: Heading, is_own: bool) -> bool:
    """Left out are empty columns without a heading, and notes under one."""
    filled = [row[column] for _, row in cells.rows if column < len(row) and row[column]]
    if cells.header is None or not heading.text:
        return bool(filled)
    if heading.is_note and not (filled and all(map(is_number, filled)) and (is_own or len(filled) == len(cells.rows))):
        return False
    if not filled:
        line, names = cells.header
        raise ValueError(f"line {line} names {len(names)} columns, but column {column + 1}, {heading.text!r}, is empty")
    if heading.is_time or (heading.is_signal and not heading.is_marker):
        return True
    has_numbers = any(is_number(cell) or PLACEHOLDER.fullmatch(cell) for cell in filled)
    return has_numbers or 2 * sum(map(is_word, filled)) < len(filled)
