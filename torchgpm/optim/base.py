"""What the projected optimizers share: their settings, their state, and the projection."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchgpm.constraints import ConvexSet
from torchgpm.core.batch import Shape, broadcast, take
from torchgpm.core.inputs import ArrayLike, as_tensor, require
from torchgpm.grid import Grid, check_controls_shape, weights_on
from torchgpm.optim.closure import Closure, for_trials, member_costs, with_gradient

Group = dict[str, Any]
State = dict[str, Any]

# These describe the problem, not the progress. Without them a state dict loads with `weights_only=True`.
_PROBLEM_KEYS = ("grid", "constraint")


class ProjectedOptimizer(torch.optim.Optimizer):
    """The base of this package's optimizers.

    Parameters are controls, (*batch, rows, samples), and are projected as soon as they are added. Every tensor in
    the state starts with the batch dimensions. A tensor in a parameter group holds one value per member.
    """

    is_scale_free = False  # whether a cost that changes very little gets steps as long as any other

    def __init__(self, params: ParamsT, grid: Grid, constraint: ConvexSet | None, **defaults: Any) -> None:
        super().__init__(params, {**defaults, "grid": grid, "constraint": constraint})

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()  # a refused group must not stay
        grid, constraint = require("grid", group["grid"], Grid), group["constraint"]
        self._check_group(group)
        shapes: dict[str, Shape] = {name: value.shape for name, value in group.items() if isinstance(value, Tensor)}
        if constraint is not None:
            shapes["constraint"] = require("constraint", constraint, ConvexSet).batch_shape
        projected = []
        for controls in group["params"]:
            check_controls_shape("params", as_tensor("params", controls, real=True), grid)
            if (batch := broadcast({"params": controls.shape[:-2], **shapes})) != controls.shape[:-2]:
                raise ValueError(
                    f"params must have the batch shape {batch} of the settings and the constraint, "
                    f"but have the shape {tuple(controls.shape)}"
                )
            projected.append(controls if constraint is None else constraint.project(controls.detach(), grid))
        with torch.no_grad():
            for controls, start in zip(group["params"], projected, strict=True):
                controls.copy_(start)
        self.param_groups.append(group)

    def _check_group(self, group: Group) -> None:
        """Check and convert the settings. Schedulers need one number in `lr`, so members' values go to `lr_scale`."""
        rate = as_setting("lr", group["lr"])
        if isinstance(rate, Tensor):
            group["lr_scale"], rate = rate, 1.0
        group["lr"] = rate
        group.setdefault("lr_scale", 1.0)

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        saved["param_groups"] = [
            {name: value for name, value in group.items() if name not in _PROBLEM_KEYS}
            for group in saved["param_groups"]
        ]
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for group, saved in zip(self.param_groups, state_dict["param_groups"], strict=False):
            if missing := sorted(set(self.defaults) - set(saved) - set(_PROBLEM_KEYS)):
                raise ValueError(f"state_dict is not one of {type(self).__name__}: it lacks {', '.join(missing)}")
            for controls, key in zip(group["params"], saved["params"], strict=False):
                for name, value in state_dict["state"].get(key, {}).items():
                    if isinstance(value, Tensor) and not self._fits(name, value, controls):
                        raise ValueError(
                            f"state_dict does not fit params of shape {tuple(controls.shape)}: "
                            f"its {name!r} has the shape {tuple(value.shape)}"
                        )
        kept = [{name: group[name] for name in _PROBLEM_KEYS} for group in self.param_groups]
        super().load_state_dict(copy.deepcopy(state_dict))
        for group, problem in zip(self.param_groups, kept, strict=True):
            group.update(problem)

    def _fits(self, name: str, value: Tensor, controls: Tensor) -> bool:
        return value.shape in (controls.shape, controls.shape[:-2])

    @property
    def is_customized(self) -> bool:
        """Whether code from outside this package takes part in a step."""
        hooks = self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks
        return bool(hooks) or not type(self).__module__.startswith("torchgpm.")

    @property
    def _run_state(self) -> State:
        """Of the one parameter that `optimize` gives an optimizer."""
        state: State = self.state[self.param_groups[0]["params"][0]]
        return state

    def suggest_scales(self, size: Tensor, units: Tensor) -> None:
        """Hear from `optimize` each row's unit, and the norm in those units of a pulse that has a large effect."""

    def forget(self, members: Tensor) -> None:
        """Hear from `optimize` that the cost of these `members`, a mask, is another function from here on."""

    def _with_gradients(self) -> Iterator[tuple[Tensor, Group, State]]:
        for group in self.param_groups:
            for controls in group["params"]:
                if controls.grad is not None:
                    yield controls, group, self.state[controls]

    def select(self, shape: Shape, index: Tensor) -> Tensor:
        """Keep only the members `index` of the flattened batch, and return the new single parameter."""
        (group,) = self.param_groups
        (old,) = group["params"]
        new = take(old.detach(), shape, index, 2).requires_grad_()
        state = {
            name: take(value, shape, index, value.ndim - len(shape)) if isinstance(value, Tensor) else value
            for name, value in self.state.pop(old, {}).items()
        }
        if self.is_customized:  # a subclass may hold on to the parameter
            old.grad, old.data = None, new.detach()
            new = old
        self.state[new] = state
        for name, value in group.items():
            if isinstance(value, Tensor):
                group[name] = take(value, shape, index, 0)
        if group["constraint"] is not None:
            group["constraint"] = group["constraint"].select(shape, index)
        group["params"] = [new]
        return new


