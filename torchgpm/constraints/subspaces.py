"""Rows that are combinations of some functions: a user's own, or the harmonics of a band."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchgpm.constraints.base import BasicSet, Jacobian
from torchgpm.constraints.limits import as_limit, held_means, peak
from torchgpm.constraints.projection.banded import Array
from torchgpm.constraints.projection.pieces import Frame, Piece
from torchgpm.constraints.projection.rows import row_peak
from torchgpm.constraints.projection.table import Table
from torchgpm.core.batch import Description, Operand
from torchgpm.core.inputs import ArrayLike, as_tensor
from torchgpm.core.limits import check_memory
from torchgpm.grid import Grid, resample, weights_on

_MOST_TABULATED = 128  # functions. An active set takes several rounds for each, and a round evaluates them all
_VANISHING = 8e-15  # of a function's peak, which is what rounding leaves of a zero such as sin(kπ)


class Subspace(BasicSet):
    """A linear subspace for each row. With other sets, it is solved for in its coefficients."""

    couples_rows = False
    has_pieces = True
    is_equality = True

    def margin(self, controls: Tensor, grid: Grid) -> Tensor:
        picked = self.pick(controls)
        return -peak(picked - self.project_rows(picked, grid))

    def linearize(self, controls: Tensor, grid: Grid) -> tuple[Tensor, Jacobian]:
        return self.nearest(controls, grid), lambda vectors: self.nearest(vectors, grid)

    def pieces(self, frame: Frame) -> list[Piece]:
        return []

    def subspace(self, frame: Frame) -> Array:
        frame.check_subspace(self.rows, self._dimension(frame.grid), f"combining {self} with other sets")
        basis = self._orthonormal(frame.grid)
        return np.broadcast_to(basis, (len(frame.size), *basis.shape[-2:]))

    def tabulate(self, table: Table) -> bool:
        if self._dimension(table.grid) > _MOST_TABULATED:
            return False
        table.confine(self.rows, self._orthonormal(table.grid))
        return True

    @abstractmethod
    def _dimension(self, grid: Grid) -> int:
        """The largest one of any member."""

    @abstractmethod
    def _orthonormal(self, grid: Grid) -> Array:
        """(*batch, dimension, samples), for the grid's weights divided by its step. Spare vectors are zero."""


class Span(Subspace):
    """Each of the `rows`, by default all, is a combination of the functions in `basis`, (*batch, functions, samples).

    The functions may have any scale, and may depend on each other. Samples where all of them vanish are exactly 0.
    """

    def __init__(self, basis: ArrayLike, *, rows: int | Sequence[int] | None = None) -> None:
        super().__init__(rows)
        basis = as_tensor("basis", basis, real=True)
        if basis.requires_grad:
            raise TypeError("basis only selects a subspace, and so cannot receive a gradient; pass basis.detach()")
        if basis.ndim == 0:
            raise ValueError(f"basis must have shape (*batch, functions, samples), but has shape {tuple(basis.shape)}")
        self.basis = Operand(basis, 2)
        # A function that the others give to within the rounding of its own precision adds no direction.
        self._resolution = max(1e-12, 4 * torch.finfo(basis.dtype).eps)
        if (is_zero := peak(self.basis.value) == 0).any():
            member = f" for batch member {is_zero.nonzero()[0].tolist()}" if is_zero.ndim else ""
            raise ValueError(
                f"basis must have a function that is not zero, but is all zero{member}. Box(0, 0) holds a row at zero"
            )

    def describe(self) -> Description:
        return {"basis": self.basis, "rows": self.rows}

    def arguments(self) -> list[str]:
        count = self.basis.core_shape[0]
        return ["1 function" if count == 1 else f"{count} functions"]

    def check_rows(self, count: int, grid: Grid) -> None:
        functions, samples = self.basis.core_shape
        if samples == grid.samples:
            return
        hint = f"A {grid.interpolation} grid of {grid.intervals} intervals has {grid.samples} samples"
        if functions == grid.samples:
            hint = "It looks transposed: pass basis.mT"
        shape = tuple(self.basis.value.shape)
        raise ValueError(f"basis must have shape (*batch, functions, {grid.samples}), but has shape {shape}. {hint}")

    def project_rows(self, picked: Tensor, grid: Grid) -> Tensor:
        wide = picked.double()
        basis, weights = self._directions(grid).like(wide), weights_on(grid, wide.device, wide.dtype) / grid.step
        for _ in range(2):  # the second pass removes the rounding of large parts outside the span
            wide = ((weights * wide) @ basis.mT) @ basis
        return wide.to(picked.dtype)

    def resampled(self, grid: Grid, other: Grid) -> Self:
        """The functions are carried over as a pulse is: held samples get the mean over their interval."""
        if (grid.intervals, grid.interpolation) == (other.intervals, other.interpolation):
            return self
        basis, span = self.basis.value, copy.copy(self)
        check_memory(48.0 * basis[..., 0].numel() * (grid.samples + other.samples), f"{self} on {other}")
        carried = (held_means if other.interpolation == "constant" else resample)(basis, grid, other)
        # What is left of a function that averages to zero is rounding, and no direction.
        span.basis = Operand(carried * (row_peak(carried) > self._resolution * row_peak(basis)), 2)
        return span

    def _dimension(self, grid: Grid) -> int:
        return self._directions(grid).core_shape[0]

    def _orthonormal(self, grid: Grid) -> Array:
        return self._directions(grid).value.numpy()

    def _directions(self, grid: Grid) -> Operand:
        if grid.interpolation not in self.cache:
            basis = self.basis.value.cpu()
            functions = basis / torch.where(row_peak(basis) > 0, row_peak(basis), 1)
            used, roots = functions.abs().amax(-2, keepdim=True) > _VANISHING, (grid.weights / grid.step).sqrt()
            directions, strengths, _ = torch.linalg.svd((functions * used * roots).mT, full_matrices=False)
            kept = strengths > self._resolution * strengths[..., :1]
            orthonormal = directions.mT * kept[..., None] * used / roots
            dimension = max(1, int(kept.sum(-1).max()))
            self.cache[grid.interpolation] = Operand(orthonormal[..., :dimension, :].contiguous(), 2)
        operand: Operand = self.cache[grid.interpolation]
        return operand


