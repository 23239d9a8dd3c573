"""The forward and the adjoint sweep over all steps.

A unit of work is a few columns of one member. The forward sweep keeps only the state at the start of each segment of
steps. The adjoint sweep runs each segment forward again, so a decaying state is never integrated backward.
"""

from typing import Any, NamedTuple

import numpy as np

from torchgpm.dynamics.fused import kernels
from torchgpm.dynamics.fused.kernels import BLOCK, Layout, Pointer, inner
from torchgpm.dynamics.fused.polynomials import LEAST_ORDER, MAX_ORDER, TAYLOR
from torchgpm.dynamics.fused.tiles import address, compact, take_next

Array = Any
_TABLE_WIDTH = TAYLOR.shape[1]


class _Unit(NamedTuple):
    """One unit's inputs, and its thread's scratch memory."""

    layout: Layout
    steps: int
    allowed: float
    table: Pointer
    table_rows: int
    coefficients: Pointer
    durations: Pointer
    norms: Pointer
    values: Pointer
    transposed: Pointer
    matrices: Pointer
    nothing: Pointer  # a state of zeros
    costate: Pointer
    adjoint_terms: Pointer
    weights: Pointer
    bounds: Pointer
    terms: Pointer


@inner
def _assemble(unit: _Unit, step: int, values: Pointer) -> None:
    """Aₘ = duration · Σⱼ (the coefficient of sᵐ in aⱼ) · termⱼ, and bounds[m] ≥ ‖Aₘ‖."""
    compact()
    layout, duration = unit.layout, unit.durations[step]
    for m in range(layout.powers):
        unit.weights[0] = duration * (m == 0)
        bound = unit.weights[0] * unit.norms[0]
        for j in range(1, layout.terms):
            unit.weights[j] = weight = duration * unit.coefficients[((j - 1) * unit.steps + step) * layout.powers + m]
            bound += abs(weight) * unit.norms[j]
        unit.bounds[m] = bound
        kernels.assemble(layout, address(unit.matrices, m * layout.matrix_size), values, unit.weights)


@inner
def _polynomial(unit: _Unit) -> tuple[int, Pointer]:
    """The order for the assembled step, and its row of the table."""
    compact()
    for order in range(LEAST_ORDER, unit.table_rows):
        if unit.bounds[0] <= unit.table[order * _TABLE_WIDTH]:
            return order, address(unit.table, order * _TABLE_WIDTH)
    return kernels.taylor_order(
        unit.layout, unit.bounds, address(unit.bounds, unit.layout.powers), unit.allowed
    ), unit.table


@inner
def _advance(unit: _Unit, step: int, terms: Pointer, keep: bool) -> int:
    """From the state at `terms`, write the next one over it or, with `keep`, over the last term. Returns the order."""
    compact()
    state = unit.layout.size * unit.layout.columns
    _assemble(unit, step, unit.values)
    order, row = _polynomial(unit)
    kernels.series(unit.layout, unit.matrices, terms, unit.nothing, order, address(row, 3), np.int64(1))
    kernels.add_up(address(terms, keep * order * state), terms, state, order + 1, row[1] if order else np.nan)
    return order  # type: ignore[no-any-return]


@inner
def _retreat(unit: _Unit, step: int, end: Pointer, gradient: Pointer) -> Pointer:
    """Carry χ across a step whose terms stop at `end`, and write duration · ∫ ⟨χ, Aⱼ x⟩ sᵐ ds. Returns their start."""
    compact()
    layout, sums = unit.layout, unit.weights
    state = layout.size * layout.columns
    _assemble(unit, step, unit.transposed)
    order, row = _polynomial(unit)
    terms = address(end, -order * state)
    first = address(unit.adjoint_terms, order * state)
    kernels.copy(first, unit.costate, state, row[2 + order])
    kernels.series(layout, unit.matrices, first, unit.costate, order, address(row, 1 + order), np.int64(-1))
    kernels.copy(unit.costate, unit.adjoint_terms, state, row[1])
    for m in range(layout.powers):
        kernels.moment(layout, unit.matrices, terms, address(unit.adjoint_terms, (m + 1) * state), order - m)
        kernels.overlaps(layout, unit.matrices, unit.values, sums)
        for j in range(1, layout.terms):
            total = (sums[4 * j] + sums[4 * j + 1]) + (sums[4 * j + 2] + sums[4 * j + 3])
            gradient[((j - 1) * unit.steps + step) * layout.powers + m] = unit.durations[step] * row[1] * total
    return terms


@inner
def _exchange(layout: Layout, state: Pointer, outside: Pointer, columns: int, size: int, inward: bool) -> None:
    """Add an unpadded state from `outside` to `state`, or write `state` there."""
    compact()
    for column in range(columns):
        for i in range(size):
            if inward:
                state[column * layout.size + i] += outside[column * size + i]
            else:
                outside[column * size + i] = state[column * layout.size + i]


class _Ends(NamedTuple):
    """Where a unit's states enter and leave. `states` has one for each of `nodes`, `stride` numbers apart."""

    columns: int
    size: int
    initial: Pointer
    states: Pointer
    stride: int
    nodes: Pointer
    node_count: int
    checkpoints: Pointer
    segment: int


