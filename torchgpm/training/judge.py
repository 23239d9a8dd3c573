"""The stopping rules of a `Stop`, applied to the members of one problem."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray

from torchgpm.problem import Problem
from torchgpm.training import overlap
from torchgpm.training.evaluation import Evaluation, Mask, Values
from torchgpm.training.progress import CODES, RUNNING, Progress
from torchgpm.training.stop import Status, Stop

Codes = NDArray[np.int64]

_BLOW_UP = 1e8  # a total this many times its first value has diverged
_PATIENCE = 3  # iterations without any change, after which a member has stalled
_TINY_COST = 1e-3
_FLOAT32_STATIONARITY = 1e-3  # rounding hides any smaller residual


class Judge:
    """It keeps nothing from one iterate to the next. `dtype` is that of the controls."""

    def __init__(self, problem: Problem, stop: Stop, dtype: torch.dtype) -> None:
        self._problem, self._stop, self._dtype = problem, stop, dtype
        self.targets = stop.targets(problem.names)

    def meets_targets(self, costs: Values) -> Mask:
        met = costs[:, list(self.targets)] <= list(self.targets.values())
        return np.asarray(met.all(1))

    def headway(self, now: Evaluation) -> Values:
        """The scale of the changes to expect: 1, or less for a member that minimizes 1 − F alone at a tiny F."""
        infidelity = overlap.infidelity(self._problem.objective, now.terminal)
        alone = now.warming | (not self._problem.penalties)
        return np.where(alone, overlap.headway(infidelity, self._dtype), 1.0)

    def unit_of_cost(self, now: Evaluation, first_total: Values) -> Values:
        """1, unless the objective is in a user's own units and the total has been tiny from the start."""
        objective = self._problem.objective
        if objective.is_infidelity or objective.curvature is not None:
            return np.ones(len(now.costs))
        size = np.fmax(np.abs(first_total), np.abs(now.total))
        return np.where((size > 0) & (size < _TINY_COST), size, 1.0)

    def has_stalled(self, now: Evaluation, change: Values, unchanged: Codes, is_scale_free: bool) -> Mask:
        """From a tiny overlap the first changes are tiny too, or cannot be seen at all."""
        headway = self.headway(now)
        patience = np.where(headway > 0, _PATIENCE, overlap.BLIND_STEPS)
        least_change = (self._stop.change or 0) * (headway if is_scale_free else 1)
        stalled: Mask = (unchanged >= patience) | (change < least_change)
        return stalled

    def by_costs(self, now: Evaluation, first_total: Values, stalled: Mask, iteration: int, seconds: float) -> Codes:
        """Apply the rules that need no gradient. A later rule overrides an earlier one."""
        stop, total, warming = self._stop, now.total, now.warming
        is_last = iteration >= stop.iterations
        with np.errstate(invalid="ignore"):
            rose = ~warming & (total > first_total + 32 * torch.finfo(self._dtype).eps * np.abs(first_total))
        blew_up = ~np.isfinite(total) | (total > _BLOW_UP * (1 + np.abs(first_total)))
        rules: Mapping[Status, Mask | bool] = {
            Status.OUT_OF_TIME: stop.seconds is not None and seconds >= stop.seconds,
            Status.OUT_OF_ITERATIONS: is_last,
            Status.STALLED: stalled & ~warming,
            Status.DIVERGED: blew_up | (is_last & rose),
            Status.REACHED: bool(self.targets) and np.isfinite(total) & self.meets_targets(now.costs),
        }
        status = np.full(len(total), RUNNING)
        for outcome, holds in rules.items():
            status[holds] = CODES[outcome]
        return status

    def by_stationarity(self, status: Codes, stationarity: Values) -> Codes:
        """Judge the members that `by_costs` left running. The `stationarity` of the others is NaN."""
        judged = status.copy()
        if self._stop.stationarity:
            floor = _FLOAT32_STATIONARITY if self._dtype == torch.float32 else 0
            judged[stationarity <= max(self._stop.stationarity, floor)] = CODES[Status.STATIONARY]
        judged[(status == RUNNING) & ~np.isfinite(stationarity)] = CODES[Status.DIVERGED]
        return judged

    def outcomes(self, progress: Progress) -> Codes:
        """Without a target, a member that ends with a total within the tolerance of zero has succeeded."""
        problem = self._problem
        if self.targets or not all(cost.nonnegative for cost in (problem.objective, *problem.penalties)):
            return progress.status
        ended = progress.finished & (progress.status != CODES[Status.DIVERGED])
        is_zero = progress.best[:, 0] <= problem.tolerance
        return np.where(ended & is_zero, CODES[Status.REACHED], progress.status)
