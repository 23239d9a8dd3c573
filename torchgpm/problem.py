"""A control problem: a system on a grid, its costs, and the limits on its controls."""

import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchgpm._batch import Batched, broadcast
from torchgpm._inputs import ArrayLike, as_list, require
from torchgpm.constraints import Box, ConvexSet
from torchgpm.costs.base import Cost, Objective, Trajectory
from torchgpm.dynamics.evolve import Simulator
from torchgpm.grid import Grid
from torchgpm.systems import System

__all__ = ["Costs", "Problem"]


class Costs(Mapping[str, Tensor]):
    """`total`, `terminal` and each penalty, per batch member. Read a term as `costs.name` or `costs["name"]`."""

    def __init__(self, terms: dict[str, Tensor]) -> None:
        self._terms = terms

    def __getitem__(self, name: str) -> Tensor:
        return self._terms[name]

    def __getattr__(self, name: str) -> Tensor:
        terms = self.__dict__.get("_terms", {})
        if name not in terms:
            raise AttributeError(f"there is no cost named {name!r}; the names are {', '.join(terms)}")
        return self._terms[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._terms)

    def __len__(self) -> int:
        return len(self._terms)

    def __repr__(self) -> str:
        return f"Costs({', '.join(f'{name}={value.detach().cpu().numpy()}' for name, value in self.items())})"


class Problem(Batched):
    """Minimize `objective` plus `penalties` over the controls in `constraint`.

    Args:
        objective: the terminal cost, such as `GateInfidelity`.
        penalties: further terms, such as `ControlEnergy`.
        constraint: the admissible controls. Optimizers enforce it; calling the problem does not.
            `problem.constraint` adds n ≥ 0 for the baths.
        engine, tolerance: as for `evolve`.
    """

    def __init__(
        self,
        system: System,
        grid: Grid,
        objective: Objective,
        *,
        penalties: Sequence[Cost] = (),
        constraint: ConvexSet | None = None,
        engine: str = "torchdiffeq",
        tolerance: float = 1e-8,
    ) -> None:
        simulator = Simulator(system, grid, engine, tolerance)
        self.system, self.grid, self.engine, self.tolerance = system, grid, engine, simulator.tolerance
        if not isinstance(objective, Objective):
            raise TypeError(
                f"objective must be a terminal cost such as GateInfidelity, but is a {type(objective).__name__}. "
                "Wrap your own function as FinalCost(function)"
            )
        self.objective = objective._bind(system, grid, objective)
        self.penalties = tuple(
            _as_penalty(i, penalty)._bind(system, grid, self.objective)
            for i, penalty in enumerate(as_list("penalties", penalties))
        )
        self.constraint = _with_physical_bounds(system, constraint)
        if self.constraint is not None:
            self.constraint._check(system.rows, grid)
        self.names = _unique_names(self.penalties)
        self.batch_shape  # noqa: B018  (a clash of batch shapes shows now, not at first use)

    def __call__(self, controls: ArrayLike) -> Tensor:
        """The total cost of each batch member."""
        return self._terms(self._simulator.as_controls("controls", controls))["total"]

    def evaluate(self, controls: ArrayLike) -> Costs:
        """The total and each of its terms."""
        return Costs(self._terms(self._simulator.as_controls("controls", controls)))

    def zeros(self, *, dtype: torch.dtype = torch.float64, device: torch.device | str | None = None) -> Tensor:
        """A zero guess for every batch member, (*batch, rows, samples)."""
        device = self.system.drift.device if device is None else device
        return torch.zeros(*self.batch_shape, self.system.rows, self.grid.samples, dtype=dtype, device=device)

    def __repr__(self) -> str:
        lines = {
            "system": self.system,
            "grid": self.grid,
            "objective": self.objective,
            "penalties": ", ".join(map(repr, self.penalties)) or None,
            "constraint": self.constraint,
            "batch": self.batch_shape or None,
            "engine": f"{self.engine}, tolerance {self.tolerance:g}",
        }
        return "\n".join(["Problem", *(f"  {name:<11}{value}" for name, value in lines.items() if value is not None)])

    @property
    def _simulator(self) -> Simulator:
        if "simulator" not in self._cache:
            self._cache["simulator"] = Simulator(self.system, self.grid, self.engine, self.tolerance)
        simulator: Simulator = self._cache["simulator"]
        return simulator

    def _simulate(self, controls: Tensor, path: bool) -> Trajectory:
        system, initial = self.system, self.objective._initial
        states = self._simulator.run(controls, system._encode(initial.like(controls), initial.rank), path=path)
        final = system._decode(states[..., -1, :, :] if path else states, initial.rank)
        whole = system._decode(states, initial.rank) if path else None
        return Trajectory(system, self.grid, self.objective, controls, final, whole)

    def _terms(self, controls: Tensor) -> dict[str, Tensor]:
        shape = broadcast({"controls": controls.shape[:-2], "the problem": self.batch_shape})
        trajectory = self._simulate(controls, any(penalty.needs_path for penalty in self.penalties))
        values = [cost(trajectory) for cost in (self.objective, *self.penalties)]
        values.insert(0, sum(values[1:], values[0]))
        return {
            name: value if value.shape == shape else value.expand(shape)
            for name, value in zip(self.names, values, strict=True)
        }


def _with_physical_bounds(system: System, constraint: ConvexSet | None) -> ConvexSet | None:
    """Add n ≥ 0 for the baths."""
    if constraint is not None:
        require("constraint", constraint, ConvexSet)
    if system.rows == len(system.drives):
        return constraint
    physical = Box(0, math.inf, rows=range(len(system.drives), system.rows))
    return physical if constraint is None else constraint & physical


def _as_penalty(index: int, penalty: object) -> Cost:
    if not isinstance(penalty, Cost) or isinstance(penalty, Objective):
        raise TypeError(
            f"penalties[{index}] must be a running cost such as ControlEnergy, but is a {type(penalty).__name__}. "
            "Wrap your own function as ControlCost(function) or PathCost(function)"
        )
    return penalty


def _unique_names(penalties: Sequence[Cost]) -> tuple[str, ...]:
    names = ["total", "terminal"]
    for penalty in penalties:
        name, count = penalty.name, 1
        while name in names:
            count += 1
            name = f"{penalty.name}_{count}"
        names.append(name)
    return tuple(names)
