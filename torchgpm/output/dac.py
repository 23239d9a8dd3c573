"""A converter's full scale, and rounding a pulse to its levels without leaving the pulse's limits."""

import functools
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgpm.constraints import Box, ConvexSet, Disc
from torchgpm.constraints.base import BasicSet
from torchgpm.grid import Grid

Pairs = Sequence[tuple[int, ...]]  # the rows I and Q that are played as one complex number


def largest_bound(constraint: ConvexSet | None, like: Tensor, grid: Grid) -> float:
    """Of the finite ones, or else 0."""
    sides = constraint.envelope(like, grid) if constraint else ()
    return max((side.abs().nan_to_num(0, 0).max().item() for side in sides), default=0.0)


def peak_magnitude(controls: Tensor, rows: Sequence[int]) -> float:
    return float(controls[0, list(rows)].norm(dim=0).max())


def check_full_scale(given: float, peak: float) -> None:
    if given < peak * (1 - 1e-12):
        raise ValueError(f"full_scale is {given:.6g}, but the pulse reaches {peak:.6g}. Raise it, or leave it out")


def full_scale_of(
    controls: Tensor, constraint: ConvexSet | None, grid: Grid, pairs: Pairs, given: float | None
) -> float:
    peak = max([controls.abs().max().item(), *(peak_magnitude(controls, pair) for pair in pairs)])
    if given is not None:
        check_full_scale(given, peak)
        return given
    return max(peak, largest_bound(constraint, controls, grid)) or 1.0


def pinned_notice(constraint: ConvexSet | None, rounded: Tensor, grid: Grid, level: float) -> str:
    """Say which pinned values the rounding moved, if any."""
    if constraint is None:
        return ""
    pins = _pinned_values(constraint, rounded, grid)
    shifts = torch.where(pins != 0, rounded - pins, 0).abs().flatten()
    count, worst = int((shifts > 1e-9 * level).sum()), shifts.argmax()
    if not count:
        return ""
    return (
        f"Pinned samples between two levels were written at the nearer one: {count} of them. The largest change is "
        f"from {pins.flatten()[worst]:.9g} to {rounded.flatten()[worst]:.9g}."
    )


def _pinned_values(constraint: ConvexSet, like: Tensor, grid: Grid) -> Tensor:
    """The value of each sample whose bounds meet, and 0 elsewhere. A pin at 0 is on a level anyway."""
    lower, upper = constraint.envelope(like, grid)
    return torch.where(lower == upper, lower, torch.zeros_like(like))


def _with_pins_on_levels(constraint: ConvexSet, like: Tensor, grid: Grid, level: float) -> list[BasicSet]:
    """The sets of `constraint`, with each pinned value moved to the nearest level."""
    pins = _pinned_values(constraint, like, grid)
    return [part.with_pins(pins != 0, level * (pins / level).round()) for part in constraint.basic_sets]


def quantize(
    controls: Tensor, constraint: ConvexSet | None, grid: Grid, level: float, highest: int, pairs: Pairs
) -> Tensor:
    """Multiples of `level`, up to `highest` of them in each row and in the magnitude of each pair.

    Inequalities hold exactly, and equalities to a level. A pinned value goes to the nearest level.
    """
    sets = _with_pins_on_levels(constraint, controls, grid, level) if constraint else []
    sets.append(Box(-highest * level, highest * level))
    rounded = _round_within(sets, controls, grid, level)
    if rounded is not None and any(peak_magnitude(rounded, pair) > highest * level for pair in pairs):
        discs = [Disc(highest * level, rows=pair) for pair in pairs]
        rounded = _round_within([*sets, *discs], controls, grid, level)
    if rounded is None:
        limits = constraint or "the full scale"
        raise ValueError(f"no rounding to levels of {level:.4g} was found that meets {limits}. Use more bits")
    return rounded


def _round_within(sets: list[BasicSet], controls: Tensor, grid: Grid, level: float) -> Tensor | None:
    checked = [part for part in sets if not part.is_equality]
    # Rounding moves a sample by less than one level, so limits that are tighter by that much are safe.
    for room in (0.0, 0.5, 1.0):
        try:
            tight = [part.tightened(controls.shape[-2], grid, level, room * level) for part in sets]
            codes = functools.reduce(operator.and_, tight).project(controls, grid) / level
            rounded = level * _round(codes, sets, grid, level)
        except ValueError:
            break
        if all(part.margin(rounded, grid) >= 0 for part in checked):
            return rounded
    return None


def _round(codes: Tensor, sets: list[BasicSet], grid: Grid, level: float) -> Tensor:
    """To the nearest level, unless a set has a better choice."""
    rounded = codes.round()
    for part in sets:
        rounded = part.round_codes(codes, rounded, grid, level)
    return rounded
