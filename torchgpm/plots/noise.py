"""A pulse's filter function, and the noise that it filters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchgpm.core.inputs import ArrayLike, require
from torchgpm.costs.noise import NoiseInfidelity
from torchgpm.plots.canvas import array, canvas, legend_entry, one_member
from torchgpm.plots.units import frequency_axis
from torchgpm.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEPTH = 1e-8  # of the logarithmic axes, below the highest value
_WIDE = 1000  # frequencies that span more get a logarithmic axis


@torch.no_grad()
def filter_function(
    problem: Problem,
    pulse: ArrayLike | Mapping[str, ArrayLike],
    noise: NoiseInfidelity | None = None,
    *,
    member: int = 0,
    axes: "Axes | None" = None,
) -> "Figure":
    """F(ω) over the noise spectrum S(ω), which has the right axis. The infidelity is (1/π) ∫ S F dω.

    Only the frequencies are converted to cycles. F and S stay in the problem's units.

    Args:
        pulse: one pulse, or several by their labels.
        noise: by default the one among the problem's penalties.
    """
    noise = _own_noise(problem) if noise is None else require("noise", noise, NoiseInfidelity)
    pulses = pulse if isinstance(pulse, Mapping) and pulse else {"filter function": pulse}
    noisy = problem.replace(penalties=[*problem.penalties, noise])
    curves = {}
    for label, each in pulses.items():
        one, controls = one_member(noisy, each, member)
        own: Any = one.penalties[-1]
        curves[label] = array(one.pipeline.filter_function(own, controls)).ravel()
    figure, axes = canvas(axes)
    xlabel, factor = frequency_axis(axes, problem.naming, float(noise.frequencies.max()))
    frequencies = factor * array(noise.frequencies)
    density = np.broadcast_to(array(own.describe()["spectrum"].value).ravel(), frequencies.shape)
    lines = [axes.plot(frequencies, values, label=legend_entry(str(label)))[0] for label, values in curves.items()]
    right: Any = axes.twinx()
    lines += right.plot(frequencies, density, color="0.55", linewidth=1, label="noise spectrum")
    for side, values in ((axes, np.concatenate(list(curves.values()))), (right, density)):
        if values.max() > 0:
            lowest = max(values[values > 0].min(), _DEPTH * values.max())
            side.set(yscale="log", ylim=(lowest / 2, 2 * values.max()))
    right.fill_between(frequencies, right.get_ylim()[0], density, color="0.9")
    right.set_ylabel(r"noise spectrum $S(\omega)$", color="0.35")
    right.tick_params(axis="y", which="both", colors="0.35")
    axes.set_zorder(right.get_zorder() + 1)  # the curves in front of the spectrum
    axes.patch.set_visible(False)
    positive = frequencies[frequencies > 0]
    shown = positive if positive[-1] >= _WIDE * positive[0] and np.ptp(np.diff(positive)) > positive[0] else frequencies
    axes.set(xscale="log" if shown is positive else "linear", xlim=(shown[0], shown[-1]))
    axes.set(xlabel=xlabel, ylabel=r"filter function $F(\omega)$")
    axes.legend(handles=lines, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    return figure


def _own_noise(problem: Problem) -> NoiseInfidelity:
    penalties = require("problem", problem, Problem, bypassed_is_fine=True).penalties
    found = [penalty for penalty in penalties if isinstance(penalty, NoiseInfidelity)]
    if len(found) != 1:
        raise ValueError(f"noise must be given, since the problem's penalties hold {len(found)} NoiseInfidelity")
    return found[0]
