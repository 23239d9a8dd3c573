"""The nearest point that satisfies some pieces, by Mehrotra's primal–dual interior-point method.

It solves W (x − y) + Σ λ ∇c = 0, c + s = 0 and λ s = 0. An iteration is one banded factorization, and the number of
iterations hardly depends on the number of samples. Without the first term, it finds a point inside or proves that
there is none.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgpm.constraints.projection.banded import Array, Flags
from torchgpm.constraints.projection.pieces import Equality, Piece
from torchgpm.constraints.projection.spans import Spans

MAX_ITERATIONS = 80
CERTIFIED_REACH = 1e6  # a set is empty if it provably has no point within this many of its sizes
_END_GAME = 1e-10  # the gap below which steps go closer to the boundary
_PATIENCE = 4  # iterations without progress, after which a result that is good enough is taken


@dataclass(frozen=True)
class Program:
    """The constraints, the rows' spans, the grid's weights, and which pairs of rows are in one group."""

    pieces: Sequence[Piece]
    spans: Spans
    weights: Array
    tied: Flags

    def select(self, members: Any) -> "Program":
        pieces = [piece.select(members) for piece in self.pieces]
        return dataclasses.replace(self, pieces=pieces, spans=self.spans.select(members))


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


@dataclass
class Outcome:
    """Each member's best iterate, and what is known of it."""

    state: Iterate
    accurate: Flags
    feasible: Flags
    empty: Flags


class _Stack:
    """Several pieces as one."""

    def __init__(self, pieces: Sequence[Piece], x: Array) -> None:
        self.pieces, self.x = pieces, x
        values = [piece.values(x) for piece in pieces]
        self.shapes = [each.shape for each in values]
        self.ends = list(itertools.accumulate((each[0].size for each in values), initial=0))
        self.values = self._join(values)

    def _join(self, parts: list[Array]) -> Array:
        if not parts:
            return np.empty((len(self.x), 0))
        return np.concatenate([part.reshape(len(self.x), -1) for part in parts], 1)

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


class _Newton:
    """The optimality conditions, linearized at `state`. With the weights, `hessian` gives the projection's Jacobian."""

    def __init__(self, program: Program, y: Array, state: Iterate, stiffest: float = 1e13) -> None:
        """`stiffest` caps λ / s, which keeps the factorization accurate. It slows a step, and moves no solution."""
        self.stiffest, weights = stiffest, program.weights
        self.state, self.offset = state, weights * (state.x - y)
        self.bounds, self.equalities = bounds, equalities = _stacks(program.pieces, state.x)
        self.stiffness = 1 / (state.slack / state.multipliers + 1 / stiffest)
        self.hessian = program.spans.hessian(y.shape)
        parts = zip(bounds.pieces, bounds.split(state.multipliers), bounds.split(self.stiffness), strict=True)
        for piece, multipliers, stiffness in parts:
            piece.add_curvature(self.hessian, state.x, multipliers, stiffness)
        for piece, multipliers in zip(equalities.pieces, equalities.split(state.equalities), strict=True):
            piece.add_curvature(self.hessian, state.x, multipliers, np.full((len(y), 1, 1), stiffest))
        self.hessian.factor()
        equalities.pull(self.offset, state.equalities + stiffest * equalities.values)

    def direction(self, products: Array | float, bends: Array | float) -> Iterate:
        """The step that aims at λ s = `products`."""
        state, bounds, equalities = self.state, self.bounds, self.equalities
        push = self.stiffness * (bounds.values + bends + products / state.multipliers)
        gradient = self.offset.copy()
        bounds.pull(gradient, state.multipliers + push)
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


def _longest(state: Iterate, move: Iterate, share: Array | float) -> Array:
    """The step, at most 1, that goes this share of the way to where a slack or a multiplier vanishes."""
    rate = np.minimum(move.slack / state.slack, move.multipliers / state.multipliers)
    length: Array = share / np.maximum(-rate.min(1, keepdims=True, initial=0), share)
    return length


def _violation(bounds: _Stack, equalities: _Stack) -> Array:
    violation: Array = np.maximum(bounds.values.max(1, keepdims=True, initial=0), _peak(equalities.values))
    return violation


def _proves_empty(program: Program, newton: _Newton) -> Flags:
    """Farkas' certificate. Σ λ c is convex and at most 0 inside the set, so its tangent at x is too."""
    state, bounds, equalities = newton.state, newton.bounds, newton.equalities
    gradient = np.zeros_like(state.x)
    bounds.pull(gradient, state.multipliers)
    equalities.pull(gradient, state.equalities)
    gradient = program.weights * program.spans.confine(gradient / program.weights)
    value = (state.multipliers * bounds.values).sum(1) + (state.equalities * equalities.values).sum(1)
    rounding = 1e-12 * (state.multipliers.sum(1) + np.abs(state.equalities).sum(1))
    proven: Flags = value - rounding > CERTIFIED_REACH * np.abs(gradient).sum((1, 2))
    return proven


