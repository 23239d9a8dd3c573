"""Linear systems that are banded plus low rank, for a whole batch in one call to LAPACK."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]


class Hessian:
    """A positive definite matrix for each member, on vectors of `shape`, (members, rows, samples).

    Unknowns are ordered by member, sample and row. `bands[k]` couples each with the k-th after it, so the last band
    couples neighbours in time.
    """

    def __init__(self, shape: tuple[int, ...], diagonal: Array) -> None:
        members, rows, samples = self.shape = shape
        self._storage = np.zeros((members, samples, rows, rows + 1))
        self.bands = self._storage.transpose(3, 0, 2, 1)
        self.bands[0] = diagonal
        self._columns: list[Array] = []

    def add_squares(self, rows: Any, vectors: Array) -> None:
        """Add v vᵀ for each of `vectors`, (count, members, len(rows), samples)."""
        columns = np.zeros((len(vectors), *self.shape))
        columns[:, :, rows] = vectors
        self._columns.append(columns)

    def _factor_bands(self) -> None:
        self._cholesky, failure = lapack.dpbtrf(self._storage.reshape(-1, self.shape[1] + 1).T, lower=1)
        if failure:
            raise np.linalg.LinAlgError("rounding has left the projection's Newton matrix indefinite")

    def factor(self) -> None:
        self._factor_bands()
        if self._columns:
            columns = np.concatenate(self._columns)
            self._left, self._right = by_member(columns), by_member(self._solve_bands(columns))
            self._small = np.eye(len(columns)) + self._left @ self._right.mT

    def _solve_bands(self, vectors: Array) -> Array:
        ordered = vectors.swapaxes(2, 3)
        solved: Array = lapack.dpbtrs(self._cholesky, ordered.reshape(len(vectors), -1).T, lower=1)[0]
        return solved.T.reshape(ordered.shape).swapaxes(2, 3)

    def solve(self, vectors: Array) -> Array:
        """Apply the inverse to (count, members, rows, samples), by Woodbury's identity."""
        solved = self._solve_bands(vectors)
        if not self._columns:
            return solved
        correction = np.linalg.solve(self._small, self._left @ by_member(solved).mT).mT @ self._right
        result: Array = solved - correction.swapaxes(0, 1).reshape(solved.shape)
        return result


def by_member(vectors: Array) -> Array:
    return vectors.reshape(*vectors.shape[:2], -1).swapaxes(0, 1)
