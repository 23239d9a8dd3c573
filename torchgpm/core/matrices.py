"""Check that operators and states are physical, and remove the rounding of typed digits."""

import functools
import math

import torch
from torch import Tensor

from torchgpm.core.batch import Operand
from torchgpm.core.inputs import ArrayLike, as_tensor, is_qobj_operator, widen
from torchgpm.core.limits import check_dense
from torchgpm.core.operands import Operator, SparseOperator
from torchgpm.core.sparse import Matrix, SparseMatrix, diagonal, entries, is_worth_sparse
from torchgpm.core.sparse_inputs import read_sparse
from torchgpm.core.spectra import FEW_LEVELS, negative_eigenvalue

# Three typed digits (0.707) deviate by less than this. Anything larger is more likely a mistake.
ROUNDING = 2e-3


def to_complex(tensor: Tensor) -> Tensor:
    return tensor.to(torch.complex128)


def identity(size: int, like: Tensor) -> Tensor:
    check_dense("the identity", (size, size))
    return torch.eye(size, dtype=like.dtype, device=like.device)


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)


def squared_norm(matrix: Tensor) -> Tensor:
    """The squared Frobenius norm, smooth at zero."""
    return torch.view_as_real(matrix.resolve_conj()).square().sum((-3, -2, -1))


def to_real(hermitian: Tensor) -> Tensor:
    """Re ρ + Im ρ as a vector of N² numbers. One part is symmetric and one antisymmetric, so norms are kept."""
    return (hermitian.real + hermitian.imag).flatten(-2)


def from_real(vector: Tensor) -> Tensor:
    """The inverse of `to_real`."""
    half: Tensor = vector.unflatten(-1, (math.isqrt(vector.shape[-1]), -1)) * (0.5 + 0.5j)
    return half + half.mH


def is_square(tensor: Tensor) -> bool:
    return tensor.ndim > 1 and tensor.shape[-1] == tensor.shape[-2] > 1


def as_square(name: str, value: ArrayLike, remedy: str = "Use fewer levels or a smaller batch") -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.ndim < 2 or tensor.shape[-1] != tensor.shape[-2]:
        raise ValueError(f"{name} must be a square matrix (*batch, N, N), but has shape {tuple(tensor.shape)}")
    check_dense(name, tensor.shape, remedy)
    return tensor


def as_matrix(name: str, value: ArrayLike) -> Matrix:
    """Square matrices, sparse if they are large and mostly zero. A dense tensor that requires a gradient stays so."""
    sparse = read_sparse(name, value)
    if sparse is None:
        dense = as_square(name, value, "Pass a sparse matrix, use fewer levels or a smaller batch")
        sparse = None if dense is value else read_sparse(name, dense)  # nested lists show their size only here
        if sparse is None:
            return dense
    return sparse if is_worth_sparse(sparse.size, len(sparse.places)) else sparse.to_dense(name)


def as_operator(name: str, value: ArrayLike) -> Operator:
    matrix = as_matrix(name, value)
    return Operator(matrix, 2, to_complex) if isinstance(matrix, Tensor) else SparseOperator(matrix, to_complex)


def as_hermitian(name: str, value: ArrayLike) -> Operator:
    matrix = as_matrix(name, value)
    if isinstance(matrix, Tensor):
        plain = to_complex(matrix.detach())
        _check_hermitian(name, plain, plain.mH, 1 - identity(plain.shape[-1], plain.real))
        return Operator(matrix, 2, hermitian_part)
    places = torch.cat([matrix.places, matrix.columns * matrix.size + matrix.rows]).unique()
    matrix = SparseMatrix(matrix.size, places, to_complex(matrix.values_at(places)))
    mirror = (matrix.columns * matrix.size + matrix.rows).argsort()
    _check_hermitian(name, matrix.detach(), matrix.values.detach()[..., mirror].conj(), matrix.rows != matrix.columns)
    return SparseOperator(matrix, functools.partial(_hermitian_entries, mirror))


