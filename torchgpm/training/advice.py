"""What to tell each member of a finished run, where more is known than its status."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm.costs import GateInfidelity, ThreeStateDistance
from torchgpm.optim.units import largest_of_tied
from torchgpm.problem import Problem
from torchgpm.problem.landscape import AnsatzLandscape, Landscape
from torchgpm.problem.strengths import of_rows
from torchgpm.problem.truncation import CUT_OFF_WARNING, is_high
from torchgpm.training import overlap, scales
from torchgpm.training.progress import Progress
from torchgpm.training.stop import ZERO_COST, Status

_FAR = 1e-3  # a lower terminal cost shows that the gate itself has been found
_HUGE_ANGLE = 200.0  # by which a row's peak would turn the state over the whole duration

_TOO_FINE = (
    "The cost is zero within the problem's tolerance, but the target lies below that. "
    "Raise the target, or lower the tolerance."
)
_CONVERGED = (
    "The run converged: no small admissible change lowers the cost. "
    "For a lower one, try random guesses, another duration, wider bounds or smaller penalties."
)
_TINY_OVERLAP = (
    "The overlap with the target is tiny, so the cost is nearly flat here. "
    "Try the default optimizer, larger random guesses, a longer duration, wider bounds or smaller penalties."
)
_PLATEAU = (
    "ThreeStateDistance is also flat while the pulse moves almost no population. "
    "Start with GateInfidelity, which climbs out of a tiny overlap, or with a stronger guess."
)
_FIXED_PHASE = "The cost also counts the gate's global phase, which the constraint may rule out. Try up_to='phase'."
_TIED_ROWS = (
    "The constraint ties together rows of very different strengths, so the weak ones hardly move. "
    "Give each such row a set of its own with rows=…, or write the rows in like units."
)
_RUNAWAY = (
    "A row that has no bound has grown very strong, and there the cost is flat. "
    "Bound that row, add a penalty on it, or start from a weaker guess."
)
_NO_SLOPE = (
    "The cost is finite here, but its gradient is not, as where a Term or a cost takes the square root of 0. "
    "Keep the controls off such a point with a bound like Box(1e-12, …), or make the root itself the control."
)
_ANSATZ = (
    "Only the ansatz's parameters were free. Try multistart(problem, initial=ansatz), more parameters, "
    "or result.controls as the guess of a free pulse."
)


def advise(
    landscape: Landscape, pulses: Tensor, status: NDArray[Any], progress: Progress, targets: Mapping[int, float]
) -> NDArray[Any]:
    """A text for each member of a flat batch."""
    costs, iterations = progress.best, progress.iterations
    problem, shape = landscape.problem, (len(status),)
    advice = np.array([each.advice for each in status], object)
    stationary = status == Status.STATIONARY
    stuck = stationary | (status == Status.STALLED)
    short = stuck | (status == Status.OUT_OF_ITERATIONS) | (status == Status.OUT_OF_TIME)
    # From here on, a later cause overrides an earlier one.
    if not targets:
        advice[status == Status.REACHED] = ZERO_COST
        advice[stationary & (iterations > 0)] = _CONVERGED
    advice[(status == Status.DIVERGED) & (progress.latest[:, 0] <= progress.first_total)] = _NO_SLOPE
    if not short.any():
        return advice
    advice[stuck & overlap.is_tiny(overlap.infidelity(problem.objective, costs[:, 1])) & (iterations > 0)] = (
        _TINY_OVERLAP
    )
    if (is_far := stuck & (costs[:, 1] > _FAR) & (iterations > 0)).any():
        advice[is_far & _has_run_away(problem, pulses)] = _RUNAWAY
    if doubt := _doubt_about_objective(problem):
        advice[stuck & (costs[:, 1] > _FAR)] += " " + doubt
    if isinstance(landscape, AnsatzLandscape):
        advice[stuck] += " " + _ANSATZ
    elif _ties_unlike_rows(problem):
        advice[short & ~stationary] += " " + _TIED_ROWS
    if targets and all(cost.nonnegative for cost in (problem.objective, *problem.penalties)):
        allowed = np.maximum(list(targets.values()), problem.tolerance)
        advice[stuck & (costs[:, list(targets)] <= allowed).all(1)] = _TOO_FINE
    if problem.objective.advice(problem.system, problem.grid):
        for member in np.flatnonzero(short & (costs[:, 1] > problem.tolerance)):
            alone = problem.select(shape, torch.tensor([member], device="cpu"))
            advice[member] = alone.objective.advice(alone.system, alone.grid) or advice[member]
    return advice


def warn_of_cut_off(advice: NDArray[Any], diagnostics: dict[str, Tensor]) -> None:
    """Add the warning to the text of each member whose pulse fills the highest levels, unless that has it."""
    if (uses_cut_off := is_high(diagnostics)) is not None:
        is_unwarned = np.array([CUT_OFF_WARNING not in text for text in advice])
        advice[uses_cut_off.cpu().numpy() & is_unwarned] += " " + CUT_OFF_WARNING


def _has_run_away(problem: Problem, pulses: Tensor) -> NDArray[np.bool_]:
    free = pulses = pulses.nan_to_num(0, 0, 0)
    if problem.constraint is not None:
        lower, upper = problem.constraint.envelope(pulses, problem.grid)
        free = free * torch.where(free > 0, upper, lower).isinf()
    rates = of_rows(problem.pipeline, problem.constraint, pulses)
    return ((rates * free.abs()).amax((-2, -1)) * problem.grid.duration > _HUGE_ANGLE).cpu().numpy()


def _doubt_about_objective(problem: Problem) -> str:
    objective = problem.objective
    if isinstance(objective, ThreeStateDistance):
        return _PLATEAU
    counts_phase = isinstance(objective, GateInfidelity) and objective.up_to == "nothing"
    return _FIXED_PHASE if counts_phase and problem.constraint is not None else ""


def _ties_unlike_rows(problem: Problem) -> bool:
    if problem.constraint is None or len(problem.constraint.row_groups(problem.system.rows)) == problem.system.rows:
        return False
    first = problem.select(problem.batch_shape, torch.zeros(1, dtype=torch.int64, device="cpu"))
    rates = of_rows(first.pipeline, first.constraint, first.zeros().reshape(1, problem.system.rows, -1))
    return bool((largest_of_tied(rates, problem.constraint) > scales.WIDE_SPREAD * rates).any())
