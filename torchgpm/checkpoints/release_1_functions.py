"""What the files of release 1 tell about a user's functions. They hold iterates and costs, but no `Behaviour`."""

from typing import Any

import torch
from torch import Tensor

from torchgpm.checkpoints import behaviour, observation
from torchgpm.checkpoints.rules import StoppingRules
from torchgpm.grid import inner, weights_on
from torchgpm.problem import Problem
from torchgpm.problem.strengths import of_operators


@torch.no_grad()
def compare_checkpoint(
    problem: Problem, stop: StoppingRules, state: dict[str, Any], device: torch.device | str
) -> None:
    """Its progress is from before the last iterate was judged, while `best_controls` may already be that iterate."""
    members, evaluator, best = state["members"], state["evaluator"], state["best_controls"]
    latest = {"members": members, "pulses": evaluator["point"], "costs": evaluator["terms"]}
    with_gradient = latest | {"gradient": observation.sketch(evaluator["gradient"])}

    rows, count = state["books"]["best"], len(problem.names)
    is_recorded = rows[:, 0].isfinite()
    is_recorded[members] &= (best[members] != evaluator["point"]).flatten(1).any(1)
    earlier = {"members": torch.arange(len(best), device="cpu"), "pulses": best, "costs": rows[:, :count]}

    has_gradient = _went_on(problem, stop, state)
    points = [_only(with_gradient, has_gradient), _only(latest, ~has_gradient), _only(earlier, is_recorded)]
    behaviour.compare(problem, {"points": points}, device)
    _check_admissible(problem, best.to(device))
    _compare_residual(problem, _only(earlier | {"stationarity": rows[:, count]}, is_recorded), device)
    # L-BFGS keeps the iterate before the last, which is the one that the progress describes.
    if (origin := state["optimizer"].get("state", {}).get(0, {}).get("origin")) is not None:
        rows = state["books"]["latest"][members]
        before = {"members": members, "pulses": origin, "costs": rows[:, :count], "stationarity": rows[:, count]}
        _compare_residual(problem, before, device)


@torch.no_grad()
def compare_chunk(problem: Problem, result: dict[str, Any], device: torch.device | str) -> None:
    """A result's costs are from double precision, whatever that of its controls."""
    pulses, costs = result["controls"], torch.stack(list(result["costs"].values()), 1)
    point = {"members": torch.arange(len(pulses), device="cpu"), "pulses": pulses, "costs": costs}
    point = _only(point | {"stationarity": result["stationarity"]}, costs[:, 0].isfinite())
    behaviour.compare(problem, {"points": [point | {"pulses": point["pulses"].double()}]}, device)
    _check_admissible(problem, pulses.to(device))
    _compare_residual(problem, point, device)


def _only(point: dict[str, Tensor], chosen: Tensor) -> dict[str, Tensor]:
    return {name: values[chosen] for name, values in point.items()}


def _went_on(problem: Problem, stop: StoppingRules, state: dict[str, Any]) -> Tensor:
    """The members that the last costs did not stop. The gradient of any other may be that of an earlier iterate."""
    members, terms, progress = state["members"], state["evaluator"]["terms"], state["books"]
    total, targets = terms[:, 0], stop.targets(problem.names)
    stalled = (total - progress["latest"][members, 0]).abs() <= (stop.change or 0)
    diverged = ~total.isfinite() | (total > 1e8 * (1 + progress["first_total"][members].abs()))
    stopped: Tensor = stalled | diverged
    if targets:
        stopped |= (terms[:, list(targets)] <= terms.new_tensor(list(targets.values()))).all(1)
    return ~stopped


def _check_admissible(problem: Problem, pulses: Tensor) -> None:
    for part in observation.custom_sets(problem):
        moved = (part.nearest(pulses, problem.grid) - pulses).abs().amax((1, 2))
        outside = moved > 10 * observation.rounding(pulses) * pulses.abs().amax((1, 2))
        behaviour.refuse_where(outside.cpu(), range(len(pulses)), "the projection onto a CustomSet")


def _compare_residual(problem: Problem, point: dict[str, Tensor], device: torch.device | str) -> None:
    """Release 1's stationarity is ‖u − Pr(u − α grad)‖ / √(α |total|), so it shows a wider set or another gradient."""
    point = _only(point, point["stationarity"].isfinite())
    if not len(point["members"]):
        return
    problem = behaviour.select(problem, point["members"], device)
    pulses, grid = point["pulses"].to(device), problem.grid
    step = (1 / (grid.duration * of_operators(problem.pipeline, pulses).amax(-1) ** 2)).expand(len(pulses))
    scale = step[:, None, None] / weights_on(grid, pulses.device, pulses.dtype)

    def norm(values: Tensor) -> Tensor:
        return inner(values, values, grid).sqrt().cpu().double()

    move = scale * observation.costs_at(problem, pulses)["gradient"].to(pulses).nan_to_num(0, 0, 0)
    projection_error = 100 * observation.rounding(pulses) * (norm(pulses) + norm(move))
    if problem.constraint is not None:
        move = pulses - problem.constraint.nearest(pulses - move, grid)
    errors = observation.errors_at(problem, pulses)
    allowed = projection_error + norm(scale * errors["gradient"].to(pulses))
    total, total_error = point["costs"][:, 0].abs(), errors["costs"][:, 0]
    least, most = (
        point["stationarity"] * (step.cpu() * (total + sign * total_error).clamp(min=1e-16)).sqrt() for sign in (-1, 1)
    )
    changed = (norm(move) < least - allowed) | (norm(move) > most + allowed)
    behaviour.refuse_where(changed, point["members"].tolist(), "the projected gradient")
