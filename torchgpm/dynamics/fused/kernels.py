"""One Taylor step of dx/ds = Σₘ Aₘ sᵐ x over s ∈ [0, 1], and its adjoint.

A state is `columns` real vectors of length `size`, one after the other. A matrix is cut into bands of `rows` rows,
and only the columns of a band that are not zero are stored: each is an entry. No fast-math flag is set, and no sum
depends on the threads.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from torchgpm.dynamics.fused.tiles import add_outer, add_product, address, compact, gather, load, store, sum_of, zeros

Pointer = Any
MAX_ORDER = 120
_ONE, _TWO, _FOUR, _EIGHT = ((0,) * count for count in (1, 2, 4, 8))
_RECIPROCALS = 1 / np.maximum(np.arange(MAX_ORDER + 2), 1)

# Without reference counts these calls cost next to nothing. Only their callers are called from Python.
_INNER: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner = numba.njit(forceinline=True, **_INNER)
outer = numba.njit(**_INNER)


class Layout(NamedTuple):
    rows: int
    columns: int
    bands: int
    size: int
    powers: int
    terms: int
    matrix_size: int
    band_starts: Pointer  # each band's first entry
    entry_columns: Pointer
    term_starts: Pointer  # each term's first group of four numbers
    positions: Pointer  # where each such group lies in a matrix


@inner
def choose_order(layout: Layout, angles: Pointer, sizes: Pointer, allowed: float) -> int:
    """The least n with Σₖ₌ₙ₊₁ ‖xₖ‖ ≤ allowed ‖x₀‖, given ‖Aₘ‖ ≤ θₘ, or 0 if there is none.

    With b₀ = 1 and bₖ₊₁ = Σₘ θₘ bₖ₋ₘ / (k + 1), the sum is at most Σₘ θₘ (bₙ₋ₘ + … + bₙ) / (n + 1 − Σ θₘ).
    """
    compact()
    total = 0.0
    for m in range(layout.powers):
        total += angles[m]
    latest = 1.0
    for n in range(MAX_ORDER):
        sizes[n] = window = latest
        tail = following = angles[0] * latest
        for m in range(1, min(layout.powers, n + 1)):
            window += sizes[n - m]
            tail += angles[m] * window
            following += angles[m] * sizes[n - m]
        # The gradient needs a few orders beyond each power, even where the matrices vanish.
        if n >= layout.powers + 2 and tail <= allowed * (n + 1 - total):
            return n
        latest = following * _RECIPROCALS[n + 1]
    return 0


@inner
def fill(target: Pointer, count: int) -> None:
    compact()
    for i in range(0, count, 4):
        store(zeros(_FOUR, _ONE), 1.0, target, i, 0)


@inner
def add_up(target: Pointer, source: Pointer, count: int, terms: int, factor: float) -> None:
    """target = factor · the sum of `terms` consecutive arrays of `count` numbers, the smallest first."""
    compact()
    for i in range(0, count, 4):
        total = zeros(_FOUR, _ONE)
        for k in range(terms - 1, -1, -1):
            total = add_outer(total, source, k * count + i, (1.0,))
        store(total, factor, target, i, 0)


@inner
def assemble(layout: Layout, matrices: Pointer, values: Pointer, weights: Pointer) -> None:
    """Aₘ = Σⱼ weights[m, j] · termⱼ."""
    compact()
    fill(matrices, layout.powers * layout.matrix_size)
    for m in range(layout.powers):
        matrix = address(matrices, m * layout.matrix_size)
        for j in range(m > 0, layout.terms):
            weight = (weights[m * layout.terms + j],)
            for group in range(layout.term_starts[j], layout.term_starts[j + 1]):
                position = layout.positions[group]
                total = add_outer(load(zeros(_FOUR, _ONE), matrix, position, 0), values, 4 * group, weight)
                store(total, 1.0, matrix, position, 0)


@inner
def overlap(layout: Layout, matrix: Pointer, values: Pointer, term: int) -> float:
    """⟨matrix, termⱼ⟩, which is the transpose of `assemble`."""
    compact()
    total = zeros(_FOUR, _ONE)
    for group in range(layout.term_starts[term], layout.term_starts[term + 1]):
        total = add_product(total, load(total, matrix, layout.positions[group], 0), load(total, values, 4 * group, 0))
    return sum_of(total)  # type: ignore[no-any-return]


@inner
def _series(
    like: Any, layout: Layout, matrices: Pointer, terms: Pointer, base: Pointer, order: int, back: bool
) -> None:
    compact()
    size, rows = layout.size, layout.rows
    state = size * layout.columns
    for k in range(order):
        factor = _RECIPROCALS[order - 1 - k if back else k + 1]
        for band in range(layout.bands):
            row = band * rows
            total = load(like, base, row, size)
            for m in range(min(layout.powers, k + 1)):
                matrix, source = address(matrices, m * layout.matrix_size), address(terms, (k - m) * state)
                for entry in range(layout.band_starts[band], layout.band_starts[band + 1]):
                    factors = gather(like, source, layout.entry_columns[entry], size)
                    total = add_outer(total, matrix, entry * rows, factors)
            store(total, factor, terms, (k + 1) * state + row, size)


@outer
def series(layout: Layout, matrices: Pointer, terms: Pointer, base: Pointer, order: int, back: bool) -> None:
    """yₖ₊₁ = (base + Σₘ Aₘ yₖ₋ₘ) / d for k < n, from y₀, with n = `order`.

    Forward, base = 0 and d = k + 1, and the yₖ are the Taylor terms of x. Going `back`, the matrices are transposed,
    base = χ(1), y₀ = χ(1) / n and d = max(1, n − 1 − k). That is Horner's scheme for the adjoint: yₙ = χ(0).
    """
    compact()
    if layout.rows == 4:
        if layout.columns == 1:
            _series(zeros(_FOUR, _ONE), layout, matrices, terms, base, order, back)
        else:
            _series(zeros(_FOUR, _TWO), layout, matrices, terms, base, order, back)
    elif layout.columns == 1:
        _series(zeros(_EIGHT, _ONE), layout, matrices, terms, base, order, back)
    elif layout.columns == 2:
        _series(zeros(_EIGHT, _TWO), layout, matrices, terms, base, order, back)
    else:
        _series(zeros(_EIGHT, _FOUR), layout, matrices, terms, base, order, back)


@inner
def _moment(like: Any, layout: Layout, matrix: Pointer, forward: Pointer, adjoint: Pointer, count: int) -> None:
    compact()
    size, rows, columns = layout.size, layout.rows, layout.entry_columns
    state = size * layout.columns
    for band in range(layout.bands):
        for entry in range(layout.band_starts[band], layout.band_starts[band + 1], 4):
            a, b, c, d = columns[entry], columns[entry + 1], columns[entry + 2], columns[entry + 3]
            total = like
            for column in range(layout.columns):
                x, y = address(forward, column * size), address(adjoint, (count - 1) * state + column * size + band * rows)
                for _ in range(count):
                    total = add_outer(total, y, 0, (x[a], x[b], x[c], x[d]))
                    x, y = address(x, state), address(y, -state)
            store(total, 1.0, matrix, entry * rows, rows)


@outer
def moment(layout: Layout, matrix: Pointer, forward: Pointer, adjoint: Pointer, count: int) -> None:
    """∫ χ xᵀ sᵐ ds = Σₖ y_(count − 1 − k) xₖᵀ with count = n − m, from the terms of both series."""
    compact()
    if layout.rows == 4:
        _moment(zeros(_FOUR, _FOUR), layout, matrix, forward, adjoint, count)
    else:
        _moment(zeros(_EIGHT, _FOUR), layout, matrix, forward, adjoint, count)
