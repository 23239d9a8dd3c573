"""Sets whose projection has no formula: intersections, and the bound on the rate of change."""

import functools
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchgpm._inputs import ArrayLike
from torchgpm.constraints.base import BasicSet, ConvexSet, Jacobian, as_limit
from torchgpm.constraints.joint import Joint
from torchgpm.constraints.pieces import ChangeBound, Frame, Piece
from torchgpm.grid import Grid, check_broadcasts, resample


def _joint(owner: ConvexSet, rows: int, grid: Grid) -> Joint:
    if owner._needs_gradient:  # its limits may change in place
        return Joint(owner._sets, rows, grid)
    if (rows, grid) not in owner._cache:
        with torch.inference_mode(False):
            owner._cache[rows, grid] = Joint(owner._sets, rows, grid)
    joint: Joint = owner._cache[rows, grid]
    return joint


class Intersection(ConvexSet):
    """What `a & b` returns."""

    def __init__(self, sets: Sequence[BasicSet]) -> None:
        self.sets = tuple(sets)

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.sets))

    @property
    def _sets(self) -> tuple[BasicSet, ...]:
        return self.sets

    def _check(self, rows: int, grid: Grid) -> None:
        for part in self.sets:
            part._check(rows, grid)
        self._cache.pop("batch_shape", None)  # a user's own set shows its batch when it is checked
        _joint(self, rows, grid).check()

    def _project(self, controls: Tensor, grid: Grid) -> Tensor:
        return _joint(self, controls.shape[-2], grid).project(controls)

    def _linearize(self, controls: Tensor, grid: Grid) -> tuple[Tensor, Jacobian]:
        return _joint(self, controls.shape[-2], grid).linearize(controls)

    def _envelope(self, like: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        lower, upper = zip(*(part._envelope(like, grid) for part in self.sets), strict=True)
        return functools.reduce(torch.maximum, lower), functools.reduce(torch.minimum, upper)

    def _on_bound(self, controls: Tensor, grid: Grid) -> Tensor:
        return functools.reduce(torch.logical_or, [part._on_bound(controls, grid) for part in self.sets])

    def _resampled(self, grid: Grid, other: Grid) -> Self:
        return type(self)([part._resampled(grid, other) for part in self.sets])


class Slew(BasicSet):
    """|u[k + 1] − u[k]| ≤ limit · grid.step for each of the `rows`, by default all.

    `limit` broadcasts against the changes, (*batch, rows, samples − 1).
    """

    _has_formula = False

    def __init__(self, limit: ArrayLike, *, rows: int | Sequence[int] | None = None) -> None:
        super().__init__(rows)
        self._limit = as_limit("limit", limit, 2, positive=True)

    def _check_rows(self, count: int, grid: Grid) -> None:
        check_broadcasts("limit", self._limit.core_shape, count, grid.samples - 1)

    def _project(self, controls: Tensor, grid: Grid) -> Tensor:
        return _joint(self, controls.shape[-2], grid).project(controls)

    def _linearize(self, controls: Tensor, grid: Grid) -> tuple[Tensor, Jacobian]:
        return _joint(self, controls.shape[-2], grid).linearize(controls)

    def _rough_start(self, controls: Tensor) -> Tensor:
        return self._put(controls, self._pick(controls).mean(-1, keepdim=True))

    def _margin(self, controls: Tensor, grid: Grid, share: float = 1.0) -> Tensor:
        room = share * self._limit.like(controls) - self._pick(controls).diff().abs() / grid.step
        return torch.nn.functional.pad(room, (0, 1), value=math.inf).amin((-2, -1))

    def _holds(self, controls: Tensor, grid: Grid) -> Tensor:
        # With a little room, so that the bound holds however a user rounds the rate.
        return self._margin(controls.double(), grid, 1 - 2 * torch.finfo(controls.dtype).eps) >= 0

    def _pieces(self, frame: Frame) -> list[Piece]:
        limit = frame.scaled(self._limit.value * frame.grid.step)
        limit = (limit * (1 - 4 * frame.rounding) - frame.rounding).clip(limit / 2)
        return [frame.piece(ChangeBound, self.rows, sign, limit) for sign in (1.0, -1.0)]

    def _resample_bound(self, bound: Tensor, grid: Grid, other: Grid) -> Tensor:
        changes, others = (Grid(each.duration, each.samples - 1, "constant") for each in (grid, other))
        return resample(bound, changes, others)
