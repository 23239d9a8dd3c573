"""Write the coefficients aⱼ(t) as one polynomial per step.

Steps are cut until each is short for the generator's norm and every carrier is resolved on it. Engines then see
polynomials only, and autograd carries their gradient back to the controls and to the parameters of carriers.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from torch import Tensor

from torchgpm._limits import MAX_ACTION, check_action, check_memory
from torchgpm.dynamics.mesh import Mesh
from torchgpm.grid import Grid
from torchgpm.systems import System
from torchgpm.systems.generator import Generator

_POINTS = 10  # samples per step of a function that is not a polynomial
_TAIL = 3  # its highest Chebyshev coefficients, which must be negligible
_UNEVEN = 4  # members that need this many times the usual steps are solved apart

Reach = Callable[[float, bool], float]


class UnevenBatch(Exception):
    """A batch shares its steps, so the `strong` members would slow down all others."""

    def __init__(self, strong: Tensor) -> None:
        self.strong = strong


@dataclass(frozen=True)
class Schedule:
    """aⱼ = Σₘ coefficients[member, j, step, m] sᵐ, with s running from 0 to 1 over a step.

    Constant coefficients may lack the last dimension.
    """

    coefficients: Tensor
    durations: Tensor
    nodes: Tensor


def plan(system: System, generator: Generator, grid: Grid, controls: Tensor, error: float, reach: Reach) -> Schedule:
    """Schedule the flat batch `controls`.

    Args:
        error: what the polynomials may add to the error of the final state.
        reach: maps the total action, and whether the generator varies within a step, to the largest
            ‖generator‖ · duration of a step.
    """
    constant = grid.interpolation == "constant"
    exact = not any(system._carriers) and (constant or system._is_linear)
    mesh, durations, nodes = _whole_mesh(grid, controls.device)
    if exact:
        amplitudes = system._amplitudes(controls)
        drift, drives = generator.largest_norms
        lowest, highest = torch.aminmax(amplitudes.detach())
        action = (drift + drives * max(highest.item(), -lowest.item())) * grid.duration
        if action <= MAX_ACTION and action / grid.intervals <= reach(action, not constant):
            if constant:
                return Schedule(amplitudes, durations, nodes)
            return Schedule(torch.stack([amplitudes[..., :-1], amplitudes.diff()], -1), durations, nodes)

    count = 2 - constant if exact else _POINTS
    points, to_chebyshev, to_powers = _bases(count, controls.device)
    norms = generator.norms.double()
    wide = controls.double()
    while True:
        check_memory(40.0 * len(controls) * norms.shape[1] * len(mesh) * count, "sampling the controls")
        amplitudes = system._amplitudes(mesh.interpolate(wide, points))
        carriers = _sample_carriers(system, mesh, points)
        values = amplitudes if carriers is None else amplitudes * carriers
        strength = norms[:, :1] + (norms[:, 1:, None] * values.detach().abs().amax(-1)).sum(1)
        angles = strength * mesh.durations
        actions = angles.sum(-1)
        longest = reach(check_action(actions), count > 1)
        angles = angles.amax(0)
        counts = torch.where(angles > longest, (angles / (0.98 * longest)).ceil(), 1.0)
        terms = count
        if not exact:
            errors = _truncation_errors(system, mesh, norms[:, 1:], amplitudes.detach(), carriers)
            counts = torch.maximum(counts, _cuts_for_smoothness(errors[:, -_TAIL], error))
            if constant or system._is_linear:
                terms = min(count, max(1, int((errors.sum(0) > error).sum())) + (not constant))
        total = int(counts.sum())
        if total == len(mesh):
            break
        if total > _UNEVEN * len(mesh) and len(controls) > 1:
            needs = (actions / longest).clamp(min=len(mesh))
            if (strong := needs > _UNEVEN * needs.median()).any():
                raise UnevenBatch(strong)
        mesh = mesh.split(counts, total)

    coefficients = (values @ to_chebyshev[:, :terms]) @ to_powers[:terms, :terms] if count > 1 else values
    return Schedule(coefficients.to(controls.dtype), mesh.durations, mesh.nodes)


@functools.lru_cache(maxsize=16)
def _whole_mesh(grid: Grid, device: torch.device) -> tuple[Mesh, Tensor, Tensor]:
    with torch.inference_mode(False):
        mesh = Mesh.whole(grid, device)
        return mesh, mesh.durations, mesh.nodes


@functools.cache
def _bases(count: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Chebyshev points on [0, 1], and the maps from values there to Chebyshev coefficients and on to powers of s."""
    # The ends lie just inside, so that a carrier may jump exactly at a node.
    points = np.clip((1 - np.cos(np.linspace(0, np.pi, count))) / 2, 1e-11, 1 - 1e-11)
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(2 * points - 1, count - 1)).T
    to_powers = np.zeros((count, count))
    for degree in range(count):
        to_powers[degree, : degree + 1] = Chebyshev.basis(degree, domain=[0, 1]).convert(kind=Polynomial).coef
    with torch.inference_mode(False):
        first, second, third = (torch.tensor(array, device=device) for array in (points, to_chebyshev, to_powers))
    return first, second, third


