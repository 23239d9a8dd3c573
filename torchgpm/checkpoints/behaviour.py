"""Telling whether a user's functions are still those of a saved run, by what they do for each of its members."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgpm.checkpoints import observation
from torchgpm.core.batch import Batched, Operand
from torchgpm.problem import Problem
from torchgpm.problem.strengths import of_operators

# Saved with a run. `points` lists the `members`, their `pulses`, and what was seen there: `costs`, and perhaps a
# sketch of the `gradient`. With custom sets, `sets` has the `pulses`, their `sizes` and the `projections`.
Behaviour = dict[str, Any]


class ChangedFunctionError(ValueError):
    def __init__(self, what: str, member: int) -> None:
        super().__init__(what, member)
        self.what, self.member = what, member

    def explain(self, first_member: int = 0) -> str:
        return (
            "a function (a carrier, rate, cost or set) has changed: "
            f"{self.what} differs for member {first_member + self.member}"
        )


def is_users_class(part: Batched) -> bool:
    return type(part).__module__.partition(".")[0] != "torchgpm"


def has_functions(value: object) -> bool:
    """Whether a user's code takes part. Everything else in a problem can be compared by its values."""
    if isinstance(value, Operand):
        return False
    if isinstance(value, Batched):
        return is_users_class(value) or has_functions(value.__getstate__())
    if isinstance(value, dict):
        return any(map(has_functions, value.values()))
    if isinstance(value, list | tuple):
        return any(map(has_functions, value))
    return callable(value)


@torch.no_grad()
def record(problem: Problem, best: Tensor, latest: Tensor | None = None) -> Behaviour:
    """What a flat problem does at each member's best and latest iterates, and at a larger pulse beside them."""
    if not has_functions(problem):
        return {"points": []}
    everyone = torch.arange(len(best), device="cpu")
    best = best.detach().double()
    points = [_observe(problem, everyone, best)]
    if latest is not None and (moved := (latest != best).flatten(1).any(1)).any():
        points.append(_observe(problem, everyone[moved.cpu()], latest.detach().double()[moved]))
    turning = math.pi / (problem.grid.duration * of_operators(problem.pipeline, best))
    sizes = torch.maximum(best.abs().amax(-1), turning)[..., None]
    # A penalty that is zero at the iterates may still have steered the run. A run must not fail over this pulse.
    with contextlib.suppress(Exception):
        larger = best + 2 * sizes * observation.pattern(best[0])
        if problem.constraint is not None:
            larger = problem.constraint.nearest(larger, problem.grid)
        points.append(_observe(problem, everyone, larger))
    if not observation.custom_sets(problem):
        return {"points": points}
    sets = {"pulses": best.cpu(), "sizes": sizes.cpu(), "projections": observation.projections(problem, best, sizes)}
    return {"points": points, "sets": sets}


def _observe(problem: Problem, members: Tensor, pulses: Tensor) -> dict[str, Tensor]:
    seen = observation.costs_at(select(problem, members, pulses.device), pulses)
    gradient = observation.sketch(seen["gradient"])
    return {"members": members, "pulses": pulses.cpu(), "costs": seen["costs"], "gradient": gradient}


def select(problem: Problem, members: Tensor, device: torch.device | str) -> Problem:
    return problem.select(problem.batch_shape, members.to(device))


@torch.no_grad()
def compare(problem: Problem, saved: Behaviour, device: torch.device | str) -> None:
    """Raise a `ChangedFunctionError` unless the flat problem does what was recorded."""
    if "sets" in saved:
        pulses, sizes, old = (saved["sets"][name] for name in ("pulses", "sizes", "projections"))
        new = observation.projections(problem, pulses.to(device), sizes.to(device))
        allowed = observation.rounding(pulses) * (old[..., :1] + sizes[:, None])
        refuse_where(differs(old, new, allowed), range(len(old)), "the projection onto a CustomSet")
    for point in saved["points"]:
        if len(point["members"]):
            _compare_point(select(problem, point["members"], device), point, device)


def _compare_point(problem: Problem, old: dict[str, Tensor], device: torch.device | str) -> None:
    pulses, members = old["pulses"].to(device), old["members"].tolist()
    new = observation.costs_at(problem, pulses)
    new["gradient"] = observation.sketch(new["gradient"])
    if not any(differs(old[name], new[name], 1e-12 * old[name].abs()).any() for name in new if name in old):
        return  # the usual case, which spares the estimate of the errors
    allowed = observation.errors_at(problem, pulses)
    changed = differs(old["costs"], new["costs"], allowed["costs"])
    for column, name in reversed(list(enumerate(problem.names))):  # the total says least
        refuse_where(changed[:, column], members, f"the cost {name!r}")
    if "gradient" in old:
        changed = differs(old["gradient"], new["gradient"], allowed["gradient"][..., :1])
        refuse_where(changed, members, "the gradient")


def differs(old: Tensor, new: Tensor, allowed: Tensor) -> Tensor:
    """All values that are not finite count as one."""
    both = old.isfinite() & new.isfinite()
    return (old.isfinite() != new.isfinite()) | (both & ((old - new).abs() > allowed))


def refuse_where(changed: Tensor, members: Sequence[int], what: str) -> None:
    if changed.any():
        raise ChangedFunctionError(what, members[int(changed.nonzero()[0, 0])])
