"""Torch's modes and devices, where they would change a result or end in an obscure error."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Since torch 2.9 each backend has its own setting for float32 products. Before, there was one for all.
_PRODUCTS: list[Any] = [
    backend.matmul
    for backend in (torch.backends.cuda, torch.backends.mkldnn)
    if hasattr(torch.backends, "fp32_precision")
]
_EXACT = ("none", "ieee")
FUNCTORCH = torch._C._functorch  # noqa: SLF001  (torch has no public name for it)


@functools.cache
def _device_types() -> tuple[str, ...]:
    accelerator = torch.accelerator.current_accelerator()
    if accelerator is None or not torch.amp.is_autocast_available(accelerator.type):
        return ("cpu",)
    return ("cpu", accelerator.type)


class full_precision(contextlib.ContextDecorator):
    """Turns autocast and TF32 off for a block or a function. Their products err far beyond any tolerance."""

    _restore: contextlib.ExitStack | None = None

    def _recreate_cm(self) -> "full_precision":
        return full_precision()  # a decorated function may call itself

    def __enter__(self) -> None:
        for kind in _device_types():
            if torch.is_autocast_enabled(kind):
                self._stack().enter_context(torch.autocast(kind, enabled=False))
        for backend in _PRODUCTS:
            if (setting := backend.fp32_precision) not in _EXACT:
                self._stack().callback(setattr, backend, "fp32_precision", setting)
                backend.fp32_precision = "ieee"
        if not _PRODUCTS and (setting := torch.get_float32_matmul_precision()) != "highest":
            self._stack().callback(torch.set_float32_matmul_precision, setting)
            torch.set_float32_matmul_precision("highest")

    def __exit__(self, *exception: object) -> None:
        if self._restore is not None:
            self._restore.close()

    def _stack(self) -> contextlib.ExitStack:
        """Made on demand, since a small system's whole solve takes microseconds."""
        self._restore = self._restore or contextlib.ExitStack()
        return self._restore


@contextlib.contextmanager
def training_mode() -> Iterator[None]:
    """For a whole run: full precision, and gradients even if the caller is in `inference_mode`."""
    with torch.inference_mode(False), full_precision():
        yield


@functools.cache
def check_double_precision(device: torch.device) -> None:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        raise ValueError(
            f"the device {device} has no float64, which schedules and final costs need even in a float32 run. "
            "Move the tensors to the CPU with .cpu(), where engine='fused' is fast"
        ) from None


def is_mapped(tensor: Tensor) -> bool:
    """Whether `torch.func.vmap` hides a dimension of it, so that its values cannot be read."""
    while FUNCTORCH.is_gradtrackingtensor(tensor):
        tensor = FUNCTORCH.get_unwrapped(tensor)
    return FUNCTORCH.is_batchedtensor(tensor)


def tensors_among(args: Any, kwargs: Any) -> Iterator[Tensor]:
    """The tensors that a torch function is called with."""
    for argument in (*args, *(kwargs or {}).values()):
        parts = argument if isinstance(argument, list | tuple) else [argument]
        yield from (part for part in parts if isinstance(part, Tensor))


class _DeviceSpy(TorchFunctionMode):
    """Notes the last device, other than `home`, on which a function met a tensor."""

    def __init__(self, home: torch.device) -> None:
        super().__init__()
        self.home = self.device = home

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for tensor in tensors_among(args, kwargs):
            if tensor.device != self.home and (tensor.ndim or not tensor.is_cpu):
                self.device = tensor.device
        return func(*args, **(kwargs or {}))


def call_anywhere(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function, which may hold tensors of another device than that of its first argument.

    Checks, guesses, `verify` and exports work on the CPU, wherever the training does.
    """
    spy = _DeviceSpy(arguments[0].device)
    try:
        result = function(*arguments)
    except RuntimeError:
        with contextlib.suppress(RuntimeError), spy:
            function(*arguments)
        if spy.device == spy.home:
            raise
        result = function(*(part.to(spy.device) if isinstance(part, Tensor) else part for part in arguments))
    return result.to(spy.home) if isinstance(result, Tensor) else result
