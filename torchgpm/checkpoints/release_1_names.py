"""The names in version 1 files, which release 1 took from the private attributes of a problem's parts.

These tables are frozen. Any name that they do not excuse must be on both sides, or the file is refused.
"""

from torchgpm.checkpoints.behaviour import is_users_class
from torchgpm.checkpoints.description import Entries, RunDescription, entries_of
from torchgpm.core.batch import Batched, UserFunction
from torchgpm.costs import (
    FinalCost,
    GateInfidelity,
    RunningObjective,
    StateDistance,
    StateInfidelity,
    StateOverlap,
    ThreeStateDistance,
)
from torchgpm.costs.base import Cost
from torchgpm.systems import ClosedSystem, ControlLine, Ensemble, GeneralBath, OpenSystem

# What release 1 derived from other entries, which are compared.
DERIVED: dict[type[Batched], tuple[str, ...]] = {
    ClosedSystem: ("levels", "dims"),  # `dims` were QuTiP's labels of the drift
    OpenSystem: ("levels", "dims"),
    Ensemble: ("shape",),
    ControlLine: ("lead",),
    Cost: ("name",),  # the problem's `names` has them all
    GateInfidelity: ("goal", "initial", "is_open", "size"),
    ThreeStateDistance: ("goal", "initial", "is_open", "size"),
    StateInfidelity: ("goal", "is_open"),
    StateDistance: ("goal", "is_open"),
    StateOverlap: ("goal", "is_open", "nonnegative"),
    RunningObjective: ("nonnegative",),
    FinalCost: ("is_open",),
    UserFunction: ("own_shape", "selections"),
}

# The old name held the argument as it was typed, and the new one holds it as columns or as a density matrix.
# Release 1 saved that form too, so the old entry gives way where both sides have the new one.
RENAMED: dict[type[Batched], dict[str, str]] = {FinalCost: {"given": "initial"}}

# What release 1 left out. The functions go with the jumps and the shifts, whose numbers are compared.
NOT_SAVED: dict[type[Batched], tuple[str, ...]] = {GeneralBath: ("functions",)}


def align(saved: Entries, description: RunDescription) -> tuple[Entries, Entries]:
    """The entries of a version 1 file and of this run, such that a strict comparison is right."""
    current = description.entries
    for path, part in description.parts.items():
        for kind in type(part).__mro__:
            for name in DERIVED.get(kind, ()):
                saved = _without(saved, f"{path}.{name}")
            for old, new in RENAMED.get(kind, {}).items():
                if f"{path}.{new}" in saved and f"{path}.{new}" in current:
                    saved = _without(saved, f"{path}.{old}")
            for name in NOT_SAVED.get(kind, ()):
                current = _without(current, f"{path}.{name}")
        if is_users_class(part):
            own = _attributes(path, part)
            current = {name: entry for name, entry in own.items() if name in saved} | current
    return saved, current


def _attributes(path: str, part: Batched) -> Entries:
    """Release 1 also saved the attributes that a user's subclass adds."""
    entries: Entries = {}
    for name, value in part.__getstate__().items():
        entries |= entries_of(f"{path}.{name.lstrip('_')}", value)
    return entries


def _without(entries: Entries, path: str) -> Entries:
    """Drop an entry with those that belong to it, such as its shape and its items."""
    inside = (f"{path}.", f"{path}[")
    return {name: entry for name, entry in entries.items() if name != path and not name.startswith(inside)}
