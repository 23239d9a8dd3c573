"""From the lines of a text file to its table: the delimiter, the header and the rows of data."""

import itertools
import re
from dataclasses import dataclass

from torchgpm.core.limits import check_memory
from torchgpm.files.frames import without_numbering
from torchgpm.files.header import are_known, are_units, find_header
from torchgpm.files.headings import Heading
from torchgpm.files.lines import COMMENT, DELIMITERS, LONGEST_PREAMBLE, Line, check_row_count, lost_value, split_cells
from torchgpm.files.numerals import NUMBER, PLACEHOLDER, Row, close_up, is_number, is_word, number_at, with_point

TRANSPOSE = "Transpose the table, so that each time has a line of its own"
_DAMAGED_NUMBER = re.compile(r"[-+.(]*\d\S*( \S+)?")  # such as 0.5 V
_BYTES_PER_CELL = 200


@dataclass(frozen=True)
class Cells:
    header: Row | None
    rows: list[Row]
    delimiter: str
    doubt: str = ""  # why a sample may be lost or misread, which only times could rule out


def read_cells(lines: list[Line], decimal: str | None) -> Cells:
    content = [(number, line) for number, line in lines if line.strip(" \t,;|\"'`") and not COMMENT.match(line)]
    check_row_count(len(content) - LONGEST_PREAMBLE)
    alone = [_alone(line) for _, line in content[: 3 * LONGEST_PREAMBLE]]
    if _is_one_column(alone, decimal):
        start = _first_of_column(content)
        if (delimiter := _delimiter_of_headings(content, start)) is None:
            return _one_column(lines, content, start)
    else:
        start, delimiter = _find_start(content)
    width = len(split_cells(content[start][1], delimiter))
    check_memory(_BYTES_PER_CELL * width * len(content), f"a table of {len(content):,} lines and {width} columns")
    rows = [(number, split_cells(line, delimiter)) for number, line in content[start:]]
    header = find_header(_preamble(lines, rows), delimiter, max(len(cells) for _, cells in rows))
    rows, doubt = (rows, "") if header else without_numbering(rows)
    if start and (header is None or header[0] < content[start - 1][0]):
        number, line = content[start - 1]
        cells = split_cells(line, delimiter)
        if len(cells) <= width and any(map(is_number, cells)) and (header or len(cells) == width):
            doubt = _may_be_sample(number, line)
        elif header is None and delimiter != " " and 1 < len(cells) != width and number + 1 == rows[0][0]:
            doubt = (
                f"line {number} names {len(cells)} columns, but line {number + 1} has {width}. "
                "If it is a title, start it with '# '"
            )
    if decimal is None and delimiter == "," and header is None and width == 2 and all(map(is_number, alone[start:])):
        doubt = (
            f"the ',' in line {rows[0][0]} may mark decimals or separate two columns. "
            "Say which mark is the decimal one with decimal= or, in a command, --decimal"
        )
    return Cells(header, rows, delimiter, doubt)


def _preamble(lines: list[Line], rows: list[Row]) -> list[Line]:
    return list(itertools.takewhile(lambda line: line[0] < rows[0][0], lines))[-LONGEST_PREAMBLE:]


def _alone(line: str) -> str:
    """The cell of a line that has only one."""
    return close_up(line.split(" # ")[0]).strip(" \t,;|\"'")


def _is_one_column(cells: list[str], decimal: str | None) -> bool:
    """0,5 is two cells, unless the comma is known to be the decimal mark."""
    single = [is_number(cell) and (decimal == "," or "," not in cell) for cell in cells]
    if not any(single):
        return False
    above, rest = cells[: single.index(True)], cells[single.index(True) :]
    if sum(map(_is_row_of_several, above)) > sum(single):
        return False  # a table, some of whose rows have lost a cell
    return 2 * sum(single) > len(rest) or (single[-1] and all(map(is_number, rest)) and sum(single) > 1)


def _is_row_of_several(line: str) -> bool:
    return not is_number(line) and any(_is_sound_row(line, delimiter) for delimiter in DELIMITERS)


def _first_of_column(content: list[Line]) -> int:
    start = next(place for place, (_, line) in enumerate(content) if is_number(_alone(line)))
    while start and (PLACEHOLDER.fullmatch(cell := _alone(content[start - 1][1])) or _DAMAGED_NUMBER.fullmatch(cell)):
        start -= 1
    return start


def _delimiter_of_headings(content: list[Line], start: int) -> str | None:
    """Single numbers under several headings are a table whose other columns are empty, or hold notes."""
    for (_, line), delimiter in itertools.product(content[max(0, start - 2) : start], DELIMITERS[:-1]):
        names = split_cells(line, delimiter)
        is_delimited = any(delimiter in row for _, row in content[start : start + 2])
        if len(names) > 1 and not any(map(is_number, names)) and (is_delimited or are_known(names)):
            return delimiter
    return None


