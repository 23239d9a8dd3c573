"""The factor on the penalties at which the terminal cost just meets its target, for each member of a flat batch."""

import math

import numpy as np
import torch
from torch import Tensor

from torchgpm.core.batch import Description, Operand
from torchgpm.costs.base import Cost, Objective, Trajectory
from torchgpm.grid import Grid
from torchgpm.systems import System
from torchgpm.training.evaluation import Indices, Mask, Values

_LONGEST_STEP = math.log(20)
_SHORTEST_STEP = 1e-4
_SHRINK, _GROW = 0.6, 1.4  # of the limit on a step, once the target has been crossed and while it has not


class Multiplied(Cost):
    """A penalty times a factor for each member."""

    def __init__(self, penalty: Cost, factors: Tensor) -> None:
        self._penalty, self._factors = penalty, Operand(factors, 0)
        self.name, self.needs_path = penalty.name, penalty.needs_path
        self.nonnegative, self.is_quadratic = penalty.nonnegative, penalty.is_quadratic

    def describe(self) -> Description:
        return {"penalty": self._penalty, "factors": self._factors}

    def fit(self, system: System, grid: Grid, objective: Objective) -> None:
        self._penalty = self._penalty.bind(system, grid, objective)

    def __call__(self, trajectory: Trajectory) -> Tensor:
        return self._factors.like(trajectory.controls) * self._penalty(trajectory)

    def control_curvature(self, trajectory: Trajectory) -> Tensor:
        factors = self._factors.like(trajectory.controls)
        return factors[..., None, None] * self._penalty.control_curvature(trajectory)

    def __repr__(self) -> str:
        return repr(self._penalty)


class MultiplierSearch:
    """Secant steps in the logarithm of the multiplier, under a limit that shrinks whenever they cross the aim.

    It keeps no bracket, since a run that ends early or in another valley would leave a false one.
    """

    def __init__(self, first: Values) -> None:
        self.values = first.copy()
        self._last_terminal, self._last_step = np.full_like(first, np.nan), np.zeros_like(first)
        self._limit = np.full_like(first, _LONGEST_STEP)

    def as_tensor(self) -> Tensor:
        return torch.from_numpy(self.values)

    @property
    def is_cornered(self) -> Mask:
        """Whose terminal cost jumps across the aim, so that no multiplier gives it."""
        return self._limit < _SHORTEST_STEP

    def learn(self, members: Indices, terminal: Values, aim: Values) -> None:
        """The present multipliers of these `members` gave `terminal`. Choose the next."""
        last, last_step, direction = self._last_terminal[members], self._last_step[members], np.sign(aim - terminal)
        with np.errstate(all="ignore"):
            is_positive = (terminal > 0) & (aim > 0)
            miss = np.where(is_positive, np.log(aim / terminal), aim - terminal)
            slope = np.where(is_positive, np.log(terminal / last), terminal - last) / last_step
            # Near a solution the terminal cost grows as the square of the multiplier.
            slope = np.where(np.isfinite(slope), slope, np.where(is_positive, 2.0, 0.0))
            length = np.where(slope > 0, np.abs(miss) / slope, np.inf)
        has_crossed = direction * last_step < 0
        limit = np.minimum(_GROW * self._limit[members], _LONGEST_STEP)
        limit = np.where(has_crossed, _SHRINK * np.minimum(limit, 2 * np.abs(last_step)), limit)
        step = direction * np.minimum(length, limit)
        self.values[members] *= np.exp(step)
        self._last_terminal[members], self._last_step[members], self._limit[members] = terminal, step, limit
