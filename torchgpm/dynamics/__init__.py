"""Solving the forward and adjoint equations."""

from torchgpm.dynamics.evolve import evolve

__all__ = ["evolve"]