def _one_column(lines: list[Line], content: list[Line], start: int) -> Cells:
    rows = [(number, [_alone(line)]) for number, line in content[start:]]
    above = [(number, _alone(line).lstrip("#%/ ")) for number, line in _preamble(lines, rows) if _alone(line)]
    header = None
    for number, name in above[-2:]:
        if are_known([name]) and len(name.split()) <= 3 and not (header and are_units([name])):
            header = (number, [name])
    first = above[-1][0] if header else rows[0][0]
    empty = [number for number, line in lines if first < number < rows[-1][0] and not _alone(line)]
    doubt = lost_value(len(rows), empty) or ("" if header else without_numbering(rows)[1])
    if not doubt and start and (header is None or header[0] < content[start - 1][0]):
        number, line = content[start - 1]
        is_next = number + 1 == rows[0][0] and len(_alone(line).split()) == 2 and is_number(_alone(line).split()[1])
        if is_next or (header and not are_units([_alone(line)])):
            doubt = _may_be_sample(number, line)
    return Cells(header, rows, "\t", doubt)


def _may_be_sample(number: int, line: str) -> str:
    return f"line {number} may be a damaged sample: {line.strip()[:40]!r}. Mend it, or start it with '# '"


def _find_start(content: list[Line]) -> tuple[int, str]:
    """The first row of data, and its delimiter. What comes before is titles and headings."""
    for start, delimiter in itertools.product(range(min(len(content), LONGEST_PREAMBLE)), DELIMITERS):
        if _is_sound_row(content[start][1], delimiter) or _follows_header(content, start, delimiter):
            width = len(split_cells(content[start][1], delimiter))
            while start and (
                _is_damaged_row(above := content[start - 1][1], delimiter)
                or _lacks_first_cell(split_cells(above, delimiter), width)
            ):
                start -= 1
            if start and _is_earlier_row(content[start - 1][1], content[start][1], delimiter):
                number, line = content[start - 1]
                raise ValueError(f"line {number} has text before its first number: {line.strip()[:40]!r}")
            return start, delimiter
    raise ValueError(_why_no_data(content[:LONGEST_PREAMBLE]))


def _is_sound_row(line: str, delimiter: str) -> bool:
    filled = [cell for cell in split_cells(line, delimiter) if cell]
    if delimiter != " " and filled and is_number(filled[0]):
        filled = [cell for cell in filled if not is_word(cell)]
    return len(filled) > 1 and all(map(is_number, filled))


def _follows_header(content: list[Line], index: int, delimiter: str) -> bool:
    """Right under a heading for the time, or for one control and its notes, a line with numbers is data."""
    if not index or delimiter == " ":
        return False
    above, cells = (split_cells(line, delimiter) for _, line in content[index - 1 : index + 1])
    headings = list(map(Heading.of, above))
    has_notes = bool(above) and headings[0].is_signal and all(h.is_note for h in headings[1:])
    is_header = len(above) > 1 and not any(map(NUMBER.match, above)) and (has_notes or any(h.is_time for h in headings))
    return is_header and len(cells) == len(above) and any(map(is_number, cells))


def _is_damaged_row(line: str, delimiter: str) -> bool:
    """A row that starts with a number is data. Only with spaces could it be a title, such as '12 ns gate'."""
    first, *rest = split_cells(line, delimiter) or [""]
    if rest and all(map(is_number, rest)) and (PLACEHOLDER.fullmatch(first) or first[:1].isdecimal()):
        return True
    is_title = delimiter == " " and any(cell.isalpha() and cell.lower() not in ("nan", "inf") for cell in rest)
    return is_number(first) and delimiter in line and not is_title


def _lacks_first_cell(cells: list[str], width: int) -> bool:
    is_header = cells == ["", "0"]  # of a series without a name, in pandas
    return len(cells) == width and not cells[0] and all(map(is_number, cells[1:])) and not is_header


def _is_earlier_row(line: str, following: str, delimiter: str) -> bool:
    """Whether what looks like a title is a word, and then a row whose time comes before the following one."""
    cells, later = split_cells(re.sub(r"^[^\W\d]+\.? +", "", line), delimiter), split_cells(following, delimiter)
    if len(cells) != len(later) or not all(map(NUMBER.fullmatch, [*cells, later[0]])):
        return False
    return 0 <= float(with_point(cells[0], None)) < float(with_point(later[0], None))


def _why_no_data(content: list[Line]) -> str:
    if not content:
        return "no line holds any data: the file is empty, but for any comments"
    for (number, line), delimiter in itertools.product(content, DELIMITERS):
        first, *rest = split_cells(line, delimiter) or [""]
        if Heading.of(first).is_time and len(rest) > 1 and all(map(is_number, rest)) and number != content[-1][0]:
            return f"line {number} holds the times side by side. {TRANSPOSE}"
        if delimiter != " " and _is_damaged_row(line, delimiter) and not is_number(line.strip()):
            for column in range(max(2, 1 + len(rest))):
                number_at(number, [first, *rest], column)
    if len(content) == 1:
        return f"line {content[0][0]} is the only one, and no rows of numbers follow it"
    return f"no line holds a time followed by the controls' values: line {content[-1][0]} is {content[-1][1][:40]!r}"
