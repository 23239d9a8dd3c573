"""Physical systems, each reduced to dx/dt = (A₀ + Σⱼ aⱼ(t) Aⱼ) x."""

from torchgpm.systems.base import Drive, System
from torchgpm.systems.closed import ClosedSystem

__all__ = ["ClosedSystem", "Drive", "System"]
