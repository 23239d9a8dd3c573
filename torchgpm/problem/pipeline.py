"""The way of a pulse, from the controls to the total cost."""

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpm.core.batch import Shape, broadcast, widen_batch
from torchgpm.core.matrices import identity, to_complex
from torchgpm.core.modes import full_precision
from torchgpm.costs.base import Cost, Objective, Propagator, Trajectory
from torchgpm.costs.noise import NoiseInfidelity
from torchgpm.dynamics.dense_output import Array, DenseOutput
from torchgpm.dynamics.simulator import FLOAT32_TOLERANCE, Simulator
from torchgpm.grid import Grid
from torchgpm.problem.targets import Targets
from torchgpm.systems import System
from torchgpm.systems.ensemble import Versions
from torchgpm.systems.line import Line

_SIGN_MARGIN = 100  # a cost that is zero may come out negative by so many tolerances


@dataclass(frozen=True)
class Pipeline:
    """A problem's parts, for controls that have been checked.

    No line is a perfect `Line`, and one system is a `Versions` of one, so nothing here asks which it has.
    """

    grid: Grid
    line: Line
    versions: Versions
    simulator: Simulator
    targets: Targets
    penalties: tuple[Cost, ...]
    names: tuple[str, ...]
    batch_shape: Shape

    @full_precision()
    def costs(self, controls: Tensor) -> dict[str, Tensor]:
        """The total and each of its terms."""
        field = self.field(controls)
        states = self.states(field, self.needs_path)
        trajectory = self.trajectory(controls, states, self.needs_path)
        return self.weigh(trajectory)

    def field(self, controls: Tensor) -> Tensor:
        """What the system sees, on the simulator's grid."""
        self.system.check_values(controls)
        return self.line.field(controls, self.grid, self.system.coherent_rows)

    def states(self, field: Tensor, path: bool) -> Tensor:
        """The objective's states, (*batch, *versions, …), at the end or at every node of the field."""
        rows = self.simulator.run(self.versions.spread(field), self.initial_rows(field), path=path)
        return self.system.decode(rows, self.objective.initial.rank)

    def trajectory(
        self, controls: Tensor, states: Tensor, path: bool, propagator: Propagator | None = None
    ) -> Trajectory:
        """The states as costs see them: with the versions in front, and at the nodes of the pulse."""
        rank, shape = self.objective.initial.rank, self.shape(controls)
        final, at_nodes = self.versions.gather(states, shape, rank + path), None
        if path:
            final, at_nodes = final.select(-1 - rank, -1), self.line.at_nodes(final, self.grid, -1 - rank)
        propagator = propagator or _EnginePropagator(self, controls)
        return Trajectory(self.system, self.grid, self.targets.gathered(shape), controls, final, at_nodes, propagator)

    def weigh(self, trajectory: Trajectory) -> dict[str, Tensor]:
        """Each cost, reduced over the versions, after their total."""
        shape = self.shape(trajectory.controls)
        terms = [trajectory.objective(trajectory), *(penalty(trajectory) for penalty in self.penalties)]
        for name, cost, term in zip(self.names[1:], (self.objective, *self.penalties), terms, strict=True):
            if not cost.nonnegative:
                self.versions.check_sign(name, term, shape, _SIGN_MARGIN * self.tolerance(trajectory.controls))
        terminal, *penalties = (self.versions.reduce(term, shape) for term in terms)
        values = (sum(penalties, terminal), terminal, *penalties)
        return {name: _expanded(value, shape) for name, value in zip(self.names, values, strict=True)}

    @full_precision()
    def diagnostics(self, controls: Tensor) -> dict[str, Tensor]:
        trajectory = self._without_path(controls)
        objective, final = trajectory.objective, trajectory.final
        found = self.versions.report(objective.diagnostics(final), objective.value(final))
        return {name: _expanded(value, self.shape(controls)) for name, value in found.items()}

    @full_precision()
    def filter_function(self, noise: NoiseInfidelity, controls: Tensor) -> Tensor:
        """(*batch, frequencies), as a mean over the versions."""
        values = self.versions.mean(noise.filter_function(self._without_path(controls)))
        return widen_batch(values, self.shape(controls), 1)

    def _without_path(self, controls: Tensor) -> Trajectory:
        return self.trajectory(controls, self.states(self.field(controls), False), False)

    def tolerance(self, controls: Tensor) -> float:
        """The one that the precision of these controls allows."""
        asked = self.simulator.tolerance
        return asked if controls.dtype == torch.float64 else max(asked, FLOAT32_TOLERANCE)

    @property
    def objective(self) -> Objective:
        return self.targets.objective

    @property
    def system(self) -> System:
        return self.versions.system

    @functools.cached_property
    def needs_path(self) -> bool:
        return any(penalty.needs_path for penalty in self.penalties)

    def shape(self, controls: Tensor) -> Shape:
        """The batch that these controls make with the problem."""
        if controls.ndim == 2:
            return self.batch_shape
        return broadcast({"controls": controls.shape[:-2], "the problem": self.batch_shape})

    @torch.no_grad()
    def bytes_per_solve(self, controls: Tensor) -> int:
        """Roughly what a solve of one member, (1, rows, samples), holds until its gradient is taken."""
        one_version = self.simulator.bytes_per_member(
            self.field(controls)[0], self.initial_rows(controls), self.needs_path
        )
        return math.prod(self.versions.shape) * one_version

    def initial_rows(self, like: Tensor) -> Tensor:
        """The objective's states as an engine takes them, (*batch, *versions, K, D)."""
        initial = self.objective.initial
        return self.targets.spread(self.system.encode(initial.like(like), initial.rank), self.versions)


class _EnginePropagator(Propagator):
    """The whole propagator of a pulse, from the problem's engine. It does no work until a cost asks."""

    def __init__(self, pipeline: Pipeline, controls: Tensor) -> None:
        self._pipeline, self._controls = pipeline, controls

    @property
    def tolerance(self) -> float:
        return self._pipeline.tolerance(self._controls)

    def edges(self) -> Array:
        return self._solution.edges

    def at(self, times: Array) -> Tensor:
        unitaries = self._pipeline.system.decode(self._solution.at(times), 2)
        return self._pipeline.versions.gather(unitaries, self._pipeline.shape(self._controls), 3)

    @functools.cached_property
    def _solution(self) -> DenseOutput:
        pipeline = self._pipeline
        field = pipeline.versions.spread(pipeline.field(self._controls.double()))
        simulator = replace(pipeline.simulator, tolerance=self.tolerance)
        return DenseOutput(simulator, field, to_complex(identity(pipeline.system.levels, field)))


def _expanded(value: Tensor, shape: Shape) -> Tensor:
    return value if value.shape == shape else value.expand(shape)
