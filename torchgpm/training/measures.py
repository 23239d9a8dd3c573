"""Numbers that describe an iterate, one for each batch member."""

from torch import Tensor

from torchgpm.grid import inner, weights_on
from torchgpm.problem import Problem


def residual(problem: Problem, controls: Tensor, derivative: Tensor, step: Tensor | float = 1.0) -> Tensor:
    """‖u − Pr(u − step · grad)‖, which the projected maximum principle says is zero at an optimum."""
    move = step * derivative / weights_on(problem.grid, controls.device, controls.dtype)
    if problem.constraint is not None:
        # A NaN is kept out of the projection, and returns through the last term.
        move = controls - problem.constraint._project(controls - move.nan_to_num(0, 0, 0), problem.grid) + 0 * move
    return inner(move, move, problem.grid).sqrt()


def natural_step(problem: Problem, controls: Tensor) -> Tensor:
    """The step size 1 / (T ‖drive‖²), which scales with the units of time and of the controls as α does."""
    return (1 / (problem.grid.duration * problem._strengths(controls).amax(-1) ** 2)).expand(len(controls))


def boundary_value(problem: Problem, controls: Tensor) -> Tensor:
    """The paper's BV = Σₗ |uₗ(0)| + |uₗ(T)| over the coherent rows."""
    return controls[..., : len(problem.system.drives), :: max(1, controls.shape[-1] - 1)].abs().sum((-2, -1))


def share_on_bound(problem: Problem, controls: Tensor) -> Tensor:
    """The share of samples that sit on a bound."""
    if problem.constraint is None:
        return controls.new_zeros(controls.shape[:-2])
    return problem.constraint._on_bound(controls, problem.grid).to(controls.dtype).mean((-2, -1))
