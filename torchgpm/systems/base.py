"""What closed and open systems share: a drift, drives, and the form that engines solve."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, final

import torch
from torch import Tensor

from torchgpm.core.batch import Batched, Description, Operand, Shape
from torchgpm.core.inputs import ArrayLike, as_list, refuse_overrides, require
from torchgpm.core.limits import check_memory
from torchgpm.core.matrices import as_hermitian, check_levels
from torchgpm.core.operands import Operator
from torchgpm.core.sparse import Matrix, check_sparse, entries
from torchgpm.systems.generator import Generator
from torchgpm.systems.qutip_drift import split_drift
from torchgpm.systems.terms import Carrier, Drive, Term

Serve = Callable[[Operator], Matrix]


@dataclass
class Part:
    """−i [hamiltonian, ρ] + Σ weight · D[jump] ρ."""

    hamiltonian: Matrix | None = None
    jumps: list[tuple[Matrix, Tensor | float]] = field(default_factory=list)


class System(Batched, ABC):
    """The base of `ClosedSystem` and `OpenSystem`. It writes its equation as dx/dt = (A₀ + Σⱼ aⱼ(t) Aⱼ) x.

    `generator` gives the operators, `amplitudes` and `carriers` give the aⱼ, and `encode` gives x.
    """

    is_open = False
    loses_norm = False

    def __init__(self, drift: ArrayLike, drives: Sequence[Drive | ArrayLike], terms: Sequence[Term]) -> None:
        self._changing_drift = split_drift(drift)
        own_terms = [require(f"terms[{i}]", term, Term) for i, term in enumerate(as_list("terms", terms))]
        # For the way back to QuTiP. Its own object, unlike the lists in `dims`, can describe a restricted space.
        self.qutip_dims: Any = getattr(drift, "_dims", None)
        if self._changing_drift is not None:
            drift, self.qutip_dims = self._changing_drift.constant, self._changing_drift.qutip_dims
        self.terms = (*own_terms, *(self._changing_drift.terms if self._changing_drift else ()))
        self._own_terms = len(own_terms)
        self._drift = as_hermitian("drift", drift)
        self.levels: int = self._drift.core_shape[-1]
        self.drives = tuple(
            drive if isinstance(drive, Drive) else Drive(as_hermitian(f"drives[{i}]", drive))
            for i, drive in enumerate(as_list("drives", drives))
        )
        for i, drive in enumerate(self.drives):
            refuse_overrides(f"drives[{i}]", drive)
            check_levels(f"drives[{i}]", drive.operand, self.levels, "drift")
        for i, term in enumerate(own_terms):
            check_levels(f"terms[{i}]", term.operand, self.levels, "drift")
        used = {*range(len(self.drives)), *(row for term in self.terms for row in term.rows)}
        self.coherent_rows = len(used)  # those that enter the Hamiltonian alone. They come first
        if unused := set(range(len(used))) - used:
            raise ValueError(
                f"terms name row {max(used)}, but nothing uses row {min(unused)}. Rows count from 0, after the drives'"
            )

    def describe(self) -> Description:
        described: Description = {"drift": self._drift, "drives": self.drives}
        return described | ({"terms": self.terms} if self.terms else {})

    def _finish(self) -> None:
        if self.rows == 0:
            raise ValueError("drives is empty and no term has rows, so there is nothing to control")
        self.batch_shape  # noqa: B018  (a clash of batch shapes shows now, not at first use)

    @property
    @final
    def drift(self) -> Tensor:
        return self._drift.public

    @property
    def device(self) -> torch.device:
        """Where the drift is."""
        return self._drift.tensor.device

    def operators(self) -> list[Operator]:
        """Every matrix of the equation, with the drift first."""
        return [self._drift, *(part.operand for part in self._controlled)]

    @property
    def is_sparse(self) -> bool:
        """Whether `parts` are sparse. One dense operator makes them all dense."""
        return self._drift.is_sparse and all(operator.is_sparse for operator in self.operators())

    @property
    def rows(self) -> int:
        """The number of rows of the controls."""
        return self.coherent_rows

    def __repr__(self) -> str:
        batch = f", batch {self.batch_shape}" if self.batch_shape else ""
        return f"{type(self).__name__}({self.levels} levels, {self.rows} controls{batch})"

    @property
    def carriers(self) -> list[Carrier | None]:
        """The carrier of each term j ≥ 1."""
        return [drive.carrier for drive in self.drives] + [None if t.rows else t.coefficient for t in self.terms]

    @property
    def breaks(self) -> list[tuple[float, ...]]:
        """The named break points of each term j ≥ 1."""
        named = [part.breaks for part in self._controlled]
        return named + [()] * (len(self.carriers) - len(named))

    @property
    def nonlinear_terms(self) -> dict[int, Term]:
        """The `Term`s that have rows, by their place among the amplitudes."""
        return {j: term for j, term in enumerate(self.terms, len(self.drives)) if term.rows}

    def name_of(self, amplitude: int) -> str:
        """What an error calls the function behind an amplitude."""
        if (term := amplitude - len(self.drives)) < 0:
            return f"the carrier of drives[{amplitude}]"
        return f"the coefficient of terms[{term}]" if term < self._own_terms else "a coefficient of drift"

    @property
    def is_linear(self) -> bool:
        """Whether each amplitude is a control, or 1."""
        return not self.nonlinear_terms

    @property
    def error_growth(self) -> float:
        """The most by which the dynamics can enlarge an error in the state."""
        return 1.0

    def check_values(self, controls: Tensor) -> None:
        """Raise a `MemberError` for controls, (*batch, rows, samples), that have no physical meaning."""

    def check_duration(self, duration: float) -> None:
        """Raise if the equation makes no sense for so long."""
        if self._changing_drift is not None:
            self._changing_drift.check_hermitian(duration)

    def amplitudes(self, controls: Tensor, times: Tensor | None = None) -> Tensor:
        """Map controls (members, rows, …) to aⱼ without its carrier, (members, terms, …).

        `times` broadcasts against a row. It can be left out if no term with rows depends on it.
        """
        if not self.terms:
            return controls
        times = controls.new_zeros((), dtype=torch.float64) if times is None else times
        amplitudes = list(controls[:, : len(self.drives)].unbind(1))
        for j, term in enumerate(self.terms, len(self.drives)):
            is_drift = not term.rows
            amplitudes.append(
                torch.ones_like(controls[:, 0]) if is_drift else term.amplitude(self.name_of(j), times, controls)
            )
        return torch.stack(torch.broadcast_tensors(*amplitudes), 1)

    def parts(self, like: Tensor) -> list[Part]:
        """The uncontrolled term, and then one for each amplitude."""
        serve = self._serve(like)
        return [Part(serve(operand)) for operand in (self._drift, *(part.operand for part in self._controlled))]

    def _serve(self, like: Tensor) -> Serve:
        if self.is_sparse:
            return lambda operator: operator.matrix_like(like)
        return lambda operator: operator.like(like)

    @property
    def _controlled(self) -> list[Drive | Term]:
        return [*self.drives, *self.terms]

    def generator(self, shape: Shape, like: Tensor) -> Generator:
        """The operators for the flattened batch `shape`, in the precision and on the device of `like`."""
        if "live" not in self.cache:
            self.cache["live"] = self.needs_gradient
        shape = shape if self.batch_shape else ()
        if self.cache["live"]:
            self.check_size(shape)
            return self._build_generator(shape, like)
        key = (shape, like.device, like.dtype)
        if self.cache.get("generator_key") != key:
            self.check_size(shape)
            with torch.inference_mode(False):
                self.cache.update(generator=self._build_generator(shape, like), generator_key=key)
        generator: Generator = self.cache["generator"]
        return generator

    def check_size(self, shape: Shape) -> None:
        """Raise if the operators for the batch `shape` would not fit in memory."""
        members = math.prod(shape) if self.batch_shape else 1
        if self.is_sparse:
            count = sum(entries(operator.matrix).shape[-1] for operator in self.operators())
            check_sparse("the system", self.levels, members * max(count, self.levels * len(self.carriers)))
            return
        matrices = members * (1 + len(self.carriers))
        remedy = "Pass every operator as a sparse matrix, use fewer levels or a smaller batch"
        check_memory(48.0 * matrices * self.levels**2, f"{matrices:,} operators of {self.levels:,} levels", remedy)

    @abstractmethod
    def _build_generator(self, shape: Shape, like: Tensor) -> Generator: ...

    @abstractmethod
    def as_initial(self, name: str, value: ArrayLike) -> Operand:
        """Check a user's initial state."""

    @abstractmethod
    def encode(self, states: Tensor, rank: int) -> Tensor:
        """Turn states into the engines' rows, (…, K, D). `rank` is 3 for a stack of density matrices, else 2."""

    @abstractmethod
    def decode(self, rows: Tensor, rank: int) -> Tensor:
        """The inverse of `encode`."""
