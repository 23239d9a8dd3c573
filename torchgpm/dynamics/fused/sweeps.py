"""The forward and the adjoint sweep over all steps.

A unit of work is a few columns of one member. The forward sweep keeps only the state at the start of each segment of
steps. The adjoint sweep runs each segment forward again, so a decaying state is never integrated backward.
"""

from typing import Any, NamedTuple

import numpy as np

from torchgpm.dynamics.fused import kernels
from torchgpm.dynamics.fused.kernels import MAX_ORDER, Layout, Pointer, inner, outer
from torchgpm.dynamics.fused.tiles import address, compact

Array = Any


class _Unit(NamedTuple):
    """One unit's inputs, and its thread's scratch memory."""

    layout: Layout
    steps: int
    allowed: float
    coefficients: Pointer
    durations: Pointer
    norms: Pointer
    values: Pointer
    transposed: Pointer
    matrices: Pointer
    nothing: Pointer  # a state of zeros
    costate: Pointer
    adjoint_terms: Pointer
    terms: Pointer
    weights: Pointer
    bounds: Pointer


@inner
def _weigh(unit: _Unit, step: int) -> None:
    """weights[m, j] = duration · the coefficient of sᵐ in aⱼ, and bounds[m] ≥ ‖Aₘ‖."""
    compact()
    powers, terms, duration = unit.layout.powers, unit.layout.terms, unit.durations[step]
    unit.weights[0] = duration
    for m in range(powers):
        bound = duration * unit.norms[0] if m == 0 else 0.0
        for j in range(1, terms):
            weight = duration * unit.coefficients[((j - 1) * unit.steps + step) * powers + m]
            unit.weights[m * terms + j] = weight
            bound += abs(weight) * unit.norms[j]
        unit.bounds[m] = bound


@outer
def _advance(unit: _Unit, step: int, terms: Pointer, keep: bool) -> int:
    """From the state at `terms`, write the next one over it or, with `keep`, over the last term. Returns the order."""
    compact()
    layout = unit.layout
    state = layout.size * layout.columns
    _weigh(unit, step)
    order: int = kernels.choose_order(layout, unit.bounds, address(unit.bounds, layout.powers), unit.allowed)
    kernels.assemble(layout, unit.matrices, unit.values, unit.weights)
    kernels.series(layout, unit.matrices, terms, unit.nothing, order, np.bool_(False))
    kernels.add_up(address(terms, keep * order * state), terms, state, order + 1, 1.0 if order else np.nan)
    return order


@outer
def _retreat(unit: _Unit, step: int, terms: Pointer, order: int, gradient: Pointer) -> None:
    """Carry the costate across a step, and write duration · ∫ ⟨χ, Aⱼ x⟩ sᵐ ds."""
    compact()
    layout = unit.layout
    state = layout.size * layout.columns
    _weigh(unit, step)
    kernels.assemble(layout, unit.matrices, unit.transposed, unit.weights)
    kernels.add_up(unit.adjoint_terms, unit.costate, state, 1, 1.0 / order)
    kernels.series(layout, unit.matrices, unit.adjoint_terms, unit.costate, order, np.bool_(True))
    kernels.add_up(unit.costate, address(unit.adjoint_terms, order * state), state, 1, 1.0)
    for m in range(layout.powers):
        kernels.moment(layout, unit.matrices, terms, unit.adjoint_terms, order - m)
        for j in range(1, layout.terms):
            overlap = kernels.overlap(layout, unit.matrices, unit.values, j)
            gradient[((j - 1) * unit.steps + step) * layout.powers + m] = unit.durations[step] * overlap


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
            _exchange(layout, unit.terms, address(ends.states, node * ends.stride), ends.columns, ends.size, np.bool_(False))
            node += 1
        if step < unit.steps:
            if step == checkpoint * ends.segment:
                kernels.add_up(address(ends.checkpoints, checkpoint * state), unit.terms, state, 1, 1.0)
                checkpoint += 1
            _advance(unit, step, unit.terms, np.bool_(False))


