"""The fused engine's solver for systems whose generator is a small matrix."""

import math

import numpy as np
from torch import Tensor

from torchgpm.core.limits import check_memory
from torchgpm.dynamics.fused.arrays import (
    NO_GRADIENTS,
    distinct_states,
    from_real_numbers,
    real_numbers,
    steps_before_states,
)
from torchgpm.dynamics.fused.launch import launch
from torchgpm.dynamics.fused.packing import packed
from torchgpm.dynamics.fused.polynomials import TAYLOR, for_imaginary_spectrum
from torchgpm.dynamics.fused.sweeps import scratch_size
from torchgpm.dynamics.fused.taylor import taylor_reach
from torchgpm.dynamics.series import step_error
from torchgpm.dynamics.solver import Solver

_LONGEST_SEGMENT = 32


class FusedSolver(Solver):
    """Each member takes its own order on each step. The work is in float64 whatever the controls' precision."""

    def reach(self, action: float, varying: bool) -> float:
        return taylor_reach(varying)

    def forward(self, coefficients: Tensor, initial: Tensor) -> Tensor:
        operators, start = packed(self.generator), real_numbers(distinct_states(initial))
        (members, controlled, steps, powers), (_, count, size) = coefficients.shape, start.shape
        columns = min(count, 2) if count <= 2 or operators.rows == 4 else 4
        groups, segment = -(-count // columns), min(_LONGEST_SEGMENT, math.isqrt(steps))
        kept, allowed = steps_before_states(self, steps), step_error(self.error, steps)
        shape = (members, groups, -(-steps // segment), columns, operators.size)
        numbers = math.prod(shape) + groups * coefficients.numel() + members * len(kept) * count * size
        check_memory(8.0 * numbers, f"solving for {members:,} members")
        self._checkpoints, states = np.empty(shape), np.empty((members, len(kept), count, size))
        # The arguments of `launch` that both sweeps share, before and after their own.
        self._equation = (
            members * groups,
            20.0 * members * groups * steps * powers * columns * operators.matrix_size,
            operators.structure,
            operators.values,
            operators.norms,
            for_imaginary_spectrum(allowed) if operators.is_skew and powers == 1 else TAYLOR,
            real_numbers(coefficients),
            self.durations.numpy(),
            kept,
        )
        scratch = scratch_size(columns * operators.size, operators.matrix_size, powers, controlled + 1, segment)
        self._settings = (segment, allowed, scratch)
        launch(*self._equation, start, states, self._checkpoints, NO_GRADIENTS, *self._settings)
        return from_real_numbers(states if self.path else states[:, 0], initial.dtype)

    def backward(self, coefficients: Tensor, sources: Tensor, operators: bool) -> tuple[Tensor, ...]:
        groups = self._checkpoints.shape[1]
        jumps = real_numbers(sources) if self.path else real_numbers(sources)[:, None]
        costates, gradients = np.empty((len(jumps), *jumps.shape[2:])), np.empty((groups, *coefficients.shape))
        launch(*self._equation, costates, jumps, self._checkpoints, gradients, *self._settings)
        summed = gradients[0] if groups == 1 else gradients.sum(0)
        return from_real_numbers(summed, coefficients.dtype), from_real_numbers(costates, sources.dtype)
