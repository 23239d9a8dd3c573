"""Write the coefficients aⱼ(t) as one polynomial per step.

Steps are cut until each is short for the generator's norm and every carrier is resolved on it. Engines then see
polynomials only, and autograd carries their gradient back to the controls and to the parameters of carriers.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpm.core.limits import MAX_ACTION, check_memory
from torchgpm.dynamics.schedule.carriers import Carriers
from torchgpm.dynamics.schedule.factors import uses_time
from torchgpm.dynamics.schedule.interpolation import POINTS, TAIL, bases
from torchgpm.dynamics.schedule.mesh import Mesh
from torchgpm.dynamics.schedule.samples import Samples
from torchgpm.grid import Grid
from torchgpm.systems import System
from torchgpm.systems.generator import Generator

_UNEVEN = 4  # members that need this many times the usual steps are solved apart

Reach = Callable[[float, bool], float]


class UnevenBatch(Exception):
    """A batch shares its steps, so the `strong` members would slow down all others."""

    def __init__(self, strong: Tensor) -> None:
        self.strong = strong


@dataclass(frozen=True)
class Schedule:
    """aⱼ = Σₘ coefficients[pulse, j, step, m] sᵐ, with s running from 0 to 1 over a step.

    Constant coefficients may lack the last dimension.
    """

    coefficients: Tensor
    durations: Tensor
    nodes: Tensor


def depends_on_time(system: System, controls: Tensor) -> bool:
    """Whether the equation would change even under constant controls."""
    if any(system.carriers):
        return True
    return bool(system.terms) and any(uses_time(t, controls) for t in system.nonlinear_terms.values())


def plan(
    system: System, generator: Generator, grid: Grid, controls: Tensor, error: float, reach: Reach, timed: bool
) -> Schedule:
    """Schedule the flat batch `controls`. If the generator has more members, consecutive ones share a pulse.

    Args:
        error: what the polynomials may add to the error of the final state.
        reach: maps the total action, and whether the generator varies within a step, to the largest
            ‖generator‖ · duration of a step.
        timed: what `depends_on_time` says.
    """
    constant = grid.interpolation == "constant"
    exact = not timed and (constant or system.is_linear)
    if exact and (uncut := _uncut(system.amplitudes(controls), generator, grid, reach)):
        return uncut

    mesh = _whole_mesh(grid, controls.device)[0]
    carriers = Carriers(system, grid, controls) if timed else None
    if carriers and carriers.breaks:
        mesh = Mesh.broken(grid, carriers.breaks, controls.device)
    count = 2 - constant if exact else POINTS
    points, to_chebyshev, to_powers = bases(count, controls.device)
    version_norms = generator.norms.double().unflatten(0, (min(len(controls), len(generator.norms)), -1))
    norms, wide = version_norms.amax(1), controls.double()
    while True:
        numbers = len(controls) * len(mesh) * (5.0 * norms.shape[1] * count + 3 * version_norms.shape[1])
        check_memory(8 * numbers, "sampling the controls")
        times = carriers.times(mesh, points) if carriers else None
        samples = Samples(mesh, system.amplitudes(mesh.interpolate(wide, points), times), carriers, times)
        angles = samples.angles(version_norms)
        actions = angles.sum(-1)
        longest = reach(samples.checked(actions), count > 1)
        angles = angles.amax(0)
        counts = torch.where(angles > longest, (angles / (0.98 * longest)).ceil(), 1.0)
        if exact:
            total, terms = int(counts.sum()), count
        else:
            errors = samples.truncation_errors(norms[:, 1:], system.is_linear)
            counts = torch.maximum(counts, _cuts_for_smoothness(errors[:, -TAIL], error))
            total, needed = map(int, torch.stack([counts.sum(), (errors.sum(0) > error).sum()]).tolist())
            terms = min(count, max(1, needed) + (not constant)) if constant or system.is_linear else count
        if total == len(mesh) and carriers and carriers.may_hide(mesh):
            counts = _cuts_for_smoothness(samples.hidden_errors(carriers, norms[:, 1:]), error)
            total = int(counts.sum())
        if total == len(mesh):
            break
        if total > _UNEVEN * len(mesh) and len(actions) > 1:
            needs = (actions / longest).clamp(min=len(mesh))
            if (strong := needs > _UNEVEN * needs.median()).any():
                raise UnevenBatch(strong)
        mesh = mesh.split(counts, total)

    values = samples.values
    coefficients = (values @ to_chebyshev[:, :terms]) @ to_powers[:terms, :terms] if count > 1 else values
    return Schedule(coefficients.to(controls.dtype), mesh.durations, mesh.nodes)


def _uncut(amplitudes: Tensor, generator: Generator, grid: Grid, reach: Reach) -> Schedule | None:
    """One step for each interval, if the largest amplitude allows. That takes few calls, and is the usual case."""
    constant, (drift, drives) = grid.interpolation == "constant", generator.largest_norms
    lowest, highest = torch.aminmax(amplitudes.detach())  # a NaN reaches both
    action = (drift + drives * max(-lowest.item(), highest.item())) * grid.duration
    if not (action <= MAX_ACTION and action / grid.intervals <= reach(action, not constant)):
        return None
    _, durations, nodes = _whole_mesh(grid, amplitudes.device)
    if constant:
        return Schedule(amplitudes, durations, nodes)
    return Schedule(torch.stack([amplitudes[..., :-1], amplitudes.diff()], -1), durations, nodes)


@functools.lru_cache(maxsize=16)
def _whole_mesh(grid: Grid, device: torch.device) -> tuple[Mesh, Tensor, Tensor]:
    with torch.inference_mode(False):
        mesh = Mesh.whole(grid, device)
        return mesh, mesh.durations, mesh.nodes


def _cuts_for_smoothness(errors: Tensor, allowed: float) -> Tensor:
    """If the errors sum to too much, cut the steps that exceed their share, by the order of convergence."""
    excess = errors * (len(errors) / allowed)
    cuts = (excess ** (1 / (POINTS - TAIL))).ceil().clamp(2, 16)
    return torch.where((excess > 1) & (errors.sum() > allowed), cuts, 1.0)
