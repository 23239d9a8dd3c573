"""The Lindblad equation."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgpm.core.batch import Description, Operand, Shape, flatten
from torchgpm.core.inputs import ArrayLike, as_list
from torchgpm.core.limits import check_memory
from torchgpm.core.matrices import as_density, as_operator, check_levels, from_real, to_real
from torchgpm.core.operands import Operator
from torchgpm.core.sparse import Matrix
from torchgpm.systems.assembly import stack_dense, stack_sparse
from torchgpm.systems.base import Part, System
from torchgpm.systems.baths import Bath, Environment, GeneralBath, refuse_negative
from torchgpm.systems.generator import Generator, MatrixGenerator
from torchgpm.systems.lindblad import LindbladGenerator
from torchgpm.systems.sparse import Entries, SparseLindbladGenerator, is_mostly_zero
from torchgpm.systems.terms import Carrier, Drive, Term

# Up to here a real N² × N² matrix for each term is faster than N × N products.
_MAX_SUPEROPERATOR_LEVELS = 12


class OpenSystem(System):
    """dρ/dt = −i [H, ρ] + Σ D[L] ρ + the baths' terms, with D[L] ρ = L ρ L† − ½ {L†L, ρ}.

    Args:
        drift, drives, terms: as for `ClosedSystem`.
        jumps: each L, (*batch, N, N), with the square root of its rate included, like QuTiP's `c_ops`.
        baths: each `Bath` or `GeneralBath`. Their rows of the controls follow those of the drives and terms.
    """

    is_open = True

    def __init__(
        self,
        drift: ArrayLike,
        drives: Sequence[Drive | ArrayLike],
        jumps: Sequence[ArrayLike] = (),
        baths: Sequence[Bath | GeneralBath] = (),
        *,
        terms: Sequence[Term] = (),
    ) -> None:
        super().__init__(drift, drives, terms)
        self._jumps = tuple(as_operator(f"jumps[{i}]", jump) for i, jump in enumerate(as_list("jumps", jumps)))
        self.baths: tuple[Environment, ...] = tuple(as_list("baths", baths))
        for i, jump in enumerate(self._jumps):
            check_levels(f"jumps[{i}]", jump, self.levels, "drift")
        for i, bath in enumerate(self.baths):
            if not isinstance(bath, Environment):
                raise TypeError(f"baths[{i}] must be a Bath or a GeneralBath, but is a {type(bath).__name__}")
            for name, operator in bath.operators().items():
                check_levels(f"baths[{i}].{name}", operator, self.levels, "drift")
        self._finish()

    def describe(self) -> Description:
        return super().describe() | {"jumps": self._jumps, "baths": self.baths}

    @property
    def rows(self) -> int:
        return self.coherent_rows + sum(bath.rows for bath in self.baths)

    @property
    def carriers(self) -> list[Carrier | None]:
        extra = sum(bath.terms for bath in self.baths)
        return [*super().carriers, *[None] * extra]

    @property
    def is_linear(self) -> bool:
        return super().is_linear and all(bath.is_linear for bath in self.baths)

    @property
    def error_growth(self) -> float:
        # A channel contracts the trace norm, which is at most √N times the Frobenius norm.
        return float(self.levels**0.5)

    def check_values(self, controls: Tensor) -> None:
        if self.baths:
            hint = ". An optimizer keeps n ≥ 0 if it is given constraint=problem.constraint"
            refuse_negative(
                "the incoherent control n in controls",
                controls.reshape(-1, *controls.shape[-2:])[:, self.coherent_rows :],
                hint,
            )

    def amplitudes(self, controls: Tensor, times: Tensor | None = None) -> Tensor:
        if self.is_linear and not self.terms:
            return controls
        coherent, *rest = controls.split([self.coherent_rows, *(bath.rows for bath in self.baths)], 1)
        first = super().amplitudes(controls, times) if self.terms else coherent
        baths = [bath.amplitudes(f"baths[{i}]", rest[i]) for i, bath in enumerate(self.baths)]
        return torch.cat([first, *(bath.expand(-1, -1, *first.shape[2:]) for bath in baths)], 1)

    def operators(self) -> list[Operator]:
        of_baths = [operator for bath in self.baths for operator in bath.operators().values()]
        return [*super().operators(), *self._jumps, *of_baths]

    def parts(self, like: Tensor) -> list[Part]:
        terms, serve = super().parts(like), self._serve(like)
        terms[0].jumps += [(serve(jump), 1.0) for jump in self._jumps]
        for bath in self.baths:
            fixed, *controlled = bath.parts(like, serve)
            terms[0].jumps += fixed.jumps
            terms += controlled
        return terms

    def _build_generator(self, shape: Shape, like: Tensor) -> Generator:
        terms, members = self.parts(like), math.prod(shape)
        zero = 0 * self._serve(like)(self._drift).detach()
        effective: list[Matrix] = []
        jumps: list[Matrix] = []
        weights = like.new_zeros(members, len(terms), sum(len(term.jumps) for term in terms))
        for j, term in enumerate(terms):
            matrix = zero if term.hamiltonian is None else -1j * term.hamiltonian
            for jump, weight in term.jumps:
                weight = weight if isinstance(weight, Tensor) else like.new_full((), weight)
                matrix = matrix - weight[..., None, None] / 2 * (jump.mH @ jump)
                weights[:, j, len(jumps)] = flatten(weight, shape, 0)
                jumps.append(jump)
            effective.append(matrix)
        if self.is_sparse:
            return SparseLindbladGenerator(stack_sparse(effective + jumps, shape), weights)
        operators = stack_dense(effective + jumps, shape)
        if not weights.requires_grad and is_mostly_zero(operators, _MAX_SUPEROPERATOR_LEVELS + 1):
            return SparseLindbladGenerator(Entries.of_dense(operators), weights)
        generator = LindbladGenerator(
            (stack_dense(effective, shape), stack_dense([zero, *jumps], shape)[:, 1:], weights)
        )
        if self.levels > _MAX_SUPEROPERATOR_LEVELS:
            return generator
        check_memory(80.0 * members * len(terms) * self.levels**4, f"the equations of {members:,} systems")
        return MatrixGenerator(generator.matrices())

    def as_initial(self, name: str, value: ArrayLike) -> Operand:
        density = as_density(name, value)
        check_levels(name, density, self.levels)
        return density

    def encode(self, states: Tensor, rank: int) -> Tensor:
        return to_real(states) if rank == 3 else to_real(states).unsqueeze(-2)

    def decode(self, rows: Tensor, rank: int) -> Tensor:
        return from_real(rows if rank == 3 else rows.squeeze(-2))
