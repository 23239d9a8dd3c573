"""The solver for many versions of a small system: from tensors to the sweeps' arrays, and back."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgpm.core.limits import check_memory
from torchgpm.dynamics.fused.arrays import (
    NO_GRADIENTS,
    Array,
    aligned_empty,
    distinct_states,
    from_real_numbers,
    real_numbers,
    steps_before_states,
)
from torchgpm.dynamics.fused.lanes import rotations, sweeps
from torchgpm.dynamics.fused.lanes.steps import LANES
from torchgpm.dynamics.fused.launch import announced, compiled, run_together, thread_count
from torchgpm.dynamics.fused.polynomials import TAYLOR, for_imaginary_spectrum
from torchgpm.dynamics.fused.taylor import taylor_reach
from torchgpm.dynamics.series import step_error
from torchgpm.dynamics.solver import Solver
from torchgpm.systems.generator import Generator

_work = announced(compiled(sweeps.work, error_model="numpy"))  # once for each size of a ket

_WIDEST = 16  # real numbers in a ket. A product needs twice as many registers
_LEAST_VERSIONS = 16
_LONGEST_SEGMENT = 12  # so that a segment's terms stay in a fast cache
_LONGEST_ROTATED_SEGMENT = 32  # a rotation keeps no terms


def pays(versions: int, initial: Tensor) -> bool:
    """Whether the lanes beat solving one member after the other, which is as fast where a member fills its tiles."""
    width = initial.shape[-1] * (1 + initial.is_complex())
    fills_tiles = width % LANES == 0 and initial.shape[-2] > 2
    return versions >= _LEAST_VERSIONS and width <= _WIDEST and not fills_tiles


@dataclass(frozen=True)
class Interleaved:
    """`operators` is (blocks or 1, terms, levels, width, LANES), and `norms` holds each block's largest."""

    operators: Array
    norms: Array
    is_skew: bool
    are_spins: bool  # two levels, with no loss and no trace


def _interleaved(generator: Generator, versions: int) -> Interleaved:
    matrices = real_numbers(generator.tensors[0])
    operators = _in_blocks(matrices, versions)
    aligned = aligned_empty(operators.shape)
    aligned[:] = operators
    norms = _in_blocks(real_numbers(generator.norms), versions).max(-1)
    is_skew = torch.equal(generator.tensors[0], -generator.tensors[0].mH)
    are_spins = is_skew and matrices.shape[2:] == (2, 4) and not (matrices[..., 0, 1] + matrices[..., 1, 3]).any()
    return Interleaved(aligned, np.ascontiguousarray(norms), is_skew, are_spins)


def _in_blocks(array: Array, versions: int) -> Array:
    """(members or 1, …) as (blocks or 1, …, LANES). A pulse's last version fills up its last block."""
    if len(array) == 1:
        return array[..., None].repeat(LANES, -1)
    lanes = np.arange(-(-versions // LANES) * LANES).clip(max=versions - 1)
    members = np.arange(0, len(array), versions)[:, None] + lanes
    blocks: Array = np.moveaxis(array[members.reshape(-1, LANES)], 1, -1)
    return blocks


class LaneSolver(Solver):
    """Each block of versions takes its own order on each step. The work is in float64 whatever the precision."""

    shares_pulses = True

    def reach(self, action: float, varying: bool) -> float:
        return taylor_reach(varying)

    def forward(self, coefficients: Tensor, initial: Tensor) -> Tensor:
        start = real_numbers(distinct_states(initial))
        (pulses, _, steps, _), (_, columns, width), members = coefficients.shape, start.shape, len(initial)
        self._interleaved = self.generator.derived(_interleaved, members // pulses)
        self._allowed = step_error(self.error, steps)
        self._is_rotation = self._interleaved.are_spins and coefficients.shape[-1] == 1
        self._table = self._series(coefficients)
        self._segment = min(_LONGEST_ROTATED_SEGMENT if self._is_rotation else _LONGEST_SEGMENT, math.isqrt(steps))
        self._kept = steps_before_states(self, steps)
        blocks = -(-members // pulses // LANES)
        shape = (pulses, blocks, -(-steps // self._segment), columns * width * LANES)
        numbers = math.prod(shape) + blocks * coefficients.numel() + members * len(self._kept) * columns * width
        check_memory(8.0 * numbers, f"solving for {members:,} members")
        self._checkpoints, states = aligned_empty(shape), np.empty((members, len(self._kept), columns, width))
        self._sweep(coefficients, start, states, NO_GRADIENTS)
        return from_real_numbers(states if self.path else states[:, 0], initial.dtype)

    def backward(self, coefficients: Tensor, sources: Tensor, operators: bool) -> tuple[Tensor, ...]:
        jumps = real_numbers(sources if self.path else sources[:, None])
        costates = np.empty((len(jumps), *jumps.shape[2:]))
        gradients = np.empty((*self._checkpoints.shape[:2], *coefficients.shape[1:]))
        self._sweep(coefficients, costates, jumps, gradients)
        return from_real_numbers(gradients.sum(1), coefficients.dtype), from_real_numbers(costates, sources.dtype)

    def _series(self, coefficients: Tensor) -> Array:
        if self._is_rotation:
            norms = self._interleaved.norms.max(0)
            rates = norms[0] + norms[1:] @ np.abs(coefficients.numpy()[..., 0])
            return rotations.table_for(float((rates * self.durations.numpy()).max()), self._allowed)
        is_unitary_and_constant = self._interleaved.is_skew and coefficients.shape[-1] == 1
        return for_imaginary_spectrum(self._allowed) if is_unitary_and_constant else TAYLOR

    def _sweep(self, coefficients: Tensor, initial: Array, states: Array, gradients: Array) -> None:
        found, (_, _, steps, powers) = self._interleaved, coefficients.shape
        (_, _, columns, width), levels = states.shape, found.operators.shape[2]
        units = math.prod(self._checkpoints.shape[:2])
        run_together(
            _work,
            thread_count(units, 10.0 * units * steps * powers * columns * LANES * width**2),
            np.zeros(1, np.int64),
            (0,) * width,
            (0,) * (width // levels),
            found.operators,
            found.norms,
            self._table,
            real_numbers(coefficients),
            self.durations.numpy(),
            self._kept,
            initial,
            states,
            self._checkpoints,
            gradients,
            self._segment,
            self._allowed,
            self._is_rotation,
        )
