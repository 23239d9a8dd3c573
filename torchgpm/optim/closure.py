"""Calling a user's closure with and without its adjoint solve."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

Closure = Callable[[], Any]


class _SkipBackward(TorchFunctionMode):
    """Lets an ordinary closure, which calls `backward`, serve for trial points too."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.backward or func is torch.autograd.backward:
            return None
        return func(*args, **(kwargs or {}))


def with_gradient(closure: Closure) -> Any:
    with torch.enable_grad():
        return closure()


def without_gradient(closure: Closure) -> Any:
    """A closure with the attribute `obeys_no_grad` skips `backward` by itself, which is faster."""
    with torch.no_grad(), contextlib.nullcontext() if hasattr(closure, "obeys_no_grad") else _SkipBackward():
        return closure()


def member_costs(costs: Any, controls: Tensor) -> Tensor:
    """Check a closure's result, and return it in the precision of the controls with NaN as infinity."""
    if costs is None:
        raise TypeError("the closure must return the cost of each batch member, but returned None")
    checked = torch.as_tensor(costs, dtype=controls.dtype, device=controls.device).detach()
    batch = controls.shape[:-2]
    if checked.numel() != batch.numel():
        raise ValueError(
            f"the closure must return the cost of each batch member, of shape {tuple(batch)}, but returned the shape "
            f"{tuple(checked.shape)}. Call costs.sum().backward(), and return costs"
        )
    return checked.reshape(batch).nan_to_num(torch.inf, torch.inf)
