"""Leading batch dimensions: how they broadcast, and how some members are taken out of a batch."""

import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchgpm.core.inputs import as_count, widen
from torchgpm.core.modes import call_anywhere, check_double_precision
from torchgpm.core.staleness import Provenance

Shape = tuple[int, ...]
Description = dict[str, object]
_Movable = TypeVar("_Movable", bound=Any)
_Value = TypeVar("_Value")


_broadcast_shapes = functools.lru_cache(torch.broadcast_shapes)  # which takes as long as a small solve


def broadcast(shapes: Mapping[str, Shape]) -> Shape:
    """Broadcast named batch shapes, and name them if they clash."""
    distinct = {tuple(shape) for shape in shapes.values() if shape}
    if len(distinct) <= 1:
        return distinct.pop() if distinct else ()
    try:
        return tuple(_broadcast_shapes(*distinct))
    except RuntimeError:
        listed = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items() if shape)
        raise ValueError(f"batch shapes do not broadcast: {listed}") from None


def flatten(tensor: Tensor, shape: Shape, rank: int) -> Tensor:
    """Broadcast to the batch `shape` and merge it into one dimension. The last `rank` dimensions stay."""
    if tensor.ndim == rank + 1 and tensor.shape[:1] == shape:
        return tensor
    core = tensor.shape[tensor.ndim - rank :]
    return tensor.expand((*shape, *core)).reshape(math.prod(shape), *core) if shape else tensor.unsqueeze(0)


def widen_batch(tensor: Tensor, shape: Shape, rank: int) -> Tensor:
    """Broadcast the batch of `tensor` against `shape`."""
    split = tensor.ndim - rank
    return tensor.expand((*broadcast({"a tensor": tensor.shape[:split], "the batch": shape}), *tensor.shape[split:]))


def take(tensor: Tensor, shape: Shape, index: Tensor, rank: int) -> Tensor:
    """Return `flatten(tensor, shape, rank)[index]` without building the whole batch."""
    batch = tensor.shape[: tensor.ndim - rank]
    index = index.to(tensor.device)
    if batch != shape:
        owners = torch.arange(math.prod(batch), device=tensor.device).reshape(batch)
        index = flatten(owners, shape, 0)[index]
    return flatten(tensor, tuple(batch), rank)[index]


def member_index(name: str, member: int, shape: Shape) -> Tensor:
    if as_count(name, member, minimum=0) >= math.prod(shape):
        raise ValueError(f"{name} must be below {math.prod(shape)}, the number of them, but is {member}")
    return torch.tensor([member], device="cpu")


