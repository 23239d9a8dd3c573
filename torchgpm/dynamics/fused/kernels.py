"""One Taylor step of dx/ds = Σₘ Aₘ sᵐ x over s ∈ [0, 1], and its adjoint.

A state is `columns` real vectors of length `size`, one after the other. A matrix is cut into bands of `rows` rows,
and only the columns of a band that are not zero are stored: each is an entry. No fast-math flag is set, and no sum
depends on the threads.
"""

from typing import Any, NamedTuple

import numba

from torchgpm.dynamics.fused.polynomials import LEAST_ORDER, MAX_ORDER
from torchgpm.dynamics.fused.tiles import (
    add_outer,
    add_product,
    address,
    compact,
    fold_products,
    gather,
    load,
    scaled,
    store,
    zeros,
)

Pointer = Any
BLOCK = 16  # the terms of a matrix are stored in parts of this many numbers, without the empty parts
_ONE, _TWO, _FOUR, _EIGHT, _SIXTEEN, _THIRTY_TWO = ((0,) * count for count in (1, 2, 4, 8, 16, 32))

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
    block_starts: Pointer  # each block's first part
    part_terms: Pointer


@inner
def taylor_order(layout: Layout, angles: Pointer, sizes: Pointer, allowed: float) -> int:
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
        if n >= LEAST_ORDER + layout.powers - 1 and tail <= allowed * (n + 1 - total):
            return n
        latest = following * (1 / (n + 1))
    return 0


@inner
def fill(target: Pointer, count: int) -> None:
    compact()
    for i in range(0, count, 4):
        store(zeros(_FOUR, _ONE), 1.0, target, i, 0)


