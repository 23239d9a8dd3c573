"""A projected limited-memory quasi-Newton method."""

import math

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchgpm.constraints import ConvexSet
from torchgpm.core.inputs import as_count
from torchgpm.grid import Grid, inner
from torchgpm.optim.base import ClosureOptimizer, Group, State, choose, function_gradient, learning_rate, scale
from torchgpm.optim.closure import Closure
from torchgpm.optim.line_search import line_search, rounding_of, sufficient_share
from torchgpm.optim.model import minimize_model
from torchgpm.optim.units import learn_units, norm

_GROWTH = 10.0  # a first trial goes at most this many times as far as recent steps did
_PATIENCE = 3  # after this many short steps in a row, a whole one is no longer tried first
_RECOVERY = 1.15  # the first trial is then this many times the last share
_SURGE = 30.0  # a gradient that grows by this factor in one step has outrun the model
_FAINT = 1e-2  # a slope that would not remove this share of the cost within the radius says little of what lies there
_WARY_SHARE = 0.15  # so the first radius is then cut to this share
_WARY_GROWTH = 2.0  # and grows by only this factor while the gradient surges, or the cost shows nothing


class LBFGS(ClosureOptimizer):
    """Projected L-BFGS in the grid's metric. It needs no tuning, and works with every constraint and in any units.

    Each batch member has its own history and line search, and each row its own unit. `step` needs a closure that
    returns each member's cost.

    Args:
        lr: the first trial of the line search, as a share of the quasi-Newton step.
        history: the number of earlier steps that shape the model of the cost.
    """

    is_scale_free = True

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
        if name in ("units", "reach", "shortest_reach"):
            return value.shape == (*controls.shape[:-1], 1)
        return super()._fits(name, value, controls)

    def suggest_scales(self, size: Tensor, units: Tensor) -> None:
        self._run_state.update(radius=size, units=units)

    def forget(self, members: Tensor) -> None:
        state = self._run_state
        state["outdated"] = state.get("outdated", 0) + members.to(state["radius"])

    def restart(
        self, controls: Tensor, group: Group, state: State, cost: Tensor, members: Tensor, radius: Tensor
    ) -> None:
        """Let these `members`, a mask, take their next step as if it were their first."""
        if "gradient" not in state or not members.any():
            return
        fresh: State = {"units": state["units"], "radius": radius}
        gradient = function_gradient(controls, group["grid"]).nan_to_num(0, 0, 0)
        _start(fresh, controls, gradient, cost, group)
        fresh |= {"pairs": 0, "origin": controls, "gradient": gradient, "outdated": 1, "longest_trial": math.inf}
        for name, value in (fresh | {"short_steps": 0, "steep_falls": 0}).items():
            state[name] = choose(~members, state.get(name, torch.zeros_like(cost)), value)

    def _update(self, controls: Tensor, group: Group, state: State, closure: Closure, cost: Tensor) -> None:
        grid, origin = group["grid"], controls.clone()
        gradient = function_gradient(controls, grid).nan_to_num(0, 0, 0)
        if controls.shape[-2] > 1 and ("reach" in state or "radius" not in state):
            learn_units(state, origin, gradient, cost, group)
        units = state.setdefault("units", torch.ones_like(origin[..., :1]))
        flat = (_revise if "gradient" in state else _start)(state, origin, gradient, cost, group)
        goal = minimize_model(origin, gradient, state["spectral_step"], units, state["pairs"], group)
        length = norm((goal - origin) / units, grid)
        first = learning_rate(group, controls) * (state["radius"] / length).nan_to_num(1).clamp(max=1)
        trial = torch.minimum(first, state.get("longest_trial", first))
        share = line_search(controls, goal, gradient, trial, cost, flat, closure, group, state)

        failed = share == 0
        state["short_steps"] = (state.get("short_steps", 0) + 1) * ((share < first) & ~failed).to(share.dtype)
        state["longest_trial"] = torch.where(state["short_steps"] >= _PATIENCE, _RECOVERY * share, math.inf)
        state["pairs"] = choose(~failed, state["pairs"], 0)
        # A closure may have enlarged the gradient, which then promises more than any step can give.
        state["sufficient"] = torch.where(failed, 1e-3 * state["sufficient"], state["sufficient"])
        state["last_radius"] = state["radius"]
        state["radius"] = torch.where(
            failed, state["radius"], torch.maximum(state["radius"] / 2, _GROWTH * share * length)
        )
        state.update(origin=origin, gradient=gradient, step_size=share * state["spectral_step"])


