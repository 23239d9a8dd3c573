"""What a control of 1 means to an instrument, read from the operators of the system.

With the drive X / 2 a control is the angular Rabi frequency, with X it is half of that, and with π X it is in cycles.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import torch

from torchgpm.core.limits import MemberError
from torchgpm.core.sparse import SparseMatrix, as_sparse
from torchgpm.problem import Problem

SciPyMatrix = Any

_CLOSE = 1e-5
_WEAK = 1e-8  # of the pulse's peak: the control at which terms are taken as linear
_MOST_DENSE_LEVELS = 1024
_USUAL = [factor * 10.0**power for factor in (1, 2, 2 * math.pi, 4 * math.pi) for power in range(-9, 10, 3)]
_MISTAKE = 1.9  # a factor this large is one of convention, and no error of calibration
_IMBALANCE = 1.25
_QUARTER_TURN = math.pi / 2


@dataclass(frozen=True)
class Reading:
    """What the operators of one channel say, in one version of the system.

    Attributes:
        rates: the angular Rabi frequency under a control of 1, for I and then Q.
        sign: 1 if Q drives +Y where I drives X, and -1 if it drives −Y.
        is_certain: whether no other kind of system has such operators.
    """

    rates: tuple[float, ...]
    sign: int = 1
    is_certain: bool = False


def row_operators(problem: Problem, rows: Sequence[int], peak: float) -> list[list[SciPyMatrix]]:
    """dH/du of each row under weak controls, for each distinct version. Empty where that is no fixed operator."""
    system = problem.system
    if max(rows) >= system.coherent_rows:
        raise ValueError(f"row {max(rows)} sets the rate of a bath, which this format cannot hold. Leave it out")
    if any(system.drives[row].carrier is not None for row in rows if row < len(system.drives)):
        return []
    operands = [part.operand for part in system.drives] + [part.operand for part in system.terms]
    operators = [as_sparse(operand.matrix).detach().to("cpu").to(torch.complex128) for operand in operands]
    totals: list[SparseMatrix] = []
    for row in rows:
        slopes = _slopes(problem, row, _WEAK * (peak or 1))
        if slopes is None:
            return []
        totals.append(sum((operators[j] * slope for j, slope in enumerate(slopes) if slope), operators[0] * 0.0))
    batch = torch.broadcast_shapes(*(total.batch_shape for total in totals))
    table = torch.cat([total.values.expand(*batch, -1).reshape(math.prod(batch), -1) for total in totals], -1)
    sizes = [total.values.shape[-1] for total in totals]
    return [
        [
            _cleaned(total.with_values(values).to_scipy())
            for total, values in zip(totals, torch.from_numpy(version).split(sizes), strict=True)
        ]
        for version in np.unique(table.numpy(), axis=0)
    ]


@torch.no_grad()
def _slopes(problem: Problem, row: int, step: float) -> list[float] | None:
    """How the coefficient of each drive and term follows the row, or None if not in a fixed proportion."""
    system, times = problem.system, problem.grid.times
    steps = times.new_tensor([0, step, -2 * step])[:, None]
    controls = times.new_zeros(len(steps), system.rows, len(times))
    controls[:, row] = steps
    try:
        coefficients = system.amplitudes(controls, times)[:, : len(system.drives) + len(system.terms)]
    except MemberError:
        return None
    slopes = (coefficients[1:] - coefficients[0]) / steps[1:, None]
    if (slopes - slopes[:1, :, :1]).abs().max() > _CLOSE * slopes.abs().max():
        return None
    return [float(slope) for slope in slopes[0, :, 0]]


def _cleaned(matrix: SciPyMatrix) -> SciPyMatrix:
    """Without the traces that rounding and the curvature of terms leave."""
    matrix = scipy.sparse.csr_array(matrix, copy=True)
    matrix.data[abs(matrix.data) <= _CLOSE * abs(matrix.data).max(initial=0)] = 0
    matrix.eliminate_zeros()
    return matrix


def is_diagonal(matrix: SciPyMatrix) -> bool:
    return not scipy.sparse.triu(matrix, 1).count_nonzero()


def _commutator(first: SciPyMatrix, second: SciPyMatrix) -> SciPyMatrix:
    return first @ second - second @ first


def _ratio(matrix: SciPyMatrix, other: SciPyMatrix) -> complex | None:
    """The number c with matrix = c · other, if there is one."""
    norm = scipy.sparse.linalg.norm
    ratio = complex(other.conj().multiply(matrix).sum() / norm(other) ** 2)
    return ratio if norm(matrix - ratio * other) <= _CLOSE * norm(matrix) else None


def read_channel(
    versions: list[list[SciPyMatrix]], rows: Sequence[int], read: Callable[..., Reading | None]
) -> list[Reading]:
    """A reading for each version that the channel drives at all. Empty if one of them gives none."""
    driven = [operators for operators in versions if any(operator.nnz for operator in operators)]
    for operators in driven or versions:
        for row, operator in zip(rows, operators, strict=True):
            if is_diagonal(operator):
                raise ValueError(
                    f"row {row} drives no transition, so it is neither I nor Q. Name those with channels=[(I, Q)]. "
                    "If the rows are an amplitude and a phase, make I and Q the rows, and shape them with an Ansatz"
                )
        size = math.prod(scipy.sparse.linalg.norm(operator) for operator in operators)
        if len(rows) == 2 and scipy.sparse.linalg.norm(_commutator(*operators)) < 1e-12 * size:
            raise ValueError(
                f"the operators of rows {rows[0]} and {rows[1]} commute, so they are not the I and Q of one field. "
                f"Write each to a file of its own, as with channels=[({rows[0]},)]"
            )
    readings = [read(*operators) for operators in driven]
    return [reading for reading in readings if reading] if all(readings) else []


def read_spins(x: SciPyMatrix, y: SciPyMatrix | None = None) -> Reading | None:
    """For any number of spins of any size: x = ω Σ Iₓ has levels ω apart, and [x, [x, y]] = ω² y."""
    if y is None:
        return _read_ladder(x)
    squares = [_ratio(_commutator(a, _commutator(a, b)), b) for a, b in ((x, y), (y, x))]
    rates = tuple(math.sqrt(abs(square)) for square in squares if square)
    z = _cleaned(-1j * _commutator(x, y))
    is_mirrored = is_diagonal(z) and z.data[0].real < 0  # the first level has the highest m
    return Reading(rates, -1 if is_mirrored else 1, is_certain=True) if len(rates) == 2 else None


def _read_ladder(x: SciPyMatrix) -> Reading | None:
    _, groups = scipy.sparse.csgraph.connected_components(abs(x))
    (coupled,) = np.nonzero(groups == np.bincount(groups).argmax())
    if len(coupled) > _MOST_DENSE_LEVELS:
        return None
    gaps = np.diff(np.linalg.eigvalsh(x[coupled][:, coupled].toarray()))
    steps = gaps[gaps > _CLOSE * gaps.max()]
    if steps.min() < (1 - _CLOSE) * steps.max():
        return None
    return Reading((float(steps.mean()),), is_certain=len(coupled) == 2)


def read_atoms(x: SciPyMatrix, y: SciPyMatrix | None = None) -> Reading | None:
    """For atoms, blockaded or not: each entry of x is Ω / 2, or √n times that for a state that n atoms share.

    The ground level comes first.
    """
    lowering = scipy.sparse.triu(x, 1, format="csr")
    entries = abs(lowering.data)
    atoms = (entries / entries.min()) ** 2
    if not np.allclose(atoms, atoms.round(), rtol=_CLOSE):
        return None
    rate = 2 * float(entries.min())
    if y is None:
        return Reading((rate,))
    ratio = _ratio(scipy.sparse.triu(y, 1, format="csr"), lowering)
    if not ratio or abs(ratio.real) > _CLOSE * abs(ratio):
        return None
    return Reading((rate, rate * abs(ratio)), 1 if ratio.imag < 0 else -1)


def driven_axis(versions: list[list[SciPyMatrix]]) -> float:
    """The φ of a first operator like X cos φ + Y sin φ. It is 0 where the operator's entries share no phase.

    Of versions with errors of phase, it is the axis x or y that they scatter around, or else their mean.
    """
    turns = []
    for operator, *_ in versions:
        if len(entries := scipy.sparse.triu(operator, 1).data):
            each = entries.conj() / abs(entries)
            if abs(each - each[0]).max() > _CLOSE:
                return 0.0
            turns.append(each[0])
    mean = float(np.angle(sum(turns)))
    spread = np.abs(np.angle(np.array(turns) * np.exp(-1j * mean))).max(initial=0)
    nearest = round(mean / _QUARTER_TURN) * _QUARTER_TURN
    return nearest if abs(mean - nearest) <= spread + _CLOSE else mean


def nominal(rates: Sequence[float], is_certain: bool) -> float | None:
    """The rate that the versions scatter around: the one usual convention among them, or one that all share."""
    least, most = min(rates) * (1 - _CLOSE), max(rates) * (1 + _CLOSE)
    usual = [rate for rate in _USUAL if least <= rate <= most]
    if len(usual) == 1:
        return usual[0]
    return float(np.mean(rates)) if is_certain and max(rates) <= min(rates) * (1 + _CLOSE) else None


def rabi_rate(readings: list[Reading], given: float | None) -> float:
    """The angular Rabi frequency under a control of 1. A given one is checked against the readings."""
    meaning = "the angular Rabi frequency under a control of 1, in the problem's units: 1 for X / 2, 2 for X"
    if not readings:
        if given is None:
            raise ValueError(
                "the system's operators do not show how strong a field the controls stand for. If they are its I and "
                f"Q, pass rabi_per_control, {meaning}"
            )
        return given
    strengths = np.mean([reading.rates for reading in readings], 0)
    if strengths.max() > _IMBALANCE * strengths.min():
        raise ValueError(
            f"a control of 1 gives the angular Rabi frequency {strengths[0]:.6g} in I but {strengths[1]:.6g} in Q. "
            "The format has one scale for both: make the two drives equally strong"
        )
    rates = [rate for reading in readings for rate in reading.rates]
    shown = " to ".join(dict.fromkeys(f"{rate:.6g}" for rate in (min(rates), max(rates))))
    if given is not None and not min(rates) / _MISTAKE < given < max(rates) * _MISTAKE:
        raise ValueError(
            f"rabi_per_control is {given:.6g}, but the system's operators give {shown}. It is {meaning}. "
            "Correct it, or leave it out"
        )
    rate = given or nominal(rates, all(reading.is_certain for reading in readings))
    if rate is None:
        raise ValueError(
            f"the system's operators suggest {shown} for {meaning}. Pass the nominal value as rabi_per_control"
        )
    return rate
