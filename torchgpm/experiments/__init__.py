"""The built-in experiments. Listing them does not import torch."""

import difflib
import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchgpm.experiments.base import Experiment

__all__ = ["load", "names"]

# Each name's description, its module and function, and that function's arguments.
_CATALOGUE: dict[str, tuple[str, str, dict[str, Any]]] = {
    "hadamard": ("The bounded Hadamard gate (the same as hadamard-3)", "paper_closed.hadamard", {"case": 3}),
    "hadamard-1": ("Hadamard gate without bounds", "paper_closed.hadamard", {"case": 1}),
    "hadamard-2": ("Hadamard gate inside a sinc envelope", "paper_closed.hadamard", {"case": 2}),
    "hadamard-3": ("Hadamard gate with the envelope and a penalty", "paper_closed.hadamard", {"case": 3}),
    "hadamard-4": ("Hadamard gate with a tighter envelope and a larger penalty", "paper_closed.hadamard", {"case": 4}),
    "hadamard-5": ("Hadamard gate without bounds, from another guess", "paper_closed.hadamard", {"case": 5}),
    "cnot-1": ("CNOT gate without bounds", "paper_closed.cnot", {"case": 1}),
    "cnot-2": ("CNOT gate with an envelope and a penalty", "paper_closed.cnot", {"case": 2}),
    "bell": ("From |00> to a Bell state, with an envelope and a penalty", "paper_closed.bell", {}),
}


def names() -> dict[str, str]:
    """Each experiment's name and description."""
    return {name: entry[0] for name, entry in _CATALOGUE.items()}


def load(name: str, **options: Any) -> "Experiment":
    """Build an experiment. `options`, such as `engine` and `tolerance`, go to its `Problem`."""
    if name not in _CATALOGUE:
        close = difflib.get_close_matches(str(name), _CATALOGUE, 1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise ValueError(f"there is no experiment named {name!r}. {hint}`torchgpm list` shows them all")
    _, builder, arguments = _CATALOGUE[name]
    module, function = builder.split(".")
    experiment: Experiment = getattr(importlib.import_module(f"{__name__}.{module}"), function)(**(arguments | options))
    return experiment
