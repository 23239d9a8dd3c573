"""The solver for sparse generators: from tensors to the sweeps' arrays, and back."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgpm.core.limits import check_memory
from torchgpm.dynamics.fused.arrays import NO_GRADIENTS, Array, distinct_states, steps_before_states
from torchgpm.dynamics.fused.large import sweeps
from torchgpm.dynamics.fused.large.bands import KET_LANES, LANES, Bands, cut_into_runs, padded
from torchgpm.dynamics.fused.large.series import CHEBYSHEV_REACH
from torchgpm.dynamics.fused.large.team import LINE
from torchgpm.dynamics.fused.launch import announced, compiled, run_together, thread_count
from torchgpm.dynamics.solver import Solver
from torchgpm.systems.sparse import Entries, SparseGenerator, SparseLindbladGenerator

Sparse = SparseGenerator | SparseLindbladGenerator

_work = announced(compiled(sweeps.work, error_model="numpy"))
_bound_spectra = announced(compiled(sweeps.bound_spectra))

_KEPT_BYTES = 2**26  # up to here every step's state is kept, and beyond it the square root of their number
_CHUNK_FLOPS = 6e4  # a smaller part of a product is not worth handing to another core
_MOST_CHUNKS = 16


@dataclass(frozen=True)
class Prepared:
    """What the sweeps need of a generator. `flops` is for one product."""

    operators: Bands
    adjoints: Bands
    rates: Array
    diagonals: Array
    radii: Array
    levels: int
    size: int
    is_open: bool
    is_unitary: bool
    flops: float

    @property
    def numbers(self) -> int:
        return 2 * self.size * (self.size if self.is_open else 1)

    @property
    def chunks(self) -> int:
        """A power of two that does not depend on the threads, so that no sum does."""
        return min(_MOST_CHUNKS, 1 << int(math.log2(max(1, self.flops / _CHUNK_FLOPS))))

    def planes(self, rows: Tensor) -> Array:
        """The engines' rows, (…, D), as the kernels' states, (…, numbers)."""
        array, levels = rows.numpy(force=True), self.levels
        planes = np.zeros((*array.shape[:-1], 2, *[self.size] * (1 + self.is_open)))
        if self.is_open:
            half = array.reshape(*array.shape[:-1], levels, levels) / 2
            planes[..., 0, :levels, :levels], planes[..., 1, :levels, :levels] = half + half.mT, half - half.mT
        else:
            planes[..., 0, :levels], planes[..., 1, :levels] = array.real, array.imag
        return planes.reshape(*array.shape[:-1], -1)

    def rows(self, states: Array, dtype: torch.dtype) -> Tensor:
        """The inverse of `planes`."""
        front, levels = states.shape[:-1], self.levels
        if self.is_open:
            rows = states.reshape(*front, 2, self.size, self.size)[..., :levels, :levels].sum(-3).reshape(*front, -1)
        else:
            rows = states[..., :levels] + 1j * states[..., self.size : self.size + levels]
        return torch.from_numpy(rows).to(dtype)


def prepared(generator: Sparse) -> Prepared:
    return generator.derived(_prepare)


def _prepare(generator: Sparse) -> Prepared:
    entries = generator.entries.with_values(generator.entries.values.detach().to(torch.complex128))
    members, terms = generator.norms.shape
    is_open = generator.spectrum.is_open
    rates = generator.tensors[1].detach().double().numpy() if is_open else np.zeros((1, terms, 0))
    lanes = LANES if is_open else KET_LANES
    operators, adjoints = (_bands(each, lanes) for each in (entries, entries.adjoint))
    energies = generator.spectrum.diagonals.double().numpy().reshape(members * terms, -1)
    diagonals = np.unique(energies, axis=1).reshape(members, terms, -1)
    size = padded(entries.size, lanes)
    return Prepared(
        operators,
        adjoints,
        np.ascontiguousarray(rates),
        np.ascontiguousarray(diagonals),
        np.ascontiguousarray(generator.spectrum.radii.double().numpy()),
        entries.size,
        size,
        is_open,
        generator.is_unitary,
        _flops(operators, rates, size, is_open),
    )


def _bands(entries: Entries, lanes: int) -> Bands:
    owners, rows, columns = (index.numpy() for index in (entries.owners, entries.rows, entries.columns))
    return cut_into_runs(entries.size, lanes, entries.count, owners, rows, columns, entries.values.numpy(force=True))


def _flops(bands: Bands, rates: Array, size: int, is_open: bool) -> float:
    if not is_open:
        return 4.0 * KET_LANES * len(bands.runs)
    runs = np.bincount(
        bands.groups[:, 0], np.diff(bands.run_starts).reshape(size // LANES, -1).sum(0), sum(rates.shape[1:])
    )
    terms = rates.shape[1]
    tiles = size / LANES * runs[:terms].sum() + rates.any(0).sum(0) @ runs[terms:] ** 2 / 2
    return float(4 * LANES**2 * tiles)


def suits(generator: Sparse) -> bool:
    """A jump's cost goes with the square of its runs, so wide ones are left to matrix products."""
    found = prepared(generator)
    return not found.is_open or found.flops <= 16.0 * found.levels**3 * (1 + found.rates.shape[2])


