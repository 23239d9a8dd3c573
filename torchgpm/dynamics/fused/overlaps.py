"""The entries of a Jacobian, with one integral in each vector lane. Nothing of the integrand's size is stored."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpm.dynamics.fused.arrays import Array, aligned_empty, real_numbers
from torchgpm.dynamics.fused.kernels import Pointer, inner
from torchgpm.dynamics.fused.launch import announced, compiled, run_together, thread_count
from torchgpm.dynamics.fused.packing import real_form
from torchgpm.dynamics.fused.tiles import address, compact, load, multiply_add, store, take_next, zeros
from torchgpm.dynamics.overlaps import Phases, Quadrature
from torchgpm.systems.generator import MatrixGenerator

_LANES, _SIDE = 8, 4  # a tile of the product is `_SIDE` moved states by `_SIDE` costates
_LANES_LIKE, _SIDE_LIKE, _ONE = (0,) * _LANES, (0,) * _SIDE, (0,)
_FLOPS_PER_SOLVER_FLOP = 20  # it wakes Python's threads and not Numba's, and its own arithmetic is faster


class _Operators(NamedTuple):
    """The real forms of each p Aⱼ, one below the other, as compressed rows. `values` is (members or 1, entries)."""

    starts: Array
    columns: Array
    values: Array


def _operators(generator: MatrixGenerator, phases: Phases) -> _Operators:
    terms = generator.tensors[0][:, 1:].numpy(force=True)
    real = real_form(np.concatenate([phase * terms for phase in phases], 1))
    stacked = real.reshape(len(real), -1, real.shape[-1])
    used = stacked.any(0)
    starts, columns = np.r_[0, used.sum(1).cumsum()], np.nonzero(used)[1]
    return _Operators(*map(np.ascontiguousarray, (starts, columns, stacked[:, used])))


def integrate_overlaps(
    generator: MatrixGenerator, states: Tensor, costates: Tensor, phases: Phases, quadrature: Quadrature
) -> Tensor:
    """As `Engine.integrate_overlaps`."""
    (members, _, rows, _), (count, width) = states.shape, quadrature.nodes.shape
    terms = generator.norms.shape[1] - 1
    integrals = np.empty((members, rows, costates.shape[2], len(phases) * terms, count))
    flops = 4.0 * integrals.size * width * states.shape[-1]
    threads = thread_count(members * -(-count // _LANES), flops / _FLOPS_PER_SOLVER_FLOP)
    inputs = (real_numbers(states), real_numbers(costates), quadrature.nodes, quadrature.weights)
    scratch = aligned_empty((threads, rows + costates.shape[2] + 2 * _SIDE, width, inputs[0].shape[-1], _LANES))
    scratch.fill(0)  # spare lanes and rows take part in the products
    counter = np.zeros(1, np.int64)
    run_together(_work, threads, counter, *generator.derived(_operators, phases), *inputs, scratch, integrals)
    return torch.from_numpy(integrals).view(members, -1, terms, count)


@inner
def _into_lanes(rows: Array, nodes: Array, weights: Array, lanes: Array) -> None:
    """lanes[row, place, number, lane] is that number of the row at the lane's node, times the node's weight."""
    (_, count, size), width, target = rows.shape, nodes.shape[1], address(lanes, 0)
    for lane in range(len(nodes)):
        for place in range(width):
            source, weight = address(rows, nodes[lane, place] * count * size), weights[lane, place]
            for row in range(count):
                first = (row * width + place) * size
                for number in range(size):
                    target[(first + number) * _LANES + lane] = weight * source[row * size + number]


@inner
def _apply(starts: Pointer, columns: Pointer, values: Pointer, state: Array, moved: Pointer) -> None:
    """One operator on one row, (width, size, lanes)."""
    compact()
    (width, size, _), source, blank = state.shape, address(state, 0), zeros(_LANES_LIKE, _ONE)
    for place in range(width):
        for number in range(size):
            total = blank
            for entry in range(starts[number], starts[number + 1]):
                vector = load(blank, source, (place * size + columns[entry]) * _LANES, 0)
                total = multiply_add(values[entry], vector, total)
            store(total, 1.0, moved, (place * size + number) * _LANES, 0)


@inner
def _copy_lanes(source: Pointer, target: Pointer, count: int) -> None:
    if count == _LANES:
        store(load(zeros(_LANES_LIKE, _ONE), source, 0, 0), 1.0, target, 0, 0)
    else:
        for lane in range(count):
            target[lane] = source[lane]


@inner
def _multiply(moved: Pointer, costates: Pointer, length: int, products: Pointer) -> None:
    """The inner products of four rows with four others, each of `length` numbers in all lanes together."""
    first = second = third = fourth = zeros(_LANES_LIKE, _SIDE_LIKE)
    one = zeros(_LANES_LIKE, _ONE)
    for index in range(0, length, _LANES):
        right = load(first, costates, index, length)
        first = multiply_add(load(one, moved, index, 0), right, first)
        second = multiply_add(load(one, moved, length + index, 0), right, second)
        third = multiply_add(load(one, moved, 2 * length + index, 0), right, third)
        fourth = multiply_add(load(one, moved, 3 * length + index, 0), right, fourth)
    store(first, 1.0, products, 0, _LANES)
    store(second, 1.0, products, _SIDE * _LANES, _LANES)
    store(third, 1.0, products, 2 * _SIDE * _LANES, _LANES)
    store(fourth, 1.0, products, 3 * _SIDE * _LANES, _LANES)


def _integrate(
    thread: int,
    threads: int,
    counter: Array,
    starts: Array,
    columns: Array,
    values: Array,
    states: Array,
    costates: Array,
    nodes: Array,
    weights: Array,
    scratch: Array,
    integrals: Array,
) -> None:
    members, rows, costate_count, terms, count = integrals.shape
    width, size, blocks = nodes.shape[1], states.shape[3], -(-count // _LANES)
    length, ones = width * size * _LANES, np.ones((_LANES, width))
    moved, state_lanes = scratch[thread, :_SIDE], scratch[thread, _SIDE : _SIDE + rows]
    costate_lanes, products = scratch[thread, _SIDE + rows :], np.empty((_SIDE, _SIDE, _LANES))
    places = np.empty(_SIDE, np.int64)  # in `integrals`, of each moved state with the first costate
    while True:
        unit = take_next(address(counter, 0))
        if unit >= members * blocks:
            return
        member, first = unit // blocks, unit % blocks * _LANES
        last = min(first + _LANES, count)
        _into_lanes(states[member], nodes[first:last], weights[first:last], state_lanes)
        _into_lanes(costates[member], nodes[first:last], ones, costate_lanes)
        entries = address(values, member % len(values) * values.shape[1])
        for pair in range(0, rows * terms, _SIDE):  # of a row and a term
            pairs = min(_SIDE, rows * terms - pair)
            for i in range(pairs):
                row, term = divmod(pair + i, terms)
                operator, target = address(starts, term * size), address(moved, i * length)
                _apply(operator, address(columns, 0), entries, state_lanes[row], target)
                places[i] = ((member * rows + row) * costate_count * terms + term) * count + first
            for costate in range(0, costate_count, _SIDE):
                _multiply(address(moved, 0), address(costate_lanes, costate * length), length, address(products, 0))
                for i in range(pairs):
                    for j in range(min(_SIDE, costate_count - costate)):
                        target = address(integrals, places[i] + (costate + j) * terms * count)
                        _copy_lanes(address(products, (i * _SIDE + j) * _LANES), target, last - first)


_work = announced(compiled(_integrate, error_model="numpy"))
