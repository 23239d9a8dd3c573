"""Generators that keep only the entries that are not zero."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchgpm.systems import real_form
from torchgpm.systems.generator import Action, Generator, MatrixGenerator, Spectrum, shared_matmul
from torchgpm.systems.pattern import Operators, Product

_POWER_STEPS = 12
_JUMPED_NUMBERS = 2**16  # jumps act together while their images of one ρ stay below this


@dataclass(frozen=True)
class Entries:
    """`count` operators of `size` levels. Entry i is values[member, i], at (rows[i], columns[i]) of owners[i].

    No place is listed twice, and `owners` rises. `values` is complex, (members or 1, entries).
    """

    size: int
    count: int
    owners: Tensor
    rows: Tensor
    columns: Tensor
    values: Tensor

    @classmethod
    def of_dense(cls, matrices: Tensor) -> "Entries":
        """From (members or 1, count, N, N)."""
        owners, rows, columns = (matrices != 0).any(0).nonzero().T
        return cls(matrices.shape[-1], matrices.shape[1], owners, rows, columns, matrices[:, owners, rows, columns])

    def with_values(self, values: Tensor) -> "Entries":
        return dataclasses.replace(self, values=values)

    @property
    def adjoint(self) -> "Entries":
        return dataclasses.replace(self, rows=self.columns, columns=self.rows, values=self.values.conj().resolve_conj())

    def diagonals(self) -> Tensor:
        """(members or 1, count, size)."""
        on = self.rows == self.columns
        diagonals = self.values.new_zeros(len(self.values), self.count, self.size)
        diagonals[:, self.owners[on], self.rows[on]] = self.values.detach()[:, on]
        return diagonals

    def without_energies(self) -> "Entries":
        """Without the imaginary part of each diagonal, which is −i times the levels' energies."""
        return self.with_values(torch.where(self.rows == self.columns, self.values.real + 0j, self.values))

    def norm_bounds(self) -> Tensor:
        """‖A‖² ≤ maxᵢ (|A|ᵀ|A| v)ᵢ / vᵢ for any v > 0, and a few steps of the power method make that tight."""
        sizes = self.values.detach().abs()
        shape = (len(sizes), self.count, self.size)
        rows, columns = (self.owners * self.size + index for index in (self.rows, self.columns))
        scale = sizes.new_zeros(shape[:2]).scatter_reduce(1, self.owners.expand_as(sizes), sizes, "amax")
        sizes = sizes / scale[:, self.owners].clamp(min=torch.finfo(sizes.dtype).tiny)
        vector, bound = sizes.new_ones(shape).flatten(1), torch.full_like(scale, torch.inf)
        for _ in range(_POWER_STEPS):
            image = torch.zeros_like(vector).index_add_(1, rows, sizes * vector[:, columns])
            image = torch.zeros_like(vector).index_add_(1, columns, sizes * image[:, rows]).view(shape)
            bound = torch.minimum(bound, (image / vector.view(shape)).amax(-1))
            vector = (image / image.amax(-1, keepdim=True).clamp(min=1) + 1e-12).flatten(1)
        return scale * bound.sqrt()

    def select(self, chosen: Tensor) -> "Entries":
        """The operators that the mask `chosen` marks."""
        own = chosen[self.owners]
        owners = (chosen.cumsum(0) - 1)[self.owners[own]]
        return Entries(self.size, int(chosen.sum()), owners, self.rows[own], self.columns[own], self.values[:, own])

    def part(self, first: int, last: int) -> "Entries":
        """The operators from `first` up to `last`."""
        index = torch.arange(self.count, device=self.owners.device)
        return self.select((first <= index) & (index < last))

    @functools.cached_property
    def operators(self) -> Operators:
        return Operators(self.size, self.size, self.count, self.owners, self.rows, self.columns, self.values)


