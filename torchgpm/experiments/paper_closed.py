"""Sections 4.2 to 4.4 of Morzhin and Pechen, arXiv:2411.19644: gates and states of closed systems."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgpm.constraints import Box
from torchgpm.costs import ControlEnergy, GateInfidelity, StateInfidelity
from torchgpm.costs.base import Objective
from torchgpm.experiments.base import Experiment
from torchgpm.grid import Grid
from torchgpm.operators import CNOT, HADAMARD, IDENTITY, X, Z, basis, tensor
from torchgpm.problem import Problem
from torchgpm.shapes import edge_weight, sinc_envelope
from torchgpm.systems import ClosedSystem, Drive
from torchgpm.training import Stop

# Table 1: Cauchy problems for Hadamard case 3, by α and by β = 0, 0.1, … 0.9. None is a run that does not converge.
TABLE_1: dict[float, list[int | None]] = {
    0.05: [2629, 2365, 2103, 1845, 1581, 1319, 1057, 797, 535, 281],
    0.1: [1315, 1185, 1053, 923, 793, 661, 533, 401, 273, 89],
    0.15: [877, 791, 703, 617, 531, 443, 357, 271, 187, 127],
    0.2: [659, 595, 529, 463, 399, 333, 269, 205, 145, 99],
    0.25: [527, 475, 423, 371, 319, 267, 217, 165, 121, 91],
    0.3: [None, None, 355, 311, 267, 225, 181, 141, 107, 141],
    0.35: [None, None, None, None, 231, 193, 157, 123, 63, 123],
    0.4: [None, None, None, None, None, 187, 141, 109, 91, 103],
}

# Table 2: iterations and Cauchy problems for Hadamard cases 1 to 4.
TABLE_2 = {
    "gpm1-annealing": [(6, 1807), (10, 3011), (62, 18663), (88, 26489)],
    "gpm1-search": [(6, 237), (4, 182), (85, 3757), (224, 7023)],
    "gpm1": [(39, 79), (53, 107), (657, 1315), (740, 1481)],
    "gpm1-adaptive": [(6, 192), (4, 181), (271, 756), (965, 2156)],
    "gpm1-adaptive-no-reset": [(6, 192), (4, 181), (275, 764), (1166, 2558)],
    "gpm2": [(14, 29), (21, 43), (330, 661), (379, 759)],
    "gpm2-annealing": [(7, 2108), (6, 1807), (17, 5118), (15, 4516)],
    "gpm2-search": [(3, 266), (3, 356), (13, 1292), (25, 2206)],
}

_STOP = Stop(terminal=1e-5, total=1e-3, change=1e-8, iterations=2000)


def _wave(function: Callable[[Tensor], Tensor], frequency: float, times: Tensor) -> Tensor:
    return function(frequency * times)


def _quadratures(operator: Tensor, frequency: float) -> list[Drive]:
    return [Drive(operator, functools.partial(_wave, function, frequency)) for function in (torch.cos, torch.sin)]


def _problem(
    system: ClosedSystem, grid: Grid, objective: Objective, bound: float | None, penalty: float, options: dict[str, Any]
) -> Problem:
    limit = sinc_envelope(grid, order=3, amplitude=bound or 0)
    penalties = [ControlEnergy(penalty * edge_weight(grid, steepness=25))] if penalty else []
    constraint = Box(-limit, limit) if bound else None
    return Problem(system, grid, objective, penalties=penalties, constraint=constraint, **options)


def hadamard(case: int, **options: Any) -> Experiment:
    bound, penalty = {1: (None, 0), 2: (1.0, 0), 3: (1.0, 1e-3), 4: (0.6, 8e-3), 5: (None, 0)}[case]
    grid = Grid(1.5, 100)
    system = ClosedSystem(Z, _quadratures(2 * X, 1.0))
    problem = _problem(system, grid, GateInfidelity(HADAMARD), bound, penalty, options)
    initial = problem.zeros() - (case == 5) * sinc_envelope(grid)
    published = (
        "GPM-2(0.1, 0.5) takes {} iterations and {} solves".format(*TABLE_2["gpm2"][case - 1]) if case < 5 else ""
    )
    chosen = "100 intervals" + ", q = 3" * bool(bound) + ", C_S = 25" * bool(penalty)
    return Experiment(problem, initial, _STOP, "gpm2", {"lr": 0.1, "beta": 0.5}, published, chosen)


def _two_qubits() -> ClosedSystem:
    first, second = tensor(X, IDENTITY), tensor(IDENTITY, X)
    drift = tensor(Z, IDENTITY) + 0.2 * tensor(IDENTITY, Z) + 0.08 * first @ second
    return ClosedSystem(drift, _quadratures(first, 1.0) + _quadratures(second, 0.2))


def cnot(case: int, **options: Any) -> Experiment:
    bound, penalty = {1: (None, 0), 2: (3.0, 1e-5)}[case]
    problem = _problem(_two_qubits(), Grid(20, 500), GateInfidelity(CNOT), bound, penalty, options)
    chosen = "500 intervals, the stopping rule" + ", P = 1e-5, q = 3, C_S = 25" * (case == 2)
    stop = Stop(terminal=1e-5, iterations=2000)
    return Experiment(problem, problem.zeros(), stop, "gpm2", {"lr": 0.1, "beta": 0.95}, chosen=chosen)


def bell(**options: Any) -> Experiment:
    grid = Grid(15, 500)
    objective = StateInfidelity(basis(4, 0), (basis(4, 0) + basis(4, 3)) / math.sqrt(2))
    problem = _problem(_two_qubits(), grid, objective, 5.0, 1e-4, options)
    initial = problem.zeros() + sinc_envelope(grid, amplitude=0.2)
    stop = Stop(terminal=1e-5, iterations=2000)
    chosen = "500 intervals, q = 3, the stopping rule"
    return Experiment(problem, initial, stop, "gpm2", {"lr": 0.11, "beta": 0.97}, chosen=chosen)
