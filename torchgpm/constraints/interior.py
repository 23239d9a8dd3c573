"""The nearest point that satisfies some pieces, by Mehrotra's primal–dual interior-point method.

It solves W (x − y) + Σ λ ∇c = 0, c + s = 0 and λ s = 0. An iteration is one banded factorization, and the number of
iterations hardly depends on the number of samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchgpm.constraints.banded import Array, Hessian
from torchgpm.constraints.pieces import Equality, Piece

MAX_ITERATIONS = 80


@dataclass
class Iterate:
    """The inequalities of all pieces lie side by side in `slack` and `multipliers`, and so do the equalities."""

    x: Array
    slack: Array
    multipliers: Array
    equalities: Array

    def select(self, members: Any) -> "Iterate":
        return Iterate(*(array[members] for array in vars(self).values()))

    def put(self, members: Any, part: "Iterate") -> None:
        for name, array in vars(self).items():
            array[members] = getattr(part, name)

    def moved(self, length: Array, move: "Iterate") -> "Iterate":
        return Iterate(
            self.x + length[..., None] * move.x,
            self.slack + length * move.slack,
            self.multipliers + length * move.multipliers,
            self.equalities + length * move.equalities,
        )


class _Stack:
    """Several pieces as one."""

    def __init__(self, pieces: Sequence[Piece], x: Array) -> None:
        self.pieces, self.x = pieces, x
        values = [piece.values(x) for piece in pieces]
        self.shapes = [each.shape for each in values]
        self.ends = np.cumsum([0, *(each[0].size for each in values)])
        self.values = self._join(values)

    def _join(self, parts: list[Array]) -> Array:
        return np.concatenate([np.empty((len(self.x), 0)), *(part.reshape(len(self.x), -1) for part in parts)], 1)

    def split(self, joined: Array) -> list[Array]:
        return [joined[:, self.ends[i] : self.ends[i + 1]].reshape(shape) for i, shape in enumerate(self.shapes)]

    def slopes(self, move: Array) -> Array:
        return self._join([piece.slopes(self.x, move) for piece in self.pieces])

    def bends(self, move: Array) -> Array:
        return self._join([np.zeros(shape) + p.bends(move) for p, shape in zip(self.pieces, self.shapes, strict=True)])

    def pull(self, total: Array, multipliers: Array) -> None:
        for piece, part in zip(self.pieces, self.split(multipliers), strict=True):
            piece.pull(total, self.x, part)


def _stacks(pieces: Sequence[Piece], x: Array) -> tuple[_Stack, _Stack]:
    inequalities = [piece for piece in pieces if not isinstance(piece, Equality)]
    return _Stack(inequalities, x), _Stack([piece for piece in pieces if isinstance(piece, Equality)], x)


class Newton:
    """The optimality conditions, linearized at `state`. With the weights, `hessian` gives the projection's Jacobian."""

    def __init__(
        self, pieces: Sequence[Piece], weights: Array, y: Array, state: Iterate, stiffest: float = 1e13
    ) -> None:
        """`stiffest` caps λ / s, which keeps the factorization accurate. It slows a step, and moves no solution."""
        self.stiffest = stiffest
        self.state, self.offset = state, weights * (state.x - y)
        self.bounds, self.equalities = bounds, equalities = _stacks(pieces, state.x)
        self.stiffness = 1 / (state.slack / state.multipliers + 1 / stiffest)
        self.hessian = Hessian(y.shape, weights)
        parts = zip(bounds.pieces, bounds.split(state.multipliers), bounds.split(self.stiffness), strict=True)
        for piece, multipliers, stiffness in parts:
            piece.add_curvature(self.hessian, state.x, multipliers, stiffness)
        for piece, multipliers in zip(equalities.pieces, equalities.split(state.equalities), strict=True):
            piece.add_curvature(self.hessian, state.x, multipliers, np.full((len(y), 1, 1), stiffest))
        self.hessian.factor()

    def direction(self, products: Array | float, bends: Array | float) -> Iterate:
        """The step that aims at λ s = `products`."""
        state, bounds, equalities = self.state, self.bounds, self.equalities
        push = self.stiffness * (bounds.values + bends + products / state.multipliers)
        gradient = self.offset.copy()
        bounds.pull(gradient, state.multipliers + push)
        equalities.pull(gradient, state.equalities + self.stiffest * equalities.values)
        move = -self.hessian.solve(gradient[None])[0]
        multipliers = push + self.stiffness * bounds.slopes(move)
        slack = (products - state.slack * multipliers) / state.multipliers - state.slack
        return Iterate(move, slack, multipliers, self.stiffest * (equalities.values + equalities.slopes(move)))


def _peak(values: Array) -> Array:
    largest: Array = np.abs(values).reshape(len(values), -1).max(1, keepdims=True, initial=0)
    return largest


def _mean(values: Array) -> Array:
    total: Array = values.sum(1, keepdims=True)
    return total / max(1, values.shape[1])


def _longest(state: Iterate, move: Iterate, share: float) -> Array:
    """The step, at most 1, that goes this share of the way to where a slack or a multiplier vanishes."""
    rate = np.minimum(move.slack / state.slack, move.multipliers / state.multipliers)
    length: Array = share / np.maximum(-rate.min(1, keepdims=True, initial=0), share)
    return length


def _iterate(pieces: Sequence[Piece], weights: Array, y: Array, state: Iterate) -> tuple[Iterate, NDArray[np.bool_]]:
    """A predictor and a corrector. Returns the new state, and who has converged."""
    newton = Newton(pieces, weights, y, state)
    predictor = newton.direction(0.0, 0.0)
    length = _longest(state, predictor, 1.0)
    ahead, gap = state.moved(length, predictor), _mean(state.slack * state.multipliers)
    target = np.maximum(gap * (_mean(ahead.slack * ahead.multipliers) / np.maximum(gap, 1e-300)) ** 3, 1e-32)
    products = target - length * predictor.slack * predictor.multipliers
    move = newton.direction(products, length * newton.bounds.bends(predictor.x))
    violation = np.maximum(_peak(np.maximum(newton.bounds.values, 0)), _peak(newton.equalities.values))
    distance = 1 + _peak(state.x - y)
    done = (_peak(predictor.x) <= 1e-12 * distance) & (violation <= 1e-12) & (gap <= 1e-18 * distance)
    return state.moved(_longest(state, move, 0.995), move), done.ravel()


def nearest(pieces: Sequence[Piece], weights: Array, y: Array, start: Array) -> Iterate:
    """Members leave as they converge, so that none depends on another. The result may still be just outside."""
    bounds, equalities = _stacks(pieces, start)
    slack = np.abs(bounds.values) + 0.03
    whole = Iterate(start.copy(), slack, 10 * (_peak(y - start) + 0.01) / slack, np.zeros_like(equalities.values))
    members = np.arange(len(y))
    state = whole.select(members)
    for _ in range(MAX_ITERATIONS):
        state, done = _iterate(pieces, weights, y, state)
        whole.put(members, state)
        if done.all():
            break
        if done.any():
            members, state, y = members[~done], state.select(~done), y[~done]
            pieces = [piece.select(~done) for piece in pieces]
    return whole