@inner
def _backward(unit: _Unit, ends: _Ends, orders: Pointer, gradient: Pointer) -> None:
    """`ends.states` holds the jumps of χ, and `ends.initial` receives χ(0)."""
    compact()
    layout = unit.layout
    state, node = layout.size * layout.columns, ends.node_count - 1
    kernels.fill(unit.costate, state)
    for checkpoint in range((unit.steps - 1) // ends.segment, -1, -1):
        first, terms = checkpoint * ends.segment, unit.terms
        count = min(ends.segment, unit.steps - first)
        kernels.add_up(terms, address(ends.checkpoints, checkpoint * state), state, 1, 1.0)
        for i in range(count):
            orders[i] = _advance(unit, first + i, terms, np.bool_(True))
            terms = address(terms, int(orders[i]) * state)
        for i in range(count - 1, -1, -1):
            if node >= 0 and ends.nodes[node] == first + i + 1:
                _exchange(layout, unit.costate, address(ends.states, node * ends.stride), ends.columns, ends.size, np.bool_(True))
                node -= 1
            terms = address(terms, -int(orders[i]) * state)
            _retreat(unit, first + i, terms, int(orders[i]), gradient)
    if node == 0:
        _exchange(layout, unit.costate, ends.states, ends.columns, ends.size, np.bool_(True))
    _exchange(layout, unit.costate, ends.initial, ends.columns, ends.size, np.bool_(False))


@inner
def _prepare(layout: Layout, scratch: Array, steps: int, allowed: float, inputs: Any) -> tuple[_Unit, Pointer]:
    """Divide the scratch memory, starting on a cache line. `scratch_size` must match."""
    compact()
    state = layout.size * layout.columns
    matrices = address(scratch, -scratch.ctypes.data % 64 // 8)
    nothing = address(matrices, layout.powers * layout.matrix_size)
    costate, adjoint_terms = address(nothing, state), address(nothing, 2 * state)
    weights = address(adjoint_terms, (MAX_ORDER + 1) * state)
    bounds = address(weights, 8 * layout.powers * layout.terms)
    orders, terms = address(bounds, 2 * MAX_ORDER), address(bounds, 4 * MAX_ORDER)
    kernels.fill(nothing, state)
    return _Unit(
        layout, steps, allowed, *inputs, matrices, nothing, costate, adjoint_terms, terms, weights, bounds
    ), orders


def scratch_size(state: int, matrix_size: int, powers: int, terms: int, segment: int) -> int:
    return 8 + powers * (matrix_size + 8 * terms) + state * (4 + MAX_ORDER * (1 + segment)) + 4 * MAX_ORDER


def work(
    thread: int,
    threads: int,
    structure: Array,
    values: Array,
    norms: Array,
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
    """One thread's units: the adjoint sweep if `gradients` has room for its result, and else the forward one."""
    compact()
    members, groups, _, columns, size = checkpoints.shape
    _, controlled, steps, powers = coefficients.shape
    rows, entries, bands = structure[0], structure[1], size // structure[0]
    band_starts = address(structure, 2)
    term_starts = address(band_starts, bands + 1 + entries)
    pointers = band_starts, address(band_starts, bands + 1), term_starts, address(term_starts, controlled + 2)
    layout = Layout(rows, columns, bands, size, powers, controlled + 1, rows * entries, *pointers)
    scratch = np.empty(scratch_numbers)
    _, node_count, all_columns, true_size = states.shape
    for number in range(thread, members * groups, threads):
        member, group = divmod(number, groups)
        system, first = member % len(values), group * columns
        inputs = (
            address(coefficients[member], 0),
            address(durations, 0),
            address(norms[system], 0),
            address(values[system, 0], 0),
            address(values[system, 1], 0),
        )
        unit, orders = _prepare(layout, scratch, steps, allowed, inputs)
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
            _backward(unit, ends, orders, address(gradients[group, member], 0))
        else:
            _forward(unit, ends)
    scratch[0] = 0  # the pointers do not keep it alive
