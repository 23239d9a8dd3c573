"""Turn what a user passes into tensors and numbers, or say what is wrong with it."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

ArrayLike: TypeAlias = Any
T = TypeVar("T")


def as_tensor(name: str, value: ArrayLike, *, real: bool = False, finite: bool = True, checked: bool = True) -> Tensor:
    """Return `value` as a floating-point or complex tensor. Tensors keep their precision and their graph."""
    tensor = _convert(name, value)
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.to(torch.float64)
    if real and tensor.is_complex():
        raise TypeError(f"{name} must be real, but has dtype {tensor.dtype}")
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(tensor.shape)}")
    if checked and not tensor.isfinite().all():
        if tensor.isnan().any():
            raise ValueError(f"{name} contains NaN")
        if finite:
            raise ValueError(f"{name} must be finite, but contains an infinity")
    return tensor


def _convert(name: str, value: ArrayLike) -> Tensor:
    if isinstance(value, Tensor):
        return value.to_dense() if value.layout != torch.strided else value
    if type(value).__name__ == "QobjEvo":
        raise TypeError(f"{name} must not depend on time. Give each time-dependent part as a Drive with a carrier")
    if hasattr(value, "isket") and hasattr(value, "full"):  # a QuTiP Qobj, known without importing QuTiP
        if not (value.isket or value.isoper):
            raise TypeError(f"{name} must be an operator or a ket, but is a Qobj of type {value.type!r}")
        value = value.full()[:, 0] if value.isket else value.full()
    elif hasattr(value, "toarray"):  # a SciPy sparse matrix
        value = value.toarray()
    if isinstance(value, list | tuple) and not _is_plain(value):
        if any(callable(part) and not hasattr(part, "shape") for part in value):
            raise TypeError(
                f"{name} must not hold a function. Give an operator with a carrier as Drive(operator, carrier)"
            )
        parts = [_convert(name, part) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"{name} is ragged: its entries have shapes {[tuple(part.shape) for part in parts]}")
        return torch.stack(parts)
    try:
        array = np.array(value, order="C")
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows differ in length") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a number, list, array or tensor of numbers, but is {value!r:.60}")
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))


def _is_plain(value: object) -> bool:
    """Whether NumPy can convert `value` without dropping a graph."""
    if isinstance(value, list | tuple):
        return all(_is_plain(part) for part in value)
    return isinstance(value, numbers.Number | np.ndarray | np.generic)


def widen(tensor: Tensor) -> Tensor:
    """Return `tensor` in double precision."""
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def as_number(name: str, value: object, *, positive: bool = False, minimum: float = -math.inf) -> float:
    """Return `value` as a finite Python float."""
    if isinstance(value, Tensor) and value.requires_grad:
        raise TypeError(f"{name} is a plain number and cannot receive a gradient; pass {name}.item()")
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, but is {value!r:.60}")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, but is {'NaN' if math.isnan(number) else number}")
    if positive and number <= 0:
        raise ValueError(f"{name} must be positive, but is {number}")
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {number}")
    return number


def as_count(name: str, value: object, *, minimum: int = 1) -> int:
    """Return `value` as a Python int."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but is {value!r:.60}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}")
    return int(value)


def as_indices(name: str, value: Any) -> tuple[int, ...]:
    """Return one index, or several distinct ones, as a tuple."""
    entries = [value] if np.ndim(value) == 0 else list(value)
    indices = tuple(as_count(f"each entry of {name}", entry, minimum=0) for entry in entries)
    if not indices or len(set(indices)) < len(indices):
        raise ValueError(f"{name} must list at least one index and none twice, but is {list(indices)}")
    return indices


def as_choice(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r:.60}")
    return value


def as_device(device: torch.device | str | None) -> torch.device | None:
    if device is None:
        return None
    try:
        torch.ones(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {device} is not available: {str(error).splitlines()[0]}") from None
    return torch.device(device)


def as_list(name: str, value: object) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise TypeError(f"{name} must be a list, but is a {type(value).__name__}; wrap a single one as [...]")
    return list(value)


def require(name: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        hint = ". Combine several as a & b" * (isinstance(value, list | tuple) and hasattr(kind, "__and__"))
        raise TypeError(f"{name} must be a {kind.__name__}, but is a {type(value).__name__}{hint}")
    return value


def require_callable(name: str, value: T) -> T:
    if not callable(value):
        raise TypeError(f"{name} must be a function, but is a {type(value).__name__}")
    return value
