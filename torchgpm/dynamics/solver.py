"""What an engine must do, and the `autograd.Function` that every engine runs behind."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchgpm.dynamics.schedule import Schedule
from torchgpm.systems.generator import Generator


class Solver(ABC):
    """One forward solve of a flat batch, and the adjoint solves that belong to it.

    Args:
        error: the allowed error of the final state, for an initial state of norm 1.
        path: whether states are wanted at every node, or at the end only.
    """

    def __init__(self, generator: Generator, error: float, path: bool) -> None:
        self.generator = generator
        self.error = error
        self.path = path

    @abstractmethod
    def reach(self, action: float, varying: bool) -> float:
        """The largest ‖generator‖ · duration of a step, given their sum and whether the generator varies in a step."""

    def solve(self, schedule: Schedule, initial: Tensor) -> Tensor:
        """`forward` with a gradient."""
        self.durations, self.nodes = schedule.durations, schedule.nodes
        states: Tensor = Evolution.apply(self, schedule.coefficients, initial, *self.generator.tensors)  # type: ignore[no-untyped-call]
        return states

    @abstractmethod
    def forward(self, coefficients: Tensor, initial: Tensor) -> Tensor:
        """Map `initial`, (members, K, D), to the final state or to (members, nodes, K, D)."""

    @abstractmethod
    def backward(self, coefficients: Tensor, sources: Tensor, operators: bool) -> tuple[Tensor, ...]:
        """Solve dχ/dt = −A†χ, with χ jumping by `sources` at the returned states.

        Returns the gradients of `coefficients`, of `initial` and, if `operators`, of the generator's tensors.
        """


class Evolution(torch.autograd.Function):
    """The states as a function of the coefficients, the initial state and the operators, with the adjoint gradient."""

    @staticmethod
    def forward(ctx: Any, solver: Solver, coefficients: Tensor, initial: Tensor, *operators: Tensor) -> Tensor:
        ctx.solver = solver
        ctx.save_for_backward(coefficients)
        return solver.forward(coefficients.detach(), initial.detach())

    @staticmethod
    def backward(ctx: Any, *sources: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "evolve has first derivatives only, so create_graph=True and Hessians are not supported. "
                "Take finite differences of the gradient instead"
            )
        (coefficients,) = ctx.saved_tensors
        operators = any(ctx.needs_input_grad[3:])
        gradients = ctx.solver.backward(coefficients.detach(), sources[0].resolve_conj(), operators)
        return (None, *gradients, *[None] * (len(ctx.needs_input_grad) - 1 - len(gradients)))
