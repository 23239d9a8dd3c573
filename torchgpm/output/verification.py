"""Replaying a pulse with SciPy's integrator, which shares no code with the engines."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import scipy.integrate
import torch
from torch import Tensor

from torchgpm._batch import member_index
from torchgpm._inputs import ArrayLike
from torchgpm.constraints import Area, Bandwidth, CustomSet, Slew
from torchgpm.constraints.base import BasicSet
from torchgpm.grid import Grid, resample
from torchgpm.output.equation import Array, Equation, pulse_of
from torchgpm.problem import Problem
from torchgpm.systems import Ensemble, OpenSystem
from torchgpm.training import Result

_FINER = 8


@dataclass(frozen=True)
class Margin:
    """The room to a limit, in its units. It is negative outside, and for an equality it is minus the deviation.

    `between_samples` is None where it has no meaning: for the rate of change of held samples, and a user's own set.
    """

    constraint: str
    holds: bool
    at_samples: float
    between_samples: float | None


@dataclass(frozen=True, repr=False)
class Verification:
    """`costs` come from the replay, and `reported` from the result or the engine. Both hold each term by name."""

    costs: dict[str, float]
    reported: dict[str, float]
    margins: list[Margin]
    allowed: float

    @property
    def terminal(self) -> float:
        return self.costs["terminal"]

    @property
    def difference(self) -> float:
        """The largest one of any term."""
        return float(np.max([abs(self.costs[name] - value) for name, value in self.reported.items()]))

    @property
    def passed(self) -> bool:
        """Whether the costs agree to `allowed`, and every constraint holds."""
        return self.difference <= self.allowed and all(margin.holds for margin in self.margins)

    def __repr__(self) -> str:
        lines = [
            f"Replay with SciPy: {'passed' if self.passed else 'FAILED'}. Terminal cost {self.terminal:.3e}, total "
            f"{self.costs['total']:.3e}, off the reported costs by {self.difference:.1e}."
        ]
        for margin in self.margins:
            between = "" if margin.between_samples is None else f", {margin.between_samples + 0:.2g} between them"
            verdict = "holds" if margin.holds else "IS VIOLATED"
            lines.append(f"  {margin.constraint} {verdict}: margin {margin.at_samples + 0:.2g} at the samples{between}")
        return "\n".join(lines)


@torch.no_grad()
def verify(problem: Problem, pulse: Result | ArrayLike, *, member: int = 0) -> Verification:
    """Replay a result or controls, and measure each constraint's margin. `member` counts in the flattened batch."""
    one, controls = problem._member(pulse_of(problem, pulse), member)
    engine_costs = one.evaluate(controls)  # it also refuses what would take hours
    reported = {name: value.item() for name, value in engine_costs.items()}
    if isinstance(pulse, Result):
        reported = {name: pulse.costs[name].flatten()[member].item() for name in reported if name in pulse.costs}
    costs = {name: value.item() for name, value in _replayed_costs(one, controls).items()}
    sets = one.constraint._sets if one.constraint else ()
    # A float32 pulse meets an equality to float32's rounding, in whatever precision it has been kept since.
    stored = controls.float() if torch.equal(controls.float().double(), controls) else controls
    margins = [_margin(part, stored, one.grid, problem._level) for part in sets]
    return Verification(costs, reported, margins, (20 * problem.tolerance + 1e-9) * (1 + abs(costs["total"])))


def _replayed_costs(problem: Problem, controls: Tensor) -> dict[str, Tensor]:
    (field, grid), initial, shape = problem.field(controls), problem.objective._initial, problem.system.batch_shape
    start = initial.value.numpy(force=True).reshape(initial.core_shape)
    keep_path = any(penalty.needs_path for penalty in problem.penalties)
    systems = [problem.system._select(shape, member_index("version", i, shape)) for i in range(math.prod(shape))]
    paths = np.stack([_integrate(Equation.of(system, grid, field[0]), start, keep_path) for system in systems])
    states = torch.from_numpy(paths[:, None] if isinstance(problem._system, Ensemble) else paths)
    return problem._weigh(problem._trajectory(controls, states, keep_path))


def _integrate(equation: Equation, start: Array, keep_path: bool) -> Array:
    """One interval at a time, so that no step crosses a kink."""
    jumps, adjoints = equation.jumps, equation.jumps.conj().mT
    size, is_open = equation.system.levels, isinstance(equation.system, OpenSystem)
    hamiltonians, decays = equation.hamiltonians.reshape(-1, size**2), (adjoints @ jumps).reshape(-1, size**2)

    def slope(time: float, flat: Array, interval: int) -> Array:
        amplitudes, state = equation.amplitudes(time, interval), flat.reshape(start.shape)
        rates = amplitudes @ equation.rates
        effective = (-1j * amplitudes @ hamiltonians - rates / 2 @ decays).reshape(size, size)
        change: Array = effective @ state
        if is_open:
            change += state @ effective.conj().T
            change += sum(
                rate * jump @ state @ adjoint for rate, jump, adjoint in zip(rates, jumps, adjoints, strict=True)
            )
        return change.ravel()

    states, nodes = [start.astype(complex)], equation.grid.nodes.tolist()
    for i in range(equation.grid.intervals):
        solution = scipy.integrate.solve_ivp(
            slope,
            nodes[i : i + 2],
            states[-1].ravel(),
            "DOP853",
            args=(i,),
            rtol=1e-12,
            atol=1e-13,
            first_step=0.999 * equation.grid.step,
        )
        if not solution.success:
            raise ValueError(f"SciPy could not replay interval {i}: {solution.message}")
        states[len(states) if keep_path else 0 :] = [solution.y[:, -1].reshape(start.shape).copy()]
    return np.stack(states) if keep_path else states[-1]


def _margin(limit: BasicSet, controls: Tensor, grid: Grid, level: float) -> Margin:
    at_samples = limit._margin(controls.double(), grid).item()
    between = None
    if not isinstance(limit, CustomSet) and not (isinstance(limit, Slew) and grid.interpolation == "constant"):
        fine = dataclasses.replace(grid, intervals=grid.intervals * max(1, min(_FINER, 10**6 // grid.intervals)))
        between = limit._resampled(grid, fine)._margin(resample(controls.double(), grid, fine), fine).item()
    holds = at_samples >= 0 or bool(limit._holds(controls, grid))
    if not holds and isinstance(limit, Area | Bandwidth):
        holds = bool(limit._pick(controls - limit._project(controls, grid)).square().mean().sqrt() < level)
    return Margin(repr(limit), holds, at_samples, between)
