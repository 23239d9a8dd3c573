"""Which solver each engine uses for a given equation."""

from collections.abc import Callable

from torch import Tensor

from torchgpm.dynamics.dormand_prince import DormandPrinceSolver
from torchgpm.dynamics.doubling import DoublingSolver
from torchgpm.dynamics.solver import Solver
from torchgpm.systems.generator import Generator

# Maps the generator, the initial rows, and whether the generator is constant on each interval, to a solver.
Engine = Callable[[Generator, Tensor, bool], type[Solver]]

ENGINES = ("torchdiffeq",)


def load_engine(name: str) -> Engine:
    return _torchdiffeq


def _torchdiffeq(generator: Generator, initial: Tensor, constant: bool) -> type[Solver]:
    return DoublingSolver if constant and DoublingSolver.propagators_pay(generator, initial) else DormandPrinceSolver
