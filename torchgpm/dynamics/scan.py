"""A linear recurrence in logarithmic depth and linear work."""

import torch
from torch import Tensor


def scan(start: Tensor, maps: Tensor, offsets: Tensor | None = None) -> Tensor:
    """Return x₀ … xₙ for xᵢ₊₁ = xᵢ mapsᵢ + offsetsᵢ. Steps are dimension 1, and `start` has one."""

    def step(states: Tensor, which: slice) -> Tensor:
        moved = states @ maps[:, which]
        return moved if offsets is None else moved + offsets[:, which]

    count = maps.shape[1]
    if count == 1:
        return torch.cat([start, step(start, slice(None))], 1)
    first, second = slice(0, count - 1, 2), slice(1, None, 2)
    even = scan(start, maps[:, first] @ maps[:, second], None if offsets is None else step(offsets[:, first], second))
    states = even.new_empty(len(even), count + 1, *even.shape[2:])
    states[:, 0::2] = even
    states[:, 1::2] = step(even[:, : (count + 1) // 2], slice(0, None, 2))
    return states
