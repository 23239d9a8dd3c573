"""What every cost shares, and what it may look at."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchgpm._batch import Batched, Operand
from torchgpm._inputs import ArrayLike, as_tensor, require
from torchgpm._matrices import projector, squared_norm
from torchgpm.grid import Grid
from torchgpm.systems import System


@dataclass(slots=True)
class Trajectory:
    """One simulation. `states` holds every node, and is None unless some cost needs the path."""

    system: System
    grid: Grid
    objective: "Objective"
    controls: Tensor
    final: Tensor
    states: Tensor | None

    @property
    def path(self) -> Tensor:
        if self.states is None:
            raise RuntimeError("a cost that reads the path must set needs_path")
        return self.states


class Cost(Batched, ABC):
    """One term of a problem's total. `name` is what it is reported as."""

    name: str
    needs_path = False
    nonnegative = True

    def _rename(self, name: str | None) -> None:
        if name is not None:
            self.name = require("name", name, str)

    def _bind(self, system: System, grid: Grid, objective: "Objective") -> Self:
        """Return a copy that has been checked against the problem, and fitted to it."""
        bound = copy.copy(self)
        bound._fit(system, grid, objective)
        return bound

    @abstractmethod
    def _fit(self, system: System, grid: Grid, objective: "Objective") -> None: ...

    @abstractmethod
    def __call__(self, trajectory: Trajectory) -> Tensor:
        """The cost of each batch member."""

    def __repr__(self) -> str:
        return type(self).__name__


class Objective(Cost):
    """The terminal cost. It also decides which states are propagated."""

    name = "terminal"
    _initial: Operand  # in the form that the system's `_encode` takes; set by `_fit` at the latest
    _is_open = False

    @abstractmethod
    def _value(self, final: Tensor) -> Tensor: ...

    def __call__(self, trajectory: Trajectory) -> Tensor:
        return self._value(trajectory.final)

    def _density(self, state: Tensor) -> Tensor:
        return state if self._is_open else projector(state)

    def _populations(self, states: Tensor) -> Tensor:
        """The population of each level, as a mean over the propagated states."""
        if self._is_open:
            return states.diagonal(dim1=-2, dim2=-1).real
        return (states.real.square() + states.imag.square()).mean(-1)

    def _diagnostics(self, final: Tensor) -> dict[str, Tensor]:
        """Figures of merit that are reported and not optimized."""
        return {}


def overlap_infidelity(target: Tensor, states: Tensor) -> Tensor:
    """1 − |⟨target, states⟩|² / ‖states‖² over the last two dimensions, for a target of norm 1.

    Dividing by the norm leaves nothing to gain from an integration error that inflates it. Computing the part
    orthogonal to the target keeps small values accurate, and never negative.
    """
    overlap = (target.conj() * states).sum((-2, -1), keepdim=True)
    return squared_norm(states - overlap * target) / squared_norm(states)


def as_weight(name: str, value: ArrayLike, rank: int) -> Operand:
    """A non-negative weight with `rank` core dimensions, of which time is the last."""
    weight = as_tensor(name, value, real=True)
    if (weight < 0).any():
        raise ValueError(f"{name} must not be negative, but has the entry {weight.min():.3g}")
    return Operand(weight, rank)
