"""Which variables of a .mat or .npz file make the pulse, and in which order. A saved workspace holds others too."""

import math
import re
from collections.abc import Sequence

import numpy as np

from torchgpm.files.columns import Array, could_be_times
from torchgpm.files.headings import Heading
from torchgpm.files.meaning import Pulse
from torchgpm.files.reading import Columns

CHOOSE = "Name the times and then the controls with variables= or, in a command, --variables"

_NUMBER = re.compile(r"\d+")
_AXIS = re.compile(r"[xyz](?![a-z])", re.IGNORECASE)


def chosen(names: Sequence[str], variables: Sequence[str] | None) -> list[str]:
    """The name of a struct stands for all its fields."""
    found: list[str] = []
    for variable in variables or ():
        matches = [name for name in names if name == variable or name.startswith(f"{variable}.")]
        if not matches:
            raise ValueError(f"variables names {variable!r}, but it holds {_listed(names)}")
        found += matches
    return found or list(names)


def in_natural_order(names: list[str]) -> list[str]:
    """MATLAB shows no order, so names that differ only in numbers or in x, y, z are sorted among their own places."""

    def rank(name: str) -> tuple[list[int], list[str]]:
        return list(map(int, _NUMBER.findall(name))), _AXIS.findall(name.lower())

    waiting: dict[str, list[str]] = {}
    for name in sorted(names, key=rank):
        waiting.setdefault(_family(name), []).append(name)
    return [waiting[_family(name)].pop(0) for name in names]


def refuse_strays(columns: Columns, pulse: Pulse, variables: Sequence[str] | None) -> None:
    """Refuse what became a control without being asked for, and seems to be something else."""
    are_all_by_products = all(columns.headings[column].is_by_product for column in pulse.channels)
    for column in pulse.channels:
        name, heading = columns.variables[column], columns.headings[column]
        if name in (variables or ()) or len(set(columns.variables)) == 1:
            continue
        field = Heading.of(name.rpartition(".")[2])  # whatever its struct is called
        if not field.is_signal and _spans(columns.values[column].real, pulse.grid.duration):
            raise ValueError(f"{name!r} rises evenly to the duration, so it may hold times or a control. {CHOOSE}")
        if heading.is_by_product and not are_all_by_products:
            raise ValueError(f"{name!r} is as long as the controls, but may be none of them. {CHOOSE}")


def assumed_order(columns: Columns, pulse: Pulse, variables: Sequence[str] | None) -> str:
    """What followed from the order in which the variables were saved, and not from their names. Empty if nothing."""
    names = list(dict.fromkeys(columns.variables[column] for column in pulse.channels))
    assumptions = []
    if pulse.time is not None and not columns.headings[pulse.time].is_time:
        clock = columns.variables[pulse.time]
        if clock not in (*names, *(variables or ())):  # a lone matrix holds both
            assumptions.append(f"the times from {clock!r}")
    # The mark tells u from u0, which may be its first guess.
    if len({_family(name, "#") for name in names}) > 1 and not set(names) <= set(variables or ()):
        assumptions.append(f"the channels in the order {_listed(names)}")
    return f"was read as it was saved, with {' and '.join(assumptions)}. {CHOOSE}" if assumptions else ""


def _family(name: str, mark: str = "") -> str:
    return _NUMBER.sub(mark, _AXIS.sub(mark, name))


def _spans(values: Array, duration: float) -> bool:
    """Whether these are times that end within a step of the duration, be it in a unit with another prefix."""
    if not could_be_times(values):
        return False
    scaled = values * 1000.0 ** round(math.log(duration / values[-1], 1000))
    return bool(-1e-3 < (duration - scaled[-1]) / np.diff(scaled).mean() < 1.001)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:20]))
