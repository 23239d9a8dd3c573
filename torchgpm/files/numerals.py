"""Numbers as people write them: decimal points or commas, thousands marks, and what stands in for a lost value."""

import math
import re

NUMBER = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|\.\d+)([ed][+-]?\d{1,4})?", re.ASCII | re.IGNORECASE)
PLACEHOLDER = re.compile(r"[+-]?(nan?|inf(inity)?|∞)|n[./]a\.?|null|none|#\S+", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*(?!\1)[.,]\d+", re.ASCII)  # such as 1,234.5
_UNSIGNED = r"(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[ed][+-]?\d{1,4})?"
# NumPy writes (1+2j) and once wrote (1+-2j), MATLAB 1+2i, and Julia 1 + 2im.
_COMPLEX = re.compile(
    rf"(\()? ?(?:(?P<real>[+-]?{_UNSIGNED}) ?(?=[+-]))?"
    rf"(?P<sign>\+?-?) ?(?P<imaginary>{_UNSIGNED})\*?(?:im|i|j)(?(1)\))",
    re.ASCII | re.IGNORECASE,
)
_SPACED_SIGN = re.compile(rf"(?<=[\d.]) +([+-]) +(?={_UNSIGNED}\*?(?:im|i|j)\b)", re.ASCII | re.IGNORECASE)

Row = tuple[int, list[str]]  # the line, counted from 1, and its cells


def is_number(cell: str) -> bool:
    """Real or complex."""
    return NUMBER.fullmatch(cell) is not None or _COMPLEX.fullmatch(cell) is not None


def parts(cell: str) -> list[str]:
    """The real part of a number and, if it was written as a complex one, the imaginary part."""
    found = _COMPLEX.fullmatch(cell) if cell[-1] in ")ijmIJM" else None
    return [cell] if found is None else [found["real"] or "0", found["sign"][-1:] + found["imaginary"]]


def close_up(line: str) -> str:
    """Keep 1 + 2im in one cell, even where spaces separate the cells."""
    return _SPACED_SIGN.sub(r"\1", line)


def is_word(cell: str) -> bool:
    """Whether a cell is text that was never meant as a number."""
    return cell[:1].isalpha() and not PLACEHOLDER.fullmatch(cell)


def without_groups(cell: str) -> str:
    """Drop thousands marks where a decimal mark beside them leaves no doubt."""
    found = _GROUPED.fullmatch(cell)
    return cell.replace(found[1], "") if found else cell


def number_at(line: int, cells: list[str], column: int, *, real: bool = False) -> str:
    cell = cells[column] if column < len(cells) else ""
    if NUMBER.fullmatch(cell) or (not real and is_number(cell)):
        return cell
    where = f"line {line}, column {column + 1}"
    if not cell:
        raise ValueError(f"{where} is missing a value. Fill it in or, if no sample was taken there, remove that row")
    if cell.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        raise ValueError(f"{where} is {'NaN' if math.isnan(float(cell.lstrip('+-'))) else 'infinite'}")
    raise ValueError(f"{where} holds {cell[:40]!r}, which is not a plain number")


def check_marks(rows: list[Row], delimiter: str, decimal: str | None) -> None:
    """1,234 is a decimal number if the file's other numbers or its delimiter say so, and if none says otherwise."""
    marked = {mark: [(line, cell) for line, cells in rows for cell in cells if mark in cell] for mark in ".,"}
    certain = {mark: [entry for entry in marked[mark] if not _THOUSANDS.fullmatch(entry[1])] for mark in ".,"}
    for mark, other in (".,", ",."):
        if decimal == other and certain[mark]:
            line, cell = certain[mark][0]
            raise ValueError(f"line {line} holds {cell!r}, but the decimal mark is {decimal!r}")
        doubtful = next((entry for entry in marked[mark] if _THOUSANDS.fullmatch(entry[1])), None)
        is_usual = bool(certain[mark]) or (mark == ",") == (delimiter == ";")
        if decimal is not None or doubtful is None or (is_usual and not marked[other]):
            continue
        doubt = f"in line {doubtful[0]}, the {mark!r} of {doubtful[1]!r} may mark decimals or thousands"
        if certain[mark] and certain[other]:
            line, cell = certain[other][0]
            raise ValueError(f"{doubt}, since line {line} holds {cell!r}. Use one decimal mark throughout the file")
        raise ValueError(f"{doubt}. Say which mark is the decimal one with decimal= or, in a command, --decimal")


def with_point(cell: str, decimal: str | None) -> str:
    """The number as `float` reads it."""
    if decimal is not None:
        cell = cell.replace("." if decimal == "," else ",", "")
    return cell.replace(",", ".").lower().replace("d", "e")
