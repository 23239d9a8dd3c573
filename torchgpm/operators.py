"""Common operators and gates, as complex128 tensors. Z = diag(1, −1), and the first factor is the leftmost."""

import functools
import math

import torch
from torch import Tensor

from torchgpm._inputs import ArrayLike, as_count, as_tensor
from torchgpm._matrices import to_complex

__all__ = ["CNOT", "HADAMARD", "IDENTITY", "X", "Y", "Z", "basis", "fourier", "random_unitary", "tensor"]


def _matrix(rows: list[list[complex]]) -> Tensor:
    return torch.tensor(rows, dtype=torch.complex128, device="cpu")


IDENTITY = _matrix([[1, 0], [0, 1]])
X = _matrix([[0, 1], [1, 0]])
Y = _matrix([[0, -1j], [1j, 0]])
Z = _matrix([[1, 0], [0, -1]])
HADAMARD = (X + Z) / math.sqrt(2)
CNOT = _matrix([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]])


def basis(levels: int, level: int) -> Tensor:
    """The ket |level⟩, of shape (levels,)."""
    if as_count("level", level, minimum=0) >= as_count("levels", levels):
        raise ValueError(f"level must be below levels = {levels}, but is {level}")
    return torch.eye(levels, dtype=torch.complex128, device="cpu")[level].clone()


def tensor(*factors: ArrayLike) -> Tensor:
    """The tensor product of plain kets, or of matrices whose batch dimensions broadcast."""
    parts = [to_complex(as_tensor(f"factors[{i}]", factor)) for i, factor in enumerate(factors)]
    if parts and all(part.ndim == 1 for part in parts):
        return functools.reduce(torch.kron, parts)
    if not parts or any(part.ndim < 2 for part in parts):
        raise ValueError(f"factors must be all kets or all matrices, but have shapes {[tuple(p.shape) for p in parts]}")
    return functools.reduce(_kron, parts)


def _kron(left: Tensor, right: Tensor) -> Tensor:
    return (left[..., :, None, :, None] * right[..., None, :, None, :]).flatten(-4, -3).flatten(-2)


def fourier(levels: int) -> Tensor:
    """The quantum Fourier transform, exp(2πi jk / levels) / √levels."""
    index = torch.arange(as_count("levels", levels), dtype=torch.float64, device="cpu")
    return torch.exp(2j * math.pi * (torch.outer(index, index) % levels) / levels) / math.sqrt(levels)


def random_unitary(levels: int, count: int | None = None, *, seed: int = 0) -> Tensor:
    """One Haar-random gate, or a batch of `count`."""
    levels = as_count("levels", levels)
    shape = (levels, levels) if count is None else (as_count("count", count), levels, levels)
    generator = torch.Generator().manual_seed(as_count("seed", seed, minimum=0))
    q, r = torch.linalg.qr(torch.randn(shape, dtype=torch.complex128, device="cpu", generator=generator))
    gates: Tensor = q * r.diagonal(dim1=-2, dim2=-1).sgn().unsqueeze(-2)
    return gates
