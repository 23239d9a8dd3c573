"""Sparse operators as short diagonal runs, each of which vector instructions apply to a block of rows at once.

Operators on tensor products consist of a few diagonals, so their runs are nearly full and mostly alike.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

LANES = 8  # the rows of a block for a density matrix, whose tiles are square
KET_LANES = 16


class Bands(NamedTuple):
    """A group is the real or the imaginary part of one operator, if that part is not zero. A block is `lanes` rows.

    A run adds values[place : place + lanes] · x[column : column + lanes] to its block.
    """

    operator_starts: Any  # each operator's first group
    groups: Any  # (operator, whether it is the imaginary part)
    run_starts: Any  # the first run of each block and group
    runs: Any  # (column, place)
    values: Any  # (members or 1, places)


def padded(size: int, lanes: int) -> int:
    return -(-size // lanes) * lanes


def cut_into_runs(
    size: int,
    lanes: int,
    count: int,
    owners: NDArray[Any],
    rows: NDArray[Any],
    columns: NDArray[Any],
    values: NDArray[Any],
) -> Bands:
    """Entry i lies at (rows[i], columns[i]) of operator owners[i], one of `count`, and is values[member, i]."""
    parts = np.concatenate([values.real, values.imag], 1)
    used = parts.any(0)
    kinds = np.concatenate([2 * owners, 2 * owners + 1])[used]
    rows, columns, parts = np.tile(rows, 2)[used], np.tile(columns, 2)[used], parts[:, used]
    kinds, group = np.unique(kinds, return_inverse=True)
    (block, lane), width = np.divmod(rows, lanes), padded(size, lanes) + lanes
    keys, run = np.unique((block * len(kinds) + group) * width + columns - lane + lanes, return_inverse=True)
    numbers = np.zeros((len(keys), len(values), lanes))
    numbers[run, :, lane] = parts.T
    # Equal runs share their numbers, which then stay in the fastest cache.
    whole_runs = numbers.reshape(len(keys), len(values) * lanes).view(f"V{8 * lanes * len(values)}")[:, 0]
    _, distinct, place = np.unique(whole_runs, return_index=True, return_inverse=True)
    return Bands(
        np.searchsorted(kinds // 2, np.arange(count + 1)),
        np.stack(np.divmod(kinds, 2), 1),
        np.searchsorted(keys // width, np.arange(padded(size, lanes) // lanes * len(kinds) + 1)),
        np.stack([keys % width - lanes, lanes * place], 1).astype(np.int32),
        np.ascontiguousarray(numbers[distinct].swapaxes(0, 1)).reshape(len(values), -1),
    )
