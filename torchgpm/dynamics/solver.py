"""What an engine must do, and the `autograd.Function` that every engine runs behind."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchgpm.core.batch import Shape
from torchgpm.core.limits import check_memory
from torchgpm.dynamics.schedule import Schedule
from torchgpm.systems.generator import Generator


class Solver(ABC):
    """One forward solve of a flat batch, and the adjoint solves that belong to it.

    Args:
        error: the allowed error of the final state, for an initial state of norm 1.
        path: whether states are wanted at every node, or at the end only.
    """

    shares_pulses = False  # whether it takes coefficients, and gives their gradient, once for all versions of a pulse
    durations: Tensor  # this and the next two are set by `solve`
    nodes: Tensor
    shape: Shape

    def __init__(self, generator: Generator, error: float, path: bool) -> None:
        self.generator = generator
        self.error = error
        self.path = path

    @abstractmethod
    def reach(self, action: float, varying: bool) -> float:
        """The largest ‖generator‖ · duration of a step, given their sum and whether the generator varies in a step."""

    def for_versions(self, versions: int, initial: Tensor) -> "Solver":
        """The solver to use if each pulse serves so many consecutive members."""
        return self

    def bytes_per_step(self, initial: Tensor) -> int:
        """What is kept of each step for the adjoint solve."""
        return initial.nbytes

    def for_schedule(self, schedule: Schedule, initial: Tensor) -> tuple["Solver", Schedule]:
        """The solver to use now that the controls are known, and the schedule as that one needs it."""
        return self, schedule

    def check_size(self, schedule: Schedule, initial: Tensor) -> None:  # noqa: B027  (most solvers need none)
        """Raise if the batch `initial` is too large, judging by the generator and the schedule of one member.

        `forward` checks too. This is for a solver that would take long to get that far.
        """

    def solve(self, schedule: Schedule, initial: Tensor, shape: Shape) -> Tensor:
        """`forward` with a gradient, and with the batch `shape` restored."""
        solver, schedule = self.for_schedule(schedule, initial)
        solver.durations, solver.nodes, solver.shape = schedule.durations, schedule.nodes, shape
        coefficients = schedule.coefficients
        if coefficients.shape[0] < initial.shape[0] and not solver.shares_pulses:
            coefficients = _for_each_version(coefficients, len(initial))
        states: Tensor = Evolution.apply(solver, coefficients, initial, *solver.generator.tensors)  # type: ignore[no-untyped-call]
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
        # Reshaping here, not before, keeps it out of the graph, where it would cost more than a qubit's solve.
        ctx.solver, ctx.has_powers = solver, coefficients.ndim == 4
        coefficients = coefficients.detach() if ctx.has_powers else coefficients.detach().unsqueeze(-1)
        ctx.save_for_backward(coefficients)
        states = solver.forward(coefficients, initial.detach())
        ctx.flat_shape = states.shape
        return states.view(*solver.shape, *states.shape[1:]).detach()

    @staticmethod
    def backward(ctx: Any, *sources: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "evolve has first derivatives only, so create_graph=True and Hessians are not supported. "
                "Take finite differences of the gradient instead"
            )
        (coefficients,) = ctx.saved_tensors
        operators = any(ctx.needs_input_grad[3:])
        jumps = sources[0].resolve_conj().reshape(*ctx.flat_shape)
        first, *rest = ctx.solver.backward(coefficients, jumps, operators)
        first = first if ctx.has_powers else first.squeeze(-1)
        return (None, first, *rest, *[None] * (len(ctx.needs_input_grad) - 2 - len(rest)))


def _for_each_version(coefficients: Tensor, members: int) -> Tensor:
    pulses, *core = coefficients.shape
    check_memory(40.0 * members * math.prod(core), f"sampling the controls for {members:,} members")
    if pulses == 1:
        return coefficients.expand(members, *core)
    return coefficients.unsqueeze(1).expand(pulses, members // pulses, *core).flatten(0, 1)
