"""Lower and upper bounds on each sample."""

import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchgpm.constraints.base import BasicSet, Jacobian
from torchgpm.constraints.projection.pieces import FAR, Bound, Frame, Piece
from torchgpm.constraints.projection.table import Table
from torchgpm.core.batch import Description, Operand, cast
from torchgpm.core.inputs import ArrayLike, as_tensor
from torchgpm.grid import Grid, check_broadcasts


class Box(BasicSet):
    """lower ≤ u ≤ upper. Both broadcast against the controls, or against their `rows`, and may be infinite."""

    lower_bounds = ("_lower",)
    couples_rows = False
    has_pieces = True
    holds_exactly = True
    limits_each_sample = True
    precedence = 1

    def __init__(self, lower: ArrayLike, upper: ArrayLike, *, rows: int | Sequence[int] | None = None) -> None:
        super().__init__(rows)
        self._lower = Operand(as_tensor("lower", lower, real=True, finite=False), 2)
        self._upper = Operand(as_tensor("upper", upper, real=True, finite=False), 2)
        low, high = self.lower.detach(), self.upper.detach().to(self.lower.device)
        try:
            low, high = torch.broadcast_tensors(low, high)
        except RuntimeError:
            shapes = f"{tuple(low.shape)} and {tuple(high.shape)}"
            raise ValueError(f"lower and upper must broadcast together, but have shapes {shapes}") from None
        crossed = (low > high) | (low == math.inf) | (high == -math.inf)
        if crossed.any():
            where = tuple(crossed.nonzero()[0].tolist())
            raise ValueError(
                f"the bounds are crossed: lower = {low[where]:.6g} leaves no value up to upper = {high[where]:.6g} "
                f"at index {where}"
            )

    def describe(self) -> Description:
        return {"lower": self._lower, "upper": self._upper, "rows": self.rows}

    @property
    def lower(self) -> Tensor:
        return self._lower.value

    @property
    def upper(self) -> Tensor:
        return self._upper.value

    def arguments(self) -> list[str]:
        return [f"{self.lower.min():.4g}", f"{self.upper.max():.4g}"]

    def check_rows(self, count: int, grid: Grid) -> None:
        check_broadcasts("lower", self._lower.core_shape, count, grid.samples)
        check_broadcasts("upper", self._upper.core_shape, count, grid.samples)

    def resampled(self, grid: Grid, other: Grid) -> Self:
        box = super().resampled(grid, other)
        if (box.lower > box.upper.to(box.lower.device)).any():
            raise ValueError(
                f"a sample of {other} spans bounds that no one value meets. Use a multiple of the grid's rate"
            )
        return box

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        if like.dtype == torch.float64:
            return self._lower.like(like), self._upper.like(like)
        lower, upper = _round_up(self.lower, like), -_round_up(-self.upper, like)
        # Where no number of this precision lies between the bounds, the nearest one has to do.
        nearest = self._lower.like(like)
        return torch.where(lower > upper, nearest, lower), torch.where(lower > upper, nearest, upper)

    def envelope(self, like: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        def on_all_rows() -> tuple[Tensor, Tensor]:
            lower, upper = self._bounds(like)
            return self.on_rows(like, lower, -math.inf), self.on_rows(like, upper, math.inf)

        return self.remembered((like.device, like.dtype, like.shape[-2]), on_all_rows)

    def nearest(self, controls: Tensor, grid: Grid) -> Tensor:
        return controls.clamp(*self.envelope(controls, grid))

    def linearize(self, controls: Tensor, grid: Grid) -> tuple[Tensor, Jacobian]:
        projected = self.nearest(controls, grid)
        return projected, (projected == controls).to(controls.dtype).mul

    def margin(self, controls: Tensor, grid: Grid) -> Tensor:
        picked, (lower, upper) = self.pick(controls), self._bounds(controls)
        return torch.minimum(picked - lower, upper - picked).amin((-2, -1))

    def tightened(self, rows: int, grid: Grid, level: float, shift: float) -> BasicSet:
        return Box(-_level_below(-self.lower, level), _level_below(self.upper, level), rows=self.rows)

    def with_pins(self, pinned: Tensor, values: Tensor) -> BasicSet:
        pinned, values = self.pick(pinned), self.pick(values)
        if not pinned.any():
            return self
        lower, upper = (torch.where(pinned, values, side.to(values)) for side in (self.lower, self.upper))
        return Box(lower, upper, rows=self.rows)

    def pieces(self, frame: Frame) -> list[Piece]:
        lower, upper = frame.scaled(self.lower, self.rows), frame.scaled(self.upper, self.rows)
        pinned = upper - lower < 1e-14  # too narrow to have an inside
        sides = {1.0: np.where(pinned, FAR, upper), -1.0: np.where(pinned, FAR, -lower)}
        pieces = [frame.piece(Bound, self.rows, sign, limit) for sign, limit in sides.items() if limit.min() < FAR]
        return [*pieces, *frame.pins(self.rows, pinned, (lower + upper) / 2)]

    def tabulate(self, table: Table) -> bool:
        table.bound(self.rows, *self._bounds(table.grid.times.to(table.dtype)))
        return True

    @classmethod
    def merge(cls, sets: Sequence[Self], rows: int, grid: Grid) -> Sequence[BasicSet]:
        if len(sets) < 2:
            return sets
        lower, upper = zip(*(box.envelope(grid.times.new_zeros(rows, 1), grid) for box in sets), strict=True)
        try:
            return [Box(functools.reduce(torch.maximum, lower), functools.reduce(torch.minimum, upper))]
        except ValueError as error:
            raise ValueError(f"the intersection {' & '.join(map(repr, sets))} is empty: {error}") from None


def _level_below(bound: Tensor, level: float) -> Tensor:
    nearest = (bound / level).round()
    return level * torch.where(level * nearest > bound, nearest - 1, nearest)


def _round_up(bound: Tensor, like: Tensor) -> Tensor:
    """The least number in the precision of `like` that is not below `bound`."""
    rounded = cast(bound, like)
    above = torch.nextafter(rounded.detach(), torch.full_like(rounded, math.inf))
    above = above + (rounded - rounded.detach()).nan_to_num(0)  # a zero that carries the bound's gradient
    return torch.where(rounded < bound.to(like.device), above, rounded)
