"""Convex sets of controls. Each set owns its projection, so optimizers stay generic."""

from torchgpm.constraints.base import ConvexSet
from torchgpm.constraints.box import Box

__all__ = ["Box", "ConvexSet"]
