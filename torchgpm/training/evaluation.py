"""What is known about a flat batch at one point. A record never changes: the evaluator replaces it whole."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Values = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class ForwardSolve:
    """The costs of some `members`, with the graph that their adjoint solve needs."""

    members: Indices
    controls: Tensor
    total: Tensor
    warm_up: Tensor

    def adjoint(self, warming: Mask) -> Tensor:
        """The gradient of the total, or for the `warming` of the warm-up cost. It uses up the graph."""
        alone = warming[self.members]
        if not alone.any():
            return torch.autograd.grad(self.total, self.controls, torch.ones_like(self.total))[0]
        weight = torch.from_numpy(alone).to(self.total)
        return torch.autograd.grad([self.total, self.warm_up], self.controls, [1 - weight, weight])[0]


# Each solve whose adjoint is still to come, and a mask of the members that it is for. A solve that no record
# lists any more, such as that of a rejected trial point, frees its states.
Pending = tuple[tuple[ForwardSolve, Mask], ...]


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Every array starts with the members. NumPy's are on the host, so that reading them makes no GPU wait.

    Attributes:
        point: the controls.
        costs: a column for each of the problem's names. They are infinite where the point cannot be simulated.
        warm_up: two columns: the warm-up cost, and the worst of the values that it is the mean of.
        gradient: from each member's last adjoint solve. For a member in `pending` that was at an earlier point.
        warming: the members that minimize the warm-up cost in place of the total.
        solves: the number of solves so far, forward and adjoint.
        uncounted: the members whose gradient was taken early for a checkpoint. It counts once it is asked for.
    """

    point: Tensor
    costs: NDArray[np.float64]
    warm_up: NDArray[np.float64]
    gradient: Tensor
    warming: Mask
    solves: Indices
    uncounted: Mask
    pending: Pending = ()

    @classmethod
    def blank(cls, controls: Tensor, cost_count: int) -> "Evaluation":
        """Its point is NaN, so that any controls differ from it."""
        count = len(controls)
        return cls(
            point=torch.full_like(controls, torch.nan),
            costs=np.full((count, cost_count), np.inf),
            warm_up=np.full((count, 2), np.inf),
            gradient=torch.zeros_like(controls),
            warming=np.zeros(count, bool),
            solves=np.zeros(count, np.int64),
            uncounted=np.zeros(count, bool),
        )

    @property
    def total(self) -> NDArray[np.float64]:
        return self.costs[:, 0]

    @property
    def terminal(self) -> NDArray[np.float64]:
        return self.costs[:, 1]

    @property
    def minimized(self) -> NDArray[np.float64]:
        """The cost that `gradient` belongs to."""
        return np.where(self.warming, self.warm_up[:, 0], self.total)

    @property
    def is_pending(self) -> Mask:
        found = np.zeros(len(self.costs), bool)
        for _, members in self.pending:
            found |= members
        return found

    def moved_to(self, point: Tensor, moved: Mask, returned: Mask, earlier: "Evaluation") -> "Evaluation":
        """Of the members that `moved`, the `returned` are where `earlier` had them. The others have no costs yet."""
        costs, warm_up = self.costs.copy(), self.warm_up.copy()
        costs[moved] = warm_up[moved] = np.inf
        costs[returned], warm_up[returned] = earlier.costs[returned], earlier.warm_up[returned]
        pending = _only(self.pending, ~moved) + _only(earlier.pending, returned)
        return replace(self, point=point, costs=costs, warm_up=warm_up, pending=_merged(pending))

    def with_solve(self, solve: ForwardSolve, table: NDArray[np.float64]) -> "Evaluation":
        """The members of `solve` get their costs and `warm_up` from `table`, and wait for its adjoint."""
        solved = np.zeros(len(self.costs), bool)
        solved[solve.members] = True
        costs, warm_up = self.costs.copy(), self.warm_up.copy()
        costs[solve.members], warm_up[solve.members] = table[:, :-2], table[:, -2:]
        pending = (*_only(self.pending, ~solved), (solve, solved))
        return replace(self, costs=costs, warm_up=warm_up, solves=self.solves + solved, pending=pending)

    def with_gradients(self, wanted: Mask) -> "Evaluation":
        """Make the adjoint solves of the `wanted`. The other members have stopped, and give up theirs."""
        gradient, solves = self.gradient, self.solves + (self.uncounted & wanted)
        for solve, members in _only(self.pending, wanted):
            found = solve.adjoint(self.warming)
            if members.all():
                gradient = found
            else:
                places = self.index(np.flatnonzero(members[solve.members]))
                gradient = gradient.index_copy(0, self.index(np.flatnonzero(members)), found[places])
            solves = solves + members
        return replace(self, gradient=gradient, solves=solves, uncounted=np.zeros_like(wanted), pending=())

    def take(self, members: Indices) -> "Evaluation":
        """Only these members, without their pending solves."""
        index = self.index(members)
        return Evaluation(
            point=self.point[index],
            costs=self.costs[members],
            warm_up=self.warm_up[members],
            gradient=self.gradient[index],
            warming=self.warming[members],
            solves=self.solves[members],
            uncounted=self.uncounted[members],
        )

    def index(self, members: Indices) -> Tensor:
        return torch.from_numpy(members).to(self.point.device)


def _only(pending: Pending, chosen: Mask) -> Pending:
    narrowed = ((solve, members & chosen) for solve, members in pending)
    return tuple((solve, members) for solve, members in narrowed if members.any())


def _merged(pending: Pending) -> Pending:
    """Each solve once, since its adjoint can be taken only once."""
    masks: dict[ForwardSolve, Mask] = {}
    for solve, members in pending:
        masks[solve] = masks[solve] | members if solve in masks else members
    return tuple(masks.items())
