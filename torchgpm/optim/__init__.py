"""Optimizers that keep every iterate inside a convex set."""

from torchgpm.optim.inertial import GPM1, GPM2, GPM3
from torchgpm.optim.searching import AdaptiveGPM1, SearchGPM1, SearchGPM2

__all__ = ["GPM1", "GPM2", "GPM3", "AdaptiveGPM1", "SearchGPM1", "SearchGPM2"]