class Batched:
    """An object whose attributes may carry batch dimensions.

    Attributes that are themselves `Batched`, or tuples of such, are found by inspection. So a subclass that keeps
    its tensors as `Operand`s has `batch_shape`, `needs_gradient` and `select` without a line of its own.
    """

    def describe(self) -> Description:
        """What a checkpoint compares: operands, batched parts, functions and plain values, by name.

        The names are part of the checkpoint's format, and never change. A setting that is added later is left out
        while it has its default.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method describe, for checkpoints")

    @functools.cached_property
    def cache(self) -> dict[Any, Any]:
        """Derived values. Copies and pickles start without them."""
        return {}

    def remembered(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """`compute()`, which is kept in the `cache` unless a tensor of this object is trained."""
        value: _Value | None = self.cache.get(key)
        if value is None:
            if self.needs_gradient:
                return compute()
            with torch.inference_mode(False):  # or no later gradient could use it
                value = self.cache[key] = compute()
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "cache"}

    def _parts(self) -> Iterator[tuple[str, "Batched"]]:
        for name, value in self.__getstate__().items():
            if isinstance(value, Batched):
                yield name.lstrip("_"), value
            elif isinstance(value, tuple):
                yield from ((f"{name.lstrip('_')}[{i}]", v) for i, v in enumerate(value) if isinstance(v, Batched))

    @property
    def batch_shape(self) -> Shape:
        """The leading dimensions that this object adds to a batch."""
        if "batch_shape" not in self.cache:
            self.cache["batch_shape"] = self._find_batch_shape()
        shape: Shape = self.cache["batch_shape"]
        return shape

    def _find_batch_shape(self) -> Shape:
        return broadcast({name: part.batch_shape for name, part in self._parts()})

    @property
    def needs_gradient(self) -> bool:
        """Whether it was built from a trainable tensor. That may change in place, even if it is frozen for a while."""
        return any(part.needs_gradient for _, part in self._parts())

    def select(self, shape: Shape, index: Tensor) -> Self:
        """Return a copy for the members `index` of the flattened batch `shape`."""
        if not self.batch_shape:
            return self

        def select(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(select(part) for part in value)
            return value.select(shape, index) if isinstance(value, Batched) else value

        selected = copy.copy(self)
        vars(selected).update({name: select(value) for name, value in self.__getstate__().items()})
        return selected


class Operand(Batched):
    """A user's tensor with `rank` core dimensions, served in the precision and on the device of the controls.

    `clean` removes rounding, such as a gate typed to four digits. A tensor that requires a gradient is kept by
    reference and cleaned at each use, so that training it works. Any other is copied once.
    """

    def __init__(self, tensor: Tensor, rank: int, clean: Callable[[Tensor], Tensor] = widen) -> None:
        self.rank = rank
        self.clean = clean
        self.tensor = tensor
        self._is_trained = tensor.requires_grad
        self._provenance = Provenance(tensor) if self._is_trained else None
        if not self._is_trained:
            with torch.inference_mode(False):  # or no later gradient could use it
                self.tensor = self._prepare().clone()

    def _prepare(self) -> Tensor:
        if self._provenance is not None:
            self._provenance.check()
        cleaned = self.clean(widen(self.tensor))
        return cleaned[(None,) * (self.rank - cleaned.ndim)] if cleaned.ndim < self.rank else cleaned

    @property
    def value(self) -> Tensor:
        """The cleaned tensor in double precision."""
        return self._prepare() if self._is_trained else self.tensor

    @property
    def core_shape(self) -> Shape:
        return tuple(self.value.shape[self.value.ndim - self.rank :])

    @property
    def shape(self) -> Shape:
        return (*self.batch_shape, *self.core_shape)

    def map(self, function: Callable[[Tensor], Tensor], rank: int) -> "Operand":
        """An operand for `function(self.value)`, which has `rank` core dimensions and the same batch."""
        if not self._is_trained:
            return Operand(function(self.tensor), rank)
        mapped = copy.copy(self)
        mapped.rank, mapped.clean = rank, functools.partial(_compose, function, self.clean)
        return mapped

    def like(self, other: Tensor) -> Tensor:
        return self.remembered((other.device, other.dtype), lambda: self._cast(other))

    def _cast(self, other: Tensor) -> Tensor:
        check_double_precision(other.device)
        return cast(self.value, other)

    def _find_batch_shape(self) -> Shape:
        value = self.value
        return tuple(value.shape[: value.ndim - self.rank])

    @property
    def needs_gradient(self) -> bool:
        return self._is_trained

    def select(self, shape: Shape, index: Tensor) -> Self:
        if not self.batch_shape:
            return self
        selected, tensor = copy.copy(self), take(self.value, shape, index, self.rank)
        vars(selected).update(tensor=tensor, clean=widen, _is_trained=tensor.requires_grad)
        return selected


def _compose(outer: Callable[[Tensor], Tensor], inner: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    return outer(inner(tensor))


def cast(tensor: Tensor, other: Tensor) -> Tensor:
    """Move `tensor` to the device and precision of `other`. Complex stays complex, and real stays real."""
    precision = other.dtype.to_real()
    return tensor.to(other.device, precision.to_complex() if tensor.is_complex() else precision)


def on_one_device(tensors: Sequence[_Movable]) -> list[_Movable]:
    """If any of `tensors` is not on the CPU, move the others there."""
    device = next((tensor.device for tensor in tensors if tensor.device.type != "cpu"), "cpu")
    return [tensor.to(device) for tensor in tensors]


class UserFunction(Batched):
    """A user's torch function, whose closure may hold batched tensors that cannot be taken apart.

    When only some members are at work, the function still sees the whole batch: copies fill the other places.
    """

    def __init__(self, function: Callable[..., Tensor], own_shape: Shape = ()) -> None:
        self.function = function
        self.own_shape = own_shape
        self.selections: tuple[tuple[Shape, Tensor], ...] = ()

    def describe(self) -> Description:
        return {"function": self.function}

    def __call__(self, batched: Tensor, rank: int, result_rank: int, call: Callable[..., Tensor]) -> Tensor:
        """Return `call(function, batched)` for the selected members."""
        for shape, index in reversed(self.selections):
            index = index.to(batched.device)
            places = torch.zeros(math.prod(shape), dtype=torch.int64, device=index.device)
            places[index] = torch.arange(len(index), device=index.device)
            batched = widen_batch(batched, (len(index),), rank).index_select(-rank - 1, places)
            # A copy must not carry another member's NaN back into the gradient.
            is_own = index[places] == torch.arange(len(places), device=index.device)
            batched = torch.where(is_own.view(-1, *[1] * rank), batched, batched.detach()).unflatten(-rank - 1, shape)
        result = call(functools.partial(call_anywhere, self.function), batched)
        for shape, index in self.selections:
            last = -result_rank - 1
            result = widen_batch(result, shape, result_rank).flatten(last - len(shape) + 1, last)
            result = result.index_select(last, index.to(result.device))
        return result

    def _find_batch_shape(self) -> Shape:
        return (len(self.selections[-1][1]),) if self.selections else self.own_shape

    def select(self, shape: Shape, index: Tensor) -> Self:
        if not self.batch_shape:
            return self
        selected = copy.copy(self)
        if self.selections:
            whole, kept = self.selections[-1]
            if shape == (len(kept),):
                selected.selections = (*self.selections[:-1], (whole, kept[index.to(kept.device)]))
                return selected
        selected.selections = (*self.selections, (shape, index))
        return selected
