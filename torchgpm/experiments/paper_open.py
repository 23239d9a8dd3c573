"""Sections 4.5 to 4.8 of Morzhin and Pechen, arXiv:2411.19644: open systems with incoherent control."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgpm.constraints import Box
from torchgpm.costs import (
    ControlEnergy,
    IncoherentCost,
    RunningObjective,
    StateDistance,
    StateOverlap,
    ThreeStateDistance,
)
from torchgpm.experiments.base import Experiment
from torchgpm.grid import Grid
from torchgpm.operators import Y, Z, basis, destroy, embed, fourier
from torchgpm.problem import Problem
from torchgpm.shapes import edge_weight, sine
from torchgpm.systems import Bath, OpenSystem
from torchgpm.training import Stop


def _diagonal(*entries: float) -> Tensor:
    return torch.tensor(entries, dtype=torch.float64, device="cpu").diag()


def _box(coherent: float, incoherent: float) -> Box:
    return Box([[-coherent], [0], [0]], [[coherent], [incoherent], [incoherent]])


def _guess(problem: Problem, coherent: Tensor | float, incoherent: float) -> Tensor:
    guess = problem.zeros() + incoherent
    guess[0] = coherent
    return guess


def _energy(grid: Grid, weight: float) -> ControlEnergy:
    return ControlEnergy(weight * edge_weight(grid, steepness=25))


def _two_qubits() -> OpenSystem:
    coupling, sizes = 0.25, (2, 2)
    drift = 0.5 * embed(Z, 0, sizes) + 0.6 * embed(Z, 1, sizes)
    drive = (embed(Y + Z, 0, sizes) + embed(Y + Z, 1, sizes)) / math.sqrt(2)
    baths = [
        Bath(embed(destroy(2), qubit, sizes), 2 * coupling * omega, coupling * shift * embed(Z, qubit, sizes))
        for qubit, (omega, shift) in enumerate([(0.8, 0.6), (1.0, 0.8)])
    ]
    return OpenSystem(drift, [drive], baths=baths)


def werner(steer: bool, **options: Any) -> Experiment:
    grid, singlet = Grid(6, 200), (basis(4, 1) - basis(4, 2)) / math.sqrt(2)
    target = 0.1 * torch.outer(singlet, singlet) + 0.9 * _diagonal(1, 1, 1, 1) / 4
    objective = StateDistance(_diagonal(0, 0, 0.2, 0.8) if steer else target, target)
    keeping = RunningObjective((2 * grid.nodes - 1).clamp(0, 1) if steer else 1.0)
    problem = Problem(_two_qubits(), grid, objective, penalties=[keeping], constraint=_box(35, 35), **options)
    iterations = 15 if steer else 11
    published = (
        f"I ≤ 0.008 and Θ ≤ 0.015 after {iterations} iterations. The first is reproduced; Θ levels off near 0.05"
    )
    stop = Stop(terminal=0.008, total=0.015, iterations=iterations)
    return Experiment(
        problem, _guess(problem, 1, 0), stop, "gpm2", {"lr": 10, "beta": 0.95}, published, "200 intervals"
    )


def qft(**options: Any) -> Experiment:
    grid = Grid(1, 200)
    penalties, objective = [_energy(grid, 1e-4)], ThreeStateDistance(fourier(4))
    problem = Problem(_two_qubits(), grid, objective, penalties=penalties, constraint=_box(20, 5), **options)
    initial = _guess(problem, sine(grid, 1, amplitude=2), 0)
    chosen = "200 intervals, Pₙ = 0, C_S = 25, 1,000 iterations"
    return Experiment(problem, initial, Stop(iterations=1000), "gpm2", {"lr": 0.1, "beta": 0.7}, chosen=chosen)


def _qutrit() -> OpenSystem:
    first, second = (strength * torch.outer(basis(3, level), basis(3, 2)) for level, strength in enumerate([1, 1.7]))
    drive = first + second + (first + second).mH
    return OpenSystem(_diagonal(0, 1, 2.5), [drive], baths=[Bath(first, 2 * 0.4), Bath(second, 2 * 0.2)])


def overlap(duration: float = 20, state_term: bool = True, **options: Any) -> Experiment:
    grid = Grid(duration, 200)
    objective = StateOverlap(_diagonal(0.7, 0.3, 0), _diagonal(0.2, 0.8, 0), bound=0.8)
    late = grid.nodes >= (0.7 - 1e-12) * duration
    keeping = [RunningObjective(5.0 * late)] if state_term else []
    penalties = [*keeping, _energy(grid, 1e-5), IncoherentCost(1e-3)]
    problem = Problem(_qutrit(), grid, objective, penalties=penalties, constraint=_box(20, 20), **options)
    published = "I₃ ≈ 1e-5, with a final entropy near 3e-4" * (state_term and duration == 20)
    chosen = "200 intervals, the guess u = 0 and n = 1, α = 1, β = 0.9, C_S = 25, 100 iterations"
    chosen += f", T = {duration}" * (duration != 20)
    return Experiment(
        problem, _guess(problem, 0, 1), Stop(iterations=100), "gpm2", {"lr": 1, "beta": 0.9}, published, chosen
    )


def werner_holevo(duration: float, weight: float, steer: bool = True, **options: Any) -> Experiment:
    grid, target = Grid(duration, 300), _diagonal(0.5, 0.25, 0.25)
    objective = StateDistance(_diagonal(0, 0.5, 0.5) if steer else target, target)
    keeping = RunningObjective(weight * (grid.nodes - 1).clamp(0, 1) if steer else weight)
    penalties = [keeping, _energy(grid, 1e-5), IncoherentCost(1e-5)]
    problem = Problem(_qutrit(), grid, objective, penalties=penalties, constraint=_box(30, 30), **options)
    settings = {"lr": 0.3, "beta": 0.8, "xi": 0.1}
    chosen = "300 intervals, the guess u = 0 and n = 1, α = 0.3, β = 0.8, ξ = 0.1, Pᵤ = Pₙ = 1e-5, 400 iterations"
    chosen += ", bounds of 30" * (not steer)
    return Experiment(problem, _guess(problem, 0, 1), Stop(iterations=400), "gpm3", settings, chosen=chosen)
