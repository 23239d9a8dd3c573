"""Lindblad generators that act through N × N products, and the real form of a Hermitian matrix."""

import functools
from typing import Self

from torch import Tensor

from torchgpm.core.matrices import from_real, identity, to_real
from torchgpm.systems.generator import Action, Generator, norm_bound, shared_matmul


class LindbladGenerator(Generator):
    """Aⱼ ρ = Kⱼ ρ + ρ Kⱼ† + Σₗ wⱼₗ Lₗ ρ Lₗ†, on rows that hold `to_real(ρ)`.

    The tensors are K (members, terms, N, N), L (members, jumps, N, N) and w (members, terms, jumps).
    """

    def __init__(self, tensors: tuple[Tensor, ...], norms: Tensor | None = None) -> None:
        if norms is None:
            effective, jumps, weights = (tensor.detach() for tensor in tensors)
            # An imaginary multiple of the identity in K cancels, so the mean energy need not count.
            mean = effective.diagonal(dim1=-2, dim2=-1).imag.mean(-1)[..., None, None]
            centred = effective - 1j * mean * identity(effective.shape[-1], effective)
            # A rate that is being trained may pass below zero.
            norms = 2 * norm_bound(centred) + (weights.abs() * norm_bound(jumps)[:, None] ** 2).sum(-1)
        super().__init__(tensors, norms)

    def replace(self, tensors: tuple[Tensor, ...]) -> Self:
        return type(self)(tensors, self.norms)

    @functools.cached_property
    def adjoint(self) -> Self:
        effective, jumps, weights = (tensor.detach() for tensor in self.tensors)
        return self.replace((effective.mH.resolve_conj(), jumps.mH.resolve_conj(), weights))

    def action(self, a: Tensor, rows: int) -> Action:
        effective, jumps, weights = self.tensors
        summed = shared_matmul(a.to(effective.dtype), effective.flatten(2)).unflatten(-1, effective.shape[-2:])
        halves = (shared_matmul(a, weights) / 2)[..., None, None, None]

        def act(state: Tensor) -> Tensor:
            density = from_real(state)
            half = summed.unsqueeze(2) @ density
            for i, jump in enumerate(jumps[:, None, None].unbind(3)):
                half = half + halves[:, :, i] * (jump @ density @ jump.mH)
            return to_real(half + half.mH)

        return act

    def overlaps(self, costate: Tensor, state: Tensor) -> Tensor:
        effective, jumps, weights = self.tensors
        chi, density = from_real(costate), from_real(state)
        total = 2 * shared_matmul((density @ chi).sum(2).mT.flatten(2), effective.flatten(2).mT).real
        for i, jump in enumerate(jumps[:, None, None].unbind(3)):
            moved = (to_real(jump @ density @ jump.mH) * costate).sum((2, 3))
            total = total + moved.unsqueeze(-1) * weights[:, None, :, i]
        return total

    def matrices(self) -> Tensor:
        """Each term as a real N² × N² matrix, for small systems."""
        effective, _, weights = self.tensors
        (members, terms), size = effective.shape[:2], effective.shape[-1] ** 2
        each_term = identity(terms, weights).expand(members, -1, -1)
        return self.action(each_term, size)(identity(size, weights).expand(members, terms, -1, -1)).mT.contiguous()
