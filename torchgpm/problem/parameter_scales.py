"""How far each parameter of an ansatz has to move to matter, whatever its unit."""

import math

import torch
from torch import Tensor

from torchgpm.grid import integral
from torchgpm.problem.ansatz import Ansatz
from torchgpm.problem.definition import Problem

_SHRINK = 3.0
_TRIALS = 80
_FAR = 1e18  # without a slope, the search comes down from this many times the parameter's size
_LARGEST_TURN = 2.0
_FRACTIONS = (1 / 64, 1 / 4096)  # of a move, at which its effect must be about as much smaller


@torch.no_grad()
def parameter_scales(problem: Problem, ansatz: Ansatz, values: Tensor, rates: Tensor) -> Tensor:
    """The move of each value that turns the state by about a radian, or less if its effect levels off before that.

    The problem is flat, `values` are (members, 1, size), and `rates` are the rows' strengths, (members, rows, 1).
    A width has no effect while its amplitude is 0, so the scales are also measured at points nearby.
    """
    probe = _Probe(problem, ansatz, values, rates)
    width = probe.upper - probe.lower
    size = torch.where(values != 0, values.abs(), 1.0)
    size = torch.where(width.isfinite() & (width > 0), width, size)
    shares, room = irregular_shares(values), room_of(values, probe.lower, probe.upper)
    scales = probe.scales_at(values, size)
    for unknown_move in (torch.zeros_like(size), size):
        move = torch.minimum(torch.where(scales.isfinite(), scales, unknown_move), room.abs())
        scales = torch.minimum(scales, probe.scales_at(values + shares * move * room.sign(), size))
        if (scales.isfinite() | (width == 0)).all():
            break
    return torch.where(scales.isfinite(), scales, size)


def irregular_shares(like: Tensor) -> Tensor:
    """A number from 0.2 to 0.5 for each value, so that a move by such shares breaks symmetries."""
    return 0.35 + 0.15 * torch.arange(like.shape[-1]).to(like).square().cos()


def room_of(values: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The way to the farther bound, with its sign."""
    up, down = upper - values, values - lower
    return torch.where(up >= 0.9 * down, up, -down)  # no tie in the middle, which rounding would decide


class _Probe:
    """Moves one value at a time, within the bounds, and measures the change of the pulse as an angle."""

    def __init__(self, problem: Problem, ansatz: Ansatz, values: Tensor, rates: Tensor) -> None:
        self._ansatz, self._grid, self._rows, self._rates = ansatz, problem.grid, problem.system.rows, rates
        self.lower, self.upper = ansatz.limits.envelope(values, problem.grid)

    def scales_at(self, values: Tensor, size: Tensor) -> Tensor:
        """They are infinite for a value that has no effect here."""
        pulse, room = self._pulses(values), room_of(values, self.lower, self.upper)
        is_defined = pulse.isfinite().flatten(1).all(1)[:, None, None]
        if not is_defined.any():
            return torch.full_like(values, math.inf)
        values = torch.where(is_defined, values, values[is_defined.flatten()][0])  # the function must not raise
        slopes = self._angle(self._ansatz.jacobian(values, self._grid, self._rows))
        noise = 8 * torch.finfo(values.dtype).eps * self._angle(pulse[None])
        move = torch.where((slopes > 0) & slopes.isfinite(), 1 / slopes, _FAR * size)
        move = torch.minimum(move.clamp(max=torch.finfo(values.dtype).max / 4), room.abs())
        for _ in range(_TRIALS):
            effect = self._effect(values, move * room.sign(), pulse)
            fits = effect <= _LARGEST_TURN
            for fraction in _FRACTIONS:
                fits &= self._effect(values, fraction * move * room.sign(), pulse) <= 2 * fraction * effect + noise
            if (fits | ~is_defined).all():
                break
            move = torch.where(fits, move, move / _SHRINK)
        # Narrow bounds do not make a parameter any stronger.
        scales = torch.where(move == room.abs(), move / effect, move)
        return torch.where(fits & is_defined & (effect > noise), scales, math.inf)

    def _effect(self, values: Tensor, moves: Tensor, pulse: Tensor) -> Tensor:
        one_at_a_time = torch.diag_embed(moves).movedim(-1, 0)
        return self._angle(self._pulses((values + one_at_a_time).clamp(self.lower, self.upper)) - pulse)

    def _pulses(self, values: Tensor) -> Tensor:
        return self._ansatz.pulses(values, self._grid, self._rows, probing=True)

    def _angle(self, changes: Tensor) -> Tensor:
        """From (size, members, rows, samples) to (members, 1, size)."""
        squares = integral((self._rates * changes.double()).square().sum(-2), self._grid)
        return (self._grid.duration * squares).sqrt().T[:, None].to(changes.dtype)
