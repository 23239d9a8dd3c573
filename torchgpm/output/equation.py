"""One system under one pulse, as plain NumPy matrices and functions of time."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm._inputs import ArrayLike, as_tensor
from torchgpm.grid import Grid
from torchgpm.problem import Problem
from torchgpm.systems import System
from torchgpm.training import Result

Array = NDArray[Any]


def pulse_of(problem: Problem, pulse: Result | ArrayLike) -> Tensor:
    """A result's controls, or controls themselves, checked and in double precision on the CPU."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, but is a {type(problem).__name__}")
    if isinstance(pulse, Result) and pulse.grid != problem.grid:
        raise ValueError(f"the result is on {pulse.grid}, but the problem is on {problem.grid}")
    if isinstance(pulse, str | os.PathLike) or (isinstance(pulse, tuple) and any(isinstance(p, Grid) for p in pulse)):
        raise TypeError(
            "pulse must be a result or controls. For a file, pass the controls of controls, grid = load_pulse(…)"
        )
    controls = as_tensor("controls", pulse.controls if isinstance(pulse, Result) else pulse, real=True)
    if problem.grid.samples not in controls.shape[-2:]:
        raise ValueError(
            f"controls have the shape {tuple(controls.shape)}, but the problem has {problem.grid.samples} samples. "
            "Exported samples go with the export's own `.problem`"
        )
    return problem._as_controls("controls", controls).detach().cpu().double()


@dataclass
class Equation:
    """H(t) = Σⱼ aⱼ(t) hamiltonians[j], and jump l has the rate Σⱼ aⱼ(t) rates[j, l], with a₀ = 1."""

    system: System
    grid: Grid
    field: Array
    hamiltonians: Array
    jumps: Array
    rates: Array

    @classmethod
    def of(cls, system: System, grid: Grid, field: Tensor) -> "Equation":
        """`system` has one member, and `field` is (rows, samples)."""
        terms, size = system._terms(field), system.levels

        def plain(matrix: Tensor | None) -> Array:
            return np.zeros((size, size)) if matrix is None else matrix.numpy(force=True).reshape(size, size)

        jumps = [(j, plain(jump), float(rate)) for j, term in enumerate(terms) for jump, rate in term.jumps]
        rates = np.array([[rate * (j == owner) for owner, _, rate in jumps] for j in range(len(terms))])
        operators = np.array([jump for _, jump, _ in jumps], complex).reshape(-1, size, size)
        return cls(system, grid, field.numpy(), np.array([plain(term.hamiltonian) for term in terms]), operators, rates)

    def amplitudes(self, time: float, interval: int | None = None) -> Array:
        """Each aⱼ. Naming the interval settles which side of a node is meant."""
        position = min(max(time, 0), self.grid.duration) / self.grid.step
        interval = min(int(position), self.grid.intervals - 1) if interval is None else interval
        now = self.field[:, interval]
        if self.grid.interpolation == "linear":
            share = min(max(position - interval, 0), 1)
            now = (1 - share) * now + share * self.field[:, interval + 1]
        if not self.system._is_linear:
            now = self.system._amplitudes(torch.from_numpy(now)[None, :, None]).numpy(force=True).ravel()
        carriers = self.system._carriers
        at = torch.full((1,), time, dtype=torch.float64, device="cpu") if any(carriers) else None
        return np.array(
            [1, *(a if c is None or at is None else a * c(at).item() for a, c in zip(now, carriers, strict=True))]
        )
