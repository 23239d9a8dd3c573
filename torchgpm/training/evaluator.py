"""The closure that `optimize` hands to an optimizer."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm._limits import MemberError
from torchgpm.problem import Problem

Indices = NDArray[np.int64]


@dataclass
class _Forward:
    """A forward solve whose adjoint solve may still be wanted."""

    members: Indices
    controls: Tensor
    total: Tensor


class Evaluator:
    """Costs and gradients of a flat batch, which solves only for members whose controls have changed.

    The books are kept in NumPy on the host, so a GPU is asked twice per evaluation and never per member.
    """

    obeys_no_grad = True

    def __init__(self, problem: Problem, controls: Tensor) -> None:
        self.problem = problem
        self.controls = controls
        count = len(controls)
        self.point = torch.full_like(controls, torch.nan)
        self.terms = np.full((count, len(problem.names)), np.inf)
        self.gradient = torch.zeros_like(controls)
        self.solves = np.zeros(count, np.int64)
        self.error: MemberError | None = None
        self._forwards: list[_Forward] = []
        self._owed = np.zeros(count, bool)  # gradients that were taken early for a checkpoint, and not yet counted
        self._forget()

    def _forget(self) -> None:
        self._forwards.clear()
        self._awaits = np.full(len(self.terms), -1)  # the forward solve that a member's missing gradient comes from
        self._earlier, self._earlier_terms, self._earlier_awaits = self.point, self.terms, self._awaits.copy()

    def __call__(self) -> Tensor:
        self.update()
        if torch.is_grad_enabled():
            self.differentiate()
        return torch.tensor(self.terms[:, 0], dtype=self.point.dtype, device=self.point.device)

    def update(self) -> None:
        """Bring `terms` up to date. A member that cannot be simulated gets an infinite cost."""
        current = self.controls.detach()
        if current.is_cpu and np.array_equal(current.numpy(), self.point.numpy()):  # the usual case, and far quicker
            return
        moved, fresh = (current != torch.stack([self.point, self._earlier])).flatten(2).any(2).cpu().numpy()
        if not moved.any():
            return
        # A line search often returns to the point before its last trial.
        back, latest = moved & ~fresh & (self._earlier_awaits >= 0), (self.terms.copy(), self._awaits.copy())
        self.terms[back], self._awaits[back] = self._earlier_terms[back], self._earlier_awaits[back]
        self._earlier, self.point = self.point, current.clone()
        self._earlier_terms, self._earlier_awaits = latest
        members = np.flatnonzero(moved & ~back)
        while len(members):
            try:
                self._solve(members)
                return
            except MemberError as error:
                refused = error.members.view(len(members), -1).any(1).cpu().numpy()  # an ensemble has several each
                self.terms[members[refused]], self._awaits[members[refused]] = np.inf, -1
                members, self.error = members[~refused], error

    def _solve(self, members: Indices) -> None:
        problem, controls = self.problem, self.point.detach()
        if len(members) < len(controls):
            index = self._index(members)
            problem, controls = problem._select((len(controls),), index), controls[index]
        with torch.enable_grad():
            terms = problem._terms(controls.requires_grad_())
        self.terms[members] = torch.stack([term.detach() for term in terms.values()], 1).cpu().numpy()
        self.solves[members] += 1
        self._awaits[members] = len(self._forwards)
        self._forwards.append(_Forward(members, controls, terms["total"]))
        for number, forward in enumerate(self._forwards[:-1]):
            if forward.total.requires_grad and number not in self._awaits and number not in self._earlier_awaits:
                forward.total = forward.total.detach()  # frees the states of a rejected trial point

    def differentiate(self, wanted: NDArray[np.bool_] | None = None) -> None:
        """Bring `controls.grad` up to date, for the `wanted` members or for all."""
        for number, forward in enumerate(self._forwards):
            current = self._awaits[forward.members] == number
            if wanted is not None:
                current &= wanted[forward.members]
            if not current.any():
                continue
            (gradient,) = torch.autograd.grad(forward.total, forward.controls, torch.ones_like(forward.total))
            members = forward.members[current]
            if len(members) == len(self.gradient):
                self.gradient = gradient
            else:
                fresh = gradient[self._index(np.flatnonzero(current))]
                self.gradient = self.gradient.index_copy(0, self._index(members), fresh)
            self.solves[members] += 1
        self.solves += self._owed if wanted is None else self._owed & wanted
        self._owed[:] = False
        self._forget()
        self.controls.grad = self.gradient

    def keep(self, members: Indices, controls: Tensor) -> None:
        """Drop all other members. `controls` is the optimizer's new parameter."""
        index = self._index(members)
        self.problem = self.problem._select((len(self.point),), index)
        self.controls, self.point, self.gradient = controls, self.point[index], self.gradient[index]
        self.terms, self.solves, self._owed = self.terms[members], self.solves[members], self._owed[members]
        self._forget()
        self.controls.grad = self.gradient

    def state_dict(self) -> dict[str, Tensor]:
        """It includes the gradient, since one computed in another batch could differ in the last bit."""
        counted = self.solves.copy()
        self.differentiate()
        self.solves, self._owed = counted, self.solves > counted
        arrays = {"terms": self.terms, "solves": self.solves, "owed": self._owed}
        return {"point": self.point, "gradient": self.gradient} | {k: torch.from_numpy(v) for k, v in arrays.items()}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.point, self.gradient = state["point"].to(self.point), state["gradient"].to(self.point)
        self.terms, self.solves, self._owed = (state[name].numpy() for name in ("terms", "solves", "owed"))
        self.controls.detach().copy_(self.point)
        self.controls.grad = self.gradient
        self._forget()

    def _index(self, members: Indices) -> Tensor:
        return torch.from_numpy(members).to(self.point.device)