class SparseGenerator(Generator):
    """Each term is a sparse complex matrix. The one tensor is the entries' values."""

    def __init__(self, entries: Entries, norms: Tensor | None = None) -> None:
        super().__init__((entries.values,), entries.norm_bounds() if norms is None else norms)
        self.entries = entries

    def replace(self, tensors: tuple[Tensor, ...]) -> Self:
        return type(self)(self.entries.with_values(tensors[0]), self.norms)

    @functools.cached_property
    def adjoint(self) -> Self:
        return type(self)(self.entries.with_values(self.entries.values.detach()).adjoint, self.norms)

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.entries.diagonals().imag.contiguous(), self.entries.without_energies().norm_bounds())

    @functools.cached_property
    def is_unitary(self) -> bool:
        entries, values = self.entries, self.entries.values.detach()
        places, order = ((entries.owners * entries.size + entries.rows) * entries.size + entries.columns).sort()
        mirrors, back = ((entries.owners * entries.size + entries.columns) * entries.size + entries.rows).sort()
        return not ((places != mirrors).any() | (values[:, order] + values[:, back].conj()).any())

    def dense(self) -> MatrixGenerator:
        entries = self.entries
        matrices = entries.values.new_zeros(len(entries.values), entries.count, entries.size, entries.size)
        matrices[:, entries.owners, entries.rows, entries.columns] = entries.values
        return MatrixGenerator(matrices, self.norms)

    @functools.cached_property
    def _with_shift(self) -> Entries:
        """With −i times the identity as one more operator."""
        entries = self.entries
        levels = torch.arange(entries.size, device=entries.rows.device)
        return Entries(
            entries.size,
            entries.count + 1,
            torch.cat([entries.owners, torch.full_like(levels, entries.count)]),
            torch.cat([entries.rows, levels]),
            torch.cat([entries.columns, levels]),
            torch.cat([entries.values.detach(), entries.values.new_full((len(entries.values), entries.size), -1j)], 1),
        )

    def action(self, a: Tensor, rows: int) -> Action:
        terms = self.entries.operators
        (product,) = terms.summed.products(_as_one_step(terms.weighted(a)))
        return functools.partial(_on_kets, product)

    def actions(self, a: Tensor, centres: Tensor | None, rows: int) -> list[Action]:
        terms = self.entries.operators
        if centres is not None:
            terms, a = self._with_shift.operators, torch.cat([a, centres.unsqueeze(-1)], -1)
        return [functools.partial(_on_kets, product) for product in terms.summed.products(terms.weighted(a))]

    def overlaps(self, costate: Tensor, state: Tensor) -> Tensor:
        shape = (len(self.entries.values), -1, self.entries.size)
        chi, kets = (part.reshape(shape).mT.contiguous().resolve_conj() for part in (costate, state))
        moved = torch.view_as_real(self.entries.operators.each_times(kets))
        return _by_step(moved * torch.view_as_real(chi).unsqueeze(1), state)

    @functools.cached_property
    def drives(self) -> Self:
        return type(self)(self.entries.part(1, self.entries.count), self.norms[:, 1:])