def _check_hermitian(name: str, matrix: Matrix, adjoint: Tensor, is_coupling: Tensor) -> None:
    """`adjoint` and `is_coupling` are laid out as the matrix's stored values are."""
    values, own = (matrix, (-2, -1)) if isinstance(matrix, Tensor) else (matrix.values, (-1,))
    size = values.abs()
    largest = size.amax(own, keepdim=True)
    # Entry by entry, so that a large diagonal cannot hide a coupling that lacks its conjugate.
    allowed = 2e-4 * (size * is_coupling) + 5e-7 * largest
    mismatch = (values - adjoint).abs()
    if not torch.equal(values.to(torch.complex64).to(values.dtype), values):
        # Double precision leaves far less, and a real coupling can be 1e-7 of a level's energy.
        allowed = torch.where(adjoint == 0, 1e-12 * largest, allowed)
        # Rounding spoils the couplings too, so an imaginary diagonal beside exact ones is a decay.
        is_exact = (mismatch * is_coupling).amax(own, keepdim=True) <= 1e-12 * largest
        allowed = torch.where(is_exact, 1e-11 * largest, allowed)
    if (mismatch > allowed).any():
        raise ValueError(
            f"{name} must be Hermitian, but differs from its conjugate transpose by {mismatch.max():.3g}. "
            + _remedy_for_non_hermitian(matrix)
        )


def _remedy_for_non_hermitian(matrix: Matrix) -> str:
    """Symmetrizing would delete a loss, and halve a coupling. It is advised only where it changes next to nothing."""
    rates = -2 * diagonal(matrix).imag
    if (rates.abs() > 1e-12 * entries(matrix).abs().max()).any():
        return (
            "A decay term −iΓ/2 does not belong there: leave it out, and pass ClosedSystem(…, loss=Γ), "
            "where Γ = i (H − H†). An OpenSystem takes decay as jumps"
        )
    return "If a coupling A lacks its conjugate, write A + A†. If the two differ by rounding alone, pass (H + H†) / 2"


def as_positive(name: str, value: ArrayLike) -> Operator:
    operand = as_hermitian(name, value)
    matrix = operand.matrix.detach()
    if matrix.any() and (lowest := negative_eigenvalue(matrix)) < -1e-6 * entries(matrix).abs().max():
        raise ValueError(f"{name} must be a positive operator, but has the negative eigenvalue {lowest:.3g}")
    return operand


def _hermitian_entries(mirror: Tensor, values: Tensor) -> Tensor:
    """`mirror` leads from each entry to the one across the diagonal."""
    return (values + values[..., mirror].conj()) / 2


def hermitian_part(matrix: Tensor) -> Tensor:
    matrix = to_complex(matrix)
    return (matrix + matrix.mH) / 2


def as_unitary(name: str, value: ArrayLike) -> Operand:
    tensor = as_square(name, value)
    matrix = to_complex(tensor.detach())
    mismatch = _unitarity_error(matrix)
    if mismatch > ROUNDING:
        raise ValueError(
            f"{name} must be unitary, but W†W differs from the identity by {mismatch:.3g}. "
            "If that is only rounding, type at least four digits or pass scipy.linalg.polar(W)[0]"
        )
    is_large_and_exact = matrix.shape[-1] > FEW_LEVELS and mismatch < 1e-13
    return Operand(tensor, 2, to_complex if is_large_and_exact else orthonormalized)


def _unitarity_error(matrix: Tensor) -> Tensor:
    """The largest entry of W†W − 1. A large matrix is tried on a few vectors of phases, which takes N² and not N³."""
    size = matrix.shape[-1]
    probes = identity(size, matrix) if size <= FEW_LEVELS else _phases(size, 4).to(matrix.device)
    return (matrix.mH @ (matrix @ probes) - probes).abs().max()


def _phases(rows: int, columns: int) -> Tensor:
    index = torch.arange(rows * columns, dtype=torch.float64, device="cpu")
    return torch.exp(1j * index.square()).view(rows, columns)


def orthonormalized(columns: Tensor) -> Tensor:
    """The nearest orthonormal columns, by Newton–Schulz steps.

    Unlike an SVD they stay differentiable where singular values coincide.
    """
    columns = to_complex(columns)
    for _ in range(4):
        columns = 1.5 * columns - 0.5 * columns @ (columns.mH @ columns)
    return columns


def has_unit_columns(columns: Tensor) -> bool:
    return bool(((torch.linalg.vector_norm(widen(columns.detach()), dim=-2) - 1).abs() <= ROUNDING).all())


