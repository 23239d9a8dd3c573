"""Finding the tensors that `torch.func` has wrapped, in a system or a problem that was built under a transform."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgpm.core.batch import Batched
from torchgpm.core.modes import FUNCTORCH, tensors_among
from torchgpm.core.staleness import Provenance

# torch has no public name for it.
is_transforming: Callable[[], bool] = torch._C._are_functorch_transforms_active  # noqa: SLF001


def wrapped_tensors(owner: object) -> list[Tensor]:
    """Those that `owner` holds, each once."""
    found: dict[int, Tensor] = {}
    _rebuilt(owner, lambda tensor: found.setdefault(id(tensor), tensor), {})
    return list(found.values())


def replace_wrapped(owner: object, wrapped: Sequence[Tensor], plain: Sequence[Tensor]) -> Any:
    """A copy of `owner` with `plain` tensors in place of the `wrapped` ones. Parts that hold none are shared."""
    if not wrapped:
        return owner
    stand_ins = dict(zip(map(id, wrapped), plain, strict=True))
    return _rebuilt(owner, lambda tensor: stand_ins[id(tensor)], {})


def _rebuilt(value: Any, replace: Callable[[Tensor], Tensor], done: dict[int, Any]) -> Any:
    """`value` itself if nothing in it changes."""
    if isinstance(value, Tensor):
        return replace(value) if FUNCTORCH.is_functorch_wrapped_tensor(value) else value
    if isinstance(value, Provenance):  # nothing can step a transform's argument while the transform runs
        return None if any(map(FUNCTORCH.is_functorch_wrapped_tensor, value.parameters)) else value
    if id(value) not in done:
        done[id(value)] = value
        parts = _parts(value)
        new = {name: _rebuilt(part, replace, done) for name, part in parts.items()}
        if any(new[name] is not part for name, part in parts.items()):
            done[id(value)] = _with_parts(value, new)
    return done[id(value)]


def _parts(value: Any) -> dict[Any, Any]:
    if type(value) in (tuple, list):
        return dict(enumerate(value))
    if type(value) is dict:
        return value
    if isinstance(value, functools.partial):
        return {"args": value.args, "keywords": value.keywords}
    if isinstance(value, Batched):
        return value.__getstate__()
    is_ours = type(value).__module__.startswith("torchgpm.")
    return getattr(value, "__dict__", {}) if is_ours else {}


def _with_parts(value: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(value, tuple | list):
        return type(value)(parts.values())
    if isinstance(value, dict):
        return parts
    if isinstance(value, functools.partial):
        return functools.partial(value.func, *parts["args"], **parts["keywords"])
    changed = copy.copy(value)
    vars(changed).update(parts)
    return changed


class RefuseWrapped(TorchFunctionMode):
    """Raises if a transform's variable turns up, as from the closure of a user's function, where it would be lost."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # A user's function may run a transform of its own.
        if not is_transforming() and any(map(_is_variable, tensors_among(args, kwargs))):
            raise RuntimeError(
                "a function in the system or the problem, such as a carrier, uses a tensor that torch.func "
                "differentiates or maps over, and the transform cannot follow it there. Use backward() or "
                "torch.autograd.grad for that tensor"
            )
        return func(*args, **(kwargs or {}))


def constant_array(tensor: Tensor) -> NDArray[Any]:
    """`tensor.numpy(force=True)`, also for a constant that a transform has wrapped since it was made under it."""
    if not is_transforming() or _is_variable(tensor):
        return tensor.numpy(force=True)
    while FUNCTORCH.is_functorch_wrapped_tensor(tensor):
        tensor = FUNCTORCH.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():  # noqa: SLF001
        return tensor.numpy(force=True)


def _is_variable(tensor: Tensor) -> bool:
    while FUNCTORCH.is_functorch_wrapped_tensor(tensor):
        if tensor.requires_grad or FUNCTORCH.is_batchedtensor(tensor):
            return True
        tensor = FUNCTORCH.get_unwrapped(tensor)
    return False
