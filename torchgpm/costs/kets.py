"""Lists of kets, and mixed states as weighted kets."""

import math

import torch
from torch import Tensor

from torchgpm.core.batch import Operand, broadcast, on_one_device
from torchgpm.core.inputs import ArrayLike, as_tensor, is_qobj_operator
from torchgpm.core.matrices import ROUNDING, as_columns, from_real, identity, is_square, orthonormalized, to_complex

LAYOUT = "An array of K kets has them as rows, (*batch, K, N)"


def as_ket_list(name: str, value: ArrayLike) -> Operand:
    """Return columns (*batch, N, K), from a list with an entry for each ket, or an array (*batch, K, N)."""
    return as_columns(name, _columns(name, value))


def as_basis(name: str, value: ArrayLike) -> Operand:
    """As `as_ket_list`, for kets that must be orthonormal."""
    columns = _columns(name, value)
    kets = as_columns(name, columns).value.detach()
    overlaps = (kets.mH @ kets - identity(kets.shape[-1], kets)).abs()
    if overlaps.max() > ROUNDING:
        first, second = sorted(divmod(int(overlaps.argmax()) % kets.shape[-1] ** 2, kets.shape[-1]))
        raise ValueError(f"{name} must be orthonormal, but kets {first} and {second} overlap by {overlaps.max():.3g}")
    return Operand(columns, 2, orthonormalized)


def _columns(name: str, value: ArrayLike) -> Tensor:
    if is_qobj_operator(value):
        raise TypeError(f"{name} must be a list of kets, but is or holds a QuTiP operator")
    if isinstance(value, list | tuple) and value:
        columns = _stacked(name, value)
    else:
        rows = as_tensor(name, value)
        if rows.ndim > 2 and rows.shape[-1] == 1:
            rows = rows.squeeze(-1)
        elif rows.ndim < 2 or rows.shape[-1] == 1:
            raise ValueError(f"{name} must be a list of kets, but has shape {tuple(rows.shape)}. Wrap one as [ket]")
        elif is_square(rows) and not torch.equal(rows, rows.mT):
            raise ValueError(
                f"{name} is square, so its kets could be the rows or the columns. Pass list(array) for the rows or "
                "list(array.T) for the columns, or give each ket the shape (N, 1), as in (*batch, K, N, 1)"
            )
        columns = rows.mT
    norms = torch.linalg.vector_norm(columns.detach(), dim=-2).flatten()
    if ((norms - 1).abs() > ROUNDING).any():
        worst = norms[(norms - 1).abs().argmax()]
        raise ValueError(f"{name} must be normalized, but has a ket of norm {worst:.6g}. {LAYOUT}")
    return columns


def _stacked(name: str, entries: ArrayLike) -> Tensor:
    kets = {}
    for i, entry in enumerate(entries):
        label = f"{name}[{i}]"
        ket = as_tensor(label, entry)
        ket = ket.squeeze(-1) if ket.ndim > 1 else ket
        if ket.ndim == 0:
            raise ValueError(f"{name} must be a list of kets, but {label} is a number. Wrap one as [ket]")
        if ket.ndim > 1 and isinstance(entry, list | tuple):
            raise ValueError(f"{label} must be a ket, but is a list of them. For a batch, pass an array. {LAYOUT}")
        kets[label] = to_complex(ket)
    if len(sizes := {ket.shape[-1] for ket in kets.values()}) > 1:
        raise ValueError(f"the kets of {name} must be of one size, but have {sorted(sizes)} levels")
    batch = broadcast({label: ket.shape[:-1] for label, ket in kets.items()})
    return torch.stack([ket.expand(*batch, -1) for ket in on_one_device(list(kets.values()))], -1)


def weighted_kets(name: str, hermitian: Tensor) -> tuple[Operand, Operand]:
    """Σ weight |ket⟩⟨ket|, as weights (*batch, K) and columns (*batch, N, K), the heaviest first and none of 0."""
    if hermitian.requires_grad:
        raise TypeError(
            f"{name} is a matrix that a ClosedSystem splits into kets, so it cannot receive a gradient. "
            "Detach it, or use an OpenSystem"
        )
    weights, kets = torch.linalg.eigh(hermitian)
    sizes, order = weights.flip(-1).abs().sort(dim=-1, descending=True, stable=True)
    count = max(1, int((sizes > 1e-14 * sizes[..., :1]).sum(-1).max()))
    order = weights.shape[-1] - 1 - order[..., :count]
    kets = kets.gather(-1, order.unsqueeze(-2).expand(*kets.shape[:-1], count))
    return Operand(weights.gather(-1, order), 1), Operand(kets, 2)


def equally_likely(weights: Tensor, kets: Tensor, batch_dims: int) -> Tensor:
    """The same mixture as K normalized kets of equal weight, (K, *batch, N, 1), with `batch_dims` more of size 1."""
    index = torch.arange(kets.shape[-1], dtype=torch.float64, device=kets.device)
    waves = torch.exp(2j * math.pi * torch.outer(index, index) / len(index))
    shares = weights.to(kets.device).abs()
    mixed = (kets * (shares / shares.sum(-1, keepdim=True)).sqrt().unsqueeze(-2)) @ waves
    return mixed[(None,) * batch_dims].movedim(-1, 0).unsqueeze(-1)


def hermitian_basis(size: int) -> Tensor:
    """An orthonormal basis of the Hermitian matrices, (size², size, size). Each (size + 1)-th is a projector."""
    return from_real(torch.eye(size**2, dtype=torch.float64, device="cpu"))


def images(matrices: Tensor, columns: Tensor) -> Tensor:
    """C M C† for each of the `matrices` M, (count, K, K), with the `columns` C, (*batch, N, K)."""
    columns = columns.unsqueeze(-3)
    return columns @ matrices.to(columns) @ columns.mH
