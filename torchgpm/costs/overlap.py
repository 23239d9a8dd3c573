"""The infidelity of kets, with a gradient that keeps its digits."""

from typing import Any

import torch
from torch import Tensor

from torchgpm.core.matrices import squared_norm
from torchgpm.core.transforms import call_transformed
from torchgpm.core.wrapped import is_transforming


def ket_infidelity(target: Tensor, states: Tensor, loses_norm: bool) -> Tensor:
    """1 − |⟨target, states⟩|² / K, for K columns that started with norm 1 each, and a target of norm 1 in all."""
    if loses_norm:
        return kraus_infidelity(target, states.unsqueeze(-3), loses_norm)
    return _lossless_infidelity(target, states)


def kraus_infidelity(target: Tensor, parts: Tensor, loses_norm: bool) -> Tensor:
    """As `ket_infidelity`, with the fidelity summed over the `parts` of a mixture, (…, count, N, K).

    It is the squared norm of what is orthogonal to the target, plus the norm that has been lost.
    """
    target = target.unsqueeze(-3)
    rest = parts - target * (target.conj() * parts).sum((-2, -1), keepdim=True)
    error, size = squared_norm(rest).sum(-1), squared_norm(parts).sum(-1)
    if not loses_norm:
        return error / size
    return error / parts.shape[-1] + (1 - size / parts.shape[-1]).clamp(min=0)


def _lossless_infidelity(target: Tensor, states: Tensor) -> Tensor:
    """1 − |⟨target, states⟩|² / ‖states‖² over the last two dimensions, for a target of norm 1 and no loss.

    Dividing by the norm leaves nothing to gain from an integration error that inflates it. Computing the part
    orthogonal to the target keeps small values accurate, and never negative.
    """
    if is_transforming():
        return call_transformed(_named_infidelity, None, (target, states), 0)["infidelity"]
    infidelity: Tensor = _OverlapInfidelity.apply(target, states)  # type: ignore[no-untyped-call]
    return infidelity


def _named_infidelity(owner: None, target: Tensor, states: Tensor) -> dict[str, Tensor]:
    return {"infidelity": _lossless_infidelity(target, states)}


class _OverlapInfidelity(torch.autograd.Function):
    """A small system's whole solve takes less time than autograd would here, or even torch's calls on a CPU."""

    @staticmethod
    def forward(ctx: Any, target: Tensor, states: Tensor) -> Tensor:
        goal, state = _array(target), _array(states)
        overlap = _inner(goal, state)
        rest, size = state - overlap * goal, _inner(state, state).real
        infidelity, fidelity = _inner(rest, rest).real / size, abs(overlap) ** 2 / size
        ctx.slopes = (
            -2 / size * overlap.conj() * rest if ctx.needs_input_grad[0] else None,
            # Both terms are small where the slope is, so it keeps its digits for an overlap near 0 and near 1.
            2 / size * (fidelity * rest - infidelity * overlap * goal),
        )
        return torch.as_tensor(infidelity[..., 0, 0], device=states.device)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("an infidelity has first derivatives only, so create_graph=True is not supported")
        factor, device = _array(gradients[0])[..., None, None], gradients[0].device
        return tuple(None if slope is None else torch.as_tensor(factor * slope, device=device) for slope in ctx.slopes)


def _array(tensor: Tensor) -> Any:
    return tensor.numpy(force=True) if tensor.is_cpu else tensor


def _inner(first: Any, second: Any) -> Any:
    return (first.conj() * second).sum((-2, -1), keepdims=True)
