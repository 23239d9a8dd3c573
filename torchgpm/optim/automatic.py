"""The default optimizer where Gauss–Newton steps may pay: each member takes them for as long as they do."""

import torch
from torch import Tensor

from torchgpm.optim import marquardt
from torchgpm.optim.base import Group, State, choose
from torchgpm.optim.closure import Closure, member_costs
from torchgpm.optim.lbfgs import LBFGS

_PATIENCE = 6  # Gauss–Newton steps without progress, after which a member turns to L-BFGS
_PROGRESS = 0.9  # the factor by which the cost, or the odds against the target, must fall to count as progress
_RETRY = 0.02  # a member returns to Gauss–Newton steps once its cost has fallen by this factor

# What the choice of a step rests on, for a member that has taken none.
_FIRST_RECORD = {
    "left_at": 0.0,  # the cost at which it turned to L-BFGS, or 0 while it takes Gauss–Newton steps
    "slow_steps": 0.0,
    "cost_mark": torch.inf,  # this and the next as they were at the last progress
    "odds_mark": torch.inf,
}


class Automatic(LBFGS):
    """It decides by the costs alone, never by a clock. Its closure is a run's evaluator, which has `squares`.

    In the state, `had_quasi_newton` marks the members whose last step was one of L-BFGS.
    """

    NAME = "GaussNewton or LBFGS"  # in checkpoints and logs

    def suggest_scales(self, size: Tensor, units: Tensor) -> None:
        super().suggest_scales(size, units)
        self._run_state["first_radius"] = size

    def forget(self, members: Tensor) -> None:
        super().forget(members)
        state = self._run_state
        for name in _FIRST_RECORD.keys() & state.keys():
            state[name] = torch.where(members.to(state[name].device), _FIRST_RECORD[name], state[name])

    def _update(self, controls: Tensor, group: Group, state: State, closure: Closure, cost: Tensor) -> None:
        if "left_at" not in state:
            state |= {name: torch.full_like(cost, first) for name, first in _FIRST_RECORD.items()}
        gradient, moved = controls.grad, torch.zeros_like(cost, dtype=torch.bool)
        was_quasi_newton = state["left_at"] > 0
        tries = ~was_quasi_newton | (cost < _RETRY * state["left_at"])
        (members,) = tries.nonzero().T
        if len(members):
            moved = marquardt.move(
                controls,
                group,
                state,
                lambda: member_costs(closure(), controls),
                cost,
                closure.squares,  # type: ignore[attr-defined]
                None if len(members) == len(cost) else members,
            )
            self._review(state, cost, tries, moved, was_quasi_newton)
        if not moved.all() and gradient is not None:
            self._quasi_newton_step(controls, group, state, closure, cost, choose(~moved, gradient, 0), moved)
        state["had_quasi_newton"] = (~moved).to(cost.dtype)

    def _review(self, state: State, cost: Tensor, tried: Tensor, moved: Tensor, returned: Tensor) -> None:
        """Note in `left_at` the cost of those who turn to L-BFGS, and 0 for those who go on."""
        squared = state["distance"] ** 2
        odds = squared / (2 - squared).clamp(min=1e-30)  # which shows progress far from the target too
        marks = {"cost_mark": cost.abs(), "odds_mark": odds}
        progress = returned
        for name, value in marks.items():
            progress = progress | (value < _PROGRESS * state[name])
        for name, value in marks.items():
            state[name] = torch.where(progress & tried, torch.fmin(value, state[name]), state[name])
        state["slow_steps"] = torch.where(progress, 0, state["slow_steps"] + 1)
        leaves = ~moved | (state["slow_steps"] >= _PATIENCE)
        left_at = leaves * marks["cost_mark"].clamp(min=torch.finfo(cost.dtype).tiny)
        state["left_at"] = torch.where(tried, left_at, state["left_at"])

    def _quasi_newton_step(
        self,
        controls: Tensor,
        group: Group,
        state: State,
        closure: Closure,
        cost: Tensor,
        gradient: Tensor,
        done: Tensor,
    ) -> None:
        """Members that are `done` have no gradient, and stay. Those that are new start as if alone."""
        is_new = state.get("had_quasi_newton", torch.zeros_like(cost)) == 0
        kept, shown, step_size = controls.clone(), controls.grad, state.get("step_size")
        controls.grad = gradient
        self.restart(controls, group, state, cost, is_new, state["first_radius"])
        try:
            super()._update(controls, group, state, closure, cost)
        finally:
            controls.copy_(choose(done, kept, controls))
            controls.grad = shown
        if step_size is not None:
            state["step_size"] = torch.where(done, step_size, state["step_size"])
