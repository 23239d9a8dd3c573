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
    "werner-keep": ("Keep two open qubits in a Werner state", "paper_open.werner", {"steer": False}),
    "werner-steer": ("Steer two open qubits to a Werner state, and keep it", "paper_open.werner", {"steer": True}),
    "qft": ("The Fourier transform on two open qubits", "paper_open.qft", {}),
    "overlap": ("An open qutrit's overlap with a mixed state, at T = 20", "paper_open.overlap", {}),
    **{f"overlap-{t}": (f"The same at T = {t}", "paper_open.overlap", {"duration": t}) for t in (15, 10, 5)},
    "overlap-final-only": ("The same at T = 20 without the state term", "paper_open.overlap", {"state_term": False}),
    "werner-holevo-3": (
        "Steer a qutrit as the Werner-Holevo channel does, T = 3",
        "paper_open.werner_holevo",
        {"duration": 3, "weight": 30},
    ),
    "werner-holevo-6": (
        "The same with longer keeping, T = 6",
        "paper_open.werner_holevo",
        {"duration": 6, "weight": 20},
    ),
    "werner-holevo-keep": (
        "Keep the qutrit at the channel's output",
        "paper_open.werner_holevo",
        {"duration": 6, "weight": 10, "steer": False},
    ),
    "transmon-x": ("An X gate on a four-level transmon in 12 ns", "devices.transmon_x", {}),
    "transmon-robust": ("An X gate in 40 ns that tolerates detuning and gain errors", "devices.transmon_robust", {}),
    "rydberg-cz": ("The shortest CZ gate on two Rydberg atoms", "devices.rydberg_cz", {}),
    "transmon-cz": ("A CZ gate on two open transmons, with a filter and a slew limit", "devices.transmon_cz", {}),
    "haar-gates": ("10,000 random gates on a qubit, for `torchgpm sweep`", "devices.haar_gates", {}),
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
