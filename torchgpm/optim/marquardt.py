"""One Levenberg–Marquardt step: raise each member's damping until its cost falls."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpm.constraints import ConvexSet
from torchgpm.core.batch import flatten
from torchgpm.grid import Grid, inner, weights_on
from torchgpm.optim.base import Group, State, learning_rate
from torchgpm.optim.closure import Closure
from torchgpm.optim.damped_step import damped_step
from torchgpm.optim.squares import Squares, SquaresOf
from torchgpm.optim.units import largest_of_tied

_FIRST_DAMPING = 0.04
_FAR_DAMPING = 3e-3  # the least far from the goal, where a wild step often lowers the cost by chance
_RANGE = (1e-6, 1e8)  # of the damping
_TRIALS = 8
_BOLD_TRIALS = 4  # on a model that need not lead downhill
_BOLD_SHARE = 0.02  # of its promise, which such a model must keep
_REJECTED = 4.0  # a trial that raises the cost multiplies the damping by this
_RELAXED = 0.15  # and one that gains what the model promised, by this
_LEAST_DISTANCE = 1e-7
_FADING = 0.5  # the most by which the gain that scales the damping falls in one step


def move(
    controls: Tensor,
    group: Group,
    state: State,
    costs: Closure,
    cost: Tensor,
    squares_of: SquaresOf,
    members: Tensor | None = None,
) -> Tensor:
    """Move these `members` of the flattened batch, or all, where that lowers their `cost`. Returns who moved."""
    batch, grid = tuple(controls.shape[:-2]), group["grid"]
    *bolder, faithful = squares_of(members)
    members = torch.arange(cost.numel(), device=cost.device) if members is None else members
    constraint = group["constraint"] and group["constraint"].select(batch, members)
    if controls.grad is not None:
        gradient = flatten(controls.grad, batch, 2)[members].double()
        faithful = faithful.matching(gradient, weights_on(grid, gradient.device, gradient.dtype))
    metric = _metric((*bolder, faithful)[0], state, controls, members, constraint, grid)
    metric = metric / learning_rate(group, controls).reshape(-1, 1, 1)[members]
    damping = state.get("damping", torch.full_like(cost, _FIRST_DAMPING))
    damping = torch.fmax(damping, _FAR_DAMPING * state["distance"].clamp(max=1) ** 2).reshape(-1)
    search, moving = _Search(controls, grid, costs, cost.reshape(-1), damping), _Members(members, metric, constraint)
    try:
        for model in bolder:
            search.try_steps(moving, model, _BOLD_TRIALS, _BOLD_SHARE)
            search.damping = torch.where(search.moved, search.damping, damping)
        search.try_steps(moving, faithful, _TRIALS, 0.0)
    finally:  # an interrupted step must not leave the controls at a trial point
        controls.copy_(search.found.view_as(controls))
    state["damping"] = search.damping.view(batch)
    state["step_size"] = (search.moved / search.damping).view(batch)
    return search.moved.view(batch)


@dataclass(frozen=True)
class _Members:
    """Some `places` in the flattened batch, with their own metric and set."""

    places: Tensor
    metric: Tensor
    constraint: ConvexSet | None

    def take(self, index: Tensor) -> "_Members":
        constraint = self.constraint and self.constraint.select((len(self.places),), index)
        return _Members(self.places[index], self.metric[index], constraint)


class _Search:
    """`found`, `moved` and `damping` are of the whole, flattened batch."""

    def __init__(self, controls: Tensor, grid: Grid, costs: Closure, cost: Tensor, damping: Tensor) -> None:
        self._controls, self._grid, self._costs, self._cost = controls, grid, costs, cost
        self._origin = self.found = flatten(controls, controls.shape[:-2], 2).clone()
        self.moved, self.damping = torch.zeros_like(cost, dtype=torch.bool), damping

    def try_steps(self, members: _Members, squares: Squares, trials: int, least_share: float) -> None:
        """For those who have not moved yet. A step must gain `least_share` of what `squares` promises."""
        is_open = ~self.moved[members.places]
        for trial in range(trials):
            (index,) = is_open.nonzero().T
            if not len(index):
                return
            if len(index) < len(is_open):
                members, squares = members.take(index), squares.take(index)
            squares = squares if trial else squares.compressed()
            is_open = self._try_step(members, squares, least_share)

    def _try_step(self, members: _Members, squares: Squares, least_share: float) -> Tensor:
        """Returns for whom a shorter step may do better."""
        places, constraint, grid = members.places, members.constraint, self._grid
        start, damping, cost = self._origin[places].double(), self.damping[places], self._cost[places]
        damped = damping[:, None, None] * members.metric
        point, change = damped_step(start, squares, _stiffness(damped, squares, constraint, start), constraint, grid)
        promised = inner(point - start, damped * (point - start), grid) - change
        point = point.to(self._origin.dtype)
        if constraint is not None and point.dtype != torch.float64:
            point = constraint.nearest(point, grid)
        trial = self.found.index_copy(0, places, point)
        self._controls.copy_(trial.view_as(self._controls))
        gain = cost - self._costs().reshape(-1)[places]
        accepted = gain > least_share * promised.clamp(min=0)
        # Nielsen's rule: smooth in the share of the promised gain that came true.
        factor = (1 - (2 * (gain / promised).clamp(0, 1) - 1) ** 3).nan_to_num(1).clamp(min=_RELAXED).to(cost.dtype)
        damping = (damping * torch.where(accepted, factor, _REJECTED)).clamp(*_RANGE)
        self.damping = self.damping.index_copy(0, places, damping)
        self.moved = self.moved.index_copy(0, places, accepted)
        self.found = torch.where(self.moved[:, None, None], trial, self._origin)
        is_open: Tensor = ~accepted & (promised > torch.finfo(cost.dtype).eps * cost.abs())
        return is_open


def _metric(
    squares: Squares, state: State, controls: Tensor, members: Tensor, constraint: ConvexSet | None, grid: Grid
) -> Tensor:
    """What a damping of 1 charges for each row, (members, rows, 1): J's mean squared gain, times the distance."""
    batch, jacobian = controls.shape[:-2], squares.jacobian
    sizes = (jacobian.square().sum(1) / weights_on(grid, jacobian.device, jacobian.dtype)).sum(-1, keepdim=True)
    if "units" in state:
        scales = flatten(state["units"], batch, 2)[members].double() ** -2
    else:  # a row is measured by the most that it has ever done
        known = state.get("row_sizes")
        tied = largest_of_tied(sizes.sqrt(), constraint).to(controls.dtype).view(*batch, -1, 1)
        state["row_sizes"] = known = tied if known is None else torch.fmax(known, tied)
        scales = flatten(known, batch, 2).double() ** 2
        scales = torch.where(scales > 0, scales, 1.0)
    if squares.distance is not None:
        distance = squares.distance
    else:
        size = torch.linalg.vector_norm(squares.residuals, dim=1)
        state.setdefault("first_norm", size.to(controls.dtype).view(batch))
        distance = (size / state["first_norm"].reshape(-1)).nan_to_num(0)
    gain = (sizes / scales).sum((1, 2)) / min(jacobian.shape[1], jacobian.shape[2:].numel())
    _note(state, "distance", members, distance, controls.new_ones(batch))
    if "gain" in state:  # where the pulse has lost its grip, as under a strong bath, the steps must not grow to make up
        gain = torch.fmax(gain, _FADING * state["gain"].reshape(-1)[members])
    _note(state, "gain", members, gain, controls.new_zeros(batch))
    factor = (gain * distance.clamp(_LEAST_DISTANCE, 1)).nan_to_num(0)
    return torch.where(factor > 0, factor, 1.0)[:, None, None] * scales


def _note(state: State, name: str, members: Tensor, values: Tensor, blank: Tensor) -> None:
    """Replace the entries of some `members` of the flattened batch."""
    state[name] = state.get(name, blank).reshape(-1).index_copy(0, members, values.to(blank.dtype)).view_as(blank)


def _stiffness(damped: Tensor, squares: Squares, constraint: ConvexSet | None, like: Tensor) -> Tensor:
    """The damping and the penalties' curvature, raised to a metric in which the set's projection stays the same."""
    if squares.curvature is None:
        return damped.expand_as(like)
    stiffness = damped + squares.curvature
    if constraint is not None and not all(part.limits_each_sample for part in constraint.basic_sets):
        stiffness = stiffness.amax(-1, keepdim=True)
    return largest_of_tied(stiffness, constraint).expand_as(like)
