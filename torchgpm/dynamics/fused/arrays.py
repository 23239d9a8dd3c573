"""Between the solvers' tensors and the kernels' arrays."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm.dynamics.solver import Solver

Array = NDArray[Any]

NO_GRADIENTS = np.empty((0, 0, 0, 0, 0))  # in place of room for the gradients, it asks for the forward sweep


def real_numbers(tensor: Tensor) -> Array:
    """Contiguous float64, with complex numbers as pairs."""
    array = tensor.numpy(force=True)
    if array.dtype.kind == "c":
        return np.ascontiguousarray(array, np.complex128).view(np.float64)
    return np.ascontiguousarray(array, np.float64)


def from_real_numbers(numbers: Array, dtype: torch.dtype) -> Tensor:
    tensor = torch.from_numpy(numbers.view(np.complex128) if dtype.is_complex else numbers)
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def distinct_states(initial: Tensor) -> Tensor:
    """The first member's alone, if all members share them."""
    return initial[:1] if initial.stride(0) == 0 else initial


def steps_before_states(solver: Solver, steps: int) -> Array:
    """How many of the steps precede each state that the solver returns."""
    return solver.nodes.numpy() if solver.path else np.array([steps])


def aligned_empty(shape: tuple[int, ...]) -> Array:
    """An array that starts on a cache line, so that no vector of eight numbers lies across two."""
    room = np.empty(math.prod(shape) + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first - 8].reshape(shape)
