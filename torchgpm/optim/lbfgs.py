"""The default optimizer: a projected limited-memory quasi-Newton method."""

import math

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchgpm._inputs import as_count
from torchgpm.constraints import ConvexSet
from torchgpm.grid import Grid, inner
from torchgpm.optim.base import ClosureOptimizer, Group, State, choose, function_gradient, learning_rate, scale
from torchgpm.optim.closure import Closure
from torchgpm.optim.line_search import line_search, sufficient_share
from torchgpm.optim.model import minimize_model

_GROWTH = 10.0  # a first trial goes at most this many times as far as recent steps did
_PATIENCE = 3  # after this many short steps in a row, a whole one is no longer tried first
_RECOVERY = 1.15  # the first trial is then this many times the last share


class LBFGS(ClosureOptimizer):
    """Projected L-BFGS in the grid's metric. It needs no tuning, and works with every constraint and in any units.

    Each batch member has its own history and line search. `step` needs a closure that returns each member's cost.

    Args:
        lr: the first trial of the line search, as a share of the quasi-Newton step.
        history: the number of earlier steps that shape the model of the cost.
    """

    def __init__(
        self, params: ParamsT, lr: float = 1.0, *, grid: Grid, constraint: ConvexSet | None = None, history: int = 20
    ) -> None:
        super().__init__(params, grid, constraint, lr=lr, history=history)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        group["history"] = as_count("history", group["history"])

    def _fits(self, name: str, value: Tensor, controls: Tensor) -> bool:
        if name == "pairs":
            return (*value.shape[:-4], *value.shape[-2:]) == controls.shape
        return super()._fits(name, value, controls)

    def _suggest_size(self, size: Tensor) -> None:
        self.state[self.param_groups[0]["params"][0]]["radius"] = size

    def _update(self, controls: Tensor, group: Group, state: State, closure: Closure, cost: Tensor) -> None:
        grid, origin = group["grid"], controls.clone()
        gradient = function_gradient(controls, grid).nan_to_num(0, 0, 0)
        if "gradient" in state:
            _remember(state, origin - state["origin"], gradient - state["gradient"], group)
        else:
            _start(state, origin, gradient, cost, group)
        goal = minimize_model(origin, gradient, state["spectral_step"], state["pairs"], group["constraint"], grid)
        length = _norm(goal - origin, grid)
        first = learning_rate(group, controls) * (state["radius"] / length).nan_to_num(1).clamp(max=1)
        trial = torch.minimum(first, state.get("longest_trial", first))
        share = line_search(controls, goal, gradient, trial, cost, closure, group, state)

        failed = share == 0
        state["short_steps"] = (state.get("short_steps", 0) + 1) * ((share < first) & ~failed).to(share.dtype)
        state["longest_trial"] = torch.where(state["short_steps"] >= _PATIENCE, _RECOVERY * share, math.inf)
        state["pairs"] = choose(~failed, state["pairs"], 0) if failed.any() else state["pairs"]
        state["radius"] = torch.where(
            failed, state["radius"], torch.maximum(state["radius"] / 2, _GROWTH * share * length)
        )
        state.update(origin=origin, gradient=gradient, step_size=share * state["spectral_step"])


def _norm(controls: Tensor, grid: Grid) -> Tensor:
    return inner(controls, controls, grid).sqrt()


def _start(state: State, origin: Tensor, gradient: Tensor, cost: Tensor, group: Group) -> None:
    """Polyak's step, at which the tangent reaches a cost of zero. It has the right units whatever they are."""
    grid = group["grid"]
    size, slope = _norm(origin, grid), _norm(gradient, grid)
    state.setdefault("radius", torch.where(size > 0, _GROWTH * size, math.inf))
    length = torch.minimum(torch.where(cost != 0, cost.abs(), 1.0) / slope, state["radius"])
    state["spectral_step"] = (length / slope).nan_to_num(0, 0, 0)
    state["sufficient"] = sufficient_share(origin, group)
    state["pairs"] = origin.new_zeros(*origin.shape[:-2], 2, 0, *origin.shape[-2:])


def _remember(state: State, move: Tensor, change: Tensor, group: Group) -> None:
    """Add the pair (s, y). One without positive curvature is stored as zeros, and lengthens the next step."""
    grid = group["grid"]
    length, size, curvature = _norm(move, grid), _norm(change, grid), inner(move, change, grid)
    good = curvature > 1e-8 * length * size
    # The usual s·y / y·y sees only the steepest directions, and a pulse has many flat ones. ‖s‖ / ‖y‖ sees both, and
    # its mean with the last step does not swing between them.
    last, measured = state["spectral_step"], length / size
    steady = measured.sqrt() * torch.where(last > 0, last, measured).sqrt()
    state["spectral_step"] = torch.where(good, steady, last * torch.where(length > 0, 4.0, 1.0)).nan_to_num(0)
    pair = choose(good, scale(1 / length[..., None], torch.stack([move, change], -3)), 0)
    kept = state["pairs"][..., max(0, state["pairs"].shape[-3] + 1 - group["history"]) :, :, :]
    state["pairs"] = torch.cat([kept, pair.unsqueeze(-3)], -3)
