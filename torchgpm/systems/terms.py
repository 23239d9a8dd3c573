"""The parts of a Hamiltonian that change: drives, which are linear in one control, and terms of any form."""

from collections.abc import Callable, Sequence
from typing import Any, final

import numpy as np
import torch
from torch import Tensor

from torchgpm.core.batch import Batched, Description
from torchgpm.core.inputs import ArrayLike, as_indices, as_tensor, require_callable
from torchgpm.core.limits import MemberError
from torchgpm.core.matrices import as_hermitian
from torchgpm.core.modes import call_anywhere
from torchgpm.core.operands import Operator
from torchgpm.systems.plain_functions import COMPLEX_REMEDY, PlainFunction

Carrier = Callable[[Tensor], Tensor]

_TRIAL_SIZE = 59  # which no tensor in a closure is likely to match by chance


class Drive(Batched):
    """Adds u(t) · carrier(t) · operator to the Hamiltonian.

    Args:
        operator: Hermitian, (*batch, N, N).
        carrier: maps a tensor of times to a real tensor of the same shape, such as `torch.cos`. Plain Python
            works too, more slowly. Any feature that lasts at least 1e-5 of the duration is found.
        breaks: times at which to look for shorter ones: a window's edges, or a peak's centre. They are on the
            carrier's own clock, and those outside the duration are ignored.
    """

    def __init__(self, operator: ArrayLike, carrier: Carrier | None = None, *, breaks: ArrayLike = ()) -> None:
        self.operand = operator if isinstance(operator, Operator) else as_hermitian("the drive's operator", operator)
        self.carrier = carrier if carrier is None else _as_function_of_time(require_callable("carrier", carrier))
        self.breaks = _as_breaks(breaks)
        if self.breaks and carrier is None:
            raise ValueError("breaks are times at which a carrier changes abruptly, but this drive has no carrier")

    def describe(self) -> Description:
        described: Description = {"operator": self.operand, "carrier": self.carrier}
        return described | ({"breaks": self.breaks} if self.breaks else {})

    @property
    @final
    def operator(self) -> Tensor:
        return self.operand.public


class Term(Batched):
    """Adds coefficient(t, *u[rows]) · operator to the Hamiltonian.

    Args:
        operator: Hermitian, (*batch, N, N).
        coefficient: real torch code that works entry by entry. It gets the times, and then one tensor for each row.
        rows: the controls that it depends on. With none it is a time-dependent drift, and may be plain Python. Rows
            beyond the drives' are further controls, which come before those of the baths.
        breaks: as for `Drive`.
    """

    def __init__(
        self,
        operator: ArrayLike,
        coefficient: Callable[..., Any],
        rows: int | Sequence[int] = (),
        *,
        breaks: ArrayLike = (),
    ) -> None:
        self.operand = as_hermitian("the term's operator", operator)
        self.coefficient = require_callable("coefficient", coefficient)
        self.rows = as_indices("rows", rows) if np.size(rows) else ()
        self.breaks = _as_breaks(breaks)
        if not self.rows:
            self.coefficient = _as_function_of_time(coefficient)
        self._try()

    def __repr__(self) -> str:
        return f"Term(rows={list(self.rows)})"

    def describe(self) -> Description:
        return {"operator": self.operand, "coefficient": self.coefficient, "rows": self.rows, "breaks": self.breaks}

    @property
    @final
    def operator(self) -> Tensor:
        return self.operand.public

    def values(self, name: str, times: Tensor, controls: Tensor) -> Tensor:
        """The coefficient for controls (members, all rows, …), which may be NaN. `times` broadcasts against a row."""
        arguments = torch.broadcast_tensors(times, *(controls[:, row].double() for row in self.rows))
        # Copies, since a function may work in place.
        values = call_anywhere(self.coefficient, *(argument.flatten().clone() for argument in arguments))
        return (
            _checked(name, values, arguments[0].numel()).double().expand(arguments[0].numel()).view(arguments[0].shape)
        )

    def amplitude(self, name: str, times: Tensor, controls: Tensor) -> Tensor:
        """`values`, with a `MemberError` for members that have none."""
        values = self.values(name, times, controls)
        undefined = ~values.isfinite() & controls[:, list(self.rows)].isfinite().all(1)
        if undefined.any():
            where = tuple(undefined.nonzero()[0].tolist())
            at = [f"{controls[:, row].expand_as(values)[where]:.6g}" for row in self.rows]
            raise MemberError(
                f"{name} returned NaN or inf at u = {', '.join(at)}. Keep its rows where it is defined, with a Box",
                undefined.flatten(1).any(1),
            )
        return values.to(controls.dtype)

    def _try(self) -> None:
        """Refuse at once what could never serve."""
        with torch.inference_mode(False), torch.enable_grad():
            times = torch.zeros(_TRIAL_SIZE, dtype=torch.float64, device="cpu")
            controls = [torch.full_like(times, 0.5, requires_grad=True).clone() for _ in self.rows]
            try:
                values = call_anywhere(self.coefficient, times, *controls)
            except IndexError:  # a table need not reach these values
                return
            except (TypeError, ValueError, RuntimeError) as error:
                raise TypeError(
                    f"coefficient must be torch code that maps {1 + len(self.rows)} tensors of one shape (the times, "
                    f"and one for each of rows={list(self.rows)}) to that shape, but it raised: {error}. "
                    "Use torch's functions, not those of math or NumPy, and put a batch into the operator"
                ) from error
        _checked("coefficient", values, _TRIAL_SIZE)
        if self.rows and not values.requires_grad and values.ndim and _leaves_torch(self.coefficient, len(self.rows)):
            raise TypeError("coefficient depends on the controls without a gradient. Write it in smooth torch code")


