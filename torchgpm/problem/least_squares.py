"""A problem's cost as a sum of squares, for Gauss–Newton steps."""

import math

import torch
from torch import Tensor

from torchgpm.core.modes import full_precision
from torchgpm.costs.base import Objective, Trajectory
from torchgpm.dynamics.sensitivity import Sensitivity, pull_back, sensitivity, spans_the_space
from torchgpm.grid import weights_on
from torchgpm.optim.squares import Squares
from torchgpm.problem.pipeline import Pipeline

_FAINTEST = 1e-8  # 1 − F tells nothing of a smaller overlap

# The cost of each version, with the versions in front, and its residuals and their Jacobian in the engine's flat batch.
_Linearized = tuple[Tensor, Tensor, Tensor]


def has_squares(objective: Objective) -> bool:
    return objective.curvature is not None or objective.has_residuals


class LeastSquares:
    """Near its minimum an infidelity is curvature · ‖x − goal‖², apart from the changes that are free, such as a phase.

    So the residual is the cost's gradient in x over twice that curvature, and the Jacobian is that of x without the
    free changes. Far from the minimum, a curvature that shrinks with the overlap aims the step straight at the goal.

    Attributes:
        count: the residuals of one member, at most.
        solves: what one call costs, in solves of the objective's states.
        bytes_per_member: roughly what one call holds.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        system, objective = pipeline.system, pipeline.objective
        if not has_squares(objective):
            raise TypeError(
                f"GaussNewton needs a sum of squares, which {objective} with these arguments is not. Use optim.LBFGS, "
                "or write the residuals yourself as FinalCost(function, residuals=True)"
            )
        self._pipeline = pipeline
        rows = system.encode(objective.initial.value.detach(), objective.initial.rank)
        self._is_rotation, (states, size) = spans_the_space(system, rows), rows.shape[-2:]
        self.count = (
            math.prod(pipeline.versions.shape) * states * size * (1 if self._is_rotation or system.is_open else 2)
        )
        self.solves = math.ceil(size / states) + (system.is_open or system.loses_norm) + 2 * self._needs_simulation
        samples = pipeline.simulator.grid.samples
        sweep = math.prod(pipeline.versions.shape) * 2 * samples * size * (2 * size + 3 * states * (system.rows + 1))
        self.bytes_per_member = 16 * sweep + 8 * 5 * self.count * system.rows * samples

    @property
    def _needs_simulation(self) -> bool:
        return not all(penalty.is_quadratic for penalty in self._pipeline.penalties)

    @torch.no_grad()
    @full_precision()
    def __call__(self, controls: Tensor) -> list[Squares]:
        """For a flat batch of controls. The last model is the faithful one, and one before it is bolder."""
        pipeline, controls = self._pipeline, controls.detach().double().requires_grad_()
        with torch.enable_grad():
            field = pipeline.field(controls)
        spread = pipeline.versions.spread(field)
        found = sensitivity(pipeline.simulator, spread, pipeline.initial_rows(field), self._is_rotation)
        with torch.enable_grad():
            final = found.final.detach().requires_grad_()
            rows = final.view(len(controls), *pipeline.versions.shape, *final.shape[1:])
            states = pipeline.system.decode(rows, pipeline.objective.initial.rank)
            trajectory = pipeline.trajectory(controls, states, False)
        build = self._own_residuals if pipeline.objective.has_residuals else self._distance_to_goal
        values, residuals, jacobian = build(trajectory, final, found)
        residuals = residuals.nan_to_num(0, 0, 0).view(len(controls), -1, residuals.shape[-1])
        jacobian = jacobian.reshape(len(controls), -1, *field.shape[1:])
        if field is not controls:
            jacobian = pull_back(field, controls, jacobian.transpose(0, 1)).transpose(0, 1)
        jacobian = jacobian.reshape(*residuals.shape, *controls.shape[1:])

        terminal = pipeline.versions.reduce(values, (len(controls),))
        distance = None
        if not pipeline.objective.has_residuals:
            distance = (2 - 2 * (1 - terminal / pipeline.objective.worst_value).clamp(0, 1).sqrt()).sqrt()
        penalties = self._penalties(trajectory) if pipeline.penalties else (None, None)
        return [Squares(*model, distance, *penalties) for model in self._weighed(values, residuals, jacobian)]

    def _flat(self, gathered: Tensor, rank: int) -> Tensor:
        """From the versions in front, to the flat batch of the engine."""
        core = gathered.shape[gathered.ndim - rank :]
        return (gathered.transpose(0, 1) if self._pipeline.versions.shape else gathered).reshape(-1, *core)

    def _weighed(self, values: Tensor, residuals: Tensor, jacobian: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Join the versions' residuals, (members, versions, count), and their Jacobians.

        A high power all but ignores the good versions, and a long step then spoils them. All powers have the same
        zeros, so the plain mean comes first.
        """
        versions = self._pipeline.versions
        if not versions.shape:
            return [(residuals[:, 0], jacobian[:, 0].contiguous())]
        with torch.enable_grad():
            leaf = values.detach().requires_grad_()
            terminal, mean = versions.reduce(leaf, values.shape[1:]), versions.mean(leaf)
            shares, weights = (torch.autograd.grad(each.sum(), leaf)[0].T for each in (terminal, mean))
        models = [_scaled(residuals, jacobian, shares)]
        if versions.power > 1:
            even = _scaled(residuals, jacobian, weights * (terminal / mean).nan_to_num(1, 1, 1).abs()[:, None])
            models = [even, _with_outer_curvature(*models[0], versions.power)]
        return [(residuals.flatten(1), jacobian.flatten(1, 2)) for residuals, jacobian in models]

    def _distance_to_goal(self, trajectory: Trajectory, final: Tensor, found: Sensitivity) -> _Linearized:
        system, objective = self._pipeline.system, trajectory.objective
        with torch.enable_grad():
            values = objective.value(trajectory.final)
            (gradient,) = torch.autograd.grad(values, final, torch.ones_like(values))
        rank = objective.initial.rank
        free = [self._flat(change, rank) for change in objective.free_changes(trajectory.final.detach())]
        directions = [gradient, *(system.encode(change, rank) for change in free)]
        coordinates, jacobian = found.coordinates(torch.stack(directions, 1)), found.changes.flatten(2)
        if free:
            axes = _orthonormal(coordinates[:, 1:])
            jacobian.baddbmm_(axes.mT, axes @ jacobian, alpha=-1)  # a copy would cost more than the product
        scale = torch.full_like(coordinates[:, 0, :1], math.sqrt(objective.curvature or 1.0))
        if objective.is_squared_overlap:
            squared_overlap = (1 - self._flat(values, 0) / objective.worst_value).clamp(min=_FAINTEST**2)
            scale = scale * squared_overlap[:, None] ** 0.25
        return values.detach(), coordinates[:, 0] / (2 * scale), jacobian.mul_(scale.unsqueeze(-1))

    def _own_residuals(self, trajectory: Trajectory, final: Tensor, found: Sensitivity) -> _Linearized:
        with torch.enable_grad():
            gathered = trajectory.objective.residuals(trajectory.final)
            residuals = self._flat(gathered, 1)
            each = torch.eye(residuals.shape[1], dtype=residuals.dtype, device=residuals.device)
            gradients = pull_back(residuals, final, each[:, None].expand(-1, len(final), -1)).transpose(0, 1)
        return gathered.square().sum(-1), residuals.detach(), found.coordinates(gradients) @ found.changes.flatten(2)

    def _penalties(self, trajectory: Trajectory) -> tuple[Tensor, Tensor]:
        """Their slope and curvature. For one that is not quadratic, the damping stands in for the curvature."""
        pipeline, controls = self._pipeline, trajectory.controls
        with torch.enable_grad():
            if self._needs_simulation:
                terms = list(pipeline.costs(controls).values())[2:]
            else:
                terms = [penalty(trajectory) for penalty in pipeline.penalties]
            (gradient,) = torch.autograd.grad(torch.stack([term.sum() for term in terms]).sum(), controls)
        curvature = torch.zeros_like(controls)
        for penalty in pipeline.penalties:
            curvature += penalty.control_curvature(trajectory)
        return gradient / (2 * weights_on(pipeline.grid, controls.device, controls.dtype)), curvature


