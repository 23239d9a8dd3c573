"""Pulses and records on disk."""

from torchgpm.files.pulses import load_pulse
from torchgpm.files.saving import save_pulse

__all__ = ["load_pulse", "save_pulse"]
