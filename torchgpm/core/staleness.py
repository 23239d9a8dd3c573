"""Noticing that a tensor was computed from a trainable parameter which has moved on since."""

from typing import Any

import torch
from torch import Tensor

from torchgpm.core.modes import FUNCTORCH


class Provenance:
    """The parameters that `tensor` was computed from, with their values at that time.

    A parameter itself follows each step. So does a view of one, unless the step replaces the parameter's `.data`.
    """

    def __init__(self, tensor: Tensor) -> None:
        leaves = leaves_of(tensor)
        sources = [leaf for leaf in leaves if leaf is not tensor._base]
        is_plain_view = len(sources) < len(leaves) and not FUNCTORCH.is_functorch_wrapped_tensor(tensor)
        self._view = tensor if is_plain_view else None
        # Values, since a step through `.data` leaves torch's version counter as it is.
        self._sources = [(leaf, leaf.detach().clone()) for leaf in sources]

    @property
    def parameters(self) -> list[Tensor]:
        return [leaf for leaf, _ in self._sources]

    def check(self) -> None:
        if _is_left_behind(self._view) or not all(_equal(leaf.detach(), value) for leaf, value in self._sources):
            raise ValueError(
                "this problem is stale: it holds a tensor that was computed from a trainable parameter, and that "
                "parameter has changed since. Build the system, cost or limit anew inside the training loop, after "
                "each step. To keep the old value on purpose, build it from parameter.detach()"
            )


def _equal(first: Tensor, second: Tensor) -> bool:
    if first.layout == torch.strided:
        return torch.equal(first, second)
    return not (first.to_sparse_coo() - second.to_sparse_coo()).coalesce().values().any()


def leaves_of(tensor: Tensor) -> list[Tensor]:
    """The trainable tensors that it was computed from."""
    leaves: list[Tensor] = []
    waiting: list[Any] = [tensor.grad_fn]
    seen = {None}
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            leaves.append(node.variable)
        waiting += [parent for parent, _ in node.next_functions]
    return leaves


def _is_left_behind(view: Tensor | None) -> bool:
    """Whether the view's parameter has moved to other memory."""
    if view is None or view._base is None or view._base.layout != torch.strided:  # a pickled view has no base
        return False
    return view.untyped_storage().data_ptr() != view._base.untyped_storage().data_ptr()