class LargeSolver(Solver):
    """Each member takes its own order on each step. The work is in float64 whatever the controls' precision."""

    generator: Sparse

    def reach(self, action: float, varying: bool) -> float:
        if prepared(self.generator).is_unitary and not varying:
            return CHEBYSHEV_REACH
        # Taylor's terms grow to exp(θ) before they cancel, which must leave the rounding below each step's error.
        longest = min(max(math.log(self.error / max(action, 10) / 2e-16), 1), 10)
        return longest / 3 if varying else longest

    def bytes_per_step(self, initial: Tensor) -> int:
        return min(2 * initial.nbytes, _KEPT_BYTES // 100)

    def forward(self, coefficients: Tensor, initial: Tensor) -> Tensor:
        found, (members, _, steps, powers), columns = prepared(self.generator), coefficients.shape, initial.shape[1]
        state_bytes = 8 * members * columns * found.numbers
        self._segment = 1 if steps * state_bytes <= _KEPT_BYTES else math.isqrt(steps - 1) + 1
        self._kept = steps_before_states(self, steps)
        segments = -(-steps // self._segment)
        scratch = 8 * found.numbers * (self._segment + 64)
        check_memory(state_bytes * (segments + 3 * len(self._kept)) + scratch, f"solving for {members:,} members")

        durations = self.durations.numpy()
        self._weights = np.zeros((members, steps, powers, coefficients.shape[1] + 1))
        self._weights[:, :, 0, 0] = durations
        self._weights[..., 1:] = coefficients.numpy().transpose(0, 2, 3, 1) * durations[:, None, None]
        self._spectra = np.empty((members, steps, 2, powers))
        _bound_spectra(self._weights, found.diagonals, found.radii, found.is_open, self._spectra)

        self._checkpoints = np.empty((members, columns, segments, found.numbers))
        states = np.empty((members, len(self._kept), columns, found.numbers))
        self._sweep(found.planes(distinct_states(initial)), states, NO_GRADIENTS)
        return found.rows(states if self.path else states[:, 0], initial.dtype)

    def backward(self, coefficients: Tensor, sources: Tensor, operators: bool) -> tuple[Tensor, ...]:
        found = prepared(self.generator)
        jumps = found.planes(sources if self.path else sources[:, None])
        # The members share memory that must stay finite, so a NaN goes round the kernels.
        broken = ~np.isfinite(jumps).reshape(len(jumps), -1).all(1)
        jumps[broken] = 0
        costates, gradients = np.empty_like(jumps[:, 0]), np.empty((jumps.shape[2], *self._weights.shape))
        self._sweep(costates, jumps, gradients)
        summed = gradients.sum(0)[..., 1:] * self.durations.numpy()[:, None, None]
        summed[broken] = costates[broken] = np.nan
        gradient = torch.from_numpy(np.ascontiguousarray(summed.transpose(0, 3, 1, 2))).to(coefficients.dtype)
        return gradient, found.rows(costates, sources.dtype)

    def _sweep(self, ends: Array, states: Array, gradients: Array) -> None:
        found, (members, steps, powers, terms) = prepared(self.generator), self._weights.shape
        units = members * states.shape[2]
        threads = thread_count(max(units, found.chunks), 20.0 * units * steps * powers * found.flops)
        is_shared = units < threads and found.chunks > 1
        threads = min(threads, found.chunks if is_shared else units)
        memory = sweeps.memory_size(found.numbers, found.size, self._segment, found.chunks, powers, terms)
        job = sweeps.Job(
            operators=found.operators,
            adjoints=found.adjoints,
            rates=found.rates,
            size=found.size,
            is_open=found.is_open,
            is_unitary=found.is_unitary,
            allowed=self.error / 2 / steps,
            weights=self._weights,
            spectra=self._spectra,
            nodes=self._kept,
            segment=self._segment,
            chunks=found.chunks,
            is_shared=is_shared,
            counters=np.zeros(LINE * (found.chunks + 3), np.int64),
            memory=np.zeros((1 if is_shared else threads, memory)),
            checkpoints=self._checkpoints,
            ends=ends,
            states=states,
            gradients=gradients,
        )
        run_together(_work, threads, job)
