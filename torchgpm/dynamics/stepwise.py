"""Forward and adjoint solves in torch, and their route through propagators.

In a small space all steps' propagators are integrated as one batch and joined by a scan. The gradient's integrals
over the steps are independent, so they are one batch too. `marching` has the route for a large space.
"""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgpm.core.limits import check_memory
from torchgpm.core.matrices import identity
from torchgpm.core.modes import full_precision
from torchgpm.dynamics.scan import scan
from torchgpm.dynamics.solver import Solver
from torchgpm.systems.generator import Generator, MatrixGenerator

# A block of steps should stay in a CPU's cache, and should fill a GPU.
_BLOCK_BYTES = {True: 2**19, False: 2**26}
_CALL_BYTES = {True: 2**15, False: 2**24}  # the extra state that costs as much to integrate as one more call does


class TorchSolver(Solver):
    """Subclasses get polynomials as (members, steps, terms, powers), drift included and scaled by the duration."""

    @abstractmethod
    def _adjoint(self, polynomials: Tensor, sources: Tensor, operators: bool) -> list[Tensor]:
        """The gradients of `polynomials`, of the initial state and, if `operators`, of the generator's tensors."""

    @staticmethod
    def _polynomials(coefficients: Tensor, durations: Tensor) -> Tensor:
        coefficients = coefficients.detach().reshape(*coefficients.shape[:3], -1)
        drift = torch.zeros_like(coefficients[:, :1])
        drift[..., 0] = 1
        scaled = torch.cat([drift, coefficients], 1) * durations.to(coefficients.dtype)[:, None]
        return scaled.transpose(1, 2).contiguous()

    @full_precision()
    def backward(self, coefficients: Tensor, sources: Tensor, operators: bool) -> tuple[Tensor, ...]:
        # One member's NaN must reach its own gradient, and must not stop the solve for the others.
        finite = sources.isfinite().flatten(1).all(1)
        sources = torch.where(finite.view(-1, *[1] * (sources.ndim - 1)), sources, 0)
        poison = torch.where(finite, 1.0, torch.nan).to(coefficients.dtype).view(-1, 1, 1)
        moments, costate, *totals = self._adjoint(self._polynomials(coefficients, self.durations), sources, operators)
        moments = moments[:, :, 1:].transpose(1, 2) * self.durations.to(moments.dtype)[:, None]
        return moments * poison[..., None], costate * poison, *(total * poison.prod() for total in totals)


def add_up(totals: list[Tensor], parts: Sequence[Tensor]) -> list[Tensor]:
    """The sums, where no `totals` stand for zeros."""
    return [total + part for total, part in zip(totals, parts, strict=True)] if totals else list(parts)


class PropagatorSolver(TorchSolver):
    """For a `MatrixGenerator`."""

    @staticmethod
    def is_small(generator: Generator, initial: Tensor) -> bool:
        """Whether propagators pay however weak the generator is."""
        members, rows, size = initial.shape
        extra = members * (size - rows) * size * initial.element_size()
        return isinstance(generator, MatrixGenerator) and extra <= _CALL_BYTES[initial.is_cpu]

    def bytes_per_step(self, initial: Tensor) -> int:
        members, rows, size = initial.shape
        return members * size * initial.element_size() * (4 * rows + 3 * size)

    @abstractmethod
    def _propagate(self, polynomials: Tensor) -> Tensor:
        """The propagators of a block of steps, as matrices that multiply rows from the right."""

    @abstractmethod
    def integrals(self, polynomials: Tensor, states: Tensor, costates: Tensor, operators: bool) -> list[Tensor]:
        """The gradient of `polynomials`, ∫ Re ⟨χ, Aⱼ x⟩ sᵐ ds, and if asked those of the operators.

        `states` holds both ends of the steps (one more than there are steps) and `costates` their ends.
        """

    def _identities(self, polynomials: Tensor) -> Tensor:
        matrices = self.generator.tensors[0]
        return identity(matrices.shape[-1], matrices).expand(*polynomials.shape[:2], -1, -1)

    def _blocks(self, step_bytes: int) -> list[slice]:
        size = max(1, _BLOCK_BYTES[self.durations.is_cpu] // step_bytes)
        return [slice(start, start + size) for start in range(0, len(self.durations), size)]

    def propagators(self, polynomials: Tensor) -> Tensor:
        matrix = self.generator.tensors[0][0, 0]
        blocks = self._blocks(len(polynomials) * matrix.numel() * matrix.element_size())
        return torch.cat([self._propagate(polynomials[:, block]) for block in blocks], 1)

    def forward(self, coefficients: Tensor, initial: Tensor) -> Tensor:
        steps = len(self.durations)
        check_memory(steps * self.bytes_per_step(initial), f"keeping {len(initial):,} × {steps:,} states")
        self.maps = self.propagators(self._polynomials(coefficients, self.durations))
        self.states = scan(initial.unsqueeze(1), self.maps)
        return self.states[:, self.nodes] if self.path else self.states[:, -1].clone()

    def _adjoint(self, polynomials: Tensor, sources: Tensor, operators: bool) -> list[Tensor]:
        jumps = torch.zeros_like(self.states)
        jumps[:, self.nodes if self.path else -1] = sources
        offsets = jumps[:, :-1].flip(1) if self.path else None
        costates = scan(jumps[:, -1:], self.maps.flip(1).mH.resolve_conj(), offsets).flip(1)
        moments = torch.empty_like(polynomials)
        totals: list[Tensor] = []
        for block in self._blocks(2 * self.maps[:, 0].numel() * self.maps.element_size()):
            ends = self.states[:, block.start : block.stop + 1]
            moments[:, block], *parts = self.integrals(
                polynomials[:, block], ends, costates[:, 1:][:, block], operators
            )
            totals = add_up(totals, parts)
        return [moments, costates[:, 0], *totals]
