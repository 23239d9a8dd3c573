"""How the final states change with every sample of the field, from one sweep of the adjoint equation.

δx(T) = ∫ Φ(t) δA(t) x(t) dt, where the rows of Φ are the adjoint solutions that end in a basis. They and x are
solved to the tolerance at some nodes. The integral between those is Simpson's, good to about 1e-3, which is all that
a step needs.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchgpm.core.batch import Shape, broadcast, flatten
from torchgpm.core.limits import check_memory
from torchgpm.core.matrices import identity
from torchgpm.dynamics.engines import load_engine
from torchgpm.dynamics.overlaps import Phases, Quadrature, against_samples
from torchgpm.dynamics.schedule import Schedule, UnevenBatch, depends_on_time, plan
from torchgpm.dynamics.simulator import Simulator
from torchgpm.grid import Grid, resample
from torchgpm.systems import System
from torchgpm.systems.generator import Generator

_TRAPEZOID_ANGLE = 0.1  # an interval that turns the state by less needs no node inside
_PANEL_ANGLE = 1.5  # the most for two steps of Simpson's rule
_GAUSS_POINTS = 6


@dataclass(frozen=True)
class Sensitivity:
    """For a flat batch. A change of the final rows has real coordinates, in which its norm is kept.

    Attributes:
        final: the rows, (members, K, D).
        changes: the derivatives of the coordinates, (members, coordinates, rows, samples).
        basis: what the coordinates refer to, (members, D, D), or None for the levels themselves.
        is_rotation: whether the rows are that basis, so that they can only rotate into each other.
    """

    final: Tensor
    changes: Tensor
    basis: Tensor | None
    is_rotation: bool

    def coordinates(self, rows: Tensor) -> Tensor:
        """Of (members, count, K, D), without the part that no change can have."""
        overlaps = rows if self.basis is None else rows @ self.basis.mH.unsqueeze(1)
        if self.is_rotation:  # one part of an anti-Hermitian matrix is symmetric and one antisymmetric
            overlaps = (overlaps - overlaps.mH) / 2
            return (overlaps.real + overlaps.imag).flatten(-2)
        return torch.view_as_real(overlaps).flatten(-3) if overlaps.is_complex() else overlaps.flatten(-2)


def _phases(is_complex: bool, is_rotation: bool) -> Phases:
    """The p for which Re p z are the coordinates of an overlap z, as `Sensitivity.coordinates` defines them."""
    if is_rotation:
        return (1 - 1j,)
    return (1, -1j) if is_complex else (1,)


def spans_the_space(system: System, initial: Tensor) -> bool:
    """Whether the rows `initial` are an orthonormal basis, and stay one."""
    if system.is_open or system.loses_norm or initial.shape[-2] != initial.shape[-1]:
        return False
    return bool((initial @ initial.mH - identity(initial.shape[-1], initial)).abs().max() < 1e-12)


def sensitivity(simulator: Simulator, field: Tensor, initial: Tensor, is_rotation: bool) -> Sensitivity:
    """`field` and the rows `initial` are in double precision, and broadcast against the system's batch."""
    system = simulator.system
    shape = broadcast({"controls": field.shape[:-2], "initial": initial.shape[:-2], "system": system.batch_shape})
    field, initial = flatten(field.detach(), shape, 2), flatten(initial.detach(), shape, 2)
    # Each member gets its own number of nodes, so that none depends on its neighbours.
    counts = _steps_per_interval(simulator, system.generator(shape, field), field)
    sweep = _Sweep(simulator, system, shape, field, initial, is_rotation)
    if len(distinct := np.unique(counts)) == 1:
        return sweep.solve(int(distinct[0]))
    return sweep.apart([(np.flatnonzero(counts == count), int(count)) for count in distinct])


def _steps_per_interval(simulator: Simulator, generator: Generator, field: Tensor) -> np.typing.NDArray[np.int64]:
    system, grid, norms = simulator.system, simulator.grid, generator.norms
    if depends_on_time(system, field):
        schedule = plan(system, generator, grid, field, 1e-4, lambda *_: math.inf, True)
        areas = _at_gauss_points(schedule)[0].abs().sum(-1).cumsum(-1)
        sizes = torch.nn.functional.pad(areas, (1, 0))[..., schedule.nodes].diff() / grid.step
    else:
        sizes = system.amplitudes(field).abs()
    # Drives add like the components of a vector, and those on other sites do not turn a drive's operator at all.
    driving = (norms[:, 1:, None] * sizes).square().sum(1).amax(-1).sqrt()
    angles = grid.step * (norms[:, 0] + driving).cpu().numpy()
    panels = 2 ** np.ceil(np.log2(np.maximum(angles / _PANEL_ANGLE, 1)))
    return np.where(angles > _TRAPEZOID_ANGLE, 2 * panels, 1).astype(np.int64)