def _checked(name: str, values: object, size: int) -> Tensor:
    if isinstance(values, int | float):
        return torch.tensor(values, dtype=torch.float64, device="cpu")
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must return a real torch tensor, but returned a {type(values).__name__}")
    if values.is_complex():
        raise TypeError(f"{name} must be real, but returned {values.dtype}. {COMPLEX_REMEDY}")
    if values.shape not in ((size,), ()):
        raise ValueError(
            f"{name} must work entry by entry, but returned the shape {tuple(values.shape)} for {size} entries. "
            "Put a batch into the operator"
        )
    return values


def _leaves_torch(coefficient: Callable[..., Tensor], rows: int) -> bool:
    """Whether a result that has no gradient changes with the controls all the same."""
    times = torch.zeros(_TRIAL_SIZE, dtype=torch.float64, device="cpu")
    ramp = torch.linspace(0.1, 0.9, _TRIAL_SIZE, dtype=torch.float64, device="cpu")
    return len(call_anywhere(coefficient, times, *[ramp] * rows).nan_to_num().unique()) > _TRIAL_SIZE // 2


def _as_function_of_time(function: Callable[..., Any]) -> Carrier:
    return PlainFunction(function) if _takes_numbers_only(function) else function


def _takes_numbers_only(function: Callable[..., Any]) -> bool:
    """Whether a function of time fails on a tensor, as `math.cos` does, and gives a real number for a number."""
    try:
        with torch.no_grad():
            values = call_anywhere(function, torch.zeros(_TRIAL_SIZE, dtype=torch.float64, device="cpu"))
        if not isinstance(values, np.ndarray):
            return False
    except (TypeError, ValueError, RuntimeError, IndexError):
        pass
    try:
        return isinstance(np.asarray(function(0.0)).item(), int | float)
    except (TypeError, ValueError, RuntimeError, AttributeError, IndexError):
        return False


def _as_breaks(breaks: ArrayLike) -> tuple[float, ...]:
    """Check a user's break points, and put them in order."""
    if isinstance(breaks, range | set | frozenset):
        breaks = list(breaks)
    if 0 in getattr(breaks, "shape", ()) or (isinstance(breaks, list | tuple) and not breaks):
        return ()
    times = as_tensor("breaks", breaks, real=True)
    if times.requires_grad:
        raise TypeError("breaks are fixed times, which cannot follow a trained tensor; pass breaks.detach()")
    return tuple(sorted(set(times.flatten().tolist())))