@inner
def _forward(unit: _Unit, ends: _Ends) -> None:
    compact()
    layout = unit.layout
    state, node, checkpoint = layout.size * layout.columns, 0, 0
    kernels.fill(unit.terms, state)
    _exchange(layout, unit.terms, ends.initial, ends.columns, ends.size, np.bool_(True))
    for step in range(unit.steps + 1):
        if step == ends.nodes[node]:
            _exchange(
                layout, unit.terms, address(ends.states, node * ends.stride), ends.columns, ends.size, np.bool_(False)
            )
            node += 1
        if step < unit.steps:
            if step == checkpoint * ends.segment:
                kernels.copy(address(ends.checkpoints, checkpoint * state), unit.terms, state, 1.0)
                checkpoint += 1
            _advance(unit, step, unit.terms, np.bool_(False))


@inner
def _backward(unit: _Unit, ends: _Ends, gradient: Pointer) -> None:
    """`ends.states` holds the jumps of χ, and `ends.initial` receives χ(0)."""
    compact()
    layout = unit.layout
    state, node = layout.size * layout.columns, ends.node_count - 1
    kernels.fill(unit.costate, state)
    for checkpoint in range((unit.steps - 1) // ends.segment, -1, -1):
        first, terms = checkpoint * ends.segment, unit.terms
        count = min(ends.segment, unit.steps - first)
        kernels.copy(terms, address(ends.checkpoints, checkpoint * state), state, 1.0)
        for i in range(count):
            terms = address(terms, _advance(unit, first + i, terms, np.bool_(True)) * state)
        for i in range(count - 1, -1, -1):
            if node >= 0 and ends.nodes[node] == first + i + 1:
                _exchange(
                    layout,
                    unit.costate,
                    address(ends.states, node * ends.stride),
                    ends.columns,
                    ends.size,
                    np.bool_(True),
                )
                node -= 1
            terms = _retreat(unit, first + i, terms, gradient)
    if node == 0:
        _exchange(layout, unit.costate, ends.states, ends.columns, ends.size, np.bool_(True))
    _exchange(layout, unit.costate, ends.initial, ends.columns, ends.size, np.bool_(False))


@inner
def _divide(layout: Layout, scratch: Array) -> tuple[Pointer, ...]:
    """The scratch fields of `_Unit`, starting on a cache line. `scratch_size` must match."""
    compact()
    state = layout.size * layout.columns
    matrices = address(scratch, -np.int64(scratch.ctypes.data) % 64 // 8)
    nothing = address(matrices, layout.powers * layout.matrix_size)
    weights = address(nothing, (MAX_ORDER + 3) * state)
    bounds = address(weights, 8 * layout.terms)
    kernels.fill(nothing, state)
    return (
        matrices,
        nothing,
        address(nothing, state),
        address(nothing, 2 * state),
        weights,
        bounds,
        address(bounds, 2 * MAX_ORDER),
    )


def scratch_size(state: int, matrix_size: int, powers: int, terms: int, segment: int) -> int:
    return 8 + powers * matrix_size + 8 * terms + state * (4 + MAX_ORDER * (1 + segment)) + 2 * MAX_ORDER


def work(
    counter: Array,
    structure: Array,
    values: Array,
    norms: Array,
    table: Array,
    coefficients: Array,
    durations: Array,
    nodes: Array,
    initial: Array,
    states: Array,
    checkpoints: Array,
    gradients: Array,
    segment: int,
    allowed: float,
    scratch_numbers: int,
) -> None:
    """Take units until none is left: for the adjoint sweep if `gradients` has room for a result, else the forward."""
    compact()
    members, groups, _, columns, size = checkpoints.shape
    _, controlled, steps, powers = coefficients.shape
    rows, entries, bands = structure[0], structure[1], size // structure[0]
    band_starts = address(structure, 2)
    entry_columns, block_starts = address(band_starts, bands + 1), address(band_starts, bands + 1 + entries)
    part_terms = address(block_starts, rows * entries // BLOCK + 1)
    indices = band_starts, entry_columns, block_starts, part_terms
    layout = Layout(rows, columns, bands, size, powers, controlled + 1, rows * entries, *indices)
    scratch = np.empty(scratch_numbers)
    _, node_count, all_columns, true_size = states.shape
    for _ in range(members * groups):
        number = take_next(address(counter, 0))
        if number >= members * groups:
            break
        member, group = divmod(number, groups)
        system, first = member % len(values), group * columns
        inputs = (
            address(coefficients[member], 0),
            address(durations, 0),
            address(norms[system], 0),
            address(values[system, 0], 0),
            address(values[system, 1], 0),
        )
        unit = _Unit(layout, steps, allowed, address(table, 0), len(table), *inputs, *_divide(layout, scratch))
        ends = _Ends(
            min(columns, all_columns - first),
            true_size,
            address(initial[member % len(initial), first], 0),
            address(states[member, 0, first], 0),
            all_columns * true_size,
            address(nodes, 0),
            node_count,
            address(checkpoints[member, group], 0),
            segment,
        )
        if gradients.size:
            _backward(unit, ends, address(gradients[group, member], 0))
        else:
            _forward(unit, ends)
    scratch[0] = 0  # the pointers do not keep it alive
