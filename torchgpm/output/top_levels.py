"""The populations at each mode's cut-off, from states that SciPy has integrated."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchgpm.core.batch import broadcast, member_index
from torchgpm.output.equation import Array, Equation, runge_kutta_steps, to_numpy
from torchgpm.problem import Problem

_LOOKS = 8  # in each of the integrator's steps, which turn the state by about a radian at most


def replayed_top_populations(problem: Problem, controls: Tensor) -> dict[str, float]:
    """The peaks over time and versions, for a problem of one member. Only one step's states are kept at a time."""
    if (modes := problem.modes) is None:
        return {}
    field, grid = problem.field(controls)
    shape = broadcast({"system": problem.system.batch_shape, "objective": problem.objective.batch_shape})
    peaks, stops = np.zeros(len(modes.names)), None
    for version in range(math.prod(shape)):
        index = member_index("version", version, shape)
        equation = Equation.of(problem.system.select(shape, index), grid, field[0])
        stops = equation.stops(problem.tolerance) if stops is None else stops  # the versions share their carriers
        objective = problem.objective.select(shape, index)
        start = to_numpy(objective.initial.value).reshape(objective.initial.core_shape)
        for states in _along_the_way(equation, stops, start.astype(complex)):
            tops = modes.top(objective.populations(torch.from_numpy(states).unsqueeze(1)))
            peaks = np.maximum(peaks, to_numpy(tops.amax((0, 1))))
    return dict(zip(modes.names, peaks.tolist(), strict=True))


def _along_the_way(equation: Equation, stops: Array, start: Array) -> Iterator[Array]:
    """The start, and then a few states of each step, (times, *start.shape)."""
    yield start[None]
    flat, allowed = start.ravel(), 1e-9 / math.sqrt(start.size)  # SciPy's norm is a mean over the entries
    for interval, begin, end in equation.pieces(stops):
        field = functools.partial(equation.slope, shape=start.shape, interval=interval, begin=begin, end=end)
        for solver in runge_kutta_steps(field, flat, 0, end - begin, interval, rtol=1e-9, atol=allowed):
            times = np.linspace(solver.t_old, solver.t, _LOOKS + 1)[1:]
            yield solver.dense_output()(times).T.reshape(-1, *start.shape)
        flat = solver.y
