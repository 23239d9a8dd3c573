"""Costs against the iteration and the duration."""

import math
from typing import TYPE_CHECKING, Any

from torchgpm.core.batch import member_index, take
from torchgpm.core.inputs import require
from torchgpm.core.naming import Naming
from torchgpm.plots import pulses
from torchgpm.plots.canvas import FLOOR, array, canvas, legend, legend_entry
from torchgpm.plots.panels import choose_panels, panel_figure
from torchgpm.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def convergence(result: Any, *, member: int = 0, axes: "Axes | None" = None) -> "Figure":
    """Each cost of a `Result` against the iteration."""
    if not getattr(result, "history", None):
        raise ValueError("result must be a Result with a history, which optimize keeps and sweep does not")
    figure, axes = canvas(axes)
    shape = tuple(result.iterations.shape)
    index = member_index("member", member, shape)
    length = int(result.iterations.flatten()[member]) + 1
    names = list(result.costs) if len(result.costs) > 2 else ["terminal"]
    curves = {name: array(take(result.history[name], shape, index, 1)[0, :length]) for name in names}
    for name, values in curves.items():
        style: dict[str, Any] = {"linewidth": 2.5 if name == "total" else 1.3, "marker": "o" if length == 1 else ""}
        axes.plot(values, label=legend_entry(name if "$" in name else name.replace("_", " ")), **style)
    if all((values >= -1e-7).all() for values in curves.values()) and any((v > 0).any() for v in curves.values()):
        axes.set_yscale("log", nonpositive="mask")
        _round_short_range(axes)
    axes.set(xlabel="iteration", ylabel="cost")
    axes.locator_params(axis="x", integer=True)
    legend(axes)
    return figure


def _round_short_range(axes: "Axes") -> None:
    """Widen a logarithmic axis of a decade or two to whole decades, or the labels of its minor ticks would crowd."""
    low, high = math.log10(axes.dataLim.minposy), math.log10(axes.dataLim.ymax)
    if 0.5 < high - low < 2:
        axes.set_ylim(10.0 ** math.floor(low), 10.0 ** math.ceil(high), auto=None)


def summary(problem: Problem, result: Any, *, member: int = 0) -> "Figure":
    """A result's pulse above its convergence."""
    panels = choose_panels(require("problem", problem, Problem, bypassed_is_fine=True), None, None)
    figure, (*upper, lower) = panel_figure(len(panels), footer=3.2 if len(panels) == 1 else 2.0)
    pulses.pulse(problem, result, member=member, axes=upper, panels=panels)
    convergence(result, member=member, axes=lower)
    return figure


def durations(search: Any, *, axes: "Axes | None" = None) -> "Figure":
    """The infidelity against the duration, from what `shortest_gate` returns."""
    figure, axes = canvas(axes)
    axes.semilogy(array(search.durations), array(search.infidelities).clip(FLOOR), "o-", label="best found")
    if search.duration is not None:
        axes.axvline(search.duration, color="0.45", linestyle="--", label=f"shortest: {search.duration:.4g}")
    axes.set(xlabel=Naming(time_unit=search.results[0].time_unit).time_label("duration"), ylabel="infidelity")
    legend(axes)
    return figure
