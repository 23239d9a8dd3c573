"""Running costs on the controls."""

import torch
from torch import Tensor

from torchgpm.core.batch import Description
from torchgpm.core.inputs import ArrayLike
from torchgpm.costs.base import Cost, Objective, Trajectory, as_weight
from torchgpm.grid import Grid, check_broadcasts, inner
from torchgpm.systems import System


class _WeightedControlCost(Cost):
    is_quadratic = True

    def __init__(self, weight: ArrayLike, *, name: str | None = None) -> None:
        self._weight = as_weight("weight", weight, 2)
        self._rename(name)

    def describe(self) -> Description:
        return {"weight": self._weight}


class ControlEnergy(_WeightedControlCost):
    """∫ weight(t) ‖u(t)‖² dt over the coherent rows. `weight` broadcasts against (*batch, drives, samples)."""

    name = "control_energy"

    def fit(self, system: System, grid: Grid, objective: Objective) -> None:
        check_broadcasts("weight", self._weight.core_shape, system.coherent_rows, grid.samples)

    def __call__(self, trajectory: Trajectory) -> Tensor:
        coherent = trajectory.controls[..., : trajectory.system.coherent_rows, :]
        return inner(self._weight.like(coherent) * coherent, coherent, trajectory.grid)

    def control_curvature(self, trajectory: Trajectory) -> Tensor:
        curvature = torch.zeros_like(trajectory.controls)
        curvature[..., : trajectory.system.coherent_rows, :] = self._weight.like(curvature).detach()
        return curvature


class IncoherentCost(_WeightedControlCost):
    """The paper's ∫ Pₙ Σ n(t) dt over the baths' rows. `weight` broadcasts against (*batch, baths, samples)."""

    name = "incoherent_cost"

    def fit(self, system: System, grid: Grid, objective: Objective) -> None:
        if system.rows == system.coherent_rows:
            raise ValueError("IncoherentCost needs a system with baths, but this one has none")
        check_broadcasts("weight", self._weight.core_shape, system.rows - system.coherent_rows, grid.samples)

    def __call__(self, trajectory: Trajectory) -> Tensor:
        incoherent = trajectory.controls[..., trajectory.system.coherent_rows :, :]
        return inner(self._weight.like(incoherent), incoherent, trajectory.grid)
