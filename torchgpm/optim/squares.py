"""A cost as a sum of squares near the present controls, and the ways in which a closure can offer that."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpm.core.batch import flatten

_SLIGHT = 1e-2  # of a Jacobian, the most by which it is corrected


@dataclass(frozen=True)
class Squares:
    """cost(u + d) − cost(u) ≈ ‖r + J d‖² − ‖r‖² + ∫ (2 slope · d + curvature · d²) dt, for a flat batch in float64.

    Attributes:
        residuals, jacobian: r, (members, count), and J, (members, count, rows, samples).
        distance: how far each member is from a solution, with 1 for far. Without it, ‖r‖ is compared with its first.
        slope, curvature: of the penalties, in the shape of the controls.
    """

    residuals: Tensor
    jacobian: Tensor
    distance: Tensor | None = None
    slope: Tensor | None = None
    curvature: Tensor | None = None

    def take(self, index: Tensor) -> "Squares":
        return Squares(**{name: part[index] for name, part in vars(self).items() if part is not None})

    def without_penalties(self, members: Tensor) -> "Squares":
        """Only those outside the mask `members` keep theirs."""
        if self.slope is None or self.curvature is None:
            return self
        slope, curvature = (torch.where(members[:, None, None], 0, part) for part in (self.slope, self.curvature))
        return dataclasses.replace(self, slope=slope, curvature=curvature)

    def through(self, derivative: Tensor, weights: Tensor) -> "Squares":
        """In one row of parameters, by which the controls have this `derivative`, (members, rows, samples, count)."""
        residuals, slope = self.residuals, None
        jacobian = self.jacobian.flatten(2) @ derivative.flatten(1, 2)
        if self.slope is not None and self.curvature is not None:
            slope = (weights * self.slope).flatten(1).unsqueeze(1) @ derivative.flatten(1, 2)
            bending = ((weights * self.curvature).sqrt().unsqueeze(-1) * derivative).flatten(1, 2)
            bending = torch.linalg.qr(bending, mode="r").R  # it couples the parameters, so it becomes residuals
            jacobian = torch.cat([jacobian, bending], 1)
            residuals = torch.cat([residuals, torch.zeros_like(bending[..., 0])], 1)
        curvature = None if slope is None else torch.zeros_like(slope)
        return Squares(residuals, jacobian.unsqueeze(2), self.distance, slope, curvature)

    def freezing(self, frozen: Tensor) -> "Squares":
        """Without the samples in the mask `frozen`."""
        slope = None if self.slope is None else self.slope * ~frozen
        return dataclasses.replace(self, jacobian=self.jacobian * ~frozen.unsqueeze(1), slope=slope)

    def matching(self, gradient: Tensor, weights: Tensor) -> "Squares":
        """The nearest Jacobian that gives the cost's exact `gradient`. In a narrow valley even its sign needs that."""
        wanted = (gradient / 2 if self.slope is None else gradient / 2 - weights * self.slope).flatten(1).unsqueeze(1)
        residuals, jacobian = self.residuals.unsqueeze(1), self.jacobian.flatten(2)
        size = residuals.square().sum(-1, keepdim=True)
        error = (wanted - residuals @ jacobian) / size
        # A gradient that is mostly the engine's error, as beside a far larger penalty, must not spoil the Jacobian.
        is_slight = error.square().sum(-1, keepdim=True) * size < (_SLIGHT * _norms(jacobian)) ** 2
        corrected = torch.baddbmm(jacobian, residuals.mT, torch.where(is_slight, error, 0))
        return dataclasses.replace(self, jacobian=corrected.view_as(self.jacobian))

    def compressed(self) -> "Squares":
        """The same model with no more residuals than variables."""
        jacobian = self.jacobian.flatten(2)
        if jacobian.shape[1] <= jacobian.shape[2]:
            return self
        triangle = torch.linalg.qr(torch.cat([jacobian, self.residuals.unsqueeze(-1)], -1), mode="r").R[:, :-1]
        jacobian = triangle[..., :-1].unflatten(-1, self.jacobian.shape[2:])
        return dataclasses.replace(self, residuals=triangle[..., -1], jacobian=jacobian)


def _norms(matrices: Tensor) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
    return norms


# Maps members of the flattened batch, or None for all, to their squares: the faithful model, after any bolder ones.
SquaresOf = Callable[[Tensor | None], list[Squares]]


@dataclass(frozen=True)
class Offer:
    """A problem's word that it has computed `total` from `controls`, and can write it as squares."""

    total: Tensor
    controls: Tensor
    squares: Callable[[Tensor], list[Squares]]


_OFFERS: contextvars.ContextVar[list[Offer] | None] = contextvars.ContextVar("offers", default=None)


def offer(total: Tensor, controls: Tensor, squares: Callable[[Tensor], list[Squares]]) -> None:
    """Tell an optimizer that is listening, if there is one."""
    if (offers := _OFFERS.get()) is not None:
        offers.append(Offer(total.detach().clone(), controls, squares))


@contextlib.contextmanager
def taking_offers() -> Iterator[list[Offer]]:
    """Collects what problems offer within the block. That lets the usual closure, which returns costs, serve too."""
    offers: list[Offer] = []
    token = _OFFERS.set(offers)
    try:
        yield offers
    finally:
        _OFFERS.reset(token)


def squares_by_autograd(residuals: Tensor, controls: Tensor) -> Squares:
    """For a user's residuals, (*batch, count), of which each member's depend on its own controls alone."""
    batch = controls.shape[:-2]
    rows = []
    with torch.enable_grad():
        flat = residuals.reshape(batch.numel(), -1)
        flat = torch.view_as_real(flat.resolve_conj()).flatten(1) if flat.is_complex() else flat
        for residual in flat.sum(0):
            (row,) = torch.autograd.grad(residual, controls, retain_graph=True, materialize_grads=True)
            rows.append(flatten(row, batch, 2))
    return Squares(flat.detach().double(), torch.stack(rows, 1).double())
