"""Fixed areas on top of a projection that knows none.

The nearest point with an area is the projection of the target plus a constant. The area rises with that constant, so
Newton's method within a bracket finds it. Rows with an area must not be tied to each other.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from torchgpm.constraints.projection.banded import Array, Flags

_MAX_ITERATIONS = 60

# For some members and their targets: the nearest points, who has one, and the Jacobian, which overwrites its vectors.
Projection = Callable[[NDArray[np.int64], Array], tuple[Array, Flags, Callable[[Array], Array]]]


class WithAreas:
    """`project` with the rows' `means`, (members of the table, rows), which are NaN for a row that has no area."""

    def __init__(self, project: Projection, means: Array, weights: Array, single: bool, tied: Flags) -> None:
        self._project, self._means, self._shares, self._tied = project, means, weights / weights.sum(), tied
        self._fixed = ~np.isnan(means[0])
        self._push = np.outer(self._fixed, np.ones(len(weights)))
        self._tolerance = 2e-7 if single else 5e-15  # of a row's peak

    def __call__(self, owners: NDArray[np.int64], targets: Array) -> tuple[Array, Flags, Callable[[Array], Array]]:
        # The constant's rounding grows with the distance, so a second search from nearby removes it.
        shifted, points, solved = self._search(owners, targets, 1e-15 * np.abs(targets).max(2))
        if len(again := np.flatnonzero(solved & self._surplus(owners, points, 0.0).any(1))):
            _, points[again], solved[again] = self._search(owners[again], points[again], np.zeros((len(again), 1)))

        @functools.cache
        def linearized() -> tuple[Callable[[Array], Array], Array]:
            differentiate = self._project(owners, shifted)[2]
            return differentiate, self._response(differentiate, len(owners))

        def jacobian(vectors: Array) -> Array:
            differentiate, response = linearized()
            moved = differentiate(vectors)
            slopes = self._mean(response)
            usable = self._fixed & (slopes > 1e-9)
            shifts = np.where(usable, self._mean(moved) / np.where(usable, slopes, 1), 0)
            corrected: Array = moved - (shifts[..., None, :] * self._tied).sum(-1, keepdims=True) * response
            return corrected

        return points, solved, jacobian

    def _mean(self, points: Array) -> Array:
        mean: Array = (points * self._shares).sum(-1)  # a matrix product would round by the size of the batch
        return mean

    def _response(self, differentiate: Callable[[Array], Array], count: int) -> Array:
        """How the points move with the constants."""
        response: Array = differentiate(np.tile(self._push, (1, count, 1, 1)))[0]
        return response

    def _surplus(self, owners: NDArray[np.int64], points: Array, floor: Array | float) -> Array:
        """By how much each row's mean is too large, or zero if that is only rounding."""
        surplus = self._mean(points) - self._means[owners]
        return np.where(np.abs(surplus) > self._tolerance * np.abs(points).max(2) + floor, surplus, 0.0)

    def _search(self, owners: NDArray[np.int64], targets: Array, floor: Array) -> tuple[Array, Array, Flags]:
        """The shifted targets, their projections, and who has the areas. Members leave as they get there."""
        shifted, points, solved = targets.copy(), targets.copy(), np.zeros(len(owners), bool)
        members: NDArray[np.int64] = np.arange(len(owners))
        shift: Array = np.zeros(targets.shape[:2])
        below, above, stride = shift - np.inf, shift + np.inf, np.abs(targets).max(2) / 8
        for _ in range(_MAX_ITERATIONS):
            shifted[members] = trial = targets[members] + shift[..., None]
            found, passed, differentiate = self._project(owners[members], trial)
            surplus = self._surplus(owners[members], found, floor[members])
            going = passed & surplus.any(1)
            points[members], solved[members] = found, passed & ~going
            if not going.any():
                break
            slopes = self._mean(self._response(differentiate, len(members)))
            below, above = np.where(surplus < 0, shift, below), np.where(surplus > 0, shift, above)
            stride = 2 * np.maximum(stride, np.abs(surplus))
            with np.errstate(all="ignore"):
                newton = shift - np.clip(surplus / np.maximum(slopes, 1e-300), -stride, stride)
                following = np.where((below < newton) & (newton < above), newton, (below + above) / 2)
            shift = np.where(surplus == 0, shift, following)
            going &= np.isfinite(shift).all(1)
            if not going.any():
                break
            members, shift, stride = members[going], shift[going], stride[going]
            below, above = below[going], above[going]
        return shifted, points, solved