class ClosureOptimizer(ProjectedOptimizer, ABC):
    """An optimizer that tries points within a step. Several parameters take their steps in turn."""

    @abstractmethod
    def _update(self, controls: Tensor, group: Group, state: State, closure: Closure, cost: Tensor) -> None:
        """Move `controls`, whose `cost` per member and whose gradient are current. `closure` gives trial costs."""

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the closure's result at the point that the step started from.

        The closure clears the gradients, calls `costs.sum().backward()` and returns `costs`, one per batch member.
        """
        if closure is None:
            raise TypeError(f"{type(self).__name__}.step needs a closure that evaluates the cost and calls backward")
        first = with_gradient(closure)
        moving = list(self._with_gradients())
        trial = for_trials(closure, [controls for controls, _, _ in moving])
        for turn, (controls, group, state) in enumerate(moving):
            cost = with_gradient(closure) if turn else first
            self._update(controls, group, state, trial, member_costs(cost, controls))
            state["step"] = state.get("step", 0) + 1
        return first


def as_setting(name: str, value: ArrayLike, below: float | None = None) -> float | Tensor:
    """A non-negative number, or a tensor with one for each batch member."""
    tensor = as_tensor(name, value, real=True).detach().double()
    wrong = (tensor < 0) if below is None else (tensor < 0) | (tensor >= below)
    if wrong.any():
        allowed = "must not be negative" if below is None else f"must lie in [0, {below:g})"
        raise ValueError(f"{name} {allowed}, but is {tensor[wrong][0]:g}")
    return tensor.item() if tensor.ndim == 0 else tensor.clone()


def per_member(value: float | Tensor, controls: Tensor) -> Tensor:
    """A setting as a tensor of the batch shape of `controls`."""
    if isinstance(value, Tensor):
        return value.to(controls).expand(controls.shape[:-2])
    return controls.new_full(controls.shape[:-2], value)


def learning_rate(group: Group, controls: Tensor) -> Tensor:
    return per_member(group["lr"] * group["lr_scale"], controls)


def scale(factor: Tensor, controls: Tensor) -> Tensor:
    """Multiply each member by its own factor."""
    return factor[..., None, None] * controls


def choose(mask: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """`torch.where` with a mask over batch members."""
    return torch.where(mask[(..., *[None] * (chosen.ndim - mask.ndim))], chosen, other)


def function_gradient(controls: Tensor, grid: Grid) -> Tensor:
    """The paper's gradient, a function of time. `controls.grad` is the plain derivative."""
    if controls.grad is None:
        return torch.zeros_like(controls)
    return controls.grad / weights_on(grid, controls.device, controls.dtype)


def project(controls: Tensor, group: Group) -> Tensor:
    constraint: ConvexSet | None = group["constraint"]
    return controls if constraint is None else constraint.nearest(controls, group["grid"])
