"""Numbers that describe an iterate, one for each batch member."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm.grid import inner, weights_on
from torchgpm.optim.units import norm
from torchgpm.problem import Problem
from torchgpm.problem.landscape import Landscape


def residual(problem: Problem, controls: Tensor, derivative: Tensor) -> Tensor:
    """‖u − Pr(u − grad)‖, which the projected maximum principle says is zero at an optimum."""
    move = _admissible(problem, controls, derivative / weights_on(problem.grid, controls.device, controls.dtype))
    return inner(move, move, problem.grid).sqrt()


def natural_residual(
    landscape: Landscape, controls: Tensor, derivative: Tensor, step: Tensor, headway: Tensor | None = None
) -> Tensor:
    """The residual without units, for each row's natural `step`, (members, rows, 1).

    It is that of the cost divided by `headway`. Where that is 0 for being too small to see, the slope stands in.
    """
    grid, root = landscape.grid, step.double().sqrt()
    slopes = root * derivative / weights_on(grid, controls.device, torch.float64)
    if headway is not None:
        size = norm(slopes, grid)
        unseen = torch.where(size > 0, size.clamp(max=1), 1.0)
        slopes = slopes / torch.where(headway > 0, headway, unseen)[:, None, None]
    return norm(_admissible(landscape, controls, (root * slopes).to(controls.dtype)) / root, grid)


def _admissible(problem: Problem | Landscape, controls: Tensor, move: Tensor) -> Tensor:
    """What the constraint leaves of `move`, which is subtracted from the controls."""
    if problem.constraint is None:
        return move
    # A NaN is kept out of the projection, and returns through the last term.
    return controls - problem.constraint.nearest(controls - move.nan_to_num(0, 0, 0), problem.grid) + 0 * move


def boundary_value(problem: Problem, controls: Tensor) -> Tensor:
    """The paper's BV = Σₗ |uₗ(0)| + |uₗ(T)| over the coherent rows."""
    return controls[..., : problem.system.coherent_rows, :: max(1, controls.shape[-1] - 1)].abs().sum((-2, -1))


def entries(name: str, values: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """A column for each entry of a parameter, (members, …), under labels such as `width` and `weights[0][2]`."""
    return {name + "".join(f"[{i}]" for i in index): values[(..., *index)] for index in np.ndindex(values.shape[1:])}


def share_on_bound(problem: Problem, controls: Tensor) -> Tensor:
    """The share of samples that sit on a bound."""
    if problem.constraint is None:
        return controls.new_zeros(controls.shape[:-2])
    return problem.constraint.on_bound(controls, problem.grid).to(controls.dtype).mean((-2, -1))
