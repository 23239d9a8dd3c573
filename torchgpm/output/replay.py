"""A problem's costs, from states that SciPy has integrated."""

import functools
import math

import numpy as np
import scipy.integrate
import torch
from torch import Tensor

from torchgpm.core.batch import member_index, widen_batch
from torchgpm.costs.base import Propagator
from torchgpm.output.equation import Array, Equation, between_stops, runge_kutta_steps, to_numpy
from torchgpm.problem import Problem


def replayed_costs(problem: Problem, controls: Tensor) -> dict[str, Tensor]:
    """Each term, for a problem of one member."""
    replay, pipeline = _Replay(problem, controls), problem.pipeline
    initial, keep_path = problem.objective.initial, pipeline.needs_path
    starts = widen_batch(initial.value, problem.system.batch_shape, initial.rank).reshape(-1, *initial.core_shape)
    pairs = zip(replay.equations, to_numpy(starts), strict=True)
    states = replay.stack([equation.integrate(replay.stops, start, keep_path) for equation, start in pairs])
    return pipeline.weigh(pipeline.trajectory(controls, states, keep_path, replay))


class _Replay(Propagator):
    """The equation of each version, and its whole propagator if a cost asks for that."""

    def __init__(self, problem: Problem, controls: Tensor) -> None:
        self._problem, self._controls = problem, controls
        (field, grid), shape = problem.field(controls), problem.system.batch_shape
        self.equations = [
            Equation.of(problem.system.select(shape, member_index("version", version, shape)), grid, field[0])
            for version in range(math.prod(shape))
        ]
        self.stops = self.equations[0].stops(problem.tolerance)  # the versions share their carriers

    def stack(self, states: list[Array]) -> Tensor:
        """One array for each version, as a tensor with the system's batch."""
        shape = self._problem.system.batch_shape or (1,)
        return torch.from_numpy(np.stack(states).reshape(*shape, *states[0].shape)).to(self._controls.device)

    @property
    def tolerance(self) -> float:
        return 1e-10

    def edges(self) -> Array:
        """The integrator's steps, for the version that takes the most."""
        steps: Array = max((solution.ts for solution in self._solutions), key=len)
        return steps

    def at(self, times: Array) -> Tensor:
        pipeline, levels = self._problem.pipeline, self._problem.system.levels
        unitaries = self.stack([solution(times).T.reshape(-1, levels, levels) for solution in self._solutions])
        return pipeline.versions.gather(unitaries, pipeline.shape(self._controls), 3)

    @functools.cached_property
    def _solutions(self) -> list[scipy.integrate.OdeSolution]:
        return [_continuous_solution(equation, self.stops) for equation in self.equations]


def _continuous_solution(equation: Equation, stops: Array) -> scipy.integrate.OdeSolution:
    """The flattened U(t) of a closed system."""
    levels = equation.system.levels

    def slope(time: float, flat: Array, interval: int, begin: float, end: float) -> Array:
        amplitudes = equation.amplitudes(between_stops(time, begin, end), interval)
        hamiltonian = np.tensordot(amplitudes, equation.hamiltonians, 1)
        change: Array = -1j * hamiltonian @ flat.reshape(levels, levels)
        return change.ravel()

    state, times, pieces = np.eye(levels, dtype=complex).ravel(), [0.0], []
    for interval, begin, end in equation.pieces(stops):
        field = functools.partial(slope, interval=interval, begin=begin, end=end)
        for solver in runge_kutta_steps(field, state, begin, end, interval):
            times.append(solver.t)
            pieces.append(solver.dense_output())
        state = solver.y
    return scipy.integrate.OdeSolution(times, pieces)