def _orthonormal(vectors: Tensor) -> Tensor:
    """Rows that span the same space, (members, count, size). Those that are too many become zero."""
    if vectors.shape[1] == 1:
        return torch.nn.functional.normalize(vectors, dim=-1)
    sizes, turn = torch.linalg.eigh(vectors @ vectors.mT)
    scales = torch.where(sizes > 1e-10 * sizes[:, -1:], sizes.rsqrt(), 0)
    rows: Tensor = scales.unsqueeze(-1) * (turn.mT @ vectors)
    return rows


def _scaled(residuals: Tensor, jacobian: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    roots = weights.sqrt().unsqueeze(-1)
    return roots * residuals, roots[..., None, None] * jacobian


def _with_outer_curvature(residuals: Tensor, jacobian: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """A power above 1 resists steps that change the versions' costs by different factors. That adds a row to each."""
    costs = residuals.square().sum(-1)[..., None, None]
    slopes = residuals.unsqueeze(-2) @ jacobian.flatten(-2)
    mean_rate = slopes.sum(1, keepdim=True) / costs.sum(1, keepdim=True)
    rows = (math.sqrt(2 * (power - 1)) * (slopes - costs * mean_rate) * costs.rsqrt()).nan_to_num(0, 0, 0)
    return torch.nn.functional.pad(residuals, (0, 1)), torch.cat([jacobian, rows.unflatten(-1, jacobian.shape[-2:])], 2)
