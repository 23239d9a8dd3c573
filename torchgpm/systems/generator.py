"""The operators A₀, A₁, … of dx/dt = Σⱼ aⱼ Aⱼ x, in the forms that engines need.

States are rows: `x` is (members, steps, K, D) and `a` is (members, steps, terms). An operator's first dimension is
the number of members, or 1 if all share it.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

Action = Callable[[Tensor], Tensor]
T = TypeVar("T")

_ENERGIES_AT_ONCE = 2**20


def norm_bound(matrices: Tensor) -> Tensor:
    """The spectral norm, or a cheap upper bound on it for matrices too large to decompose quickly."""
    matrices = matrices.detach()
    if matrices.shape[-1] <= 256:
        norms: Tensor = torch.linalg.matrix_norm(matrices, 2)
        return norms
    sizes = matrices.abs()
    return (sizes.sum(-1).amax(-1) * sizes.sum(-2).amax(-1)).sqrt()


@dataclass(frozen=True)
class Spectrum:
    """Each Aⱼ as i times a real diagonal, (members or 1, terms, N), and a rest with a norm below `radii`.

    Args:
        is_open: whether the diagonal acts through a commutator, which sees its differences only.
    """

    diagonals: Tensor
    radii: Tensor
    is_open: bool = False

    def bounds(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """As `Generator.bounds`. The diagonals are summed before they are bounded, since they may cancel."""
        parts = a.split(max(1, _ENERGIES_AT_ONCE // (len(a) * self.diagonals.shape[-1])), 1)
        ranges = [torch.aminmax(shared_matmul(part, self.diagonals), dim=-1) for part in parts]
        lowest, highest = (torch.cat(ends, 1) for ends in zip(*ranges, strict=True))
        rest = (a.abs() * self.radii[:, None]).sum(-1)
        if self.is_open:
            return torch.zeros_like(rest), highest - lowest + rest
        return (highest + lowest) / 2, (highest - lowest) / 2 + rest


class Generator(ABC):
    """`tensors` are what gradients can flow to. `norms`, (members or 1, terms), bounds each ‖Aⱼ‖."""

    def __init__(self, tensors: tuple[Tensor, ...], norms: Tensor) -> None:
        self.tensors = tensors
        self.norms = norms
        self._derived: dict[Hashable, Any] = {}

    def derived(self, function: Callable[..., T], *arguments: Hashable) -> T:
        """`function(self, *arguments)`, computed once, since a generator never changes."""
        if (key := (function, *arguments)) not in self._derived:
            self._derived[key] = function(self, *arguments)
        found: T = self._derived[key]
        return found

    @abstractmethod
    def replace(self, tensors: tuple[Tensor, ...]) -> Self:
        """The same structure with other tensors of equal norms."""

    @abstractmethod
    def action(self, a: Tensor, rows: int) -> Action:
        """The map x ↦ Σⱼ aⱼ Aⱼ x, for states with K = `rows`. It returns a new tensor."""

    def actions(self, a: Tensor, centres: Tensor | None, rows: int) -> list[Action]:
        """For each step alone, the map x ↦ (Σⱼ aⱼ Aⱼ − ic) x. `centres` holds c, (members, steps), from `bounds`."""
        plain = [self.action(each, rows) for each in a.split(1, 1)]
        if centres is None:
            return plain
        shifts = (-1j * centres)[..., None, None].split(1, 1)
        return [functools.partial(_shifted, *pair) for pair in zip(plain, shifts, strict=True)]

    def bounds(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """A real centre c and a bound on ‖Σⱼ aⱼ Aⱼ − ic‖, each (members, steps). Only kets have c ≠ 0."""
        plain = (a.abs() * self.norms[:, None]).sum(-1).to(a.dtype)
        if self.spectrum is None:
            return torch.zeros_like(plain), plain
        centres, radii = self.spectrum.bounds(a)
        return torch.where(radii < plain, centres, 0), torch.minimum(radii, plain).to(a.dtype)

    @functools.cached_property
    def spectrum(self) -> Spectrum | None:
        return None

    @functools.cached_property
    def is_unitary(self) -> bool:
        """Whether every Aⱼ is known to be anti-Hermitian."""
        return False

    @abstractmethod
    def overlaps(self, costate: Tensor, state: Tensor) -> Tensor:
        """Re ⟨χ, Aⱼ x⟩ for each term, (members, steps, terms)."""

    @functools.cached_property
    def adjoint(self) -> Self:
        return self.replace(tuple(tensor.detach().mH.resolve_conj().contiguous() for tensor in self.tensors))

    @functools.cached_property
    def drives(self) -> Self:
        """A generator whose last terms are A₁, A₂, …. It leaves out the drift where that saves work."""
        return self

    @functools.cached_property
    def largest_norms(self) -> tuple[float, float]:
        """‖A₀‖ and Σⱼ ‖Aⱼ‖ over j ≥ 1, for the strongest member."""
        drift, *drives = self.norms.amax(0).tolist()
        return drift, sum(drives)

    def operator_gradients(self, a: Tensor, costate: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        """The derivatives of the Pontryagin function Re ⟨χ, Σⱼ aⱼ Aⱼ x⟩ with respect to `tensors`."""
        with torch.enable_grad():
            leaves = tuple(tensor.detach().requires_grad_() for tensor in self.tensors)
            moved = self.replace(leaves).action(a, state.shape[-2])(state)
            return torch.autograd.grad(moved, leaves, costate, materialize_grads=True)


class MatrixGenerator(Generator):
    """Each term is a D × D matrix: the one tensor is (members or 1, terms, D, D)."""

    def __init__(self, matrices: Tensor, norms: Tensor | None = None) -> None:
        super().__init__((matrices,), norm_bound(matrices) if norms is None else norms)

    def replace(self, tensors: tuple[Tensor, ...]) -> Self:
        return type(self)(tensors[0], self.norms)

    @functools.cached_property
    def spectrum(self) -> Spectrum | None:
        matrices = self.tensors[0].detach()
        if not matrices.is_complex():
            return None
        diagonals = matrices.diagonal(dim1=-2, dim2=-1).imag.contiguous()
        return Spectrum(diagonals, norm_bound(matrices - torch.diag_embed(1j * diagonals)))

    @functools.cached_property
    def is_unitary(self) -> bool:
        matrices = self.tensors[0].detach()
        return not (matrices + matrices.mH).any()

    def _worth_assembling(self, rows: int) -> bool:
        # Summing the terms first costs D² of memory per step, which few rows of a large space do not repay.
        return self.tensors[0].shape[-1] <= 16 * rows

    def _each_term(self, state: Tensor) -> Tensor:
        """Aⱼ x as (members, steps, K, terms, D)."""
        matrices = self.tensors[0]
        moved = shared_matmul(state.flatten(1, 2), matrices.flatten(1, 2).mT)
        return moved.view(*state.shape[:3], *matrices.shape[1:3])

    def action(self, a: Tensor, rows: int) -> Action:
        matrices = self.tensors[0]
        a = a.to(matrices.dtype)
        if not self._worth_assembling(rows):
            return lambda state: (a[:, :, None, None] @ self._each_term(state)).squeeze(-2)
        transposed = shared_matmul(a, matrices.mT.flatten(2)).unflatten(-1, matrices.shape[-2:])
        return lambda state: state @ transposed

    def overlaps(self, costate: Tensor, state: Tensor) -> Tensor:
        if not self._worth_assembling(state.shape[-2]):
            return (self._each_term(state) @ costate.conj().unsqueeze(-1)).sum((2, 4)).real
        return shared_matmul((costate.mH @ state).flatten(2), self.tensors[0].flatten(2).mT).real


def _shifted(action: Action, shift: Tensor, state: Tensor) -> Tensor:
    return action(state).addcmul_(state, shift)


def shared_matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, as one large product when all members share `right`."""
    return left @ (right[0] if len(right) == 1 else right)
