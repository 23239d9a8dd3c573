"""Integrals of Re ⟨χ, p Aⱼ x⟩ over time, for all pairs of a state x and a costate χ: the entries of a Jacobian."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm.core.matrices import identity
from torchgpm.grid import Grid
from torchgpm.systems.generator import Generator, MatrixGenerator, shared_matmul

Phases = tuple[complex, ...]


@dataclass(frozen=True)
class Quadrature:
    """Each integral is a sum over a few `nodes` with their `weights`. Both are (integrals, width)."""

    nodes: NDArray[np.int64]
    weights: NDArray[np.float64]

    @classmethod
    def of_single_nodes(cls, count: int) -> "Quadrature":
        return cls(np.arange(count)[:, None], np.ones((count, 1)))


@functools.lru_cache(maxsize=32)
def against_samples(grid: Grid, steps: int) -> Quadrature:
    """Integrates against each sample's shape. An interval has so many `steps`: one, or an even number for Simpson."""
    weights = np.ones(steps + 1)
    weights[1:-1:2], weights[2:-1:2] = 4, 2
    weights *= grid.step / weights.sum()
    firsts = steps * np.arange(grid.samples)[:, None]
    if grid.interpolation == "constant":
        return Quadrature(firsts + np.arange(steps + 1), np.tile(weights, (grid.samples, 1)))
    rising = weights * (np.linspace(0, 1, steps + 1) if steps > 1 else np.array([1 / 3, 2 / 3]))
    hats = np.zeros((grid.samples, 2 * steps + 1))
    hats[1:, : steps + 1] += rising
    hats[:-1, steps:] += rising[::-1]
    used = np.flatnonzero(hats.any(0))
    nodes = (firsts + used - steps).clip(0, steps * grid.intervals)
    return Quadrature(nodes, np.ascontiguousarray(hats[:, used]))


def integrate_overlaps(
    generator: Generator, states: Tensor, costates: Tensor, phases: Phases, quadrature: Quadrature
) -> Tensor:
    """As `Engine.integrate_overlaps`, in torch."""
    moved = _each_term(generator, states)
    if costates.is_complex():
        turned = torch.stack([phase.conjugate() * costates for phase in phases], 3).flatten(2, 3)
        moved, costates = (torch.view_as_real(rows).flatten(-2) for rows in (moved, turned))
    integrand = (moved.flatten(2, 3) @ costates.mT).flatten(2)
    nodes, weights = (torch.from_numpy(part.T).to(states.device) for part in (quadrature.nodes, quadrature.weights))
    sums = integrand.new_zeros(len(integrand), nodes.shape[1], integrand.shape[2])
    for node, weight in zip(nodes, weights, strict=True):
        sums.addcmul_(weight[:, None], integrand.index_select(1, node))
    integrals: Tensor = sums.unflatten(2, (*moved.shape[2:4], -1)).permute(0, 2, 4, 3, 1).flatten(1, 2)
    return integrals


def _each_term(generator: Generator, states: Tensor) -> Tensor:
    """Aⱼ x for j ≥ 1, as (members, nodes, K, terms, D)."""
    if isinstance(generator, MatrixGenerator):
        matrices = generator.tensors[0].detach()[:, 1:]
        moved = shared_matmul(states.flatten(1, 2), matrices.flatten(1, 2).mT)
        return moved.view(*states.shape[:3], *matrices.shape[1:3])
    flat, terms = states.flatten(1, 2).unsqueeze(1), identity(generator.norms.shape[1], generator.norms)[1:]
    actions = (generator.action(one.expand(len(states), 1, -1), flat.shape[2]) for one in terms)
    return torch.stack([action(flat).view_as(states) for action in actions], 3)
