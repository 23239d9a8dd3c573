"""The controls, in time and in frequency."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm.constraints import Bandwidth
from torchgpm.core.inputs import ArrayLike, require
from torchgpm.core.naming import with_unit
from torchgpm.grid import Grid, resample
from torchgpm.plots.canvas import array, legend, legend_entry, one_member
from torchgpm.plots.panels import (
    Panels,
    Rows,
    as_panels,
    axis_label,
    choose_panels,
    discs,
    label_panels,
    natural_groups,
    panel_canvas,
    row_name,
    share_a_unit,
    shared_name,
)
from torchgpm.plots.units import frequency_axis, row_units
from torchgpm.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BOUND: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 1}
_DARK = 1e-6  # below this share of its peak, a pulse has no phase worth drawing
_POLAR_INTERVALS = 2000  # I and Q are linear between samples, but amplitude and phase are not


def _draw(axes: "Axes", grid: Grid, values: Tensor, shift: float = 0.0, **style: Any) -> None:
    held = grid.interpolation == "constant"
    values = torch.cat([values, values[-1:]]) if held else values
    axes.plot(array(grid.nodes) - shift, array(values), drawstyle="steps-post" if held else "default", **style)


def pulse(
    problem: Problem,
    pulse: ArrayLike,
    *,
    member: int = 0,
    axes: "Axes | Sequence[Axes] | None" = None,
    panels: Panels | None = None,
    polar: bool = False,
) -> "Figure":
    """The controls as they are between samples, inside their bounds. A control line's field is drawn faintly.

    Args:
        axes: one for all rows, or one for each panel.
        panels: the rows of each, as in `[(0, 1), 2]`. By default each channel or I/Q pair has its own, except that
            up to three rows without names share one.
        polar: draw each pair as the amplitude and the phase of I + iQ, in two panels.
    """
    problem, controls = one_member(problem, pulse, member)
    polar = require("polar", polar, bool)
    groups = _polar_groups(problem, panels) if polar else choose_panels(problem, panels, axes)
    figure, places = panel_canvas(axes, sum(2 if polar and len(rows) == 2 else 1 for rows in groups))
    free, narrow = iter(places), len(places) > 1
    for rows in groups:
        if polar and len(rows) == 2:
            _draw_polar(next(free), next(free), problem, controls, rows, is_named=len(groups) > 1)
        else:
            _draw_rows(next(free), problem, controls, rows, narrow)
    explained: set[str] = set()
    for place in places:
        place.margins(x=0)
        _legend_of_what_is_new(place, explained, narrow)
    label_panels(places, [problem.naming.time_label()] * len(places))
    return figure


def _legend_of_what_is_new(axes: "Axes", explained: set[str], narrow: bool) -> None:
    """Bounds look alike in all panels, so one entry is enough."""
    labels = [label for label in axes.get_legend_handles_labels()[1] if label not in explained]
    explained.update(labels)
    legend(axes, labels if narrow else None)


def _draw_rows(axes: "Axes", problem: Problem, controls: Tensor, rows: Rows, narrow: bool) -> None:
    grid, naming = problem.grid, problem.naming
    units = row_units(axes, problem, controls, rows)
    factors = {row: factor for row, (_, factor) in units.items()}
    for place, row in enumerate(rows):
        label = None if narrow and len(rows) == 1 else legend_entry(with_unit(row_name(problem, row), units[row][0]))
        _draw(axes, grid, factors[row] * controls[0, row], label=label, color=f"C{place}", zorder=3)
    if problem.line is not None:
        field, fine = problem.field(controls)
        delay = problem.line.delay(grid) * fine.step
        for place, row in enumerate(rows):
            if row < problem.system.coherent_rows:
                label = legend_entry(f"{naming.name(row)} field" if naming.name(row) else f"field {row}")
                label = "field" if narrow else label
                _draw(axes, fine, factors[row] * field[0, row], delay, label=label, color=f"C{place}", alpha=0.4)
    inside = [(disc, tied) for disc, tied in discs(problem) if set(tied) <= set(rows) and share_a_unit(problem, tied)]
    for count, (disc, tied) in enumerate(inside):
        magnitude = factors[tied[0]] * disc.magnitude(controls)[0, 0]
        _draw(axes, grid, magnitude, color="black", linewidth=0.8, label=None if count else "magnitude")
    if problem.constraint is not None:
        sides = [side.expand_as(controls)[0] for side in problem.constraint.envelope(controls, grid)]
        bounds = torch.stack([factors[row] * side[row] for side in sides for row in rows]).unique(dim=0)
        for count, bound in enumerate(side for side in bounds if side.isfinite().any()):
            _draw(axes, grid, bound, label=None if count else "bound", **_BOUND)
    is_own = len(rows) == 1 and (narrow or naming.name(rows[0]))
    name = row_name(problem, rows[0]) if is_own else shared_name(problem, rows) or "control"
    unit = units[rows[0]][0] if share_a_unit(problem, rows) else ""
    axes.set_ylabel(axis_label(name, unit, narrow=narrow))


def _polar_groups(problem: Problem, panels: Panels | None) -> list[Rows]:
    groups = natural_groups(problem) if panels is None else as_panels(panels, problem.system.rows)
    if panels is None and groups == [(0,), (1,)] and len(problem.system.drives) == 2 and not any(problem.channels):
        return [(0, 1)]
    pairs = [rows for rows in groups if len(rows) == 2]
    if not pairs or not all(share_a_unit(problem, rows) for rows in pairs):
        raise ValueError(
            f"polar needs a pair of rows (I, Q) in one unit, but the panels are {groups}. Pair them as in "
            "panels=[(0, 1)]"
        )
    return groups


def _draw_polar(
    upper: "Axes", lower: "Axes", problem: Problem, controls: Tensor, rows: Rows, *, is_named: bool
) -> None:
    grid, (unit, factor) = problem.grid, row_units(upper, problem, controls, rows)[rows[0]]
    curves = [(grid, controls[0], 0.0, {"color": "C0", "zorder": 3})]
    if problem.line is not None:
        field, fine = problem.field(controls)
        curves.append((fine, field[0], problem.line.delay(grid) * fine.step, {"color": "C0", "alpha": 0.4}))
    for count, (own, values, delay, style) in enumerate(curves):
        finer = 1 if own.interpolation == "constant" else max(1, _POLAR_INTERVALS // own.intervals)
        fine = Grid(own.duration, finer * own.intervals, own.interpolation)
        signal = torch.complex(*resample(values[list(rows)].double().cpu(), own, fine))
        _draw(upper, fine, factor * signal.abs(), delay, label="field" if count else None, **style)
        _draw(lower, fine, _phase_in_degrees(signal), delay, **style)
    for disc, tied in discs(problem):
        if set(tied) == set(rows):
            radius = disc.envelope(controls, grid)[1].expand_as(controls)[0, rows[0]]
            _draw(upper, grid, factor * radius, label="bound", **_BOUND)
    name = shared_name(problem, rows)
    name = name or (", ".join(row_name(problem, row) for row in rows) if is_named else "")
    separator = "\n" if "$" in name else " "
    upper.set_ylim(bottom=0)
    upper.set_ylabel(axis_label(f"{name}{separator}amplitude".strip(), unit, narrow=True))
    lower.set_ylabel(axis_label(f"{name}{separator}phase".strip(), "deg", narrow=True))


def _phase_in_degrees(signal: Tensor) -> Tensor:
    """Without jumps of a whole turn, and with gaps where the pulse is off."""
    is_on = array(signal.abs() > _DARK * signal.abs().max())
    phase = np.full(len(signal), np.nan)
    phase[is_on] = np.degrees(np.unwrap(array(signal.angle())[is_on]))
    return torch.from_numpy(phase)


def spectrum(
    problem: Problem,
    pulse: ArrayLike,
    *,
    member: int = 0,
    axes: "Axes | Sequence[Axes] | None" = None,
    panels: Panels | None = None,
) -> "Figure":
    """|∫ u(t) exp(−iωt) dt| for each control, up to the grid's Nyquist frequency. `panels` is as for `pulse`."""
    problem, controls = one_member(problem, pulse, member)
    groups, grid, naming = choose_panels(problem, panels, axes), problem.grid, problem.naming
    figure, places = panel_canvas(axes, len(groups))
    (frequencies, sizes), narrow = _transform(array(controls[0]), grid), len(groups) > 1
    explained: set[str] = set()
    xlabels = []
    for place, rows in zip(places, groups, strict=True):
        xlabel, factor = frequency_axis(place, naming, frequencies[-1])
        for row in rows:
            place.plot(factor * frequencies, sizes[row], label=legend_entry(row_name(problem, row)))
        for part in problem.constraint.basic_sets if problem.constraint else ():
            if isinstance(part, Bandwidth) and set(part.rows or rows) & set(rows):
                place.axvline(factor * part.limit.value.item(), label="limit", **_BOUND)
        if (peak := sizes[list(rows)].max()) > 0:
            place.set(yscale="log", ylim=(1e-5 * peak, 2 * peak))
        is_angle = all(naming.stored_unit(row) == f"rad/{naming.time_unit}" for row in rows)
        ylabel = axis_label("spectral amplitude", "rad" if is_angle else "", narrow=narrow)
        place.set(ylabel=ylabel, xlim=(0, factor * frequencies[-1]))
        _legend_of_what_is_new(place, explained, narrow)
        xlabels.append(xlabel)
    label_panels(places, xlabels)
    return figure


def _transform(samples: NDArray[Any], grid: Grid) -> tuple[NDArray[Any], NDArray[Any]]:
    """Angular frequencies, and the size of each row's transform there."""
    length = 8 * grid.intervals
    angles = 2 * np.pi * np.fft.rfftfreq(length)  # per step
    box, sums = np.sinc(angles / (2 * np.pi)), np.fft.rfft(samples * array(grid.weights), length)
    if grid.interpolation == "constant":
        return angles / grid.step, np.abs(sums * box)
    # A node's shape is a triangle. Those at the ends are cut in half, which gives them an odd part.
    odd = np.append(0, (angles[1:] - np.sin(angles[1:])) / angles[1:] ** 2)
    ends = samples[:, :1] - samples[:, -1:] * np.exp(-1j * angles * grid.intervals)
    return angles / grid.step, np.abs(sums * box**2 - 1j * grid.step * odd * ends)
