"""The way to the compiled projections, for sets that fit a `Table` and controls on the CPU, if Numba is installed.

A module of `compiled` serves some rows. Its `project` and `differentiate` take those `rows`, and two tuples:

limits    the table's lower, upper, change and radius, flat over its batch; the rows' bases; the grid's weights over its
          step; and whether the controls are float32
batch     for each member: its place in the table; its target; the nearest point; marks on the limits that this touches;
          the disc's multipliers; and whether it is solved. A kernel clears that flag unless its result passes every
          limit exactly, and leaves such a member to the general solver
"""

import importlib
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm.constraints.projection.areas import Projection, WithAreas
from torchgpm.constraints.projection.banded import Array, Flags
from torchgpm.constraints.projection.protocol import Jacobian, Limit
from torchgpm.constraints.projection.rows import RowGroups
from torchgpm.constraints.projection.table import Table
from torchgpm.core.batch import Shape
from torchgpm.grid import Grid

_COMPILED = "torchgpm.constraints.projection.compiled"
_NO_BASIS = np.zeros((1, 1, 1))
# The search for an area moves one row of those that are tied, and needs more digits than an interior point has.
_MOST_AREAS = {"disc": 1, "pair": 0}


class TabulatedSolver:
    """`plan` names the module of `compiled` for each group of rows, and gives their basis."""

    def __init__(
        self, table: Table, plan: Sequence[tuple[str, Sequence[int], Array]], thin: Tensor, tied: Flags
    ) -> None:
        self._places = np.arange(math.prod(table.shape)).reshape(table.shape)
        self._roomy = ~thin.expand(table.shape).flatten().numpy()
        arrays = [_flat(array) for array in (table.lower, table.upper, table.change, table.radius)]
        weights, single = (table.grid.weights / table.grid.step).numpy(), table.dtype == torch.float32
        self._jobs: list[tuple[ModuleType, Any, Any]] = []
        for name, rows, basis in plan:
            module = importlib.import_module(f"{_COMPILED}.{name}")
            bases = basis if basis.ndim == 2 or basis is _NO_BASIS else _widened(basis, table.shape)
            self._jobs.append((module, np.array(rows, np.int64), (*arrays, _flat(bases).copy(), weights, single)))
        self._project: Projection = self._run_kernels
        if not np.isnan(table.means).all():
            self._project = WithAreas(self._run_kernels, _flat(table.means)[..., 0], weights, single, tied)

    @classmethod
    def of(
        cls, sets: Sequence[Limit], shape: Shape, rows: int, grid: Grid, dtype: torch.dtype, thin: Tensor
    ) -> Self | None:
        """The solver for these sets, if there is one. It leaves the `thin` members alone."""
        if dtype not in (torch.float32, torch.float64):
            return None
        table = Table(shape, rows, grid, dtype)
        if not all(part.tabulate(table) for part in sets) or (plan := _plan(table)) is None or not has_numba():
            return None
        return cls(table, plan, thin, RowGroups(sets, rows).tied)

    def linearize(self, controls: Tensor) -> tuple[Tensor, Jacobian, Tensor | None]:
        """The nearest points, their Jacobian, and the members for whom these are missing, if there are any."""
        shape = controls.shape
        targets = np.require(controls.numpy().reshape(-1, *shape[-2:]), np.float64, ("C", "W"))
        if self._places.ndim:
            owners = np.broadcast_to(self._places, shape[:-2]).flatten()
        else:
            owners = np.zeros(len(targets), np.int64)
        points, solved, differentiate = self._project(owners, targets)

        def jacobian(vectors: Tensor) -> Tensor:
            whole = vectors.detach().expand(len(vectors), *shape)
            moved = differentiate(np.array(whole.numpy(), np.float64, order="C").reshape(len(whole), *points.shape))
            return torch.from_numpy(moved).view(whole.shape).to(vectors.dtype)

        # The Jacobian reads `points`, and the caller may write to the result.
        result = torch.from_numpy(points.reshape(shape).astype(controls.numpy().dtype))
        return result, jacobian, None if solved.all() else torch.from_numpy(~solved).view(shape[:-2])

    def _run_kernels(self, owners: NDArray[np.int64], targets: Array) -> tuple[Array, Flags, Callable[[Array], Array]]:
        points, solved = np.zeros(targets.shape), self._roomy[owners]
        batch = (owners, targets, points, np.zeros(targets.shape, np.uint8), np.zeros(targets.shape), solved)
        for module, rows, limits in self._jobs:
            module.project(rows, limits, batch)

        def differentiate(vectors: Array) -> Array:
            for module, rows, limits in self._jobs:
                module.differentiate(rows, limits, batch, _flat(vectors))
            return vectors

        return points, solved, differentiate


def has_numba() -> bool:
    try:
        importlib.import_module("numba")
    except ImportError:
        return False
    return True


def _plan(table: Table) -> list[tuple[str, Sequence[int], Array]] | None:
    """None unless each disc has two rows, and no row is in more than one disc or subspace."""
    plan: list[tuple[str, Sequence[int], Array]] = [("subspace", rows, basis) for rows, basis in table.spans]
    for pair in sorted(table.discs):
        plan.append(("pair" if np.isfinite(table.change[..., pair, :]).any() else "disc", pair, _NO_BASIS))
    taken = [row for _, rows, _ in plan for row in rows]
    if len(set(taken)) < len(taken) or any(len(pair) != 2 for pair in table.discs):
        return None
    fixed = ~np.isnan(_flat(table.means)[0, :, 0])
    if any(fixed[list(rows)].sum() > _MOST_AREAS[name] for name, rows, _ in plan if name in _MOST_AREAS):
        return None
    others = [row for row in range(table.rows) if row not in taken]
    return [*plan, ("chain", others, _NO_BASIS)] if others else plan


def _flat(array: Array) -> Array:
    return array.reshape(-1, *array.shape[-2:])


def _widened(basis: Array, shape: Shape) -> Array:
    return np.broadcast_to(basis, (*shape, *basis.shape[-2:]))
