"""All that a run asks of an optimizer, and how this package's optimizers and torch's own provide it."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm.core.batch import Shape
from torchgpm.optim.automatic import Automatic
from torchgpm.optim.base import ProjectedOptimizer, project
from torchgpm.optim.closure import with_gradient
from torchgpm.problem.landscape import Landscape
from torchgpm.training.evaluator import Evaluator


class Stepper(ABC):
    """Moves the members that are still at work. A run knows its optimizer through these members alone.

    Attributes:
        is_scale_free: whether a cost that changes very little gets steps as long as any other. Only then can a run
            climb out of a tiny overlap, as `overlap.py` describes.
        edits_are_counted: whether torch's version counter sees every change that a step makes to the controls.
        methods: the names of the kinds of step that it takes.
    """

    methods: tuple[str, ...]
    is_scale_free = False
    edits_are_counted = True

    @abstractmethod
    def select(self, shape: Shape, index: Tensor) -> Tensor:
        """Keep the members `index` of the flattened batch, and return their controls, which `step` then moves."""

    @abstractmethod
    def step(self, evaluator: Evaluator) -> None:
        """Move the controls to the next admissible iterate. `evaluator` is the closure, and is up to date."""

    @abstractmethod
    def step_size(self, has_stepped: bool) -> Tensor | float:
        """The size of the last step, for all members or for each. NaN stands for none."""

    def last_method(self) -> NDArray[np.int64] | int:
        """Which of `methods` made the last step, for all members or for each."""
        return 0

    @abstractmethod
    def suggest_scales(self, size: Tensor, units: Tensor) -> None:
        """Hear each row's unit, and the norm in those units of a pulse that has a large effect."""

    @abstractmethod
    def forget(self, members: Tensor) -> None:
        """The cost of these `members`, a mask, is another function from here on."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, for a checkpoint."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Called after `select` has kept the members that were at work when `state` was saved."""


def stepper_for(optimizer: torch.optim.Optimizer, controls: Tensor, landscape: Landscape) -> Stepper:
    """`controls` is the optimizer's one parameter."""
    if isinstance(optimizer, ProjectedOptimizer):
        return ProjectedStepper(optimizer)
    return TorchStepper(optimizer, controls, landscape)


def _shared_rate(optimizer: torch.optim.Optimizer, has_stepped: bool) -> float:
    return float(optimizer.param_groups[0].get("lr", math.nan)) if has_stepped else math.nan


class ProjectedStepper(Stepper):
    """For this package's optimizers, which project and drop members by themselves."""

    def __init__(self, optimizer: ProjectedOptimizer) -> None:
        self._optimizer = optimizer
        self.methods = ("GaussNewton", "LBFGS") if isinstance(optimizer, Automatic) else (type(optimizer).__name__,)
        self.is_scale_free = optimizer.is_scale_free
        self.edits_are_counted = not optimizer.is_customized

    def select(self, shape: Shape, index: Tensor) -> Tensor:
        self._controls = self._optimizer.select(shape, index)
        return self._controls

    def step(self, evaluator: Evaluator) -> None:
        if self._optimizer.is_customized:  # a subclass may count on the calls of a usual loop
            self._optimizer.zero_grad()
        evaluator.show_gradient()
        self._optimizer.step(evaluator)  # type: ignore[arg-type]
        if self._optimizer.is_customized:  # its step may have left the set
            controls = self._controls.detach()
            controls.copy_(project(controls, self._optimizer.param_groups[0]))

    def step_size(self, has_stepped: bool) -> Tensor | float:
        own: Tensor | None = self._optimizer.state.get(self._controls, {}).get("step_size")
        return _shared_rate(self._optimizer, has_stepped) if own is None else own

    def last_method(self) -> NDArray[np.int64] | int:
        took_second: Tensor | None = self._optimizer.state.get(self._controls, {}).get("had_quasi_newton")
        return 0 if took_second is None else took_second.cpu().numpy().astype(np.int64)

    def suggest_scales(self, size: Tensor, units: Tensor) -> None:
        self._optimizer.suggest_scales(size, units)

    def forget(self, members: Tensor) -> None:
        self._optimizer.forget(members)

    def state_dict(self) -> dict[str, Any]:
        return self._optimizer.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._optimizer.load_state_dict(state)


class TorchStepper(Stepper):
    """For any other optimizer, such as Adam. It adds the projection.

    Only that optimizer could take its state apart, so it keeps the whole batch, with a zero gradient for the
    members that have finished. The run sees a copy of the others.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, controls: Tensor, landscape: Landscape) -> None:
        self._optimizer, self._whole, self._landscape = optimizer, controls, landscape
        self.methods = (type(optimizer).__name__,)
        self._members = torch.arange(controls.shape[:-2].numel(), device=controls.device)

    def select(self, shape: Shape, index: Tensor) -> Tensor:
        self._members = self._members[index.to(self._members.device)]
        self._controls = self._project().requires_grad_()
        return self._controls

    def step(self, evaluator: Evaluator) -> None:
        def closure() -> Tensor:
            self._controls.detach().copy_(self._project())
            costs: Tensor = with_gradient(evaluator)
            self._show_gradient()
            return costs.sum()

        self._optimizer.zero_grad()
        evaluator.show_gradient()
        self._show_gradient()  # for a step that never calls its closure
        self._optimizer.step(closure)  # type: ignore[arg-type]
        self._controls.detach().copy_(self._project())

    def _project(self) -> Tensor:
        """Project the whole batch in place, and return the members that are at work."""
        whole, constraint = self._whole.detach(), self._landscape.constraint
        if constraint is not None:
            finite = whole.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
            projected = constraint.nearest(torch.where(finite, whole, 0), self._landscape.grid)
            whole.copy_(torch.where(finite, projected, whole))
        return whole.reshape(-1, *whole.shape[-2:])[self._members]

    def _show_gradient(self) -> None:
        whole = self._whole
        gradient = whole.new_zeros(whole.shape[:-2].numel(), *whole.shape[-2:])
        if self._controls.grad is not None:
            gradient[self._members] = self._controls.grad
        whole.grad = gradient.view_as(whole)

    def step_size(self, has_stepped: bool) -> Tensor | float:
        return _shared_rate(self._optimizer, has_stepped)

    def suggest_scales(self, size: Tensor, units: Tensor) -> None:
        """Its learning rate is the user's choice."""

    def forget(self, members: Tensor) -> None:
        """It is not scale-free, so a run never changes its cost."""

    def state_dict(self) -> dict[str, Any]:
        return {"controls": self._whole.detach(), "optimizer": self._optimizer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._whole.detach().copy_(state["controls"])
        self._optimizer.load_state_dict(state["optimizer"])
