"""Figures, one call each. They are plain Matplotlib figures, made without pyplot and without changing its settings.

In a batch, `member` is the index in the flattened batch of the one to draw. Pass `axes` to draw into your own figure.
"""

import math
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm._batch import broadcast, take
from torchgpm._inputs import ArrayLike, as_count, as_tensor
from torchgpm.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "pulse", "summary"]


class _Outcome(Protocol):
    """The part of a `Result` that figures use."""

    controls: Tensor
    costs: dict[str, Tensor]
    iterations: Tensor
    history: dict[str, Tensor]


def _new_figure(width: float = 6.4, height: float = 3.6) -> "Figure":
    from matplotlib.figure import Figure  # slow to import, and most runs draw nothing

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def _canvas(axes: "Axes | None") -> tuple["Figure", "Axes"]:
    axes = _new_figure().subplots() if axes is None else axes
    figure: Any = axes.get_figure(root=True)
    return figure, axes


def _member_index(member: int, shape: tuple[int, ...]) -> Tensor:
    if as_count("member", member, minimum=0) >= math.prod(shape):
        raise ValueError(f"member must be below the batch size {math.prod(shape)}, but is {member}")
    return torch.tensor([member], device="cpu")


def _one_member(problem: Problem, controls: ArrayLike, member: int) -> tuple[Problem, Tensor]:
    """The problem and the controls, (1, rows, samples), of one member."""
    checked = problem._simulator.as_controls("controls", as_tensor("controls", controls, real=True)).detach()
    shape = broadcast({"controls": checked.shape[:-2], "the problem": problem.batch_shape})
    index = _member_index(member, shape)
    return problem._select(shape, index), take(checked, shape, index, 2)


def _array(tensor: Tensor) -> NDArray[Any]:
    return tensor.detach().cpu().numpy()


def _legend(axes: "Axes") -> None:
    entries = len(axes.get_legend_handles_labels()[1])
    if entries <= 16:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def pulse(problem: Problem, controls: ArrayLike, *, member: int = 0, axes: "Axes | None" = None) -> "Figure":
    """The controls as the system sees them between samples, inside their bounds."""
    problem, controls = _one_member(problem, controls, member)
    figure, axes = _canvas(axes)
    grid, drives = problem.grid, len(problem.system.drives)
    held = grid.interpolation == "constant"

    def draw(values: NDArray[Any], **style: Any) -> None:
        values = np.append(values, values[-1]) if held else values
        axes.plot(_array(grid.nodes), values, drawstyle="steps-post" if held else "default", **style)

    for row, values in enumerate(_array(controls[0])):
        draw(values, label=f"$u_{{{row}}}$" if row < drives else f"$n_{{{row - drives}}}$", zorder=3)
    if problem.constraint is not None:
        sides = [side.expand_as(controls)[0] for side in problem.constraint._envelope(controls, grid)]
        bounds = [bound for bound in np.unique(_array(torch.cat(sides)), axis=0) if np.isfinite(bound).any()]
        for count, bound in enumerate(bounds):
            draw(bound, color="0.45", linestyle="--", linewidth=1, label=None if count else "bound")
    axes.set(xlabel="time", ylabel="control", xlim=(0, grid.duration))
    _legend(axes)
    return figure


def convergence(result: _Outcome, *, member: int = 0, axes: "Axes | None" = None) -> "Figure":
    """Each cost against the iteration."""
    if not result.history or result.history["total"].shape[-1] == 0:
        raise ValueError("result has no history to draw")
    figure, axes = _canvas(axes)
    shape = tuple(result.iterations.shape)
    index = _member_index(member, shape)
    length = int(result.iterations.flatten()[member]) + 1
    names = list(result.costs) if len(result.costs) > 2 else ["terminal"]
    curves = {name: _array(take(result.history[name], shape, index, 1)[0, :length]) for name in names}
    for name, values in curves.items():
        axes.plot(values, label=name.replace("_", " "), linewidth=2.5 if name == "total" else 1.3)
    if all((values >= 0).all() for values in curves.values()) and any((v > 0).any() for v in curves.values()):
        axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel="iteration", ylabel="cost")
    axes.locator_params(axis="x", integer=True)
    _legend(axes)
    return figure


def summary(problem: Problem, result: _Outcome, *, member: int = 0) -> "Figure":
    """The pulse above its convergence."""
    figure = _new_figure(height=6.4)
    upper, lower = figure.subplots(2)
    pulse(problem, result.controls, member=member, axes=upper)
    convergence(result, member=member, axes=lower)
    return figure


def to_image(figure: "Figure") -> NDArray[np.uint8]:
    """The figure's pixels, (height, width, 3)."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
