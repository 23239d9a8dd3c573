"""The base of every convex set, and the intersection of several."""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self, final

import torch
from torch import Tensor

from torchgpm.constraints.limits import resample_upper_bound
from torchgpm.constraints.projection.banded import Array
from torchgpm.constraints.projection.joint import Joint
from torchgpm.constraints.projection.pieces import Frame, Piece
from torchgpm.constraints.projection.protocol import Jacobian as Jacobian
from torchgpm.constraints.projection.rows import RowGroups, everywhere, row_groups
from torchgpm.constraints.projection.table import Table
from torchgpm.core.batch import Batched, Description, Operand, Shape, broadcast, widen_batch
from torchgpm.core.inputs import ArrayLike, as_indices, as_tensor, refuse_overrides, require
from torchgpm.grid import Grid, check_controls_shape


class ConvexSet(Batched, ABC):
    """A closed convex set of controls. `a & b` is the intersection. `rows` are the rows that it limits, or None."""

    rows: tuple[int, ...] | None = None
    lower_bounds: tuple[str, ...] = ()  # the attributes that limit from below

    @final
    def project(self, controls: ArrayLike, grid: Grid) -> Tensor:
        """Return the admissible controls nearest to `controls`, (*batch, rows, samples), in the grid's norm."""
        controls = as_tensor("controls", controls, real=True)
        check_controls_shape("controls", controls, require("grid", grid, Grid))
        self.check(controls.shape[-2], grid)
        broadcast({"controls": controls.shape[:-2], "the constraint": self.batch_shape})
        return self.nearest(widen_batch(controls, self.batch_shape, 2), grid)

    def __and__(self, other: "ConvexSet") -> "ConvexSet":
        if not isinstance(other, ConvexSet):
            return NotImplemented
        for side in (self, other):
            refuse_overrides("a set in the intersection", side)
        return Intersection((*self.basic_sets, *other.basic_sets))

    def __repr__(self) -> str:
        rows = [] if self.rows is None else [f"rows={list(self.rows)}"]
        return f"{type(self).__name__}({', '.join([*self.arguments(), *rows])})"

    def arguments(self) -> list[str]:
        """What the repr shows of the limits."""
        values = [part.value for _, part in self._parts() if isinstance(part, Operand)]
        return [f"{v.min():.4g}" + (f" … {v.max():.4g}" if v.max() > v.min() else "") for v in values]

    @abstractmethod
    def describe(self) -> Description:
        """The limits and the rows, under names that never change."""

    @property
    @abstractmethod
    def basic_sets(self) -> tuple["BasicSet", ...]:
        """The sets of which this is the intersection."""

    @abstractmethod
    def check(self, rows: int, grid: Grid) -> None:
        """Raise if the set does not fit controls with this many rows, or is empty."""

    @abstractmethod
    def nearest(self, controls: Tensor, grid: Grid) -> Tensor:
        """`project` for checked input."""

    @abstractmethod
    def linearize(self, controls: Tensor, grid: Grid) -> tuple[Tensor, Jacobian]:
        """The projection and its Jacobian there."""

    def envelope(self, like: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds on each sample, which broadcast against `like`."""
        return like.new_full((1, 1), -math.inf), like.new_full((1, 1), math.inf)

    def on_bound(self, controls: Tensor, grid: Grid) -> Tensor:
        """Which samples sit on a bound."""
        lower, upper = self.envelope(controls, grid)
        return (controls <= lower) | (controls >= upper)

    def only_touch(self, controls: Tensor, grid: Grid) -> Tensor:
        """For each member, whether the sets leave no room for the rounding of `controls`."""
        return _joint(self, controls.shape[-2], grid).is_thin(controls.dtype)

    def row_groups(self, rows: int) -> list[tuple[int, ...]]:
        """The rows, split into groups that are projected independently. Each group may have a unit of its own."""
        return row_groups(self.basic_sets, rows)

    def select(self, shape: Shape, index: Tensor) -> Self:
        """Where `index` takes every member in order, the set itself: a copy would have to set up its solver again."""
        is_whole = self.batch_shape == shape == index.shape and index.tolist() == list(range(len(index)))
        return self if is_whole else super().select(shape, index)

    def resampled(self, grid: Grid, other: Grid) -> Self:
        """The same set for controls on another grid, with time-dependent bounds carried over."""
        resampled = copy.copy(self)
        for name, part in self.__getstate__().items():
            if isinstance(part, Operand) and part.rank and part.core_shape[-1] > 1:
                sign = -1 if name in self.lower_bounds else 1
                setattr(resampled, name, Operand(sign * self.resample_bound(sign * part.value, grid, other), part.rank))
        return resampled

    def resample_bound(self, bound: Tensor, grid: Grid, other: Grid) -> Tensor:
        """An upper bound on the `other` grid."""
        return resample_upper_bound(bound, grid, other)


class BasicSet(ConvexSet):
    """A set that is no intersection. It limits some rows, and leaves the others alone.

    A new set defines `project_rows`, `margin` and `describe`, and then works alone and in intersections. To make
    these faster, it can also define `pieces`.

    The solvers see it as a `projection.protocol.Limit`, which explains the flags.
    """

    couples_rows = True
    has_formula = True
    has_pieces = False
    holds_exactly = False
    limits_each_sample = False  # whether each time is projected by itself
    is_equality = False  # whether it has no inside, so that a converter's levels can only meet it to a level
    precedence = 0  # among the sets that hold exactly, one with a higher number keeps its bound where they touch

    def __init__(self, rows: int | Sequence[int] | None) -> None:
        self.rows = None if rows is None else as_indices("rows", rows)

    @property
    def basic_sets(self) -> tuple["BasicSet", ...]:
        return (self,)

    def check(self, rows: int, grid: Grid) -> None:
        if self.rows is not None and max(self.rows) >= rows:
            raise ValueError(f"{self} names row {max(self.rows)}, but the controls have {rows} rows, counted from 0")
        self.check_rows(rows if self.rows is None else len(self.rows), grid)

    def nearest(self, controls: Tensor, grid: Grid) -> Tensor:
        if not self.has_formula:
            return _joint(self, controls.shape[-2], grid).project(controls)
        return self.put(controls, self.project_rows(self.pick(controls), grid))

    def linearize(self, controls: Tensor, grid: Grid) -> tuple[Tensor, Jacobian]:
        if not self.has_formula:
            return _joint(self, controls.shape[-2], grid).linearize(controls)
        projected, groups = self.nearest(controls, grid), RowGroups([self], controls.shape[-2])
        return projected, groups.finite_differences(lambda point: self.nearest(point, grid), controls, projected)

    def pick(self, controls: Tensor) -> Tensor:
        return controls if self.rows is None else controls[..., list(self.rows), :]

    def put(self, controls: Tensor, picked: Tensor) -> Tensor:
        if self.rows is None:
            core = controls.shape[-2:]
            return picked if picked.shape[-2:] == core else picked.expand(*picked.shape[:-2], *core)
        whole = widen_batch(controls, picked.shape[:-2], 2).clone(memory_format=torch.contiguous_format)
        whole[..., list(self.rows), :] = picked
        return whole

    def on_rows(self, like: Tensor, values: Tensor, elsewhere: float | bool) -> Tensor:
        """`values` on this set's rows, and `elsewhere` on the other rows of `like`."""
        return self.put(values.new_full((like.shape[-2], values.shape[-1]), elsewhere), values)

    def holds(self, controls: Tensor, grid: Grid) -> Tensor:
        """For each member, whether an inequality holds exactly, or an equality to rounding."""
        if self.holds_exactly:
            return everywhere(self.nearest(controls, grid) == controls)
        return self.is_near(controls, grid, 2e-14 if controls.dtype == torch.float64 else 4e-7)

    def is_near(self, controls: Tensor, grid: Grid, share: float) -> Tensor:
        """For each member, whether the set is within this share of the pulse's size."""
        wide = controls.double()
        size = self.pick(wide).abs().amax((-2, -1) if self.couples_rows else -1, keepdim=True)
        return everywhere(self.pick(wide - self.nearest(wide, grid)).abs() <= share * size)

    def check_rows(self, count: int, grid: Grid) -> None:
        """Raise if the bounds do not fit this many rows."""

    def project_rows(self, picked: Tensor, grid: Grid) -> Tensor:
        """The formula: the nearest point to `picked`, which holds this set's rows, in the grid's norm.

        Matrix products belong in float64, which `torch.autocast` leaves alone.
        """
        raise NotImplementedError

    def pieces(self, frame: Frame) -> list[Piece]:
        """The set for the interior-point method, if `has_pieces`."""
        raise NotImplementedError

    def subspace(self, frame: Frame) -> Array | None:
        """The basis to which that method confines each of the rows, if any."""
        return None

    def tabulate(self, table: Table) -> bool:
        """Enter the set for the compiled projections. Returns whether it can be."""
        return False

    def rough_start(self, controls: Tensor) -> Tensor:
        """Where that method starts, for a set without a formula."""
        return controls

    def has_margin_between_samples(self, grid: Grid) -> bool:
        """Whether `margin` means the same for the `resampled` set on a finer grid."""
        return True

    def tightened(self, rows: int, grid: Grid, level: float, shift: float) -> "BasicSet":
        """A set whose pulses are in this one after rounding to multiples of `level` moves each sample by `shift`."""
        return self

    def round_codes(self, codes: Tensor, rounded: Tensor, grid: Grid, level: float) -> Tensor:
        """Whole numbers for `codes`, the controls in levels, if others suit the set better than those `rounded`."""
        return rounded

    def with_pins(self, pinned: Tensor, values: Tensor) -> "BasicSet":
        """If it is a kind of set that pins samples, the same with the `pinned` ones held at `values`."""
        return self

    @classmethod
    def merge(cls, sets: Sequence[Self], rows: int, grid: Grid) -> Sequence["BasicSet"]:
        """The intersection of several sets of this class, as few sets as possible."""
        return sets

    @abstractmethod
    def margin(self, controls: Tensor, grid: Grid) -> Tensor:
        """Each member's room to the limit, in the limit's units. It is negative outside the set."""


class Intersection(ConvexSet):
    """What `a & b` returns."""

    def __init__(self, sets: Sequence[BasicSet]) -> None:
        self.sets = tuple(sets)

    def describe(self) -> Description:
        return {"sets": self.sets}

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.sets))

    @property
    def basic_sets(self) -> tuple[BasicSet, ...]:
        return self.sets

    def check(self, rows: int, grid: Grid) -> None:
        for part in self.sets:
            part.check(rows, grid)
        self.cache.pop("batch_shape", None)  # a user's own set shows its batch when it is checked
        _joint(self, rows, grid).check()

    def nearest(self, controls: Tensor, grid: Grid) -> Tensor:
        return _joint(self, controls.shape[-2], grid).project(controls)

    def linearize(self, controls: Tensor, grid: Grid) -> tuple[Tensor, Jacobian]:
        return _joint(self, controls.shape[-2], grid).linearize(controls)

    def envelope(self, like: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        lower, upper = zip(*(part.envelope(like, grid) for part in self.sets), strict=True)
        return functools.reduce(torch.maximum, lower), functools.reduce(torch.minimum, upper)

    def on_bound(self, controls: Tensor, grid: Grid) -> Tensor:
        return functools.reduce(torch.logical_or, [part.on_bound(controls, grid) for part in self.sets])

    def resampled(self, grid: Grid, other: Grid) -> Self:
        return type(self)([part.resampled(grid, other) for part in self.sets])


def _joint(owner: ConvexSet, rows: int, grid: Grid) -> Joint:
    """The sets, merged and in an order that does not depend on the order of `&`."""

    def join() -> Joint:
        merged: list[BasicSet] = []
        for kind in dict.fromkeys(type(part) for part in owner.basic_sets):
            merged += kind.merge([part for part in owner.basic_sets if type(part) is kind], rows, grid)
        merged.sort(key=lambda part: (part.holds_exactly, -part.precedence, repr(part)))
        return Joint(merged, rows, grid, repr(owner), owner.needs_gradient)

    return owner.remembered((Joint, rows, grid), join)
