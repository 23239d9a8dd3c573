"""The unit of an axis of frequencies: the problem's usual one, or one whose prefix suits the values."""

import math
import weakref
from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from torchgpm.core.naming import Naming, with_unit
from torchgpm.plots.panels import Rows, share_a_unit
from torchgpm.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

Unit = tuple[str, float]  # its name, and the factor that takes the problem's numbers there

_UNITS = ("mHz", "Hz", "kHz", "MHz", "GHz", "THz", "PHz")
_READABLE = (0.1, 10_000)  # while the largest value is in this range, the usual unit stays
_IN_USE: "weakref.WeakKeyDictionary[Axis, str]" = weakref.WeakKeyDictionary()


def row_units(axes: "Axes", problem: Problem, controls: Tensor, rows: Rows) -> dict[int, Unit]:
    """For the rows of one panel, with their bounds. Numbers whose unit the user has stated stay as they are."""
    usual = {row: problem.naming.shown_unit(row) for row in rows}
    unit = usual[rows[0]]
    if not share_a_unit(problem, rows) or unit[0] == problem.naming.stored_unit(rows[0]):
        return usual
    sides = problem.constraint.envelope(controls, problem.grid) if problem.constraint else ()
    drawn = torch.cat([values.expand_as(controls)[0, list(rows)] for values in (controls, *sides)])
    return dict.fromkeys(rows, _suited(axes, "y", unit, drawn.abs().nan_to_num(0, 0).max().item()))


def frequency_axis(axes: "Axes", naming: Naming, highest: float) -> tuple[str, float]:
    """The label of the x axis, and the factor from the problem's angular frequencies."""
    if naming.time_unit is None:
        return "angular frequency", 1.0
    name, factor = _suited(axes, "x", naming.frequency_unit(), highest)
    return with_unit("frequency", name), factor


def _suited(axes: "Axes", direction: Literal["x", "y"], usual: Unit, largest: float) -> Unit:
    """An axis that has curves already keeps their unit. A user's own are taken to be in the usual one."""
    name, factor = usual
    sharing = axes.get_shared_x_axes() if direction == "x" else axes.get_shared_y_axes()
    occupied = [getattr(other, f"{direction}axis") for other in sharing.get_siblings(axes) if other.has_data()]
    place, shown = _UNITS.index(name), factor * largest
    if occupied:
        name = next((_IN_USE[axis] for axis in occupied if axis in _IN_USE), name)
    elif shown and not _READABLE[0] <= shown < _READABLE[1]:
        steps = math.floor(math.log10(shown) / 3 + 1e-9)  # so that 1 kHz is not rounded to 1000 Hz
        name = _UNITS[min(max(place + steps, 0), len(_UNITS) - 1)]
    _IN_USE[getattr(axes, f"{direction}axis")] = name
    return name, factor * 1000.0 ** (place - _UNITS.index(name))
