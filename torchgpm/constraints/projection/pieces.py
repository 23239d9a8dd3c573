"""The sets as the interior-point method sees them. All is NumPy, on a flat batch.

x is (members, rows, samples), scaled to be of order 1. `weights` are the grid's, divided by its step.
"""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchgpm.constraints.projection.banded import Array, Flags, Hessian
from torchgpm.core.limits import check_memory
from torchgpm.grid import Grid

FAR = 1e12  # stands in for an infinite limit


@dataclass(frozen=True)
class Piece(ABC):
    """Constraints c(x) ≤ 0 on some rows, or c(x) = 0 in an `Equality`. Arrays in `data` start with the members."""

    rows: Any
    weights: Array
    data: tuple[Array, ...]

    def select(self, members: Any) -> Self:
        return dataclasses.replace(self, data=tuple(array[members] for array in self.data))

    def excludes(self, x: Array) -> Flags:
        """Which of the inequalities `x` breaks."""
        return self.values(x) > 0

    def admit(self, inside: Array, loose: Self) -> Self:
        """These constraints, with those of `loose` in place of the ones that exclude `inside`."""
        excluded = self.excludes(inside)
        if not excluded.any():
            return self
        data = tuple(np.where(excluded, other, own) for own, other in zip(self.data, loose.data, strict=True))
        return dataclasses.replace(self, data=data)

    def pin_contacts(self, inside: Array) -> list["Piece"]:
        """The same constraints, in a form that has multipliers. `inside` has room wherever any point has."""
        return [self]

    @abstractmethod
    def values(self, x: Array) -> Array:
        """c(x), with three dimensions."""

    @abstractmethod
    def slopes(self, x: Array, move: Array) -> Array:
        """∇c(x) · move."""

    def bends(self, move: Array) -> Array | float:
        """What the change of c has beyond `slopes`."""
        return 0.0

    @abstractmethod
    def pull(self, total: Array, x: Array, multipliers: Array) -> None:
        """Add Σ multipliers · ∇c(x)."""

    @abstractmethod
    def add_curvature(self, hessian: Hessian, x: Array, multipliers: Array, stiffness: Array) -> None:
        """Add Σ multipliers · ∇²c + stiffness · ∇c ∇cᵀ."""


class Bound(Piece):
    """c = sign · x − limit, with data = (sign, limit)."""

    def values(self, x: Array) -> Array:
        return self.slopes(x, x) - self.data[1]

    def slopes(self, x: Array, move: Array) -> Array:
        picked: Array = move[:, self.rows]
        return self.data[0] * picked

    def pull(self, total: Array, x: Array, multipliers: Array) -> None:
        total[:, self.rows] += self.data[0] * multipliers

    def add_curvature(self, hessian: Hessian, x: Array, multipliers: Array, stiffness: Array) -> None:
        hessian.bands[0][:, self.rows] += self.data[0] ** 2 * stiffness


class ChangeBound(Bound):
    """The same for the change from each sample to the next."""

    def slopes(self, x: Array, move: Array) -> Array:
        change: Array = move[:, self.rows, 1:] - move[:, self.rows, :-1]
        return self.data[0] * change

    def pull(self, total: Array, x: Array, multipliers: Array) -> None:
        force = self.data[0] * multipliers
        total[:, self.rows, 1:] += force
        total[:, self.rows, :-1] -= force

    def add_curvature(self, hessian: Hessian, x: Array, multipliers: Array, stiffness: Array) -> None:
        stiffness = self.data[0] ** 2 * stiffness
        hessian.bands[0][:, self.rows, 1:] += stiffness
        hessian.bands[0][:, self.rows, :-1] += stiffness
        hessian.bands[-1][:, self.rows, :-1] -= stiffness


class _Round(Piece):
    """c = (‖x‖² − r²) / 2r, with data = (1 / r, r)."""

    @abstractmethod
    def inner(self, first: Array, second: Array) -> Array: ...

    def values(self, x: Array) -> Array:
        return (self.slopes(x, x) - self.data[1]) / 2

    def slopes(self, x: Array, move: Array) -> Array:
        return self.data[0] * self.inner(x[:, self.rows], move[:, self.rows])

    def bends(self, move: Array) -> Array:
        return self.slopes(move, move) / 2

    def pin_contacts(self, inside: Array) -> list[Piece]:
        # A round set that the others only touch meets them in one point, where no finite force holds a sample.
        touching = self.values(inside) > -1e-11 * self.data[1]
        if not touching.any():
            return [self]
        radius = np.where(touching, FAR, self.data[1])
        pins = Pin(self.rows, self.weights, (touching.astype(np.float64), touching * inside[:, self.rows]))
        return [dataclasses.replace(self, data=(1 / radius, radius)), pins]


