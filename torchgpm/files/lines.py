"""From the bytes of a text file to its lines, and from a line to its cells."""

import codecs
import csv
import re
from collections.abc import Sequence

from torchgpm.core.limits import MAX_STEPS
from torchgpm.files.numerals import close_up, without_groups

Line = tuple[int, str]

DELIMITERS: tuple[str, ...] = (";", "\t", "|", ",", " ")  # the comma comes late, since it may be a decimal mark
# A spreadsheet's #N/A or #DIV/0! is no comment, nor is its ##### or #¡VALOR! before a number.
COMMENT = re.compile(r"""[\s"',;]*(#(?![A-Z/0]+[!?]?(?:["',;\t]|$)|[^\s\d,;]*[,;\t]["' ]*[-+.]?\d)|%|//)""")
# A quoted note that runs over several lines, none of which starts like a row of data.
_BROKEN_NOTE = re.compile(r'(?<![^,;\t\n])"[^\W\d][^"\n]{0,500}(\n(?![-+.\d])[^"\n]{0,500}){1,9}"(?![^,;\t\n])')
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\ufeff": None, "\u200b": None, "\x1a": None})
_LONGEST_LINE = 100_000
LONGEST_PREAMBLE = 1000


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
        text = re.sub(r"([^\W\d_]{2}\d{0,9})\0(?!\0)", r"\1", text)  # which fixed-width exports leave after a word
    if "\0" in text:
        raise ValueError(
            "it holds zero bytes, so it is damaged, or neither text nor a known kind of file. Save it as CSV"
        )
    return text.translate(_PLAIN)


def check_row_count(count: int) -> None:
    if count > MAX_STEPS + 1:
        raise ValueError(f"it has more lines than the limit of {MAX_STEPS:,} steps allows. Keep fewer samples")


def numbered_lines(text: str) -> list[Line]:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_row_count((text.count("\n") - LONGEST_PREAMBLE) // 2)  # every other line may be empty
    text = _BROKEN_NOTE.sub(lambda note: note[0].replace("\n", "\r"), text)
    lines: list[Line] = []
    for line in text.split("\n"):
        if len(line) > _LONGEST_LINE:
            raise ValueError(
                f"line {len(lines) + 1} is longer than {_LONGEST_LINE:,} characters. Give each time a line of its own"
            )
        lines.append((len(lines) + 1, line.replace("\r", " ")))
        lines += [(len(lines) + 1 + i, "") for i in range(line.count("\r"))]  # so that later lines keep their numbers
    return lines


def lost_value(values: int, empty: Sequence[int]) -> str:
    """In a single column, an empty cell looks like an empty line. The complaint about the `empty` lines, if any."""
    is_double_spaced = len(empty) >= values - 1 and all(number % 2 == empty[0] % 2 for number in empty)
    if not empty or is_double_spaced:
        return ""
    return f"line {empty[0]} is empty, so a value may be missing. Fill it in, or remove the line"


def split_cells(line: str, delimiter: str) -> list[str]:
    if line.lstrip()[:1].isdigit():
        line = line.split(" # ")[0]
    line = close_up(line)
    cells = (
        line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    )
    cells = [without_groups(cell.strip().strip("\"'").strip()) for cell in cells]
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]
