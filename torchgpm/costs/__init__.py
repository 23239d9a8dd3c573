"""Costs: ordinary torch code on states and controls."""

from torchgpm.costs.controls import ControlEnergy, IncoherentCost
from torchgpm.costs.custom import ControlCost, FinalCost, PathCost
from torchgpm.costs.gates import GateInfidelity, ThreeStateDistance
from torchgpm.costs.paths import ForbiddenLevels, PathDistance, RunningObjective
from torchgpm.costs.states import StateDistance, StateInfidelity, StateOverlap

__all__ = [
    "ControlCost",
    "ControlEnergy",
    "FinalCost",
    "ForbiddenLevels",
    "GateInfidelity",
    "IncoherentCost",
    "PathCost",
    "PathDistance",
    "RunningObjective",
    "StateDistance",
    "StateInfidelity",
    "StateOverlap",
    "ThreeStateDistance",
]
