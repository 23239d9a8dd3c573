"""The gentlest pulse that meets a target for the terminal cost."""

import dataclasses
import time

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm.core.batch import flatten
from torchgpm.core.inputs import ArrayLike, as_count, as_device, as_number, require
from torchgpm.core.modes import training_mode
from torchgpm.optim import GaussNewton
from torchgpm.problem import Ansatz, Problem
from torchgpm.training.advice import warn_of_cut_off
from torchgpm.training.arguments import as_guess, as_landscape
from torchgpm.training.default_optimizer import gauss_newton_may_pay
from torchgpm.training.evaluation import Indices, Mask, Values
from torchgpm.training.multiplier import Multiplied, MultiplierSearch
from torchgpm.training.optimizing import optimize
from torchgpm.training.recipe import OptimizerFactory, OptimizerRecipe
from torchgpm.training.result import Result
from torchgpm.training.stop import Status, Stop

_FIRST_SHARE = 0.03  # of the terminal cost's range, which the penalties weigh at first. Valleys are still wide there
_ACCURACY = {torch.float64: 1e-5, torch.float32: 1e-3}  # the share of the penalties that may be left to gain
_MARGIN = 0.2  # the share of that which is given up, so that a run ends on the good side of the target
_NEGLIGIBLE = 1e-4  # penalties that have fallen to this share of the first are not measured more finely
_STATIONARITY = 1e-6
_WAITING_ROUNDS, _LEAST_ROUNDS, _MOST_ROUNDS = 4, 10, 60

_SETTLED = "The target is met, and no small change that keeps it lowers the penalties. Another pulse may lead lower."
_CORNERED = (
    "The target is met, but the search ended where more weight on the penalties loses it abruptly. "
    "Another pulse may lead lower."
)
_UNFINISHED = (
    "The target is met, but the penalties may fall further. Polish these controls again, with more iterations."
)
_MISSED = "The pulse misses the target, and optimizing the terminal cost alone did not reach it. "


@training_mode()
def polish(
    problem: Problem,
    pulse: Result | ArrayLike | Ansatz,
    *,
    terminal: float,
    iterations: int = 2000,
    optimizer: OptimizerFactory | None = None,
    device: torch.device | str | None = None,
) -> Result:
    """Minimize the penalties while the terminal cost stays at most `terminal` and the constraint holds.

    Only the ratios of the penalties' weights matter. A member has `REACHED` if it meets `terminal`, and its `advice`
    says whether the penalties have settled. They never end above those of an admissible `pulse` that met the target.
    The result's `history` has the costs of the best pulse known at each iteration, and the `solves` until then.

    Args:
        pulse: controls, a result or an `Ansatz`. If it misses the target, that is first reached without the penalties.
        iterations: each member's budget for lowering the penalties, and again for reaching the target.
        optimizer, device: as for `optimize`.
    """
    if not require("problem", problem, Problem).penalties:
        raise ValueError(
            "polish lowers a problem's penalties, but this one has none. "
            "Add one of any weight, as in problem.replace(penalties=[ControlEnergy(1)])"
        )
    if pulse is None:
        raise TypeError("pulse must be controls or an Ansatz, but is None. To start anywhere, pass problem.guess()")
    if isinstance(pulse, Result):
        if pulse.parameters:
            raise TypeError("pulse is the result of an Ansatz. Pass an Ansatz at its parameters, or else its controls")
        pulse = pulse.controls
    if not isinstance(pulse, Ansatz):
        pulse = problem.as_controls("pulse", pulse)
    recipe = OptimizerRecipe(optimizer)
    if recipe.batch_shape:
        raise ValueError(f"optimizer must have one value for each setting, but has a batch {recipe.batch_shape}")
    landscape = as_landscape(problem, pulse)
    start = as_guess(problem, pulse, recipe)
    stop = Stop(
        terminal=as_number("terminal", terminal, minimum=-np.inf), iterations=as_count("iterations", iterations)
    )
    ansatz = pulse if isinstance(pulse, Ansatz) else None
    polisher = _Polisher(problem, ansatz, start.to(as_device(device) or start.device), stop, optimizer)
    # The default would take the slow fall of the total along a valley for a failure of its Gauss–Newton steps.
    stays_newton = optimizer is None and gauss_newton_may_pay(landscape, start.shape[:-2].numel())
    return polisher.run(GaussNewton if stays_newton else optimizer)


