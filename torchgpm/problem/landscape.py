"""A problem as an optimizer sees it: a cost on variables, which a convex set limits."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchgpm.constraints import Box, ConvexSet, CustomSet
from torchgpm.core.batch import Batched, Description, Operand, flatten, widen_batch
from torchgpm.core.inputs import as_count
from torchgpm.core.limits import MemberError, check_memory
from torchgpm.core.modes import full_precision
from torchgpm.grid import Grid, weights_on
from torchgpm.optim.squares import Squares
from torchgpm.problem.ansatz import Ansatz
from torchgpm.problem.ansatz_gradient import warn_if_incomplete
from torchgpm.problem.common_phase import CommonPhase
from torchgpm.problem.definition import Problem
from torchgpm.problem.parameter_scales import parameter_scales
from torchgpm.problem.strengths import of_rows

PROJECTION_CHANGE = "projection_change"  # the name of a diagnostic

_SPREAD = 2.0  # starts lie within this many scales of an unbounded parameter


class Landscape(Batched):
    """The identity ansatz: the variables are the pulse's samples.

    Variables always have the form of controls on `grid`, (*batch, rows, samples), so every optimizer can move them.

    Attributes:
        common_phase: the warm-up cost, which a run may minimize before the total. Without it that is the terminal cost.
    """

    common_phase: CommonPhase | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def describe(self) -> Description:
        """What it adds to the problem's description."""
        return {}

    @property
    def grid(self) -> Grid:
        """It gives the metric of the variables."""
        return self.problem.grid

    @property
    def constraint(self) -> ConvexSet | None:
        """The admissible variables."""
        return self.problem.constraint

    @property
    def variable_count(self) -> int:
        return self.problem.system.rows * self.grid.samples

    def scaled(self, start: Tensor, saved: dict[str, Tensor] | None = None) -> tuple[Self, Tensor]:
        """The landscape in which to optimize from `start`, and the start there. `saved` is an earlier `scaling`."""
        return self, start

    @property
    def scaling(self) -> dict[str, Tensor]:
        """What `scaled` has chosen, for a checkpoint."""
        return {}

    def pulse(self, variables: Tensor) -> Tensor:
        """The controls, which are admissible if the variables are."""
        return variables

    def jacobian(self, variables: Tensor) -> Tensor | None:
        """The derivative of `pulse` by each variable, (*batch, rows, samples, variables). None is the identity."""
        return None

    def parameters(self, variables: Tensor) -> dict[str, Tensor]:
        """By name, with the batch in front."""
        return {}

    def with_common_phase(self) -> Self:
        """A flat landscape whose warm-up cost is that of a common phase, if that suits its problem."""
        if not CommonPhase.suits(self.problem):
            return self
        changed = copy.copy(self)
        changed.common_phase = CommonPhase(self.problem)
        return changed

    def costs(self, variables: Tensor) -> dict[str, Tensor]:
        """The total and each of its terms, for a flat batch."""
        return self.problem.pipeline.costs(self._defined_pulse(variables))

    def costs_and_warm_up(self, variables: Tensor) -> tuple[dict[str, Tensor], tuple[Tensor, Tensor]]:
        """From one solve, also the warm-up cost and the worst of the values that it is the mean of."""
        if self.common_phase is None:
            costs = self.costs(variables)
            return costs, (costs["terminal"], costs["terminal"])
        pipeline, pulse = self.problem.pipeline, self._defined_pulse(variables)
        with full_precision():
            states = pipeline.states(pipeline.field(pulse), pipeline.needs_path)
            trajectory = pipeline.trajectory(pulse, states, pipeline.needs_path)
            return pipeline.weigh(trajectory), self.common_phase.mean_and_worst(trajectory.final)

    def _defined_pulse(self, variables: Tensor) -> Tensor:
        return variables

    def squares(self, variables: Tensor, warming: Tensor) -> list[Squares]:
        """The total as a sum of squares for a flat batch, or for the mask `warming` the warm-up cost."""
        with torch.no_grad():
            pulse = self.pulse(variables)
        models = self._squares_of_pulse(pulse, warming)
        derivative = self.jacobian(variables)
        if derivative is None:
            return models
        weights = weights_on(self.problem.grid, pulse.device, torch.float64)
        return [squares.through(derivative.double(), weights) for squares in models]

    def _squares_of_pulse(self, pulse: Tensor, warming: Tensor) -> list[Squares]:
        if self.common_phase is None or not warming.any():
            return [squares.without_penalties(warming) for squares in self.problem.least_squares(pulse)]
        if warming.all():
            return self.common_phase.squares(self.problem, pulse)
        groups = [mask.nonzero()[:, 0] for mask in (warming, ~warming)]
        parts = [
            Landscape._squares_of_pulse(self.select((len(pulse),), group), pulse[group], warming[group])
            for group in groups
        ]
        return [_joined(*pair).take(torch.cat(groups).argsort()) for pair in zip(*parts, strict=True)]

    def diagnostics(self, variables: Tensor) -> dict[str, Tensor]:
        """What it adds to the problem's diagnostics."""
        return {}

    def strengths(self, variables: Tensor) -> Tensor:
        """How fast a unit of each row of the variables turns the state, (members, rows, 1)."""
        return of_rows(self.problem.pipeline, self.problem.constraint, variables)