@inner
def copy(target: Pointer, source: Pointer, count: int, factor: float) -> None:
    compact()
    for i in range(count // 4):
        store(load(zeros(_FOUR, _ONE), source, 4 * i, 0), factor, target, 4 * i, 0)


@inner
def _add_up(like: Any, width: int, target: Pointer, source: Pointer, count: int, terms: int, factor: float) -> None:
    compact()
    for i in range(0, count, width):
        total = like
        for k in range(terms - 1, -1, -1):
            total = add_outer(total, source, k * count + i, (1.0,))
        store(total, factor, target, i, 0)


@inner
def add_up(target: Pointer, source: Pointer, count: int, terms: int, factor: float) -> None:
    """target = factor · the sum of `terms` consecutive arrays of `count` numbers, the smallest first."""
    compact()
    if count % 32:
        _add_up(zeros(_FOUR, _ONE), 4, target, source, count, terms, factor)
    else:
        _add_up(zeros(_THIRTY_TWO, _ONE), 32, target, source, count, terms, factor)


@inner
def assemble(layout: Layout, matrix: Pointer, values: Pointer, weights: Pointer) -> None:
    """matrix = Σⱼ weights[j] · termⱼ."""
    compact()
    for block in range(layout.matrix_size // BLOCK):
        total = zeros(_SIXTEEN, _ONE)
        for part in range(layout.block_starts[block], layout.block_starts[block + 1]):
            total = add_outer(total, values, BLOCK * part, (weights[layout.part_terms[part]],))
        store(total, 1.0, matrix, BLOCK * block, 0)


@inner
def overlaps(layout: Layout, matrix: Pointer, values: Pointer, sums: Pointer) -> None:
    """The transpose of `assemble`: ⟨matrix, termⱼ⟩ is the sum of the four numbers from sums[4 j] on."""
    compact()
    fill(sums, 4 * layout.terms)
    for block in range(layout.matrix_size // BLOCK):
        numbers = load(zeros(_FOUR, _FOUR), matrix, BLOCK * block, 4)
        for part in range(layout.block_starts[block], layout.block_starts[block + 1]):
            place = 4 * layout.part_terms[part]
            products = fold_products(numbers, load(numbers, values, BLOCK * part, 4))
            store(add_outer(products, sums, place, (1.0,)), 1.0, sums, place, 0)


@inner
def _series(
    like: Any, layout: Layout, matrices: Pointer, terms: Pointer, base: Pointer, order: int, factors: Pointer, step: int
) -> None:
    compact()
    size, rows = layout.size, layout.rows
    state = step * size * layout.columns
    for k in range(order):
        factor = factors[k * step]
        for band in range(layout.bands):
            row = band * rows
            total = load(like, base, row, size)
            for m in range(min(layout.powers, k + 1)):
                matrix, source = address(matrices, m * layout.matrix_size), address(terms, (k - m) * state)
                for entry in range(layout.band_starts[band], layout.band_starts[band + 1]):
                    numbers = gather(like, source, layout.entry_columns[entry], size)
                    total = add_outer(total, matrix, entry * rows, numbers)
            store(total, factor, terms, (k + 1) * state + row, size)


@inner
def _small_series(
    like: Any,
    square: Any,
    layout: Layout,
    matrices: Pointer,
    terms: Pointer,
    base: Pointer,
    order: int,
    factors: Pointer,
    step: int,
) -> None:
    """`_series` for a constant matrix that is one full tile, and so can stay in registers."""
    compact()
    size, state = layout.size, step * layout.size * layout.columns
    matrix, first, latest = load(square, matrices, 0, size), load(like, base, 0, size), load(like, terms, 0, size)
    for k in range(order):
        factor = factors[k * step]
        if layout.rows == 4:  # each product waits for the last one, so neither memory nor the factor may come between
            latest = add_product(scaled(first, factor), scaled(matrix, factor), latest)
        else:
            latest = scaled(add_product(first, matrix, load(like, terms, k * state, size)), factor)
        store(latest, 1.0, terms, (k + 1) * state, size)


@outer
def series(
    layout: Layout, matrices: Pointer, terms: Pointer, base: Pointer, order: int, factors: Pointer, step: int
) -> None:
    """yₖ₊₁ = (base + Σₘ Aₘ yₖ₋ₘ) · factors[k · step] for k < n, from y₀, with n = `order`.

    `step` is 1 or −1, and is also the direction in which the yₖ follow each other in memory.

    With base = 0 and the factors 1, 1/2, … 1/n, the yₖ are the Taylor terms of x. With the transposed matrices,
    base = χ(1), y₀ = χ(1) / n and the factors 1/(n − 1), … 1/2, 1, 1, it is Horner's scheme for the adjoint: yₙ = χ(0).
    """
    compact()
    arguments = layout, matrices, terms, base, order, factors, step
    small = layout.powers == 1 and layout.bands == 1 and layout.matrix_size == layout.size * layout.size
    if small and layout.rows == 4 and layout.columns == 2:
        _small_series(zeros(_FOUR, _TWO), zeros(_FOUR, _FOUR), *arguments)
    elif small and layout.rows == 8 and layout.columns == 4:
        _small_series(zeros(_EIGHT, _FOUR), zeros(_EIGHT, _EIGHT), *arguments)
    elif layout.rows == 4:
        if layout.columns == 1:
            _series(zeros(_FOUR, _ONE), *arguments)
        else:
            _series(zeros(_FOUR, _TWO), *arguments)
    elif layout.columns == 1:
        _series(zeros(_EIGHT, _ONE), *arguments)
    elif layout.columns == 2:
        _series(zeros(_EIGHT, _TWO), *arguments)
    else:
        _series(zeros(_EIGHT, _FOUR), *arguments)


@inner
def _moment(like: Any, layout: Layout, matrix: Pointer, forward: Pointer, adjoint: Pointer, count: int) -> None:
    compact()
    size, rows, columns = layout.size, layout.rows, layout.entry_columns
    for band in range(layout.bands):
        for entry in range(layout.band_starts[band], layout.band_starts[band + 1], 4):
            a, b, c, d = columns[entry], columns[entry + 1], columns[entry + 2], columns[entry + 3]
            total = like
            x, y = forward, address(adjoint, band * rows)
            for _ in range(count * layout.columns):
                total = add_outer(total, y, 0, (x[a], x[b], x[c], x[d]))
                x, y = address(x, size), address(y, size)
            store(total, 1.0, matrix, entry * rows, rows)


@outer
def moment(layout: Layout, matrix: Pointer, forward: Pointer, adjoint: Pointer, count: int) -> None:
    """∫ χ xᵀ sᵐ ds = Σₖ yₙ₋ₘ₋₁₋ₖ xₖᵀ over `count` = n − m terms, with the first y at `adjoint`."""
    compact()
    if layout.rows == 4:
        _moment(zeros(_FOUR, _FOUR), layout, matrix, forward, adjoint, count)
    else:
        _moment(zeros(_EIGHT, _FOUR), layout, matrix, forward, adjoint, count)
