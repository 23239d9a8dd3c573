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
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*(?!\1)[.,]\d+", re.ASCII)  # such as 1,234.5
_NOTE = re.compile(r"(?!(nan?|n[./]a\.?|inf(inity)?|null|none)$)[^\W\d_].*", re.IGNORECASE)
# A spreadsheet's #N/A or #DIV/0! is no comment, nor is its ##### or #¡VALOR! before a number.
_COMMENT = re.compile(r"""[\s"',;]*(#(?![A-Z/0]+[!?]?(?:["',;\t]|$)|[^\s\d,;]*[,;\t]["' ]*[-+.]?\d)|%|//)""")
_TIME = re.compile(
    r"(t|times?|zeit|temps|tiempo|tempo)[ _/]*(stamps?|points?|axis)?[ _/]*"
    r"(\(.*\)|\[.*\]|(in )?([mµμunp]|milli|micro|nano|pico)?s(ec(ond)?s?)?)?",
    re.IGNORECASE,
)
_INDEX = re.compile(r"|#|(sample[ _]?)?(index|idx|number|n[or]\.?)|sample|row|unnamed: 0", re.IGNORECASE)
_CONTROL = re.compile(r"""["' ]*(i|q|u\d+)(?![^\W_])""", re.IGNORECASE)  # whatever follows, such as a unit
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
    content = [(number, line) for number, line in lines if line.strip(" \t,;|\"'`") and not _COMMENT.match(line)]
    start, delimiter = _find_start(content)
    rows = [(number, _cells(line, delimiter)) for number, line in content[start:]]
    header = _find_header(lines[: rows[0][0] - 1], delimiter, max(len(cells) for _, cells in rows))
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
    cells = [cell.replace(found[1], "") if (found := _GROUPED.fullmatch(cell)) else cell for cell in cells]
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _find_start(content: list[tuple[int, str]]) -> tuple[int, str]:
    """The first row of data, and its delimiter. What comes before is titles and headings."""
    for (start, (_, line)), delimiter in itertools.product(enumerate(content[:1000]), _DELIMITERS):
        filled = [cell for cell in _cells(line, delimiter) if cell]
        if delimiter != " " and filled and _NUMBER.fullmatch(filled[0]):
            filled = [cell for cell in filled if not _NOTE.fullmatch(cell)]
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


def _find_header(preamble: list[tuple[int, str]], delimiter: str, width: int) -> Row | None:
    """The last line before the data that names a time column, or else the very last, if it names `width` columns."""
    last: Row | None = None
    for number, line in reversed(preamble):
        text = line.lstrip("#%/ ") if _COMMENT.match(line) else line
        cells = _cells(re.sub(r" +(\(.*?\)|\[.*?\])", "", text) if delimiter == " " else text, delimiter)
        is_prose = text != line and len(cells) != width and any(len(cell.split()) > 2 for cell in cells[1:])
        if len(cells) > 1 and any(map(_TIME.fullmatch, cells)) and not is_prose:
            return number, cells
        if cells and last is None:
            last = number, cells
    return last if last and len(last[1]) == width and not any(map(_NUMBER.match, last[1])) else None


def _width(rows: list[Row], header: Row | None) -> int:
    widths = [len(cells) for _, cells in rows]
    usual = (
        len(header[1]) if header and len(header[1]) in widths else max(set(widths), key=lambda w: (widths.count(w), w))
    )
    for number, cells in rows:
        if len(cells) > usual:
            raise ValueError(f"line {number} has {len(cells)} cells, but the other lines have {usual}")
    if header and len(header[1]) != usual:
        raise ValueError(f"line {header[0]} names {len(header[1])} columns, but line {rows[0][0]} has {widths[0]}")
    return usual


def _used_columns(rows: list[Row], header: Row | None) -> list[int]:
    """The time column first. Left out are empty columns without a heading, notes under one, and a row counter."""
    width = _width(rows, header)
    line, names = header or (0, [""] * width)
    filled = [[cells[c] for _, cells in rows if c < len(cells) and cells[c]] for c in range(width)]
    is_notes = [
        bool(name and cells) and not _CONTROL.match(name) and all(map(_NOTE.fullmatch, cells))
        for name, cells in zip(names, filled, strict=True)
    ]
    is_counter = [
        bool(_INDEX.fullmatch(name)) or (_counts(cells) and not re.match(r"u\d|q", name.lower()))
        for name, cells in zip(names, filled, strict=True)
    ]
    used = [c for c in range(width) if (names[c] or filled[c]) and not is_notes[c]]
    time = next((c for c in used if _TIME.fullmatch(names[c])), min(used, default=0))
    controls = [c for c in used if c > time or (c < time and not is_counter[c])]
    if not controls:
        raise ValueError(f"line {rows[0][0]} has a time but no control")
    if header and not _TIME.fullmatch(names[time]):
        is_control = _CONTROL.match(names[time]) and any(_CONTROL.match(names[c]) for c in controls)
        if is_control or (is_counter[time] and len(controls) > 1 and _rises(filled[controls[0]])):
            raise ValueError(
                f"line {line} names no time column, and {names[time]!r} may not be one. Head it with 'time'"
            )
    return [time, *(controls[i] for i in row_order([names[c] for c in controls]))]


def _counts(cells: list[str]) -> bool:
    return len(cells) > 2 and any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _rises(cells: list[str]) -> bool:
    """Whether a column could be the times."""
    if not all(map(_NUMBER.fullmatch, cells)):
        return False
    numbers = [float(_with_point(cell, None)) for cell in cells]
    return len(numbers) > 1 and all(0 <= before < after for before, after in itertools.pairwise(numbers))


def row_order(headings: list[str]) -> list[int]:
    """u0, u1, … and I, Q say which control they are, wherever they stand. Any other columns count from the left."""
    names = [found[1].lower() if (found := _CONTROL.match(heading)) else "" for heading in headings]
    known = ["i", "q"] if "q" in names else [f"u{row}" for row in range(len(names))]
    return list(map(names.index, known)) if sorted(names) == sorted(known) else list(range(len(names)))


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
    """1,234 is a decimal number if the file's other numbers or its delimiter say so, and if none says otherwise."""
    marked = {mark: [(line, cell) for line, cells in rows for cell in cells if mark in cell] for mark in ".,"}
    for mark, other in (".,", ",."):
        doubtful = [entry for entry in marked[mark] if _THOUSANDS.fullmatch(entry[1])]
        certain = [entry for entry in marked[mark] if not _THOUSANDS.fullmatch(entry[1])]
        if decimal == other and certain:
            raise ValueError(f"line {certain[0][0]} holds {certain[0][1]!r}, but the decimal mark is {decimal!r}")
        is_usual = bool(certain) or (mark == ",") == (delimiter == ";")
        if decimal is None and doubtful and (marked[other] or not is_usual):
            raise ValueError(
                f"in line {doubtful[0][0]}, the {mark!r} of {doubtful[0][1]!r} may mark decimals or thousands. "
                "Say which mark is the decimal one with the option decimal"
            )


def _with_point(cell: str, decimal: str | None) -> str:
    without_groups = cell if decimal is None else cell.replace("." if decimal == "," else ",", "")
    return without_groups.replace(",", ".").lower().replace("d", "e")
