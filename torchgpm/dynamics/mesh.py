"""A grid's intervals, cut into the steps that an engine takes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpm._limits import check_steps
from torchgpm.grid import Grid


@dataclass(frozen=True)
class Mesh:
    """Step i lies in `interval[i]`, and covers the fractions `start[i]` to `start[i] + length[i]` of it."""

    grid: Grid
    interval: Tensor
    start: Tensor
    length: Tensor

    @classmethod
    def whole(cls, grid: Grid, device: torch.device) -> "Mesh":
        start = torch.zeros(grid.intervals, dtype=torch.float64, device=device)
        return cls(grid, torch.arange(grid.intervals, device=device), start, start + 1)

    def __len__(self) -> int:
        return len(self.interval)

    @property
    def durations(self) -> Tensor:
        return self.length * self.grid.step

    @property
    def nodes(self) -> Tensor:
        """How many steps precede each of the grid's nodes."""
        return torch.searchsorted(self.interval, torch.arange(self.grid.intervals + 1, device=self.interval.device))

    def split(self, counts: Tensor, total: int) -> "Mesh":
        """Cut step i into `counts[i]` equal steps, `total` in all."""
        check_steps(total)
        counts = counts.long()
        parent = torch.repeat_interleave(counts, output_size=total)
        position = torch.arange(total, device=counts.device) - (counts.cumsum(0) - counts)[parent]
        length = (self.length / counts)[parent]
        return Mesh(self.grid, self.interval[parent], self.start[parent] + position * length, length)

    def _fractions(self, points: Tensor) -> Tensor:
        return torch.addr(self.start[:, None], self.length, points)

    def times(self, points: Tensor) -> Tensor:
        """The times at the fractions `points` of each step, (steps, points)."""
        return (self.interval[:, None] + self._fractions(points)) * self.grid.step

    def interpolate(self, controls: Tensor, points: Tensor) -> Tensor:
        """The controls at those times, (…, steps, points), or (…, steps, 1) on a constant grid."""
        left = controls.index_select(-1, self.interval).unsqueeze(-1)
        if self.grid.interpolation == "constant":
            return left
        return torch.lerp(left, controls.index_select(-1, self.interval + 1).unsqueeze(-1), self._fractions(points))
