"""How far an evolution is from a gate."""

import math

import torch
from torch import Tensor

from torchgpm._batch import Operand
from torchgpm._inputs import ArrayLike
from torchgpm._matrices import as_unitary, check_levels
from torchgpm.costs.base import Objective, overlap_infidelity
from torchgpm.grid import Grid
from torchgpm.systems import System


class GateInfidelity(Objective):
    """The paper's J₂ = 1 − |Tr W†U|² / N², which ignores a global phase.

    Args:
        target: the gate W, (*batch, N, N).
    """

    def __init__(self, target: ArrayLike) -> None:
        self._target = as_unitary("target", target)

    def _fit(self, system: System, grid: Grid, objective: Objective) -> None:
        check_levels("target", self._target, system.levels)
        self._initial = Operand(torch.eye(system.levels, dtype=torch.complex128, device="cpu"), 2)
        self._goal = self._target.map(_unit_norm, 2)

    def _value(self, final: Tensor) -> Tensor:
        return overlap_infidelity(self._goal.like(final), final)


def _unit_norm(gate: Tensor) -> Tensor:
    return gate / math.sqrt(gate.shape[-1])
