"""Refuse at once what would run for hours or exhaust the memory."""

import os

from torch import Tensor

from torchgpm.grid import MAX_STEPS

MAX_ACTION = 1e5
MEMORY_VARIABLE = "TORCHGPM_MEMORY_GB"
DEFAULT_MEMORY_GB = 8.0

_UNITS = (
    "Check the units: frequencies are angular and in the inverse of the grid's time unit "
    "(with a duration in ns, 5 GHz is 2π · 5, not 5e9). Otherwise move to a rotating frame"
)


class MemberError(ValueError):
    """Some members of a batch cannot be simulated. `members` marks them in the flattened batch."""

    def __init__(self, message: str, members: Tensor) -> None:
        super().__init__(message)
        self.members = members

    def __reduce__(self) -> tuple[type, tuple[str, Tensor]]:
        return type(self), (str(self), self.members)


def check_action(action: Tensor) -> float:
    """Check each member's bound on ∫ ‖generator‖ dt, and return the largest."""
    largest = action.max().item()
    if largest <= MAX_ACTION:
        return largest
    refused = ~(action <= MAX_ACTION)
    if not action.isfinite().all():
        raise MemberError("controls must be finite, but they or a rate computed from them contain NaN or inf", refused)
    raise MemberError(
        f"the drift and controls turn the state by up to {largest:.3g} rad over the duration, "
        f"which needs too many steps: the limit is {MAX_ACTION:.3g} rad. {_UNITS}",
        refused,
    )


def check_steps(steps: int) -> None:
    if steps > MAX_STEPS:
        raise ValueError(
            f"meeting the tolerance takes more than the limit of {MAX_STEPS:,} steps, "
            f"because a carrier or a rate varies too fast or is noisy (float32, say). {_UNITS}"
        )


def check_memory(size: float, what: str) -> None:
    """Check an estimate, in bytes, of what `what` needs."""
    if size < 1e6:
        return
    setting = os.environ.get(MEMORY_VARIABLE, DEFAULT_MEMORY_GB)
    try:
        limit = float(setting)
    except ValueError:
        raise ValueError(f"{MEMORY_VARIABLE} must be a number of gigabytes, but is {setting!r}") from None
    if size > limit * 1e9:
        raise ValueError(
            f"{what} would need about {size / 1e9:.3g} GB of memory, past the limit of {limit:g} GB. "
            f"Use a smaller batch or fewer intervals, check the units of the drift, or raise {MEMORY_VARIABLE}"
        )