def as_columns(name: str, value: ArrayLike) -> Operand:
    """Return kets as columns (*batch, N, K). A plain vector is one ket."""
    tensor = as_tensor(name, value)
    if tensor.ndim == 0:
        raise ValueError(f"{name} must be a ket (N,) or columns of kets (*batch, N, K), but is a single number")
    columns = tensor.unsqueeze(-1) if tensor.ndim == 1 else tensor
    if not has_unit_columns(columns):
        if is_square(columns) and ((trace(columns.detach()) - 1).abs() <= ROUNDING).all():
            raise ValueError(
                f"{name} looks like a density matrix, but a ClosedSystem evolves kets. Pass a ket, or use an OpenSystem"
            )
        norms = torch.linalg.vector_norm(columns.detach(), dim=-2).flatten()
        raise ValueError(
            f"{name} must be normalized, but has a ket of norm {norms[(norms - 1).abs().argmax()]:.6g}. "
            "Divide each ket by its norm"
        )
    return Operand(columns, 2, _normalize)


def as_kets(name: str, value: ArrayLike) -> Operand:
    """Return one ket per member, (*batch, N, 1), from that shape or from (*batch, N)."""
    tensor = as_tensor(name, value)
    return as_columns(name, tensor if tensor.ndim == 0 or tensor.shape[-1] == 1 else tensor.unsqueeze(-1))


def _normalize(columns: Tensor) -> Tensor:
    return to_complex(columns / torch.linalg.vector_norm(columns, dim=-2, keepdim=True))


def as_density(name: str, value: ArrayLike) -> Operand:
    """Return density matrices (*batch, N, N). A ket, (N,) or (*batch, N, 1), is converted."""
    tensor = as_tensor(name, value)
    if tensor.ndim == 1 or (tensor.ndim > 1 and tensor.shape[-1] == 1):
        return as_columns(name, tensor).map(projector, 2)
    matrix = to_complex(as_square(name, tensor).detach())
    wrong = f"{name} must be a density matrix, but"
    if (mismatch := (matrix - matrix.mH).abs().max()) > ROUNDING:
        raise ValueError(f"{wrong} is not Hermitian (by {mismatch:.3g}). A batch of kets has shape (*batch, N, 1)")
    traces = trace(matrix).real.flatten()
    if ((traces - 1).abs() > ROUNDING).any():
        raise ValueError(f"{wrong} has trace {traces[(traces - 1).abs().argmax()]:.6g}. Divide it by its trace")
    if (lowest := negative_eigenvalue(matrix)) < -ROUNDING / 2:
        raise ValueError(f"{wrong} is not positive semidefinite: it has the negative eigenvalue {lowest:.3g}")
    return Operand(tensor, 2, _nearest_density if lowest < 0 or matrix.shape[-1] <= FEW_LEVELS else _unit_trace)


def as_state(name: str, value: ArrayLike) -> Operand:
    """Return kets or density matrices, whichever `value` is. A square array of unit rows is N kets."""
    tensor = as_tensor(name, value)
    if is_qobj_operator(value):
        try:
            return as_density(name, as_square(name, tensor))
        except ValueError as error:
            cause = str(error).partition(". ")[0]
            raise ValueError(f"{cause}. It is a QuTiP operator, where a ket or a density matrix belongs") from None
    if is_square(tensor) and not has_unit_columns(tensor.mT):
        return as_density(name, tensor)
    return as_kets(name, tensor)


def projector(ket: Tensor) -> Tensor:
    check_dense("a ket's density matrix", (*ket.shape[:-1], ket.shape[-2]), "Use fewer levels or a smaller batch")
    return ket @ ket.mH


def _nearest_density(matrix: Tensor) -> Tensor:
    matrix = hermitian_part(matrix)
    if not matrix.requires_grad:
        values, vectors = torch.linalg.eigh(matrix)
        matrix = matrix - (vectors * values.clamp(max=0).unsqueeze(-2)) @ vectors.mH
    return _unit_trace(matrix)


def _unit_trace(matrix: Tensor) -> Tensor:
    return hermitian_part(matrix) / trace(matrix).real[..., None, None]


def check_levels(name: str, operand: Operand, levels: int, reference: str = "the system") -> None:
    if (size := operand.core_shape[-2]) != levels:
        raise ValueError(f"{name} has {size} levels (shape {operand.shape}), but {reference} has {levels}")
