"""Which rows of the controls share a panel, what they are called, and how panels are laid out."""

import itertools
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchgpm.constraints import Disc
from torchgpm.core.inputs import as_indices
from torchgpm.core.naming import with_unit
from torchgpm.plots.canvas import drawable, new_figure
from torchgpm.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = tuple[int, ...]
Panels = Sequence[int | Sequence[int]]

_MOST_IN_ONE = 3  # more rows without names get panels
_MOST_PER_COLUMN = 8
_MOST_PANELS = 24
_PANEL_HEIGHT = 1.25  # inches
_LABEL_WIDTH = 13  # letters that fit beside one of several panels
_QUADRATURES = {"I": "Q", "X": "Y", "x": "y", "Re": "Im"}


def row_name(problem: Problem, row: int) -> str:
    drives = problem.system.coherent_rows
    return problem.naming.name(row) or (f"$u_{{{row}}}$" if row < drives else f"$n_{{{row - drives}}}$")


def discs(problem: Problem) -> list[tuple[Disc, Rows]]:
    parts = problem.constraint.basic_sets if problem.constraint else ()
    return [(part, tuple(part.rows or range(problem.system.rows))) for part in parts if isinstance(part, Disc)]


def shared_name(problem: Problem, rows: Rows) -> str | None:
    """The "qubit" of "qubit I" and "qubit Q". It is None unless the names are those of two quadratures."""
    if len(rows) != 2:
        return None
    first, second = (re.split(r"([\W_]+|\d+)", problem.naming.name(row)) for row in rows)
    differing = [place for place, (one, other) in enumerate(zip(first, second, strict=False)) if one != other]
    if (
        len(first) != len(second)
        or len(differing) != 1
        or _QUADRATURES.get(first[differing[0]]) != second[differing[0]]
    ):
        return None
    rest = " ".join("".join(first[: differing[0]] + first[differing[0] + 1 :]).split()).strip("_-:,. ")
    return rest if "$" not in rest and not rest.isdigit() else ""


def share_a_unit(problem: Problem, rows: Rows) -> bool:
    return len({problem.naming.shown_unit(row) for row in rows}) == 1


def natural_groups(problem: Problem) -> list[Rows]:
    """Each row alone, except those that a `Disc` ties or that are named as I and Q."""
    rows = range(problem.system.rows)
    named = [
        pair for pair in itertools.permutations(range(len(problem.channels)), 2) if _are_named_alike(problem, pair)
    ]
    groups: list[Rows] = []
    for group in (*named, *(tied for _, tied in discs(problem)), *((row,) for row in rows)):
        if share_a_unit(problem, group) and not any(set(group) & set(other) for other in groups):
            groups.append(group)
    return sorted(groups, key=min)


def _are_named_alike(problem: Problem, pair: Rows) -> bool:
    return shared_name(problem, pair) is not None


def choose_panels(problem: Problem, panels: Panels | None, axes: object) -> list[Rows]:
    count = problem.system.rows
    if panels is not None:
        return as_panels(panels, count)
    is_one_axes = axes is not None and not isinstance(axes, Iterable)
    if is_one_axes or (axes is None and count <= _MOST_IN_ONE and not any(problem.channels)):
        return [tuple(range(count))]
    groups = natural_groups(problem)
    size = math.ceil(len(groups) / _MOST_PANELS)
    return [tuple(itertools.chain(*groups[start : start + size])) for start in range(0, len(groups), size)]


def as_panels(panels: object, count: int) -> list[Rows]:
    expected = "panels must list the rows of each panel, as in [(0, 1), 2]"
    if isinstance(panels, str) or not isinstance(panels, Iterable):
        raise TypeError(f"{expected}, but is {panels!r}")
    groups = [as_indices("panels", group) for group in panels]
    if not groups or not all(groups) or max(map(max, groups)) >= count:
        raise ValueError(f"{expected}, from the problem's {count} rows, but is {groups}")
    return groups


def axis_label(name: str, unit: str, *, narrow: bool) -> str:
    """Beside one of several panels a long label is wrapped, or it would run into its neighbour."""
    label = with_unit(name, unit)
    if narrow and len(label) > _LABEL_WIDTH and "$" not in name:
        lines = textwrap.wrap(name, _LABEL_WIDTH, max_lines=3, placeholder="…")
        label = "\n".join([*lines, f"({unit})"] if unit else lines)
    return drawable(label)


def panel_figure(count: int, *, footer: float = 0.0) -> tuple["Figure", list["Axes"]]:
    """Panels that share their x axis, column by column. A `footer` of so many inches adds one more below them."""
    columns = math.ceil(count / _MOST_PER_COLUMN)
    rows = math.ceil(count / columns)
    height = max(3.2 if footer else 3.6, 0.5 + _PANEL_HEIGHT * rows)
    figure = new_figure(6.4 if columns == 1 else 5.0 * columns, height + footer)
    ratios = [height / rows] * rows + ([footer] if footer else [])
    cells = figure.add_gridspec(len(ratios), columns, height_ratios=ratios)
    panels: list[Axes] = []
    for index in range(count):
        column, row = divmod(index, rows)
        panels.append(figure.add_subplot(cells[row, column], sharex=panels[0] if panels else None))
        panels[-1].tick_params(labelbottom=row == rows - 1 or index == count - 1)
    return figure, [*panels, figure.add_subplot(cells[-1, :])] if footer else panels


def panel_canvas(axes: "Axes | Sequence[Axes] | None", count: int) -> tuple["Figure", list["Axes"]]:
    if axes is None:
        return panel_figure(count)
    given: list[Any] = list(np.ravel(np.array(axes, object)))
    if len(given) != count:
        raise ValueError(f"axes must be one Axes for each of the {count} panels, but there are {len(given)}")
    return given[0].get_figure(root=True), given


def label_panels(panels: Sequence["Axes"], xlabels: Sequence[str]) -> None:
    """Label the x axis wherever it shows its numbers."""
    for axes, xlabel in zip(panels, xlabels, strict=True):
        if len(panels) == 1 or axes.xaxis.get_major_ticks(1)[0].label1.get_visible():
            axes.set_xlabel(xlabel)
    if len(panels) > 1:
        figure: Any = panels[0].get_figure(root=True)
        figure.align_ylabels([axes for axes in panels if axes.get_subplotspec()])
