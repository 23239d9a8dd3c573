"""Tables of numbers as people and spreadsheets save them. What could mean two things is refused."""

import codecs
import csv
import itertools
import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_DELIMITERS = (";", "\t", "|", ",", " ")  # the comma comes late, since it may be a decimal mark
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|\.\d+)([ed][+-]?\d{1,4})?", re.ASCII | re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"""[\s"',;]*(#(?![A-Z/0]+[!?]?(?:["',;\t]|$))|%|//)""")  # not a spreadsheet's #N/A or #DIV/0!
_TIME = re.compile(r"(t|times?|zeit|temps|tiempo|tempo)[ _/]*(\(.*\)|\[.*\]|(in )?[mµμunp]?s)?", re.IGNORECASE)
_INDEX = re.compile(r"|#|index|sample|row|no\.?|unnamed: 0", re.IGNORECASE)
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\ufeff": None, "\u200b": None, "\x1a": None})
_LONGEST_LINE = 100_000

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """`times` are as written, with a decimal point. `values` is (columns, rows). `lines` count from 1."""

    times: list[str]
    values: NDArray[np.float64]
    lines: list[int]


def decode(content: bytes) -> str:
    """Digits are the same in every legacy code page, so which one it is does not matter."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    if "\0" in text:
        raise ValueError("it is neither text nor NPZ. Save it as CSV")
    return text.translate(_PLAIN)


def read_table(text: str, decimal: str | None) -> Table:
    lines = list(enumerate(re.split(r"\r\n|\r|\n", text), 1))
    if long := [number for number, line in lines if len(line) > _LONGEST_LINE]:
        raise ValueError(
            f"line {long[0]} is longer than {_LONGEST_LINE:,} characters. Give each time a line of its own"
        )
    content = [(number, line) for number, line in lines if line.strip(" \t,;|\"'") and not _COMMENT.match(line)]
    start, delimiter = _find_start(content)
    rows = [(number, _cells(line, delimiter)) for number, line in content[start:]]
    header = _find_header(lines[: rows[0][0] - 1], delimiter)
    columns = _used_columns(rows, header)
    cells = [(number, [_number_at(number, row, column) for column in columns]) for number, row in rows]
    _check_marks(cells, delimiter, decimal)
    plain = [[_with_point(cell, decimal) for cell in row] for _, row in cells]
    values = np.array([list(map(float, row)) for row in plain])
    if not np.isfinite(values).all():
        raise ValueError(f"line {rows[np.isinf(values).any(1).argmax()][0]} has a number that is too large")
    return Table([row[0] for row in plain], values[:, 1:].T.copy(), [number for number, _ in rows])


def _cells(line: str, delimiter: str) -> list[str]:
    if line.lstrip()[:1].isdigit():
        line = line.split(" # ")[0]
    cells = (
        line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    )
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _find_start(content: list[tuple[int, str]]) -> tuple[int, str]:
    """The first row of data, and its delimiter. What comes before is titles and headings."""
    for (start, (_, line)), delimiter in itertools.product(enumerate(content[:1000]), _DELIMITERS):
        filled = [cell for cell in _cells(line, delimiter) if cell]
        if len(filled) > 1 and all(map(_NUMBER.fullmatch, filled)):
            while start and _is_damaged_row(content[start - 1][1], delimiter):
                start -= 1
            return start, delimiter
    for number, line in content[:1000]:
        for delimiter in _DELIMITERS[:-1]:
            if _is_damaged_row(line, delimiter):
                for column in range(1, max(2, len(cells := _cells(line, delimiter)))):
                    _number_at(number, cells, column)
    raise ValueError("no line holds a time followed by the controls' values")


def _is_damaged_row(line: str, delimiter: str) -> bool:
    """A row that starts with a number is data. Only with spaces could it be a title, such as '12 ns gate'."""
    first, *rest = _cells(line, delimiter) or [""]
    is_title = delimiter == " " and any(cell.isalpha() and cell.lower() not in ("nan", "inf") for cell in rest)
    return bool(_NUMBER.fullmatch(first)) and delimiter in line and not is_title


def _find_header(preamble: list[tuple[int, str]], delimiter: str) -> Row | None:
    """The last line before the data that names a time column."""
    for number, line in reversed(preamble):
        line = line.lstrip("#%/ ") if _COMMENT.match(line) else line
        cells = _cells(re.sub(r" +(\(.*?\)|\[.*?\])", "", line) if delimiter == " " else line, delimiter)
        if len(cells) > 1 and any(map(_TIME.fullmatch, cells)):
            return number, cells
    return None


def _used_columns(rows: list[Row], header: Row | None) -> list[int]:
    """The time column first. Empty columns without a heading, and a row counter before the times, are left out."""
    widths = [len(cells) for _, cells in rows]
    usual = (
        len(header[1]) if header and len(header[1]) in widths else max(set(widths), key=lambda w: (widths.count(w), w))
    )
    for number, cells in rows:
        if len(cells) > usual:
            raise ValueError(f"line {number} has {len(cells)} cells, but the other lines have {usual}")
    if header and len(header[1]) != usual:
        time_is_first = _TIME.fullmatch(header[1][0])
        if not time_is_first or not any(" " in cell for cell in header[1]):
            raise ValueError(f"line {header[0]} names {len(header[1])} columns, but line {rows[0][0]} has {widths[0]}")
        header = None  # a sentence, not headings
    names = header[1] if header else [""] * usual
    used = [c for c in range(usual) if names[c] or any(c < len(cells) and cells[c] for _, cells in rows)]
    time = next((c for c in used if _TIME.fullmatch(names[c])), used[0])
    columns = [time, *(c for c in used if c > time or (c < time and not _INDEX.fullmatch(names[c])))]
    if len(columns) < 2:
        raise ValueError(f"line {rows[0][0]} has a time but no control")
    return columns


def _number_at(line: int, cells: list[str], column: int) -> str:
    cell = cells[column] if column < len(cells) else ""
    if _NUMBER.fullmatch(cell):
        return cell
    where = f"line {line}, column {column + 1}"
    if not cell:
        raise ValueError(f"{where} is missing a value")
    if cell.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        raise ValueError(f"{where} is {'NaN' if math.isnan(float(cell)) else 'infinite'}")
    raise ValueError(f"{where} holds {cell[:40]!r}, which is not a plain number")


def _check_marks(rows: list[Row], delimiter: str, decimal: str | None) -> None:
    marked = {mark: [(line, cell) for line, cells in rows for cell in cells if mark in cell] for mark in ".,"}
    for mark, other in (".,", ",."):
        if not marked[mark] or mark == decimal:
            continue
        grouped = [_THOUSANDS.fullmatch(cell) is not None for _, cell in marked[mark]]
        line, cell = marked[mark][0 if all(grouped) else grouped.index(False)]
        if decimal is not None and not all(grouped):
            raise ValueError(f"line {line} holds {cell!r}, but the decimal mark is {decimal!r}")
        if decimal is None and marked[other]:
            mixed = f"line {line} holds {cell!r} and line {marked[other][0][0]} holds {marked[other][0][1]!r}"
            raise ValueError(f"{mixed}, which mixes decimal marks. Say which one is meant with the option decimal")
        if decimal is None and all(grouped) and (mark == ",") != (delimiter == ";"):
            raise ValueError(
                f"in line {line}, the {mark!r} of {cell!r} may mark decimals or thousands. "
                "Say which mark is the decimal one with the option decimal"
            )


def _with_point(cell: str, decimal: str | None) -> str:
    without_groups = cell if decimal is None else cell.replace("." if decimal == "," else ",", "")
    return without_groups.replace(",", ".").lower().replace("d", "e")
