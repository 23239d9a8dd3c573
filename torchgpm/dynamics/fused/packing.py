"""The generator's matrices in the real, sparse form that the kernels read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchgpm.core.limits import check_memory
from torchgpm.dynamics.fused.kernels import BLOCK
from torchgpm.systems.generator import Generator


@dataclass(frozen=True)
class Packed:
    """`structure` holds rows, entries, and then the four index arrays of `kernels.Layout`.

    `values` is (members or 1, 2, parts, BLOCK), for each term and for its transpose.
    """

    rows: int
    size: int
    matrix_size: int
    structure: NDArray[np.int64]
    values: NDArray[np.float64]
    norms: NDArray[np.float64]
    is_skew: bool


def packed(generator: Generator) -> Packed:
    return generator.derived(_pack)


def real_form(matrices: NDArray[Any]) -> NDArray[np.float64]:
    """A complex number becomes [[a, −b], [b, a]], which acts on complex states as they lie in memory."""
    if not np.iscomplexobj(matrices):
        return matrices.astype(np.float64)
    real = np.empty((*matrices.shape[:-2], *(2 * size for size in matrices.shape[-2:])))
    real[..., ::2, ::2] = real[..., 1::2, 1::2] = matrices.real
    real[..., 1::2, ::2], real[..., ::2, 1::2] = matrices.imag, -matrices.imag
    return real


def _real_padded(matrices: NDArray[Any]) -> NDArray[np.float64]:
    size = matrices.shape[-1] * (1 + np.iscomplexobj(matrices))
    padded = 4 if size <= 4 else -(-size // 8) * 8
    check_memory(40.0 * matrices[..., 0, 0].size * padded**2, "packing the operators")
    return np.pad(real_form(matrices), [(0, 0), (0, 0), (0, padded - size), (0, padded - size)])


def _pack(generator: Generator) -> Packed:
    real = _real_padded(generator.tensors[0].detach().resolve_conj().numpy())
    members, terms, size, _ = real.shape
    rows = min(size, 8)
    # (members, transposed or not, terms, bands, columns, rows)
    bands = np.stack([real, real.mT], 1).reshape(members, 2, terms, -1, rows, size).swapaxes(-1, -2)
    used = bands.any((0, 1, 2, 5))
    # The kernels take the entries of a band four at a time, so a few empty ones fill up.
    used |= np.cumsum(~used, 1) <= -used.sum(1, keepdims=True) % 4
    parts = bands[:, :, :, used].reshape(members, 2, terms, -1, BLOCK).swapaxes(2, 3)
    present = parts.any((0, 1, 4))
    structure: list[Any] = [
        [rows, used.sum(), 0],
        np.cumsum(used.sum(1)),
        np.nonzero(used)[1],
        [0],
        np.cumsum(present.sum(1)),
        np.nonzero(present)[1],
    ]
    return Packed(
        rows,
        size,
        rows * int(used.sum()),
        np.concatenate(structure).astype(np.int64),
        np.ascontiguousarray(parts[:, :, present]),
        np.ascontiguousarray(generator.norms.numpy(), np.float64),
        np.array_equal(real, -real.mT),
    )
