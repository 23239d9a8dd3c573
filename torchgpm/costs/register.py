"""The part of a system that a gate acts on."""

import copy
import functools
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchgpm.core.batch import Batched, Description, Operand
from torchgpm.core.inputs import ArrayLike, as_indices, as_tensor
from torchgpm.core.limits import check_dense
from torchgpm.core.matrices import as_density, as_kets, is_square, projector, squared_norm, trace
from torchgpm.costs.kets import LAYOUT, as_basis, equally_likely, images, weighted_kets
from torchgpm.operators import tensor
from torchgpm.systems import System


class Register(Batched):
    """d levels or d kets of a system, beside a spectator or alone.

    `view` removes the spectator and the basis from the propagated states. What remains has `rows` levels, of which
    the gate acts on `levels`, so a cost needs to know of subspaces only.
    """

    def __init__(
        self, size: int, subspace: Sequence[int] | None, basis: ArrayLike | None, spectator: ArrayLike | None
    ) -> None:
        self.size = size
        self.subspace = None if subspace is None else as_indices("subspace", subspace)
        self.basis = None if basis is None else as_basis("basis", basis)
        self.spectator = None if spectator is None else _as_spectator(spectator)
        self.levels = list(self.subspace or range(size))
        if self.subspace is not None and self.basis is not None:
            raise ValueError("subspace and basis both say what the gate acts on. Pass only one of them")
        if len(self.levels) != size:
            raise ValueError(f"subspace lists {len(self.levels)} levels, but target acts on {size}")
        if self.basis is not None and (count := self.basis.core_shape[1]) != size:
            raise ValueError(f"basis lists {count} kets, but target acts on {size}. {LAYOUT}")

    def describe(self) -> Description:
        later = {"basis": self.basis, "spectator": self.spectator}
        return {"subspace": self.subspace} | {name: part for name, part in later.items() if part is not None}

    def bind(self, system: System) -> Self:
        """Return a copy that has been checked against the system."""
        bound = copy.copy(self)
        bound.fit(system)
        return bound

    def fit(self, system: System) -> None:
        """Raise if the register does not suit the system, and derive what depends on it."""
        self.is_open, self._system_dims = system.is_open, len(system.batch_shape)
        self._spectator_levels = 1 if self.spectator is None else self.spectator.core_shape[0]
        levels, remainder = divmod(system.levels, self._spectator_levels)
        if remainder:
            raise ValueError(
                f"spectator has {self._spectator_levels} levels, so it is no factor of the system's {system.levels}"
            )
        self._check_levels(levels)
        self.rows = levels
        if self.basis is not None:
            self.rows = self.size if self.is_open else self.size + levels
        self._weights: Operand | None = None
        self._mixture: Operand | None = None
        if self.spectator is not None and not self.is_open:
            if is_square(self.spectator.value):
                weights, self._mixture = weighted_kets("spectator", self.spectator.value)
                self._weights = weights.map(torch.abs, 1)
            else:
                self._weights, self._mixture = Operand(torch.ones(1, device="cpu"), 1), self.spectator

    def _check_levels(self, levels: int) -> None:
        has = f"the system has {levels}" if self.spectator is None else f"beside the spectator the system has {levels}"
        if self.basis is not None:
            if self.basis.core_shape[0] != levels:
                raise ValueError(f"the kets of basis have {self.basis.core_shape[0]} levels, but {has}")
        elif self.subspace is None and self.size != levels:
            hint = ". Name the levels that it acts on with subspace=[…]" if self.size < levels else ""
            raise ValueError(f"target has {self.size} levels, but {has}{hint}")
        elif max(self.levels) >= levels:
            raise ValueError(f"subspace names level {max(self.levels)}, but {has} levels")

    def embedding(self, like: Tensor) -> Tensor:
        """The gate's levels as columns, (rows, d)."""
        levels = torch.tensor(self.levels, device=like.device)
        return (torch.arange(self.rows, device=like.device)[:, None] == levels).to(like.dtype)

    def initial_kets(self, like: Tensor) -> Operand:
        """Each of the d kets, times each ket of the spectator's mixture."""
        return _product(self._kets(like), self._mixture)

    def initial_densities(self, densities: Tensor, like: Tensor) -> Operand:
        """These matrices of the register, (K, d, d), times the spectator's state."""
        spectator = None if self.spectator is None else self.spectator.map(_stack_of_one, 3)
        return _product(self._kets(like).map(functools.partial(images, densities), 3), spectator)

    def kets(self, like: Tensor) -> Tensor:
        """The d kets as columns, without the spectator."""
        return self.embedding(like) if self.basis is None else self.basis.like(like)

    def _kets(self, like: Tensor) -> Operand:
        return self.basis or Operand(self.embedding(like), 2)

    def first_input(self, initial: Tensor) -> Tensor:
        """The first of the `initial_kets`. With the spectator it is a mixture, whose kets a figure averages over."""
        if self._weights is None:
            return initial
        kets = initial[..., : self._weights.core_shape[0]]
        return equally_likely(self._weights.value, kets, self._system_dims + 1)

    def view(self, states: Tensor) -> Tensor:
        """Density matrices (…, K, rows, rows), or Kraus operators (…, count, rows, d), of which a gate has one."""
        if self.is_open:
            return self._view_densities(states)
        if self._weights is None:
            kraus = states.unsqueeze(-3)
        else:
            split = states.unflatten(-1, (self.size, -1)).unflatten(-3, (-1, self._spectator_levels))
            weighted = split * self._weights.like(states).sqrt()[..., None, None, None, :]
            kraus = weighted.movedim((-3, -1), (-4, -3)).flatten(-4, -3)
        if self.basis is None:
            return kraus
        basis = self.basis.like(states).unsqueeze(-3)
        inside = basis.mH @ kraus
        return torch.cat([inside, kraus - basis @ inside], -2)  # the second part keeps what has leaked

    def _view_densities(self, states: Tensor) -> Tensor:
        if self.spectator is not None:
            factors = (-1, self._spectator_levels)
            states = states.unflatten(-1, factors).unflatten(-3, factors).diagonal(dim1=-3, dim2=-1).sum(-1)
        if self.basis is None:
            return states
        basis = self.basis.like(states).unsqueeze(-3)
        return basis.mH @ states @ basis

    def inside(self, view: Tensor) -> Tensor:
        """The d × d blocks of a view."""
        rows = view[..., self.levels, :]
        return rows[..., self.levels] if self.is_open else rows

    def leakage(self, view: Tensor, loses_norm: bool) -> Tensor:
        """The mean population that is not in the register. An open system's view is of the `hermitian_basis`."""
        outside = sorted(set(range(self.rows)) - set(self.levels))
        if self.is_open:
            projectors = view[..., :: self.size + 1, :, :]
            if self.basis is not None:
                return (1 - trace(self.inside(projectors)).real.mean(-1)).clamp(min=0)
            return projectors.diagonal(dim1=-2, dim2=-1).real[..., outside].sum(-1).mean(-1)
        leaked = squared_norm(view[..., outside, :]).sum(-1) / self.size
        return leaked + (1 - squared_norm(view).sum(-1) / self.size).clamp(min=0) if loses_norm else leaked

    def populations(self, kets: Tensor) -> Tensor:
        """Of each of the system's levels, as a mean over the inputs and the spectator's mixture."""
        populations = kets.real.square() + kets.imag.square()
        if self._weights is None:
            return populations.mean(-1)
        weights = self._weights.like(kets).unsqueeze(-2)
        return (torch.unflatten(populations, -1, (self.size, -1)).mean(-2) * weights).sum(-1)


def _as_spectator(value: ArrayLike) -> Operand:
    state = as_tensor("spectator", value)
    if state.ndim == 1 or state.shape[-1:] == (1,):
        return as_kets("spectator", state)
    return as_density("spectator", state)


def _stack_of_one(state: Tensor) -> Tensor:
    return (state if is_square(state) else projector(state)).unsqueeze(-3)


def _product(first: Operand, second: Operand | None) -> Operand:
    """The tensor product, which follows the factor that is being trained."""
    if second is None:
        return first
    if first.needs_gradient and second.needs_gradient:
        raise TypeError("basis and spectator cannot both receive a gradient. Detach one of them")
    *batch, rows, columns = first.value.shape
    check_dense("the gate's states", (*batch, rows, columns, *second.value.shape), "Use a smaller spectator")
    if second.needs_gradient:
        return second.map(functools.partial(_kron, first.value), first.rank)
    return first.map(functools.partial(_kron, right=second.value), first.rank)


def _kron(left: Tensor, right: Tensor) -> Tensor:
    product: Tensor = tensor(left, right)
    return product
