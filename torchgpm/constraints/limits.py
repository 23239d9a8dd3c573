"""The numbers that define a set: reading them, and carrying them to another grid."""

import math

import torch
from torch import Tensor

from torchgpm.core.batch import Operand
from torchgpm.core.inputs import ArrayLike, as_tensor
from torchgpm.grid import Grid, resample


def as_limit(name: str, value: ArrayLike, rank: int, *, positive: bool = False) -> Operand:
    limit = as_tensor(name, value, real=True, finite=False)
    if (limit <= 0 if positive else limit < 0).any():
        raise ValueError(f"{name} must {'be positive' if positive else 'not be negative'}, but is {limit.min():.4g}")
    return Operand(limit, rank)


def resample_upper_bound(bound: Tensor, grid: Grid, other: Grid) -> Tensor:
    """A held sample gets the tightest of the held bounds that it overlaps."""
    if "linear" in (grid.interpolation, other.interpolation):
        return resample(bound, grid, other)
    old, new = grid.intervals, other.intervals
    starts = _overlap_edges(old, new, bound.device)[:-1]
    overlaps = bound[..., starts // new]
    tightest = bound.new_full((*bound.shape[:-1], new), math.inf)
    return tightest.scatter_reduce(-1, (starts // old).expand_as(overlaps), overlaps, "amin")


def held_means(functions: Tensor, grid: Grid, other: Grid) -> Tensor:
    """The mean over each interval of `other`. It is summed overlap by overlap, which keeps zeros exact."""
    old, new = grid.intervals, other.intervals
    edges = _overlap_edges(old, new, functions.device)
    starts, lengths = edges[:-1], edges.diff().double()
    values = functions[..., starts // new]
    if grid.interpolation == "linear":
        values = torch.lerp(values, functions[..., starts // new + 1], (starts % new + lengths / 2) / new)
    return functions.new_zeros(*functions.shape[:-1], new).index_add(-1, starts // old, values * (lengths / old))


def _overlap_edges(old: int, new: int, device: torch.device) -> Tensor:
    """The nodes of both grids, in whole parts of the duration, so that no rounding makes a false overlap."""
    edges: Tensor = torch.cat([torch.arange(a + 1, device="cpu") * b for a, b in ((old, new), (new, old))]).unique()
    return edges.to(device)


def peak(controls: Tensor) -> Tensor:
    return controls.abs().amax((-2, -1))