@dataclass(frozen=True)
class _Sweep:
    simulator: Simulator
    system: System
    shape: Shape
    field: Tensor
    initial: Tensor
    is_rotation: bool

    def apart(self, groups: list[tuple[np.typing.NDArray[np.int64], int]]) -> Sensitivity:
        """Each group is some members, and their steps per interval."""
        parts = []
        for members, count in groups:
            index = torch.from_numpy(members).to(self.field.device)
            inputs = (self.field[index], self.initial[index], self.is_rotation)
            parts.append(
                _Sweep(self.simulator, self.system.select(self.shape, index), index.shape, *inputs).solve(count)
            )
        order = torch.from_numpy(np.concatenate([members for members, _ in groups]).argsort()).to(self.field.device)
        final, changes = (torch.cat([getattr(part, name) for part in parts])[order] for name in ("final", "changes"))
        bases = [part.basis for part in parts if part.basis is not None]
        return Sensitivity(final, changes, torch.cat(bases)[order] if bases else None, self.is_rotation)

    def solve(self, count: int) -> Sensitivity:
        system, grid, (members, rows, size) = self.system, self.simulator.grid, self.initial.shape
        fine, generator = (
            Grid(grid.duration, grid.intervals * count, grid.interpolation),
            system.generator(self.shape, self.field),
        )
        numbers = members * (fine.intervals + 1) * size * (2 * size + 3 * rows * generator.norms.shape[1])
        check_memory(16.0 * numbers, "the Jacobian", "Use optim.LBFGS, or a smaller batch")
        timed = depends_on_time(system, self.field)
        needs_graph = timed or not system.is_linear or bool(system.terms)
        with torch.set_grad_enabled(needs_graph):
            field = self.field.detach().requires_grad_(needs_graph)
            resampled = (
                field.repeat_interleave(count, -1) if grid.interpolation == "constant" else resample(field, grid, fine)
            )
        whole = identity(size, self.initial).expand(members, -1, -1)
        start = self.initial if self.is_rotation else whole
        engine = load_engine(self.simulator.engine)
        with torch.no_grad():
            kind = engine.solver(generator, start, grid.interpolation == "constant" and not timed)
        error = min(self.simulator.tolerance, 1e-6)
        try:
            with torch.set_grad_enabled(needs_graph):
                schedule = plan(
                    system, generator, fine, resampled, error / 8, kind(generator, error, True).reach, timed
                )
        except UnevenBatch as uneven:
            strong = uneven.strong.cpu().numpy()
            return self.apart([(np.flatnonzero(strong), count), (np.flatnonzero(~strong), count)])

        with torch.no_grad():
            if system.is_open or system.loses_norm:
                states = kind(generator, error, True).solve(schedule, self.initial, (members,))
                backward = kind(generator.adjoint, error, True).solve(_reversed(schedule), whole, (members,))
                costates, basis = backward.flip(1), None
            else:  # the adjoint equation is then the forward one, so one solve gives both
                costates = kind(generator, error, True).solve(schedule, start, (members,))
                states = costates if self.is_rotation else self.initial.unsqueeze(1) @ costates
                basis = costates[:, -1]
        quadrature = Quadrature.of_single_nodes(fine.intervals + 1) if needs_graph else against_samples(grid, count)
        phases = _phases(states.is_complex(), self.is_rotation)
        changes = engine.integrate_overlaps(generator, states, costates, phases, quadrature)
        if needs_graph:
            changes = _through_coefficients(changes, schedule, fine, count, field)
        return Sensitivity(states[:, -1], changes, basis, self.is_rotation)


def _reversed(schedule: Schedule) -> Schedule:
    """The same coefficients as time runs backward."""
    coefficients = schedule.coefficients.detach().flip(2)
    if coefficients.ndim == 4:
        powers = np.arange(coefficients.shape[-1])
        coefficients = coefficients @ coefficients.new_tensor(
            scipy.special.comb(powers[:, None], powers) * (-1.0) ** powers
        )
    return Schedule(coefficients, schedule.durations.flip(0), (len(schedule.durations) - schedule.nodes).flip(0))


def _lagrange(position: Tensor, count: int) -> Tensor:
    """The weights of a panel's nodes at these positions in it, which count in steps. It has one step, or two."""
    if count == 1:
        return torch.stack([1 - position, position], -1)
    return torch.stack(
        [(position - 1) * (position - 2) / 2, position * (2 - position), position * (position - 1) / 2], -1
    )


def _at_gauss_points(schedule: Schedule) -> tuple[Tensor, Tensor]:
    """The coefficients times the weights of Gauss's rule, (members, terms, steps, points), and those points' times."""
    points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    polynomials = schedule.coefficients.reshape(*schedule.coefficients.shape[:3], -1)
    points, durations = (points + 1) / 2, schedule.durations[:, None]
    powers = polynomials.new_tensor(np.vander(points, polynomials.shape[-1], True).T * weights / 2)
    return polynomials @ powers * durations, durations.cumsum(0) - durations * durations.new_tensor(1 - points)


def _through_coefficients(integrand: Tensor, schedule: Schedule, fine: Grid, count: int, field: Tensor) -> Tensor:
    """The derivatives by the field's samples, from the `integrand` at the nodes, (members, coordinates, terms, nodes).

    The coefficients are integrated against the nodes' shapes first, which loses no short kick.
    """
    width = min(count, 2)
    with torch.enable_grad():
        values, times = _at_gauss_points(schedule)
        first = (times.mean(1) / (width * fine.step)).long() * width
        shares = (values.unsqueeze(-2) @ _lagrange(times / fine.step - first[:, None], count)).flatten(2)
        nodes = (first[:, None] + torch.arange(width + 1, device=first.device)).flatten()
        moments = values.new_zeros(*values.shape[:2], fine.intervals + 1).index_add(2, nodes, shares)
    return pull_back(moments, field, integrand.transpose(0, 1)).transpose(0, 1)


def pull_back(outputs: Tensor, inputs: Tensor, directions: Tensor) -> Tensor:
    """The gradient of ⟨direction, outputs⟩ for each of `directions`, in one pass through the graph."""
    (gradients,) = torch.autograd.grad(outputs, inputs, directions, is_grads_batched=True, allow_unused=True)
    return directions.new_zeros(len(directions), *inputs.shape) if gradients is None else gradients
