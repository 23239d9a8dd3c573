"""The fused engine: Taylor steps in compiled vector kernels. Importing it needs Numba."""

from torchgpm.dynamics.fused.solver import choose

__all__ = ["choose"]