def _sample_carriers(system: System, mesh: Mesh, points: Tensor) -> Tensor | None:
    """Each term's carrier at the points of each step, (terms, steps, points)."""
    if not any(system._carriers):
        return None
    times = mesh.times(points).flatten()
    rows = []
    for i, carrier in enumerate(system._carriers):
        values = torch.ones_like(times) if carrier is None else carrier(times)
        if not isinstance(values, Tensor) or values.is_complex():
            found = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise TypeError(f"the carrier of drives[{i}] must return a real torch tensor, but returned {found}")
        if values.shape not in (times.shape, ()):
            raise ValueError(
                f"the carrier of drives[{i}] must return the shape of its times, {tuple(times.shape)}, "
                f"but returned {tuple(values.shape)}"
            )
        rows.append(values.to(times).expand_as(times))
    carriers = torch.stack(rows)
    if not math.isfinite(carriers.detach().sum().item()):
        broken = int((~carriers.isfinite()).any(-1).nonzero()[0])
        raise ValueError(f"the carrier of drives[{broken}] returned NaN or inf")
    return carriers.view(len(rows), len(mesh), -1)


def _truncation_errors(
    system: System, mesh: Mesh, norms: Tensor, amplitudes: Tensor, carriers: Tensor | None
) -> Tensor:
    """errors[step, q]: what keeping only q Chebyshev terms on that step adds to the error of the final state."""
    errors = amplitudes.new_zeros(len(mesh), _POINTS)
    if carriers is not None:
        carriers = carriers.detach()
        strength = (norms[..., None] * amplitudes.abs().amax(-1)).amax(0)
        # The gradient needs the carrier even where its control is zero.
        floor = 1 / (mesh.grid.duration * carriers.abs().amax((1, 2)).clamp(min=1e-100))
        errors += ((strength + floor[:, None]).unsqueeze(-1) * _tails(carriers, mesh)).sum(0)
    if amplitudes.shape[-1] > 1 and not system._is_linear:
        errors += (norms[..., None, None] * _tails(amplitudes, mesh)).sum(1).amax(0)
    return errors * mesh.durations[:, None]


def _tails(values: Tensor, mesh: Mesh) -> Tensor:
    """For each q, the sum of the Chebyshev coefficients from q on, less what rounding alone explains."""
    sizes = (values @ _bases(_POINTS, values.device)[1]).abs()
    # A time is rounded relative to its size, which shifts the value along its slope.
    rounding = 2e-15 * (sizes[..., :1] + sizes[..., 1:2] * ((mesh.interval + 1) / mesh.length)[:, None])
    return (sizes - rounding).clamp(min=0).flip(-1).cumsum(-1).flip(-1)


def _cuts_for_smoothness(errors: Tensor, allowed: float) -> Tensor:
    """If the errors sum to too much, cut the steps that exceed their share, by the order of convergence."""
    excess = errors * (len(errors) / allowed)
    cuts = (excess ** (1 / (_POINTS - _TAIL))).ceil().clamp(2, 16)
    return torch.where((excess > 1) & (errors.sum() > allowed), cuts, 1.0)
