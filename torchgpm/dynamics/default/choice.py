"""Propagators or states, by their estimated cost, for a generator that is constant on each interval.

Propagators cost N³ but grow with the logarithm of the strength. States cost the non-zeros and grow in proportion.
"""

import math

import torch
from torch import Tensor

from torchgpm.core.limits import memory_limit
from torchgpm.dynamics.default.doubling import DoublingSolver
from torchgpm.dynamics.default.states import StateSolver
from torchgpm.dynamics.schedule import Schedule
from torchgpm.dynamics.solver import Solver
from torchgpm.systems.sparse import SparseGenerator

# Rough times on one core, in microseconds. They decide the speed only, never the result.
_CALLS_PER_TERM = 12.0
_SMALL_MATRIX = 0.1
_MATRIX_FLOP = 1 / 30_000
_VECTOR_FLOP = 1 / 15_000
_SPARSE_ENTRY = 0.002
_ACCELERATION = 100  # assumed for the arithmetic on any other device


class ChoosingSolver(StateSolver):
    """Takes whole intervals, since the choice depends on the controls, and cuts them if the states win."""

    def reach(self, action: float, varying: bool) -> float:
        return math.inf

    def for_schedule(self, schedule: Schedule, initial: Tensor) -> tuple[Solver, Schedule]:
        weights = self._polynomials(schedule.coefficients, schedule.durations)[..., 0]
        angles = self.generator.bounds(weights)[1].amax(0).double()
        total = float(angles.sum())
        if self._propagators_pay(initial, len(angles), total):
            dense = self.generator.dense() if isinstance(self.generator, SparseGenerator) else self.generator
            return DoublingSolver(dense, self.error, self.path), schedule
        counts = (angles / super().reach(total, False)).ceil().clamp(min=1).long()
        return self, _split(schedule, counts)

    def _propagators_pay(self, initial: Tensor, steps: int, action: float) -> bool:
        """Compare the times of one step's value and gradient."""
        (members, rows, size), angle = initial.shape, action / steps
        if 4 * steps * members * size * (size + rows) * initial.element_size() > memory_limit() / 8:
            return False
        flops, speed = (8 if initial.is_complex() else 2) * size**2, 1 if initial.is_cpu else _ACCELERATION
        doublings = math.log2(max(1, 100 * angle))
        by_propagators = (20 + 4 * doublings) * members * (_SMALL_MATRIX + flops * size * _MATRIX_FLOP) / speed
        if isinstance(self.generator, SparseGenerator):
            product = rows * len(self.generator.entries.rows) * _SPARSE_ENTRY
        else:
            product = _SMALL_MATRIX + flops * max(rows, self.generator.norms.shape[1]) * _VECTOR_FLOP
        terms = 12 + angle * (1.6 if self.generator.is_unitary else 5)
        by_states = terms * (2 * _CALLS_PER_TERM + 3 * members * product / speed)
        return by_propagators < by_states


def _split(schedule: Schedule, counts: Tensor) -> Schedule:
    """Cut each constant step into `counts` equal ones."""
    total = int(counts.sum())
    if total == len(counts):
        return schedule
    parents = torch.repeat_interleave(counts, output_size=total)
    starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
    durations = (schedule.durations / counts)[parents]
    return Schedule(schedule.coefficients.index_select(2, parents), durations, starts[schedule.nodes])