class SparseLindbladGenerator(Generator):
    """As `LindbladGenerator`. `entries` holds each Kⱼ and then each Lₗ, and `rates` is (members or 1, terms, jumps)."""

    def __init__(self, entries: Entries, rates: Tensor, norms: Tensor | None = None) -> None:
        self.entries, self.rates, self.terms = entries, rates, rates.shape[1]
        if norms is None:
            energies = entries.diagonals().imag[:, : self.terms]
            norms = energies.amax(-1) - energies.amin(-1) + self._norms_without_energies()
        super().__init__((entries.values, rates), norms)

    def _norms_without_energies(self) -> Tensor:
        is_jump = self.entries.owners >= self.terms
        values = torch.where(is_jump, self.entries.values, self.entries.without_energies().values)
        bounds = self.entries.with_values(values).norm_bounds()
        return 2 * bounds[:, : self.terms] + (self.rates.detach().abs() * bounds[:, None, self.terms :] ** 2).sum(-1)

    def replace(self, tensors: tuple[Tensor, ...]) -> Self:
        return type(self)(self.entries.with_values(tensors[0]), tensors[1], self.norms)

    @functools.cached_property
    def adjoint(self) -> Self:
        return type(self)(
            self.entries.with_values(self.entries.values.detach()).adjoint, self.rates.detach(), self.norms
        )

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        diagonals = self.entries.diagonals().imag[:, : self.terms].contiguous()
        return Spectrum(diagonals, self._norms_without_energies(), is_open=True)

    @functools.cached_property
    def drives(self) -> Self:
        rates = self.rates.detach()[:, 1:]
        driven = (rates != 0).flatten(0, 1).any(0)
        chosen = torch.cat([torch.arange(self.terms, device=driven.device) > 0, driven])
        return type(self)(self.entries.select(chosen), rates[..., driven], self.norms[:, 1:])

    @functools.cached_property
    def _effective(self) -> Operators:
        return real_form.coherent(self.entries.part(0, self.terms).operators)

    @functools.cached_property
    def _jumps(self) -> list[tuple[Operators, Operators, Tensor]]:
        """Groups of jumps: the two sides of their sandwich, and their rates."""
        count, most = self.rates.shape[2], max(1, _JUMPED_NUMBERS // self.entries.size**2)
        groups = []
        for start in range(0, count, most):
            jumps = self.entries.part(self.terms + start, self.terms + start + most)
            groups.append((*real_form.sandwich(jumps.operators), self.rates[..., start : start + most]))
        return groups

    def _assemble(self, a: Tensor, arrange: Action) -> list[Action]:
        """`arrange` maps values from (steps, members, entries) to (actions, blocks, entries)."""
        effective = self._effective.summed.products(arrange(self._effective.weighted(a)))
        jumps: list[list[tuple[Product, Product]]] = [[] for _ in effective]
        for first, second, rates in self._jumps:
            (inner,) = first.stacked.products(arrange(first.values.expand(a.shape[1], len(a), -1))[:1])
            outers = second.side_by_side.products(arrange(second.weighted(shared_matmul(a, rates))))
            for step, outer in zip(jumps, outers, strict=True):
                step.append((inner, outer))
        return [functools.partial(real_form.act, *pair) for pair in zip(effective, jumps, strict=True)]

    def action(self, a: Tensor, rows: int) -> Action:
        return self._assemble(a, _as_one_step)[0]

    def actions(self, a: Tensor, centres: Tensor | None, rows: int) -> list[Action]:
        return self._assemble(a, lambda values: values)

    def overlaps(self, costate: Tensor, state: Tensor) -> Tensor:
        chi, both = (real_form.with_transposes(part, len(self.entries.values)) for part in (costate, state))
        total, levels = _by_step(self._effective.each_times(both) * chi.unsqueeze(1), state), self.entries.size
        for first, second, rates in self._jumps:
            inner = real_form.transposes(first.each_times(both), levels)
            traces = _by_step(inner * second.transposed.each_times(chi[:, :levels]), state)
            total = total + shared_matmul(traces, rates.mT)
        return total


def _as_one_step(values: Tensor) -> Tensor:
    """From (steps, members, entries) to (1, members · steps, entries)."""
    return values.transpose(0, 1).flatten(0, 1).unsqueeze(0)


def _on_kets(product: Product, state: Tensor) -> Tensor:
    members, steps, rows, size = state.shape
    if rows == 1:
        return product(state.reshape(-1, 1)).view(members, steps, 1, size)
    # The result keeps the product's layout, so the next term of a series needs no copy.
    return product(state.mT.reshape(-1, rows)).view(members, steps, size, rows).mT


def _by_step(numbers: Tensor, state: Tensor) -> Tensor:
    """Sum (members or 1, count, levels, …), where … starts as `state` does, to (members, steps, count)."""
    (members, steps), (blocks, count) = state.shape[:2], numbers.shape[:2]
    sums = numbers.sum(2).reshape(blocks, count, members // blocks * steps, -1).sum(-1)
    return sums.mT.reshape(members, steps, count)


def is_mostly_zero(matrices: Tensor, least_levels: int) -> bool:
    """Whether the sparse form of (members, count, N, N) pays."""
    if matrices.requires_grad or matrices.shape[-1] < least_levels:
        return False
    return 6 * int((matrices != 0).any(0).sum()) <= matrices[0].numel()