class _Polisher:
    """Minimizes terminal + multiplier · penalties again and again, and keeps the best pulse that meets the target.

    `best` is a flat result with the costs of the user's problem.
    """

    def __init__(
        self, problem: Problem, ansatz: Ansatz | None, start: Tensor, stop: Stop, optimizer: OptimizerFactory | None
    ) -> None:
        assert stop.terminal is not None
        self._problem, self._ansatz, self._stop, self._optimizer = problem, ansatz, stop, optimizer
        self._target, self._accuracy = stop.terminal, _ACCURACY[start.dtype]
        self._shape, self._started = tuple(start.shape[:-2]), time.monotonic()
        self._everyone = np.arange(start.shape[:-2].numel())
        self._iterations, self._solves = np.zeros_like(self._everyone), np.zeros_like(self._everyone)
        self._methods: list[dict[str, None]] = [{} for _ in self._everyone]
        self._is_interrupted = False
        self._history: list[dict[str, Tensor]] = []
        self._noted_at: list[Indices] = []
        self.best = self._reach(self._everyone, flatten(start, self._shape, 2))
        self._note_history()

    def run(self, optimizer: OptimizerFactory | None) -> Result:
        """`optimizer` is for the runs with penalties."""
        meets = self._meets(self.best)
        advice = _MISSED + self.best.advice
        advice[meets] = _UNFINISHED
        is_free = meets & (_size(self.best) == 0) & all(penalty.nonnegative for penalty in self._problem.penalties)
        advice[is_free] = _SETTLED
        members = np.flatnonzero(meets & ~is_free)
        if len(members) and not self._is_interrupted:
            self._search(members, advice, optimizer)
        status = self.best.status.copy()
        status[status == Status.REACHED] = Status.STALLED  # a run's own word is not enough
        status[meets] = Status.REACHED
        if self._is_interrupted:
            status[advice == _UNFINISHED] = Status.INTERRUPTED
        return self._result(status, advice)

    def _search(self, members: Indices, advice: NDArray[np.object_], optimizer: OptimizerFactory | None) -> None:
        """Fill in the `advice` of those who end before their budget does."""
        terminal_range, first_size = self._scales(members)
        search = MultiplierSearch(_FIRST_SHARE * terminal_range / first_size)
        latest, has_landed = self.best.take(torch.from_numpy(self._everyone)), np.zeros(len(self._everyone), bool)
        stop = Stop(iterations=max(1, self._stop.iterations // _LEAST_ROUNDS), stationarity=_STATIONARITY)
        last_start = self._iterations + self._stop.iterations - stop.iterations
        for count in range(_MOST_ROUNDS):
            factors = search.as_tensor().view(self._shape)
            weighted = self._problem.replace(penalties=[Multiplied(each, factors) for each in self._problem.penalties])
            starts = self._better_starts(latest, search.values, has_landed)
            before = _penalties(self.best)[members]
            trial = self._optimize(weighted, members, starts[members], stop, optimizer)
            latest.put(members, trial)
            self._keep_if_better(members, trial)

            terminal, meets = _numbers(trial.terminal), self._meets(trial)
            has_landed[members] |= meets
            # At a minimum, the slack in the terminal cost can buy at most slack / multiplier in the penalties.
            worth = self._accuracy * np.maximum(_size(trial), _NEGLIGIBLE * first_size[members])
            slack = search.values[members] * worth
            has_converged = (_numbers(trial.iterations) < stop.iterations) | (abs(before - _penalties(trial)) <= worth)
            has_converged &= trial.status != Status.DIVERGED
            is_settled = meets & (self._target - terminal <= slack) & has_converged
            margin = np.minimum(_MARGIN * slack, abs(self._target) / 2 or np.inf)
            # A valley is followed fastest where it is wide, so the multiplier waits for an unfinished run.
            moves = has_converged | has_landed[members] | (count >= _WAITING_ROUNDS)
            search.learn(members[moves], terminal[moves], (self._target - margin)[moves])
            advice[members[search.is_cornered[members] & has_converged]] = _CORNERED
            if self._is_interrupted:
                return
            advice[members[is_settled]] = _SETTLED
            members = members[(advice[members] == _UNFINISHED) & (self._iterations <= last_start)[members]]
            if not len(members):
                break
        # The last run of a search that was cut short may lie just beyond the target, and far below the best.
        is_near = (advice != _SETTLED) & ~self._meets(latest) & (_penalties(latest) < _penalties(self.best))
        if len(members := np.flatnonzero(is_near)):
            self._keep_if_better(members, self._reach(members, self._variables(latest)[members]))

    def _scales(self, members: Indices) -> tuple[Values, Values]:
        """The range of the terminal cost and the size of the penalties, in the user's units."""
        objective, size = self._problem.objective, _size(self.best)
        terminal_range = np.full_like(size, objective.worst_value)
        if not (objective.is_infidelity or objective.curvature is not None) or (size[members] == 0).any():
            guess = self._selected(self._problem, members).guess().to(self.best.controls.device)
            costs = self._costs(members, guess.expand(len(members), -1, -1))
            terminal_range[members] = abs(_numbers(costs["terminal"] - self.best.terminal[members]))
            at_guess = _numbers(_terms(costs).abs().sum(0))
            size[members] = np.where(size[members] > 0, size[members], at_guess)
        return np.where(terminal_range > 0, terminal_range, 1.0), np.where(size > 0, size, 1.0)

    def _better_starts(self, latest: Result, multipliers: Values, has_landed: Mask) -> Tensor:
        """The last run's end or the best pulse, whichever costs less. That leads back out of a poor valley."""
        with np.errstate(invalid="ignore"):  # a member that cannot be simulated has infinite costs
            totals = [_numbers(each.terminal) + multipliers * _penalties(each) for each in (latest, self.best)]
        has_collapsed = has_landed & (_size(latest) < _size(self.best) / 2)
        goes_on = torch.from_numpy((totals[0] <= totals[1]) & ~has_collapsed).to(latest.controls.device)
        return torch.where(goes_on[:, None, None], self._variables(latest), self._variables(self.best))

    def _variables(self, result: Result) -> Tensor:
        return result.controls if self._ansatz is None else self._ansatz.join(result.parameters).to(result.controls)

    def _reach(self, members: Indices, starts: Tensor) -> Result:
        return self._optimize(self._problem.replace(penalties=()), members, starts, self._stop, self._optimizer)

    def _optimize(
        self, problem: Problem, members: Indices, starts: Tensor, stop: Stop, optimizer: OptimizerFactory | None
    ) -> Result:
        initial: Tensor | Ansatz = starts
        if self._ansatz is not None:
            initial = self._ansatz.select(self._shape, torch.from_numpy(members)).starting_from(starts)
        found = optimize(self._selected(problem, members), initial, optimizer=optimizer, stop=stop, progress=False)
        self._iterations[members] += found.iterations.cpu().numpy()
        self._solves[members] += found.solves.cpu().numpy()
        for member, names, count in zip(members, found.optimizer, found.iterations.tolist(), strict=True):
            self._methods[member] |= dict.fromkeys(names.split(" and ") if count else ())
        self._is_interrupted |= Status.INTERRUPTED in found.statuses
        costs = {name: torch.full_like(found.total, torch.inf) for name in self._problem.names}
        if len(sound := np.flatnonzero(np.isfinite(_numbers(found.total)))):
            for name, values in self._costs(members[sound], found.controls[sound]).items():
                costs[name][sound] = values
        return dataclasses.replace(found, costs=costs, history={})

    def _selected(self, problem: Problem, members: Indices) -> Problem:
        return problem.select(self._shape, torch.from_numpy(members))

    @torch.no_grad()
    def _costs(self, members: Indices, controls: Tensor) -> dict[str, Tensor]:
        self._solves[members] += 1
        return self._selected(self._problem, members).pipeline.costs(controls.double())

    def _meets(self, result: Result) -> Mask:
        meets: Mask = (_numbers(result.terminal) <= self._target) & np.isfinite(_numbers(result.total))
        return meets

    def _keep_if_better(self, members: Indices, trial: Result) -> None:
        better = np.flatnonzero(self._meets(trial) & (_penalties(trial) < _penalties(self.best)[members]))
        if len(better):
            self.best.put(members[better], trial.take(torch.from_numpy(better)))
        self._note_history()

    def _note_history(self) -> None:
        row = {name: values.clone() for name, values in self.best.costs.items()}
        self._history.append(row | {"solves": self.best.total.new_tensor(self._solves)})
        self._noted_at.append(self._iterations.copy())

    def _history_by_iteration(self) -> dict[str, Tensor]:
        """Each row holds until the next run of the search has ended. Before the first there is NaN."""
        iterations = np.arange(self._iterations.max() + 1)
        known = torch.from_numpy((np.stack(self._noted_at, -1)[:, None] <= iterations[:, None]).sum(-1))
        history = {}
        for name, first in self._history[0].items():
            rows = torch.stack([torch.full_like(first, torch.nan), *(row[name] for row in self._history)], -1)
            history[name] = rows.gather(-1, known.to(rows.device))
        return history

    def _result(self, status: NDArray[np.object_], advice: NDArray[np.object_]) -> Result:
        names = [
            " and ".join(sorted(used)) or own for used, own in zip(self._methods, self.best.optimizer, strict=True)
        ]
        warn_of_cut_off(advice, self.best.diagnostics)
        flat = dataclasses.replace(
            self.best,
            iterations=self.best.iterations.new_tensor(self._iterations),
            solves=self.best.solves.new_tensor(self._solves),
            status=status,
            advice=advice,
            optimizer=np.array(names, object),
            history=self._history_by_iteration(),
            seconds=time.monotonic() - self._started,
        )
        return flat.reshaped(self._shape)


def _numbers(values: Tensor) -> Values:
    return values.numpy(force=True).astype(np.float64)


def _terms(costs: dict[str, Tensor]) -> Tensor:
    """Each penalty, (penalties, members)."""
    return torch.stack(list(costs.values())[2:])


def _penalties(result: Result) -> Values:
    """Their sum. The total would round away those of tiny weight."""
    return _numbers(_terms(result.costs).sum(0))


def _size(result: Result) -> Values:
    return _numbers(_terms(result.costs).abs().sum(0))
