"""The engines by name, and what each must offer."""

import functools
import importlib
from abc import ABC, abstractmethod

from torch import Tensor

from torchgpm.core.inputs import as_choice
from torchgpm.dynamics.overlaps import Phases, Quadrature, integrate_overlaps
from torchgpm.dynamics.solver import Solver
from torchgpm.systems.generator import Generator

# Each engine's module, which has an `ENGINE` and is imported at its first use.
ENGINES = {"torchdiffeq": "torchgpm.dynamics.default", "fused": "torchgpm.dynamics.fused"}


class Engine(ABC):
    """A family of solvers."""

    @abstractmethod
    def solver(self, generator: Generator, initial: Tensor, constant: bool) -> type[Solver]:
        """The one that suits these operators and initial rows. Raise if none runs on their device.

        Args:
            constant: whether the generator is constant on each interval.
        """

    def integrate_overlaps(
        self, generator: Generator, states: Tensor, costates: Tensor, phases: Phases, quadrature: Quadrature
    ) -> Tensor:
        """Each integral of Re ⟨χ, p Aⱼ x⟩ for j ≥ 1, as (members, states · costates · phases, terms, integrals).

        `states` and `costates` are (members, nodes, count, D) in double precision. Real ones have the one phase 1.
        """
        return integrate_overlaps(generator, states, costates, phases, quadrature)


class FastestEngine(Engine):
    """The fused engine where it is installed and can run, and the default one elsewhere."""

    def solver(self, generator: Generator, initial: Tensor, constant: bool) -> type[Solver]:
        return self._for(initial).solver(generator, initial, constant)

    def integrate_overlaps(
        self, generator: Generator, states: Tensor, costates: Tensor, phases: Phases, quadrature: Quadrature
    ) -> Tensor:
        return self._for(states).integrate_overlaps(generator, states, costates, phases, quadrature)

    def _for(self, states: Tensor) -> Engine:
        return self._on_cpu if states.is_cpu else _load("torchdiffeq")

    @functools.cached_property
    def _on_cpu(self) -> Engine:
        try:
            return _load("fused")
        except ImportError:
            return _load("torchdiffeq")


@functools.cache
def _load(name: str) -> Engine:
    if name == "auto":
        return FastestEngine()
    engine: Engine = importlib.import_module(ENGINES[name]).ENGINE
    return engine


def load_engine(name: str) -> Engine:
    return _load(as_choice("engine", name, [*ENGINES, "auto"]))
