"""The choice among the fused engine's routes."""

import torch
from torch import Tensor

from torchgpm.dynamics.engines import Engine
from torchgpm.dynamics.fused.lanes import solver as lanes
from torchgpm.dynamics.fused.large import solver as large
from torchgpm.dynamics.fused.overlaps import integrate_overlaps
from torchgpm.dynamics.fused.packing import packed
from torchgpm.dynamics.fused.solver import FusedSolver
from torchgpm.dynamics.fused.taylor import TaylorSolver
from torchgpm.dynamics.overlaps import Phases, Quadrature
from torchgpm.dynamics.solver import Solver
from torchgpm.systems.generator import Generator, MatrixGenerator

_CACHED_NUMBERS = 2**17  # a matrix beyond this has left the fast caches, and BLAS blocks it better


class SmallSolver(FusedSolver):
    """One member at a time, unless enough versions share a pulse to fill the vector lanes."""

    def for_versions(self, versions: int, initial: Tensor) -> Solver:
        if lanes.pays(versions, initial):
            return lanes.LaneSolver(self.generator, self.error, self.path)
        return self


class FusedEngine(Engine):
    def solver(self, generator: Generator, initial: Tensor, constant: bool) -> type[Solver]:
        if not initial.is_cpu:
            raise ValueError(
                f"engine='fused' runs on the CPU, but the controls are on {initial.device}. "
                "Use engine='torchdiffeq' there, or pass controls.cpu()"
            )
        if generator.tensors[0].requires_grad and torch.is_grad_enabled():
            return TaylorSolver
        if isinstance(generator, MatrixGenerator):
            is_large_product = packed(generator).matrix_size > _CACHED_NUMBERS and initial.shape[-2] > 4
            return TaylorSolver if is_large_product else SmallSolver
        return large.LargeSolver if isinstance(generator, large.Sparse) and large.suits(generator) else TaylorSolver

    def integrate_overlaps(
        self, generator: Generator, states: Tensor, costates: Tensor, phases: Phases, quadrature: Quadrature
    ) -> Tensor:
        if isinstance(generator, MatrixGenerator):
            return integrate_overlaps(generator, states, costates, phases, quadrature)
        return super().integrate_overlaps(generator, states, costates, phases, quadrature)


ENGINE = FusedEngine()
