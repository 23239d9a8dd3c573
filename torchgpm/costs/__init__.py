"""Costs: ordinary torch code on states and controls."""

from torchgpm.costs.controls import ControlEnergy
from torchgpm.costs.custom import ControlCost, FinalCost, PathCost
from torchgpm.costs.gates import GateInfidelity
from torchgpm.costs.states import StateInfidelity

__all__ = ["ControlCost", "ControlEnergy", "FinalCost", "GateInfidelity", "PathCost", "StateInfidelity"]