class AnsatzLandscape(Landscape):
    """The variables are one row, (parameters − origin) / scales, and the pulse is the ansatz's, projected.

    Until it is `scaled`, they are the parameters themselves.
    """

    def __init__(self, problem: Problem, ansatz: Ansatz) -> None:
        super().__init__(problem)
        self.ansatz = ansatz
        zeros = ansatz.start.value.new_zeros(1, ansatz.size)
        self._origin, self._scales, self._box = Operand(zeros, 2), Operand(zeros + 1, 2), ansatz.limits

    def describe(self) -> Description:
        return {"ansatz": self.ansatz}

    @property
    def grid(self) -> Grid:
        return Grid(self.ansatz.size, self.ansatz.size, "constant")  # every weight is 1

    @property
    def constraint(self) -> Box:
        return self._box

    @property
    def variable_count(self) -> int:
        return self.ansatz.size

    def scaled(self, start: Tensor, saved: dict[str, Tensor] | None = None) -> tuple[Self, Tensor]:
        chosen = saved or {"origin": start, "scales": self._measure_scales(start)}
        origin, scales = (chosen[name].to(start.device, torch.float64) for name in ("origin", "scales"))
        scaled, limits = copy.copy(self), self.ansatz.limits
        scaled._origin, scaled._scales = Operand(origin, 2), Operand(scales, 2)  # noqa: SLF001  (a copy of itself)
        scaled._box = Box(*((side.to(origin) - origin) / scales for side in (limits.lower, limits.upper)))  # noqa: SLF001
        return scaled, torch.zeros_like(start)

    @property
    def scaling(self) -> dict[str, Tensor]:
        return {"origin": self._origin.value, "scales": self._scales.value}

    @torch.no_grad()
    @full_precision()
    def _measure_scales(self, values: Tensor) -> Tensor:
        shape = tuple(values.shape[:-2])
        flat = self.select(shape, torch.arange(math.prod(shape), device=values.device))
        members = flatten(values, shape, 2)
        rates = of_rows(flat.problem.pipeline, flat.problem.constraint, flat.pulse(members).nan_to_num(0, 0, 0))
        scales = parameter_scales(flat.problem, flat.ansatz, members, rates)
        warn_if_incomplete(flat.ansatz, flat.problem.grid, members, scales, rates)
        return scales.reshape(values.shape)

    def starts(self, count: int, seed: int) -> Tensor:
        """The initial values and then random ones, (count, *batch, 1, size): between two bounds, or else nearby."""
        first = widen_batch(self.ansatz.first_values, self.batch_shape, 2)
        check_memory(4.0 * count * first.nbytes, f"{count:,} starts")
        generator = torch.Generator().manual_seed(as_count("seed", seed, minimum=0))
        shares = torch.rand(count, self.ansatz.size, generator=generator, dtype=torch.float64, device="cpu")
        shares = shares.to(first).view(count, *[1] * (first.ndim - 1), -1)
        lower, upper = self.ansatz.limits.envelope(first, self.grid)
        reach = torch.where((upper - lower).isfinite(), math.inf, _SPREAD * self._measure_scales(first))
        low, high = torch.maximum(lower, first - reach), torch.minimum(upper, first + reach)
        return torch.cat([first[None], torch.lerp(low, high, shares[1:]).clamp(lower, upper)])

    def values(self, variables: Tensor) -> Tensor:
        """The parameters in one row. One whose variable is on a bound is exactly on its own."""
        rough = self._origin.like(variables) + self._scales.like(variables) * variables
        lower, upper = self.ansatz.limits.envelope(variables, self.grid)
        lowest, highest = self._box.envelope(variables, self.grid)
        exact = torch.where(variables >= highest, upper, rough.clamp(lower, upper))
        exact = torch.where(variables <= lowest, lower, exact)
        return exact.detach() + (rough - rough.detach())  # the slope on a bound is that just inside it

    def parameters(self, variables: Tensor) -> dict[str, Tensor]:
        return self.ansatz.split(self.values(variables))

    @full_precision()
    def unprojected(self, values: Tensor, *, probing: bool = False) -> Tensor:
        return self.ansatz.pulses(values, self.problem.grid, self.problem.system.rows, probing=probing)

    def pulse(self, variables: Tensor) -> Tensor:
        shaped, constraint = self.unprojected(self.values(variables)), self.problem.constraint
        if constraint is None:
            return shaped
        # A projection would hide that the function is not defined here.
        is_finite = shaped.isfinite().flatten(-2).all(-1)[..., None, None]
        projected = _project(constraint, torch.where(is_finite, shaped, 0), self.problem.grid)
        return torch.where(is_finite, projected, shaped)

    def jacobian(self, variables: Tensor) -> Tensor:
        problem, values = self.problem, self.values(variables.detach())
        columns = self.ansatz.jacobian(values, problem.grid, problem.system.rows)
        if problem.constraint is not None:
            with torch.no_grad():
                columns = problem.constraint.linearize(self.unprojected(values), problem.grid)[1](columns)
        return columns.movedim(0, -1) * self._scales.like(variables).unsqueeze(-2)

    def _defined_pulse(self, variables: Tensor) -> Tensor:
        pulse = self.pulse(variables)
        if (undefined := ~pulse.isfinite().flatten(-2).all(-1)).any():
            raise MemberError("the pulse that the ansatz's function returns contains NaN or an infinity", undefined)
        return pulse

    def diagnostics(self, variables: Tensor) -> dict[str, Tensor]:
        """The most by which the constraint moved a sample, as a share of the peak. Rows count by their strengths."""
        problem = self.problem
        if problem.constraint is None:
            return {}
        shaped, pulse = self.unprojected(self.values(variables)), self.pulse(variables)
        rates = of_rows(problem.pipeline, problem.constraint, pulse)
        peak = (rates * torch.maximum(shaped.abs(), pulse.abs())).amax((-2, -1))
        change = (rates * (pulse - shaped).abs()).amax((-2, -1))
        rounding = max(1e-9, 100 * torch.finfo(pulse.dtype).eps)
        return {PROJECTION_CHANGE: torch.where(change > rounding * peak, change / peak, 0)}

    def strengths(self, variables: Tensor) -> Tensor:
        """Once it is scaled, a unit of any one variable turns the state by about a radian."""
        return torch.full_like(variables[..., :1], self.ansatz.size**-0.5, dtype=torch.float64)


def _joined(first: Squares, second: Squares) -> Squares:
    """The members of both."""
    parts = {name: part for name, part in vars(first).items() if part is not None}
    return Squares(**{name: torch.cat([part, getattr(second, name)]) for name, part in parts.items()})


def _project(constraint: ConvexSet, pulse: Tensor, grid: Grid) -> Tensor:
    """With a gradient for the pulse alone. A user's projection need not be torch code, so autograd stays out of it."""
    if constraint.needs_gradient or any(isinstance(part, CustomSet) for part in constraint.basic_sets):
        projected: Tensor = _LinearizedProjection.apply(pulse, constraint, grid)  # type: ignore[no-untyped-call]
        return projected
    return constraint.nearest(pulse, grid)


class _LinearizedProjection(torch.autograd.Function):
    """The Jacobian of a projection is symmetric in the grid's metric."""

    @staticmethod
    def forward(ctx: Any, pulse: Tensor, constraint: ConvexSet, grid: Grid) -> Tensor:
        projected, ctx.jacobian = constraint.linearize(pulse.detach(), grid)
        ctx.weights = weights_on(grid, pulse.device, pulse.dtype)
        return projected

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return ctx.weights * ctx.jacobian((gradients[0] / ctx.weights)[None])[0], None, None