def _start(state: State, origin: Tensor, gradient: Tensor, cost: Tensor, group: Group) -> Tensor:
    """Set up the model. Like `_revise` it returns which members are flat: their cost has not visibly fallen yet."""
    size, slope = norm(origin / state["units"], group["grid"]), norm(gradient * state["units"], group["grid"])
    radius = state.get("radius", torch.where(size > 0, _GROWTH * size, math.inf))
    state["radius"] = torch.where(slope * radius < _FAINT * cost.abs(), _WARY_SHARE * radius, radius)
    state["spectral_step"] = _polyak_step(cost, slope, state["radius"])
    state["sufficient"], state["first_cost"] = sufficient_share(origin, group), cost
    state["pairs"] = origin.new_zeros(*origin.shape[:-2], 2, 0, *origin.shape[-2:])
    state.pop("outdated", None)
    return cost.isfinite()


def _revise(state: State, origin: Tensor, gradient: Tensor, cost: Tensor, group: Group) -> Tensor:
    """Learn from the last step, or start anew where it says nothing about the cost here."""
    slope, last_slope = (norm(each * state["units"], group["grid"]) for each in (gradient, state["gradient"]))
    _remember(state, origin - state["origin"], gradient - state["gradient"], group)
    if "sufficient" not in state:  # a saved state may lack it
        state["sufficient"] = sufficient_share(origin, group)
    outdated = state.pop("outdated", torch.zeros_like(cost)) > 0
    state["first_cost"] = torch.where(outdated, cost, state.get("first_cost", math.inf))
    flat: Tensor = (cost - state["first_cost"]).abs() <= rounding_of(state["first_cost"].nan_to_num(0, 0, 0))
    # Where the cost shows nothing, a growing gradient is the only sign of progress.
    radius: Tensor = state["last_radius" if "last_radius" in state else "radius"]
    radius = torch.where(slope > 1.5 * last_slope, _WARY_GROWTH * radius, radius / 2)
    anew = flat | (slope > _SURGE * last_slope)
    state["radius"] = torch.where(anew & ~outdated, torch.minimum(radius, state["radius"]), state["radius"])
    state["spectral_step"] = torch.where(anew, _polyak_step(cost, slope, state["radius"]), state["spectral_step"])
    state["pairs"] = choose(~anew, state["pairs"], 0)
    return flat


def _polyak_step(cost: Tensor, slope: Tensor, radius: Tensor) -> Tensor:
    """The step at which the tangent reaches a cost of zero. It has the right units whatever they are."""
    length = torch.minimum(torch.where(cost != 0, cost.abs(), 1.0) / slope, radius)
    return (length / slope).nan_to_num(0, 0, 0)


def _remember(state: State, move: Tensor, change: Tensor, group: Group) -> None:
    """Add the pair (s, y). One without positive curvature is stored as zeros, and lengthens the next step."""
    grid, units = group["grid"], state["units"]
    length, size, curvature = norm(move / units, grid), norm(change * units, grid), inner(move, change, grid)
    good = curvature > 1e-8 * length * size
    # The usual s·y / y·y sees only the steepest directions, and a pulse has many flat ones. ‖s‖ / ‖y‖ sees both, and
    # its mean with the last step does not swing between them.
    last, measured = state["spectral_step"], length / size
    steady = measured.sqrt() * torch.where(last > 0, last, measured).sqrt()
    state["spectral_step"] = torch.where(good, steady, torch.where(length > 0, 4 * last, last)).nan_to_num(0)
    pair = choose(good, scale(1 / length[..., None], torch.stack([move, change], -3)), 0)
    kept = state["pairs"][..., max(0, state["pairs"].shape[-3] + 1 - group["history"]) :, :, :]
    state["pairs"] = torch.cat([kept, pair.unsqueeze(-3)], -3)
