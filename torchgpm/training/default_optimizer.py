"""Which optimizer a run gets when the user names none. It rests on sizes and on the memory limit, never on a clock."""

from pathlib import Path

from torchgpm.constraints import CustomSet
from torchgpm.core.limits import memory_limit
from torchgpm.files.records import load_record
from torchgpm.optim import LBFGS
from torchgpm.optim.automatic import Automatic
from torchgpm.problem.landscape import Landscape
from torchgpm.problem.least_squares import has_squares
from torchgpm.training.recipe import OptimizerRecipe

_MOST_SOLVES = 17  # for one Jacobian
_MOST_RESIDUALS = 2048  # a step solves a linear system of this size
_FEW_RESIDUALS = 256
_MOST_BYTES = 2e9


def settle(
    recipe: OptimizerRecipe, landscape: Landscape, members: int, saved: Path | None, kind: str
) -> OptimizerRecipe:
    """`members` are optimized at once. A run that is `saved` already, as a file of this `kind`, keeps its optimizer."""
    if recipe.factory is not LBFGS:  # which stands in for the default, and was the default in release 1
        return recipe
    if saved is not None and saved.exists():
        tries_newton = load_record(saved, kind)["identity"].get("optimizer") == Automatic.NAME
    else:
        tries_newton = recipe.is_default and gauss_newton_may_pay(landscape, members)
    return OptimizerRecipe(Automatic if tries_newton else LBFGS)


def gauss_newton_may_pay(landscape: Landscape, members: int) -> bool:
    problem, constraint = landscape.problem, landscape.constraint
    if not has_squares(problem.objective) or not all(penalty.is_quadratic for penalty in problem.penalties):
        return False
    if problem.system.is_open or problem.system.loses_norm:  # decay keeps the residual large
        return False
    if constraint is not None and any(isinstance(part, CustomSet) for part in constraint.basic_sets):
        return False
    squares = problem.least_squares
    # With far more residuals than variables no pulse is exact, so the steps pay only if they are cheap.
    is_determined = squares.count <= max(2 * landscape.variable_count, _FEW_RESIDUALS)
    fits = members * squares.bytes_per_member <= min(_MOST_BYTES, memory_limit() / 2)
    return squares.solves <= _MOST_SOLVES and squares.count <= _MOST_RESIDUALS and is_determined and fits
