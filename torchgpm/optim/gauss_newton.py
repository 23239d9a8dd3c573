"""Projected Levenberg–Marquardt steps, for costs that are sums of squares."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchgpm.constraints import ConvexSet
from torchgpm.core.batch import flatten
from torchgpm.grid import Grid
from torchgpm.optim.base import ProjectedOptimizer
from torchgpm.optim.closure import Closure, for_trials, member_costs, with_graph_kept
from torchgpm.optim.marquardt import move
from torchgpm.optim.squares import Offer, Squares, SquaresOf, squares_by_autograd, taking_offers


class GaussNewton(ProjectedOptimizer):
    """Projected Levenberg–Marquardt steps. Near a pulse with no error, each one doubles the digits.

    Each batch member has its own damping, and each row its own unit. `step` needs a closure that returns either what a
    `Problem` gave for the parameter, or residuals of your own, (*batch, count), whose squares are to be minimized.

    Args:
        lr: divides the damping.
    """

    is_scale_free = True

    def __init__(self, params: ParamsT, lr: float = 1.0, *, grid: Grid, constraint: ConvexSet | None = None) -> None:
        super().__init__(params, grid, constraint, lr=lr)

    def _fits(self, name: str, value: Tensor, controls: Tensor) -> bool:
        is_per_row = name in ("units", "row_sizes")
        return value.shape == (*controls.shape[:-1], 1) if is_per_row else super()._fits(name, value, controls)

    def suggest_scales(self, size: Tensor, units: Tensor) -> None:
        self._run_state["units"] = units

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the closure's result at the point that the step started from."""
        if closure is None:
            raise TypeError("GaussNewton.step needs a closure that returns a problem's costs, or residuals")
        parameters = [(controls, group) for group in self.param_groups for controls in group["params"]]
        trial, results = for_trials(closure, [controls for controls, _ in parameters]), []
        for controls, group in parameters:
            result, squares_of = _evaluate(closure, controls)
            results.append(result)
            if squares_of is not None:
                costs = functools.partial(_trial_costs, trial, controls)
                state = self.state[controls]
                move(controls, group, state, costs, _as_costs(result, controls), squares_of)
                state["step"] = state.get("step", 0) + 1
        return results[0]


def _evaluate(closure: Closure, controls: Tensor) -> tuple[Any, SquaresOf | None]:
    """The closure's result and its squares, or None if it does not depend on these controls."""
    if hasattr(closure, "squares"):
        return closure(), closure.squares
    with taking_offers() as offers:
        result = with_graph_kept(closure)
    if _are_residuals(result, controls):
        return result, (lambda _: [squares_by_autograd(result, controls)]) if result.requires_grad else None
    member_costs(result, controls)
    for offer in offers:
        if offer.controls is controls and torch.equal(offer.total.flatten(), torch.as_tensor(result).flatten()):
            return result, functools.partial(_offered_squares, offer, controls)
    if (
        controls.grad is None
        and offers
        and all(offer.controls.is_leaf and offer.controls is not controls for offer in offers)
    ):
        return result, None
    raise TypeError(
        "GaussNewton needs a sum of squares. The closure must return problem(u) as it is, for the parameter u itself, "
        "or residuals of shape (*batch, count). For any other cost, use LBFGS"
    )


def _offered_squares(offer: Offer, controls: Tensor, members: Tensor | None) -> list[Squares]:
    """A closure freezes samples by setting their gradient to zero."""
    models = offer.squares(controls)
    if controls.grad is None:
        return models
    return [model.freezing(flatten(controls.grad == 0, controls.shape[:-2], 2)) for model in models]


def _are_residuals(result: Any, controls: Tensor) -> bool:
    return isinstance(result, Tensor) and result.ndim > controls.ndim - 2


def _as_costs(result: Any, controls: Tensor) -> Tensor:
    if _are_residuals(result, controls):
        if result.shape[: controls.ndim - 2] != controls.shape[:-2]:
            raise ValueError(
                f"residuals must start with the batch {tuple(controls.shape[:-2])}, but have {tuple(result.shape)}"
            )
        result = result.detach().abs().square().flatten(controls.ndim - 2).sum(-1)
    return member_costs(result, controls)


def _trial_costs(trial: Closure, controls: Tensor) -> Tensor:
    return _as_costs(trial(), controls)
