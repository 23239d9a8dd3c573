"""The norms from which a control's unit is taken.

Guesses, steps and checkpoints depend on them, so they are the same numbers for dense and for sparse operators, however
tight the bounds are that an engine works with.
"""

import torch
from torch import Tensor

from torchgpm.core.sparse import SparseMatrix
from torchgpm.systems.generator import Generator, norm_bound
from torchgpm.systems.sparse import Entries, SparseGenerator, SparseLindbladGenerator

_DECOMPOSED_LEVELS = 256  # as in `norm_bound`


def controlled_norms(generator: Generator) -> Tensor:
    """Of each term j ≥ 1, (members or 1, terms)."""
    if not isinstance(generator, SparseGenerator | SparseLindbladGenerator):
        return generator.norms[:, 1:]
    with torch.inference_mode(False):
        return generator.derived(_of_sparse)


def _of_sparse(generator: SparseGenerator | SparseLindbladGenerator) -> Tensor:
    operators = [_operator(generator.entries, owner) for owner in range(1, generator.entries.count)]
    if isinstance(generator, SparseGenerator):
        return torch.stack([_norm(operator) for operator in operators], -1)
    controlled = generator.terms - 1
    norms = 2 * torch.stack([_norm(_centred(operator)) for operator in operators[:controlled]], -1)
    for jump, rates in zip(operators[controlled:], generator.rates.detach()[:, 1:].unbind(-1), strict=True):
        norms = norms + rates * _norm(jump)[:, None] ** 2
    return norms


def _operator(entries: Entries, owner: int) -> SparseMatrix:
    own = entries.owners == owner
    places = entries.rows[own] * entries.size + entries.columns[own]
    return SparseMatrix.summed(entries.size, places, entries.values.detach()[:, own])


def _centred(effective: SparseMatrix) -> SparseMatrix:
    """Without the mean energy, which cancels in a commutator."""
    mean = effective.diagonal().imag.mean(-1, keepdim=True)
    return effective - SparseMatrix.of_diagonal(1j * mean.expand(-1, effective.size))


def _norm(matrix: SparseMatrix) -> Tensor:
    if matrix.size <= _DECOMPOSED_LEVELS:
        return torch.cat([norm_bound(matrix.with_values(few).to_dense()) for few in matrix.values.split(64)])
    sizes = matrix.values.abs()
    zeros = sizes.new_zeros(len(sizes), matrix.size)
    rows, columns = (zeros.index_add(-1, index, sizes).amax(-1) for index in (matrix.rows, matrix.columns))
    return (rows * columns).sqrt()
