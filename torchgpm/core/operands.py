"""A user's square matrices behind one interface, whether they are stored dense or sparse."""

import copy
import functools
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchgpm.core.batch import Operand, Shape
from torchgpm.core.limits import fits_dense
from torchgpm.core.sparse import Matrix, SparseMatrix


class Operator(Operand):
    """`value`, `like` and `map` are always dense. Code that has to serve large systems uses the `matrix` forms."""

    is_sparse = False

    @property
    def matrix(self) -> Matrix:
        """`value`, as it is stored."""
        return self.value

    def matrix_like(self, other: Tensor) -> Matrix:
        """`like`, as it is stored."""
        return self.like(other)

    def map_matrix(self, function: Callable[[Matrix], Tensor], rank: int) -> Operand:
        """`map`, for a function that takes either form."""
        return self.map(function, rank)

    @property
    def public(self) -> Tensor:
        """What a user gets back: a dense tensor, or a sparse one if that is past the memory limit."""
        return self.value


class SparseOperator(Operator):
    """`clean` gets the values of the entries, and so does `tensor` hold those alone."""

    is_sparse = True

    def __init__(self, matrix: SparseMatrix, clean: Callable[[Tensor], Tensor]) -> None:
        self._values = Operand(matrix.values, 1, clean)
        self.rank, self.tensor = 2, self._values.tensor
        with torch.inference_mode(False):  # or no later gradient could use it
            self._size, self._places = matrix.size, matrix.places.clone()

    @property
    def matrix(self) -> SparseMatrix:
        return _assemble(self._size, self._places, self._values.value)

    def matrix_like(self, other: Tensor) -> SparseMatrix:
        return _assemble(self._size, self._places, self._values.like(other))

    def map_matrix(self, function: Callable[[Matrix], Tensor], rank: int) -> Operand:
        return self._values.map(functools.partial(_apply, function, self._size, self._places), rank)

    @property
    def public(self) -> Tensor:
        matrix = self.matrix
        return matrix.to_dense() if fits_dense(matrix.shape) else matrix.to_torch()

    @property
    def value(self) -> Tensor:
        return self.matrix.to_dense()

    def like(self, other: Tensor) -> Tensor:
        return self.remembered((other.device, other.dtype), lambda: self.matrix_like(other).to_dense())

    def map(self, function: Callable[[Tensor], Tensor], rank: int) -> Operand:
        return self.map_matrix(functools.partial(_apply_densely, function), rank)

    @property
    def core_shape(self) -> Shape:
        return (self._size, self._size)

    def _find_batch_shape(self) -> Shape:
        return self._values.batch_shape

    @property
    def needs_gradient(self) -> bool:
        return self._values.needs_gradient

    def select(self, shape: Shape, index: Tensor) -> Self:
        if not self.batch_shape:
            return self
        selected, values = copy.copy(self), self._values.select(shape, index)
        vars(selected).update(_values=values, tensor=values.tensor)
        return selected


def _assemble(size: int, places: Tensor, values: Tensor) -> SparseMatrix:
    return SparseMatrix(size, places.to(values.device), values)


def _apply(function: Callable[[Matrix], Tensor], size: int, places: Tensor, values: Tensor) -> Tensor:
    return function(_assemble(size, places, values))


def _apply_densely(function: Callable[[Tensor], Tensor], matrix: Matrix) -> Tensor:
    return function(matrix.to_dense())
