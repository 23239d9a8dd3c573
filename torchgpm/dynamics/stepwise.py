"""Forward and adjoint solves in torch, given a way to cross many steps at once.

In a small space all steps' propagators are integrated as one batch and joined by a scan. In a large one the states
themselves are stepped. Either way the gradient's integrals over the steps are independent, so they are one batch.
"""

from abc import abstractmethod

import torch
from torch import Tensor

from torchgpm._matrices import identity
from torchgpm.dynamics.limits import check_memory
from torchgpm.dynamics.scan import scan
from torchgpm.dynamics.solver import Solver
from torchgpm.systems.generator import MatrixGenerator

# A block of steps should stay in a CPU's cache, and should fill a GPU.
_BLOCK_BYTES = {True: 2**19, False: 2**26}


class StepwiseSolver(Solver):
    """Subclasses get polynomials as (members, steps, terms, powers), drift included and scaled by the duration."""

    # The extra state, in bytes, that costs as much to integrate as one more call does.
    call_overhead: int

    @abstractmethod
    def advance(self, polynomials: Tensor, states: Tensor) -> Tensor:
        """Carry states from the start of each step to its end."""

    @abstractmethod
    def retreat(self, polynomials: Tensor, costates: Tensor) -> Tensor:
        """Carry costates from the end of each step to its start."""

    @abstractmethod
    def integrals(self, polynomials: Tensor, states: Tensor, costates: Tensor, operators: bool) -> list[Tensor]:
        """The gradient of `polynomials`, ∫ Re ⟨χ, Aⱼ x⟩ sᵐ ds, and if asked those of the operators.

        `states` holds both ends of the steps (one more than there are steps) and `costates` their ends.
        """

    def _polynomials(self, coefficients: Tensor) -> Tensor:
        drift = torch.zeros_like(coefficients[:, :1])
        drift[..., 0] = 1
        scaled = torch.cat([drift, coefficients], 1) * self.durations.to(coefficients.dtype)[:, None]
        return scaled.transpose(1, 2).contiguous()

    def _blocks(self, step_bytes: int) -> list[slice]:
        size = max(1, _BLOCK_BYTES[self.durations.is_cpu] // step_bytes)
        return [slice(start, start + size) for start in range(0, len(self.durations), size)]

    def forward(self, coefficients: Tensor, initial: Tensor) -> Tensor:
        members, rows, size = initial.shape
        steps = len(self.durations)
        row_bytes = members * size * initial.element_size()
        overhead = self.call_overhead if initial.is_cpu else 2**9 * self.call_overhead
        by_propagators = isinstance(self.generator, MatrixGenerator) and (size - rows) * row_bytes <= overhead
        kept_rows = 4 * rows + 3 * size * by_propagators
        check_memory(steps * row_bytes * kept_rows, f"keeping {members:,} × {steps:,} states")
        polynomials = self._polynomials(coefficients)
        self.propagators = None
        if by_propagators:
            blocks = [polynomials[:, block] for block in self._blocks(size * row_bytes)]
            start = identity(size, initial)
            self.propagators = torch.cat([self.advance(b, start.expand(*b.shape[:2], -1, -1)) for b in blocks], 1)
            self.states = scan(initial.unsqueeze(1), self.propagators)
        else:
            self.states = initial.new_empty(members, steps + 1, rows, size)
            self.states[:, 0] = initial
            for i in range(steps):
                self.states[:, i + 1 : i + 2] = self.advance(polynomials[:, i : i + 1], self.states[:, i : i + 1])
        return self.states[:, self.nodes] if self.path else self.states[:, -1].clone()

    def _costates(self, polynomials: Tensor, sources: Tensor) -> Tensor:
        """χ at every boundary between steps, with the source there included."""
        costates = torch.zeros_like(self.states)
        if self.path:
            costates[:, self.nodes] = sources
        else:
            costates[:, -1] = sources
        if self.propagators is not None:
            offsets = costates[:, :-1].flip(1) if self.path else None
            return scan(costates[:, -1:], self.propagators.flip(1).mH.resolve_conj(), offsets).flip(1)
        for i in reversed(range(len(self.durations))):
            costates[:, i : i + 1] += self.retreat(polynomials[:, i : i + 1], costates[:, i + 1 : i + 2])
        return costates

    def backward(self, coefficients: Tensor, sources: Tensor, operators: bool) -> tuple[Tensor, ...]:
        # One member's NaN must reach its own gradient, and must not stop the solve for the others.
        finite = sources.isfinite().flatten(1).all(1)
        sources = torch.where(finite.view(-1, *[1] * (sources.ndim - 1)), sources, 0)
        poison = torch.where(finite, 1.0, torch.nan).to(coefficients.dtype).view(-1, 1, 1)
        polynomials = self._polynomials(coefficients)
        costates = self._costates(polynomials, sources)
        moments = torch.empty_like(polynomials)
        totals: list[Tensor] = []
        for block in self._blocks(2 * self.states[:, 0].numel() * self.states.element_size()):
            ends = self.states[:, block.start : block.stop + 1]
            moments[:, block], *parts = self.integrals(
                polynomials[:, block], ends, costates[:, 1:][:, block], operators
            )
            totals = [total + part for total, part in zip(totals, parts, strict=True)] if totals else parts
        moments = moments[:, :, 1:].transpose(1, 2) * self.durations.to(moments.dtype)[:, None]
        return moments * poison[..., None], costates[:, 0] * poison, *(total * poison.prod() for total in totals)
