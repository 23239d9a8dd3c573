"""A sweep's work, cut into pieces that fit the memory and can travel to another process."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpm._batch import Shape, take
from torchgpm._limits import MemberError
from torchgpm.problem import Problem
from torchgpm.systems import Ensemble
from torchgpm.training.method import Method
from torchgpm.training.run import Run
from torchgpm.training.stop import Stop


@dataclass(frozen=True)
class Work:
    """A whole sweep, or one chunk of it."""

    problem: Problem
    guess: Tensor
    method: Method
    stop: Stop
    device: str

    @property
    def shape(self) -> Shape:
        return tuple(self.guess.shape[:-2])

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def part(self, members: range) -> "Work":
        index = torch.arange(members.start, members.stop, device="cpu")
        guess = self.guess[torch.unravel_index(index, self.shape)] if self.shape else take(self.guess, (), index, 2)
        problem, method = self.problem._select(self.shape, index), self.method._select(self.shape, index)
        return Work(problem, guess, method, self.stop, self.device)

    def start(self) -> Run:
        return Run(self.problem, self.guess.to(self.device), self.method, self.stop, history=False)

    def bytes_per_member(self, history: int) -> float:
        """An estimate from the first member. A line search holds up to three solves, and L-BFGS copies its history."""
        first = self.part(range(1))
        problem, controls = first.problem, first.guess.cpu().nan_to_num(0, 0, 0).abs()
        system, initial = problem.system, problem.objective._initial
        versions = math.prod(problem._system.shape) if isinstance(problem._system, Ensemble) else 1
        path = any(penalty.needs_path for penalty in problem.penalties)
        rows = system._encode(initial.like(controls), initial.rank).detach()
        try:
            solve = problem._simulator.bytes_per_member(problem._field(controls)[0].detach(), rows, path)
        except MemberError:
            solve = 0
        return 3 * versions * solve + 8 * controls[0].numel() * (14 * history + 60)