class Circle(_Round):
    """One constraint for each sample."""

    def inner(self, first: Array, second: Array) -> Array:
        product: Array = (first * second).sum(1, keepdims=True)
        return product

    def pull(self, total: Array, x: Array, multipliers: Array) -> None:
        total[:, self.rows] += self.data[0] * multipliers * x[:, self.rows]

    def add_curvature(self, hessian: Hessian, x: Array, multipliers: Array, stiffness: Array) -> None:
        normal, rows = self.data[0] * x[:, self.rows], np.arange(x.shape[1])[self.rows]
        hessian.bands[0][:, self.rows] += self.data[0] * multipliers + stiffness * normal**2
        for i, j in zip(*np.nonzero(rows[:, None] < rows), strict=True):
            hessian.bands[rows[j] - rows[i]][:, rows[i]] += stiffness[:, 0] * normal[:, i] * normal[:, j]


class Sphere(_Round):
    """One constraint on the whole pulse."""

    def inner(self, first: Array, second: Array) -> Array:
        product: Array = (self.weights * first * second).sum((1, 2), keepdims=True)
        return product

    def pull(self, total: Array, x: Array, multipliers: Array) -> None:
        total[:, self.rows] += self.data[0] * multipliers * self.weights * x[:, self.rows]

    def add_curvature(self, hessian: Hessian, x: Array, multipliers: Array, stiffness: Array) -> None:
        scale = self.data[0] * self.weights
        hessian.bands[0][:, self.rows] += multipliers * scale
        hessian.add_squares(self.rows, (np.sqrt(stiffness) * scale * x[:, self.rows])[None])


class Equality(Piece):
    """Constraints c(x) = 0, where c is affine."""

    def excludes(self, x: Array) -> Flags:
        return np.zeros((len(x), 1, 1), bool)


class Pin(Equality, Bound):
    """Samples with a fixed value. The sign is 1 for these and 0 for the others."""


class Mean(Equality):
    """data = (each row's mean,)."""

    @property
    def _normal(self) -> Array:
        normal: Array = self.weights / np.sqrt(self.weights.sum())
        return normal

    def values(self, x: Array) -> Array:
        surplus: Array = (x[:, self.rows] - self.data[0]) @ self._normal[:, None]
        return surplus

    def slopes(self, x: Array, move: Array) -> Array:
        projected: Array = move[:, self.rows] @ self._normal[:, None]
        return projected

    def pull(self, total: Array, x: Array, multipliers: Array) -> None:
        total[:, self.rows] += multipliers * self._normal

    def add_curvature(self, hessian: Hessian, x: Array, multipliers: Array, stiffness: Array) -> None:
        each_row = np.eye(multipliers.shape[1])[:, None, :, None]
        hessian.add_squares(self.rows, each_row * np.sqrt(stiffness) * self._normal)


@dataclass(frozen=True)
class Frame:
    """What a set needs to write its pieces.

    `size`, (members, rows, 1), is the unit of each row of x. An inequality keeps a few times `rounding`,
    (members, 1, 1), inside its limit, so that it still holds in the precision of the controls.
    """

    grid: Grid
    size: Array
    rounding: Array

    @property
    def weights(self) -> Array:
        weights: Array = (self.grid.weights / self.grid.step).numpy()
        return weights

    def scaled(self, limit: Tensor, rows: tuple[int, ...] | None) -> Array:
        """A limit on `rows` in their units."""
        scaled: Array = (limit.detach().cpu().numpy() / self.size[:, _index(rows)]).clip(-FAR, FAR)
        return scaled

    def piece(self, kind: type[Piece], rows: tuple[int, ...] | None, *data: Any) -> Piece:
        arrays = tuple(each * np.ones_like(self.rounding) for each in data)
        return kind(_index(rows), self.weights, arrays)

    def pins(self, rows: tuple[int, ...] | None, pinned: Flags, values: Array | float) -> list[Piece]:
        """The pieces that hold the `pinned` samples at `values`."""
        return [self.piece(Pin, rows, 1.0 * pinned, pinned * values)] if pinned.any() else []

    def check_subspace(self, rows: tuple[int, ...] | None, vectors: int, what: str) -> None:
        """Refuse a subspace that is too large to solve for. Call it before building the basis."""
        members, all_rows, _ = self.size.shape
        columns = vectors * (all_rows if rows is None else len(rows))
        check_memory(8.0 * members * columns * (6 * all_rows * self.grid.samples + 3 * columns), what)


def _index(rows: tuple[int, ...] | None) -> slice | list[int]:
    return slice(None) if rows is None else list(rows)
