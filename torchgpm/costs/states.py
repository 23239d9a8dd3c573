"""How far a final state is from a target."""

from torch import Tensor

from torchgpm._inputs import ArrayLike
from torchgpm._matrices import as_kets, check_levels
from torchgpm.costs.base import Objective, overlap_infidelity
from torchgpm.grid import Grid
from torchgpm.systems import System


class StateInfidelity(Objective):
    """The paper's J₁ = 1 − |⟨target|ψ(T)⟩|². Both kets are (*batch, N) or (*batch, N, 1)."""

    def __init__(self, initial: ArrayLike, target: ArrayLike) -> None:
        self._initial = as_kets("initial", initial)
        self._target = as_kets("target", target)

    def _fit(self, system: System, grid: Grid, objective: Objective) -> None:
        check_levels("initial", self._initial, system.levels)
        check_levels("target", self._target, system.levels)

    def _value(self, final: Tensor) -> Tensor:
        return overlap_infidelity(self._target.like(final), final)
