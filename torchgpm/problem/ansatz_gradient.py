"""Noticing that autograd sees only a part of what a parameter does, as when it also goes through `math.exp`."""

import contextlib
import warnings

import torch
from torch import Tensor

from torchgpm.grid import Grid
from torchgpm.problem.ansatz import Ansatz
from torchgpm.problem.parameter_scales import irregular_shares, room_of

_SHORT, _LONG = 2e-3, 0.1  # steps, as shares of a parameter's scale. Both are less than any of `irregular_shares`
_TOLERATED = 1e-2  # of the slope
_ROUNDING = 8 * torch.finfo(torch.float32).eps  # of the pulse, since a function may work in float32 inside


@torch.no_grad()
def warn_if_incomplete(ansatz: Ansatz, grid: Grid, values: Tensor, scales: Tensor, rates: Tensor) -> None:
    """Compare the gradient with finite differences, for the first member. The arguments are as for `parameter_scales`.

    The point is beside the start, where an amplitude or a phase of 0 would hide a missing part. It is no error,
    since such a run may still reach its target.
    """
    room = room_of(values, *ansatz.limits.envelope(values, grid))[0]
    reach = torch.minimum(scales[0], room.abs())
    point = values[0] + irregular_shares(reach) * reach * room.sign()
    is_wrong = torch.zeros_like(point, dtype=torch.bool)
    with contextlib.suppress(Exception):  # no run has asked for this point, so the function may well refuse it
        is_wrong[0] = _disagrees(ansatz, grid, point, reach, rates[0])
    if names := [repr(name) for name, wrong in ansatz.split(is_wrong).items() if wrong.any()]:
        warnings.warn(
            f"the gradient of the ansatz's function is incomplete for {' and '.join(names)}: autograd misses a part "
            "of how the pulse changes, so the run may end as stationary or stalled at a wrong point. Use parameters "
            "through torch alone: torch.exp for math.exp, torch.stack for torch.tensor, and no float(), .item(), "
            ".detach() or NumPy",
            stacklevel=1,
        )


def _disagrees(ansatz: Ansatz, grid: Grid, point: Tensor, reach: Tensor, rates: Tensor) -> Tensor:
    """For each value, whether autograd's slope is clearly not the measured one. False where either is NaN."""
    rows, diagonal = len(rates), torch.eye(ansatz.size, dtype=torch.bool, device=point.device)
    pulse = ansatz.pulses(point, grid, rows)

    def slopes(step: float) -> Tensor:
        moved = point + step * reach
        one_at_a_time = torch.where(diagonal, moved, point)[:, None]
        return (ansatz.pulses(one_at_a_time, grid, rows, probing=True) - pulse) / (moved - point).T[..., None]

    def size(pulses: Tensor) -> Tensor:
        return (rates * pulses).square().sum((-2, -1)).sqrt()

    up, down = slopes(_SHORT), slopes(-_SHORT)
    measured, coarse = (up + down) / 2, (slopes(_LONG) + slopes(-_LONG)) / 2
    # A kink or a jump shows between the two sides, and rounding inside the function between the two lengths.
    doubt = 2 * (up - down).abs() + 2 * (measured - coarse).abs()
    missing = ((measured - ansatz.jacobian(point, grid, rows)).abs() - doubt).clamp(min=0)
    noise = _ROUNDING * size(pulse) / (_SHORT * reach[0])
    # A pulse that does not change at all has been rounded, and then another gradient is on purpose.
    return (size(missing) > _TOLERATED * size(measured) + noise) & (size(measured) > 0)
