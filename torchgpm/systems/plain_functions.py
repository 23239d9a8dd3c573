"""Functions of time that are plain Python, as QuTiP's users write them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

COMPLEX_REMEDY = "For f A + f* A†, add the terms Re f · (A + A†) and Im f · i (A − A†)"


class PlainFunction:
    """`function(t)` or `function(t, args)`, as a function of a tensor of times.

    Args:
        part: `"real"` or `"imag"`, for a function that may be complex.

    Attributes:
        surveys: what the search for short features has found, which takes long with one call for each time.
    """

    def __init__(self, function: Callable[..., Any], part: str | None = None) -> None:
        self.function, self.part = function, part
        self.surveys: dict[Any, Any] = {}
        self._arguments: tuple[Any, ...] = ({},) if _needs_args(function) else ()

    def __call__(self, times: Tensor) -> Tensor:
        flat = times.detach().cpu().flatten().tolist()
        numbers = self.numbers(flat)
        if self.part is None and (is_complex := abs(numbers.imag) > 1e-12 * abs(numbers).max(initial=0)).any():
            first = is_complex.argmax()
            raise TypeError(
                f"a carrier or a term's coefficient must be real, but returned {numbers[first]:.3g} at "
                f"t = {flat[first]:.3g}. {COMPLEX_REMEDY}"
            )
        values = numbers.imag if self.part == "imag" else numbers.real
        return torch.from_numpy(values.copy()).view(times.shape).to(times.device)

    def numbers(self, times: list[float]) -> NDArray[np.complex128]:
        function, arguments = self.function, self._arguments
        return np.array([complex(function(time, *arguments)) for time in times], complex)


def _needs_args(function: Callable[..., Any]) -> bool:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # compiled code need not tell
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(each.kind in positional and each.default is each.empty for each in parameters) == 2
