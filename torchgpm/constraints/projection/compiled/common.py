"""Compiling the kernels, and the checks that their results have to pass.

The kernels that Python calls take `(rows, limits, batch)`, as `projection.tabulated` explains.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from torchgpm.constraints.projection.banded import Array
from torchgpm.core.compiling import Compiler

_Function = TypeVar("_Function", bound=Callable[..., Any])

Marks = NDArray[np.uint8]
Indices = NDArray[np.int64]
Limits = tuple[Array, Array, Array, Array, Array, Array, bool]  # lower, upper, change, radius, bases, weights, single
Batch = tuple[Indices, Array, Array, Marks, Array, NDArray[np.bool_]]  # owners, targets, points, marks, bends, solved

HELD, TIED = 1, 2  # the marks of a sample that is on its box, and of one whose change to the next is at its limit
_LARGEST = 1e100  # beyond which a square may overflow
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_compiler = Compiler(Path(__file__).parent, "a projection")


def exact(function: _Function) -> _Function:
    """Compiled with every operation rounded as written. It counts no references, and so cannot allocate."""
    return cast(_Function, numba.njit(fastmath=False, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function))


def allocating(function: _Function) -> _Function:
    """`exact` for a function that makes arrays."""
    return cast(_Function, numba.njit(fastmath=False, _nrt=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def vectorized(function: _Function) -> _Function:
    """Compiled with freedom to reorder sums. It must see no infinity, and allocate nothing."""
    return cast(_Function, numba.njit(fastmath=True, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function))


def kernel(function: _Function) -> _Function:
    """Compiled for calls from Python, and cached."""
    return cast(_Function, _compiler.announced(_compiler.compiled(function, **_OPTIONS)))


@exact
def clamp(value: float, lower: float, upper: float) -> float:
    value = lower if value < lower else value
    return upper if value > upper else value


@exact
def copy(source: Array, destination: Array) -> None:
    for k in range(len(source)):
        destination[k] = source[k]


@vectorized
def peak(values: Array) -> float:
    largest = 0.0
    for k in range(len(values)):
        largest = abs(values[k]) if abs(values[k]) > largest else largest
    return largest


@vectorized
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@exact
def is_ordinary(row: Array) -> bool:
    """Whether no sample is NaN or huge."""
    ordinary = True
    for k in range(len(row)):
        ordinary &= abs(row[k]) < _LARGEST
    return ordinary


@exact
def rounding(single: bool) -> float:
    """The share of a pulse's size by which a result stays inside a limit that rounding could break."""
    return 1.25e-7 if single else 2e-15


@exact
def tighten(change: Array, room: float, tight: Array) -> None:
    for k in range(len(change)):
        tight[k] = max(change[k] - room, change[k] / 2)


@exact
def settle(row: Array, lower: Array, upper: Array, single: bool) -> None:
    """Clip to the box, whose bounds the controls' precision can hold, and round to that precision."""
    for k in range(len(row)):
        value = clamp(row[k], lower[k], upper[k])
        row[k] = np.float64(np.float32(value)) if single else value


@exact
def row_holds(row: Array, lower: Array, upper: Array, change: Array) -> bool:
    inside = True
    for k in range(len(row)):
        inside &= (lower[k] <= row[k]) & (row[k] <= upper[k])
    for k in range(len(row) - 1):
        inside &= abs(row[k + 1] - row[k]) <= change[k]
    return inside


@exact
def disc_holds(first: Array, second: Array, radius: Array) -> bool:
    inside = True
    for k in range(len(first)):
        inside &= first[k] * first[k] + second[k] * second[k] <= radius[k] * radius[k]
    return inside