def _error(program: Program, y: Array, newton: _Newton, predictor: Iterate, gap: Array) -> Array:
    """How far from the nearest point an iterate is, in units of the tolerance, which grows with the distance."""
    moved = np.abs(newton.state.x - y).max(2)
    distance = 1 + (program.tied * moved[:, None]).max(2)
    step = np.abs(predictor.x).max(2)
    violation = _violation(newton.bounds, newton.equalities) / (1 + 1e-4 * distance.max(1, keepdims=True))
    error: Array = np.maximum(np.maximum(step / 1e-12, gap / 1e-18) / distance, violation / 1e-12).max(1)
    return error


def _iterate(program: Program, y: Array | None, state: Iterate) -> tuple[Iterate, Array, Flags]:
    """A predictor and a corrector. Returns the next state, the error of this one, and whose set is proven empty."""
    newton = _Newton(program, state.x if y is None else y, state)
    predictor = newton.direction(0.0, 0.0)
    length = _longest(state, predictor, 1.0)
    ahead, gap = state.moved(length, predictor), _mean(state.slack * state.multipliers)
    target = np.maximum(gap * (_mean(ahead.slack * ahead.multipliers) / np.maximum(gap, 1e-300)) ** 3, 1e-32)
    products = target - length * predictor.slack * predictor.multipliers
    move = newton.direction(products, length * newton.bounds.bends(predictor.x))
    # Once the active limits are known, only the share of the way that a step may go holds the gap up.
    following = state.moved(_longest(state, move, np.where(gap < _END_GAME, 0.9995, 0.995)), move)
    following.x = program.spans.confine(following.x)  # or rounding would add up
    if y is None:
        return following, _violation(newton.bounds, newton.equalities).ravel() / 2e-15, _proves_empty(program, newton)
    return following, _error(program, y, newton, predictor, gap), np.zeros(len(y), bool)


def _try_to_iterate(program: Program, y: Array | None, state: Iterate) -> tuple[Iterate, Array, Flags]:
    """`_iterate`, where a member whose linear algebra breaks down gets an error of NaN and spoils no other."""
    count = len(state.x)
    try:
        with np.errstate(all="ignore"):
            following, error, empty = _iterate(program, y, state)
        if np.isfinite(following.x).all():
            return following, error, empty
    except np.linalg.LinAlgError:
        pass
    following, error, empty = state.select(np.arange(count)), np.full(count, np.nan), np.zeros(count, bool)
    if count > 1:
        for half in np.array_split(np.arange(count), 2):
            goal = None if y is None else y[half]
            part, error[half], empty[half] = _try_to_iterate(program.select(half), goal, state.select(half))
            following.put(half, part)
    return following, error, empty


def _run(program: Program, y: Array | None, start: Array, good_enough: float) -> Outcome:
    """Members leave as they converge, so that none depends on another."""
    whole, members, start = program, np.arange(len(start)), program.spans.confine(start)
    bounds, equalities = _stacks(program.pieces, start)
    slack = np.abs(bounds.values) + 0.03
    force = 0.1 if y is None else 10 * (_peak(y - start) + 0.01)
    state = Iterate(start.copy(), slack, force / slack, np.zeros_like(equalities.values))
    best, least = state.select(members), np.full(len(start), np.inf)
    stalled, empty = np.zeros(len(start), int), np.zeros(len(start), bool)
    for _ in range(MAX_ITERATIONS):
        following, error, empty[members] = _try_to_iterate(program, y, state)
        better, converged = error < least[members], error <= 1
        if better.all() and len(members) == len(start):  # the usual case, which needs no copy
            best, least = state, error
        elif better.any():
            best.put(members[better], state.select(better))
            least[members[better]] = error[better]
        if y is not None and converged.any():  # the last step gains a few digits more
            best.put(members[converged], following.select(converged))
        stalled[members] = np.where(better, 0, stalled[members] + 1)
        at_rest = (stalled[members] >= _PATIENCE) & (least[members] <= good_enough)
        going = ~(converged | at_rest | empty[members] | np.isnan(error))
        if not going.any():
            break
        state = following
        if not going.all():
            members, state, program = members[going], state.select(going), program.select(going)
            y = None if y is None else y[going]
    feasible = _violation(*_stacks(whole.pieces, best.x)).ravel() <= 1e-11
    return Outcome(best, accurate=least <= good_enough, feasible=feasible & ~empty, empty=empty)


def nearest(program: Program, y: Array, start: Array) -> Outcome:
    """The point nearest to `y`. It may still be just outside."""
    return _run(program, y, start, good_enough=1e4)


def any_point(program: Program, start: Array) -> Outcome:
    """A point inside, which has room wherever any point has, or a certificate that there is none."""
    return _run(program, None, start, good_enough=500)


def apply_jacobian(program: Program, solution: Iterate, vectors: Array) -> Array:
    """How the nearest point moves with `y`, for `vectors` of the shape (count, members, rows, samples)."""
    return _Newton(program, solution.x, solution, stiffest=1e10).hessian.solve(program.weights * vectors)
