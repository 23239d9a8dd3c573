"""Lower and upper bounds on each sample."""

import math

import torch
from torch import Tensor

from torchgpm._batch import Operand, cast
from torchgpm._inputs import ArrayLike, as_tensor
from torchgpm.constraints.base import ConvexSet
from torchgpm.grid import Grid, check_broadcasts


class Box(ConvexSet):
    """lower ≤ u ≤ upper. Both broadcast against the controls, and may be infinite."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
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

    @property
    def lower(self) -> Tensor:
        return self._lower.value

    @property
    def upper(self) -> Tensor:
        return self._upper.value

    def __repr__(self) -> str:
        return f"Box({self.lower.min():.4g}, {self.upper.max():.4g})"

    def _check(self, rows: int, grid: Grid) -> None:
        check_broadcasts("lower", self._lower.core_shape, rows, grid.samples)
        check_broadcasts("upper", self._upper.core_shape, rows, grid.samples)

    def _envelope(self, like: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        if like.dtype == torch.float64:
            return self._lower.like(like), self._upper.like(like)
        lower, upper = _round_up(self.lower, like), -_round_up(-self.upper, like)
        # Where no number of this precision lies between the bounds, the nearest one has to do.
        nearest = self._lower.like(like)
        return torch.where(lower > upper, nearest, lower), torch.where(lower > upper, nearest, upper)

    def _project(self, controls: Tensor, grid: Grid) -> Tensor:
        return controls.clamp(*self._envelope(controls, grid))


def _round_up(bound: Tensor, like: Tensor) -> Tensor:
    """The least number in the precision of `like` that is not below `bound`."""
    rounded = cast(bound, like)
    above = torch.nextafter(rounded.detach(), torch.full_like(rounded, math.inf))
    return torch.where(rounded < bound.to(like.device), above, rounded)