class Bandwidth(Subspace):
    """Each of the `rows` is a Fourier series on [0, T] up to the angular frequency `limit`, a number or (*batch,)."""

    def __init__(self, limit: ArrayLike, *, rows: int | Sequence[int] | None = None) -> None:
        super().__init__(rows)
        self.limit = as_limit("limit", limit, 0)
        if self.limit.needs_gradient:
            raise TypeError("limit only selects harmonics, and so cannot receive a gradient; pass limit.detach()")

    def describe(self) -> Description:
        return {"limit": self.limit, "rows": self.rows}

    def _harmonics(self, grid: Grid) -> Tensor:
        """The highest harmonic that is allowed. One that lies on the limit, up to rounding, is."""
        highest = self.limit.value * (grid.duration / (2 * math.pi))
        return (highest + 1e-9).floor().clamp(max=grid.intervals // 2)

    def project_rows(self, picked: Tensor, grid: Grid) -> Tensor:
        wide, closed = picked.double(), grid.interpolation == "linear"
        if closed:  # both ends are the same point of the period
            wide = torch.cat([(wide[..., :1] + wide[..., -1:]) / 2, wide[..., 1:-1]], -1)
        harmonics = torch.arange(grid.intervals // 2 + 1, device=wide.device)
        kept = harmonics <= self._harmonics(grid).to(wide.device)[..., None, None]
        for _ in range(2):  # the second pass removes the rounding of large parts outside the band
            wide = torch.fft.irfft(torch.fft.rfft(wide) * kept, grid.intervals)
        return (torch.cat([wide, wide[..., :1]], -1) if closed else wide).to(picked.dtype)

    def _dimension(self, grid: Grid) -> int:
        return min(2 * int(self._harmonics(grid).max()) + 1, grid.intervals)

    def _orthonormal(self, grid: Grid) -> Array:
        count, highest = grid.intervals, self._harmonics(grid).cpu().numpy()[..., None, None]
        # cos + sin of the harmonics −k … k is an orthogonal basis. The fastest harmonic of all has only one sign.
        harmonics = (int(highest.max()) - np.arange(self._dimension(grid)))[:, None]
        angles = 2 * np.pi / count * (harmonics * np.arange(grid.samples) % count)
        basis: Array = (np.cos(angles) + np.sin(angles)) / np.sqrt(count) * (np.abs(harmonics) <= highest)
        return basis
