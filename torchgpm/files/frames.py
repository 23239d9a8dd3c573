"""Tables that pandas saved without names: it heads their columns 0, 1, …, which looks like a sample."""

import re

import numpy as np

from torchgpm.files.columns import could_be_times, counts
from torchgpm.files.numerals import NUMBER, Row, with_point

_INTEGER = re.compile(r"[+-]?\d+")
_WHOLE_WITH_DECIMALS = re.compile(r"[+-]?\d+[.,]0+")


def without_numbering(rows: list[Row]) -> tuple[list[Row], str]:
    """The rows without such a header and its index, and the doubt if the first row may be a sample after all."""
    (line, first), below = rows[0], rows[1:]
    has_index = first[:1] == [""]
    names = first[has_index:]
    if names != list(map(str, range(len(names)))) or not below:
        return rows, ""
    if not all(cells and NUMBER.fullmatch(cells[0]) for _, cells in below):
        return rows, ""
    leading = np.array([float(with_point(cells[0], None)) for _, cells in below])
    if has_index:
        if counts(leading, 2) and not leading[0]:
            return [(number, cells[1:]) for number, cells in below], ""
        if not leading[0] or could_be_times(leading):  # the index holds the times
            return below, ""
        raise ValueError(
            f"line {line}, column 1 is missing a value. If that line is pandas' header, name the columns and the index"
        )
    cells = [cell for _, row in below for cell in row]
    has_integers = any(map(_INTEGER.fullmatch, cells))
    if len(names) == 1 and has_integers:  # many a pulse starts at 0
        return rows, ""
    # A writer that gives 1.0 for a whole number would not have written a sample as 0,1.
    is_unlike_samples = len(names) > 1 and not has_integers and any(map(_WHOLE_WITH_DECIMALS.fullmatch, cells))
    may_start_times = (np.diff(leading, prepend=0) > 0).all() and not could_be_times(leading)
    if is_unlike_samples and not may_start_times:
        return below, ""
    return rows, (
        f"line {line} may be a sample, or the numbers with which pandas heads columns that have no names. "
        "If it is a header, remove it. If it is a sample, put headings above it, such as u0, u1"
    )
