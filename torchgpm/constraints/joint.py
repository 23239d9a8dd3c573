"""The projection onto several sets at once.

Projecting in turn is tried first, and kept where the optimality conditions prove it nearest. Elsewhere the
interior-point method takes over, on the CPU. Either result then passes an exact check of every set.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpm._batch import Shape, broadcast, flatten, widen_batch
from torchgpm.constraints import interior
from torchgpm.constraints.base import BasicSet, Jacobian, finite_differences, peak
from torchgpm.constraints.box import merge_boxes
from torchgpm.constraints.custom import CustomSet, project_with_custom
from torchgpm.constraints.pieces import Frame
from torchgpm.grid import Grid, weights_on

# How far a result that fails the check is drawn toward a point that is known to be inside.
_RETREATS = (0.0, *(10.0**power for power in range(-15, 1)))
_FARTHEST = 1e8  # a point farther away than this many sizes of the set is moved closer first


class Joint:
    """`sets` for controls with a given number of rows on a given grid. Work is on a flat batch in float64."""

    def __init__(self, sets: Sequence[BasicSet], rows: int, grid: Grid) -> None:
        self.named, self.rows, self.grid = sets, rows, grid
        self.sets = merge_boxes(sets, rows, grid)
        self.built_in = [part for part in self.sets if not isinstance(part, CustomSet)]
        self.shape = broadcast({repr(part): part.batch_shape for part in self.sets})
        self.is_simple = len(self.sets) == 1 and self.sets[0]._has_formula

    def check(self) -> None:
        if not self.is_simple:
            self.anchor  # noqa: B018  (raises for an empty set)

    def project(self, controls: Tensor) -> Tensor:
        if self.is_simple:
            return self.sets[0]._project(controls, self.grid)
        if torch.is_grad_enabled() and any(part._needs_gradient for part in self.named):
            raise ValueError(f"the projection onto {self._name()} has no gradient with respect to the limits")
        if torch.is_grad_enabled() and controls.requires_grad:
            projected: Tensor = _Projection.apply(self, controls)  # type: ignore[no-untyped-call]
            return projected
        return self.linearize(controls)[0]

    def linearize(self, controls: Tensor) -> tuple[Tensor, Jacobian]:
        if self.is_simple:
            return self.sets[0]._linearize(controls, self.grid)
        controls = widen_batch(controls.detach(), self.shape, 2)
        nearest, jacobian = self._nearest(controls.double(), controls.dtype)
        nearest = torch.where(self._holds(controls)[..., None, None], controls, nearest)  # to the last bit
        anchor = self.anchor.to(controls.device)
        return self._repair(nearest, anchor, controls.dtype)[0], lambda v: jacobian(v.double()).to(v.dtype)

    def _name(self) -> str:
        return " & ".join(map(repr, self.named))

    def _nearest(self, y: Tensor, dtype: torch.dtype) -> tuple[Tensor, Jacobian]:
        custom = [part for part in self.sets if isinstance(part, CustomSet)]
        if not custom:
            return self._nearest_built_in(y, dtype)

        def solve(point: Tensor) -> Tensor:
            return project_with_custom(custom, lambda z: self._nearest_built_in(z, dtype)[0], point, self.grid)

        return solve(y), finite_differences(solve, y)

    def _sweep(self, point: Tensor, sets: Sequence[BasicSet]) -> list[Tensor]:
        points = [point]
        for part in sets:
            points.append(part._project(points[-1], self.grid) if part._has_formula else points[-1])
        return points

    def _nearest_built_in(self, y: Tensor, dtype: torch.dtype) -> tuple[Tensor, Jacobian]:
        points = self._sweep(y, self.built_in)
        x, proven = points[-1], torch.ones_like(y[..., 0, 0], dtype=torch.bool)
        for part, before, after in zip(self.built_in, points, points[1:], strict=False):
            # x is nearest if what each set removed is normal to that set at x.
            if part._has_formula:
                proven &= peak(part._project(x + (before - after), self.grid) - x) <= 1e-14 * peak(x)
            else:
                proven &= part._holds(x, self.grid)
        in_turn = finite_differences(lambda point: self._sweep(point, self.built_in)[-1], y)
        shape, index = tuple(y.shape[:-2]), (~proven).flatten().nonzero()[:, 0]
        if not len(index):
            return x, in_turn
        sets = [part._select(shape, index) for part in self.built_in]
        solved, exact = self._interior_point(sets, flatten(y, shape, 2)[index].cpu(), dtype)

        def jacobian(vectors: Tensor) -> Tensor:
            merged = in_turn(vectors).reshape(len(vectors), -1, *y.shape[-2:])
            merged[:, index] = exact(vectors.reshape(merged.shape)[:, index].cpu()).to(y.device)
            return merged.view(vectors.shape)

        return flatten(x, shape, 2).index_copy(0, index, solved.to(y.device)).view(y.shape), jacobian

    def _interior_point(self, sets: Sequence[BasicSet], y: Tensor, dtype: torch.dtype) -> tuple[Tensor, Jacobian]:
        swept = self._sweep(y, sets)[-1]
        size = torch.where(peak(swept) > 0, peak(swept), peak(y).clamp(min=1e-100))[:, None, None]
        start = self._sweep(functools.reduce(lambda x, part: part._rough_start(x), sets, y), sets)[-1] / size
        target = y / size
        target = start + (target - start) * (_FARTHEST / peak(target - start)).clamp(max=1)[:, None, None]
        frame = Frame(self.grid, self.rows, size.numpy(), max(2e-15, torch.finfo(dtype).eps))
        pieces = [piece for part in sets for piece in part._pieces(frame)]
        state = interior.nearest(pieces, frame.weights, target.numpy(), start.numpy())

        def jacobian(vectors: Tensor) -> Tensor:
            hessian = interior.Newton(pieces, frame.weights, target.numpy(), state, stiffest=1e10).hessian
            return torch.from_numpy(hessian.solve(frame.weights * vectors.numpy()))

        return torch.from_numpy(state.x) * size, jacobian

    def _repair(self, x: Tensor, anchor: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The point nearest to `x`, on the way to `anchor`, that passes the check. Also returns who passed."""
        x = torch.where(x.isfinite(), x, anchor)
        result, passed = anchor.to(dtype).expand_as(x), torch.zeros_like(x[..., 0, 0], dtype=torch.bool)
        for retreat in _RETREATS:
            candidate = torch.lerp(x, anchor, retreat).to(dtype)
            if not (holds := self._holds(candidate)).all():
                snapped = self._sweep(candidate, self.sets[::-1])[-1]
                candidate = torch.where(holds[..., None, None], candidate, snapped)
                holds = self._holds(candidate)
            result = torch.where((holds & ~passed)[..., None, None], candidate, result)
            passed = passed | holds
            if passed.all():
                break
        return result, passed

    def _holds(self, x: Tensor) -> Tensor:
        return functools.reduce(torch.logical_and, [part._holds(x, self.grid) for part in self.sets])

    @functools.cached_property
    def anchor(self) -> Tensor:
        """A point inside with room around it: zero, or else the mean of several points on the boundary."""
        zero = self.grid.times.new_zeros((*self.shape, self.rows, self.grid.samples))
        inside = self._holds(zero)
        if inside.all():
            return zero
        with torch.no_grad():
            try:
                first = self._nearest(zero, zero.dtype)[0].nan_to_num(0, 0, 0)
                pushes = _pushes(self.shape, self.rows, self.grid) * peak(first)[..., None, None]
                middle = self._nearest(first + pushes, zero.dtype)[0].mean(0).nan_to_num(0, 0, 0)
                anchor, passed = self._repair(middle, first, zero.dtype)
            except np.linalg.LinAlgError:
                anchor, passed = zero, inside
        if not (passed | inside).all():
            member = f" for batch member {(~(passed | inside)).nonzero()[0].tolist()}" * bool(self.shape)
            raise ValueError(f"the intersection {self._name()} is empty{member}: no pulse meets all these limits")
        return torch.where(inside[..., None, None], zero, anchor)


def _pushes(shape: Shape, rows: int, grid: Grid) -> Tensor:
    """Opposite pairs of directions: a constant, a slow wave and the fastest one."""
    index = torch.arange(grid.samples, dtype=torch.float64, device="cpu")
    waves = torch.stack([torch.cos(math.pi * index * rate) for rate in (0, 3 / grid.samples, 1)])
    return 3 * torch.cat([waves, -waves]).view(6, *[1] * len(shape), 1, -1).expand(6, *shape, rows, -1)


class _Projection(torch.autograd.Function):
    """The Jacobian is symmetric in the weighted metric."""

    @staticmethod
    def forward(ctx: Any, joint: Joint, controls: Tensor) -> Tensor:
        projected, ctx.jacobian = joint.linearize(controls)
        ctx.weights = weights_on(joint.grid, controls.device, controls.dtype)
        return projected

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, Tensor]:
        if torch.is_grad_enabled():
            raise RuntimeError("the projection onto an intersection has first derivatives only")
        return None, ctx.weights * ctx.jacobian((gradients[0] / ctx.weights)[None])[0]
