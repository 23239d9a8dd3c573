"""One system under one pulse, as NumPy's or SciPy's matrices and functions of time."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse
import torch
from numpy.typing import NDArray
from scipy.sparse.linalg import expm_multiply
from torch import Tensor

from torchgpm.core.limits import check_dense
from torchgpm.core.modes import call_anywhere
from torchgpm.core.sparse import Matrix, SparseMatrix
from torchgpm.grid import Grid
from torchgpm.output.stops import ROUNDING, find_stops
from torchgpm.output.sums import weighted_sum
from torchgpm.systems import System
from torchgpm.systems.terms import Carrier

_FEW_LEVELS = 32

Array = NDArray[Any]
Slope = Callable[[float, Array], Array]


def to_numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy(force=True)


@dataclass
class Equation:
    """H(t) = Σⱼ aⱼ(t) operators[j], and jump l has the rate Σⱼ aⱼ(t) rates[j, l], with a₀ = 1.

    The matrices are SciPy's sparse ones if the system's are sparse.
    """

    system: System
    grid: Grid
    field: Array
    operators: list[Any]
    jumps: list[Any]
    rates: Array
    device: torch.device  # where the carriers and rates are evaluated

    @classmethod
    def of(cls, system: System, grid: Grid, field: Tensor) -> "Equation":
        """`system` has one member, and `field` is (rows, samples)."""
        terms, size = system.parts(field), system.levels

        def plain(matrix: Matrix | None) -> Any:
            if matrix is None:
                return scipy.sparse.csr_array((size, size)) if system.is_sparse else np.zeros((size, size))
            return matrix.to_scipy() if isinstance(matrix, SparseMatrix) else to_numpy(matrix).reshape(size, size)

        jumps = [(j, plain(jump), float(rate)) for j, term in enumerate(terms) for jump, rate in term.jumps]
        rates = np.array([[rate * (j == owner) for owner, _, rate in jumps] for j in range(len(terms))])
        operators = [plain(term.hamiltonian) for term in terms]
        return cls(system, grid, to_numpy(field), operators, [jump for _, jump, _ in jumps], rates, field.device)

    @functools.cached_property
    def hamiltonians(self) -> Array:
        """The `operators` as one dense array, for those who need the whole propagator."""
        check_dense("the Hamiltonian", (len(self.operators), self.system.levels, self.system.levels))
        return np.array([each.toarray() if self.system.is_sparse else each for each in self.operators])

    def stops(self, tolerance: float) -> Array:
        """The grid's nodes, and between them the times at which an integrator must stop to see every feature."""
        precision, found = min(max(tolerance / 10, 1e-12), 1e-5), []
        for carrier, breaks in zip(self.system.carriers, self.system.breaks, strict=True):
            if carrier is not None:
                found += find_stops(functools.partial(self._evaluate, carrier), self.grid.duration, breaks, precision)
        nodes = self.grid.nodes.numpy()
        for j, term in self.system.nonlinear_terms.items():
            along_pulse = functools.partial(self._coefficient, j)
            found += find_stops(along_pulse, self.grid.duration, sorted({*nodes, *term.breaks}), precision)
        times = np.unique(found)
        times = times[np.diff(times, prepend=0) > ROUNDING / 2 * times]
        nearest = nodes[np.rint(times / self.grid.step).astype(int)]
        return np.union1d(nodes, times[np.abs(times - nearest) > ROUNDING / 2 * times])

    def pieces(self, stops: Array) -> Iterator[tuple[int, float, float]]:
        """The grid's interval, the beginning and the end of each stretch between two stops."""
        intervals = np.searchsorted(self.grid.nodes.numpy(), stops[:-1], side="right") - 1
        return zip(intervals.tolist(), stops[:-1].tolist(), stops[1:].tolist(), strict=True)

    @torch.no_grad()
    def _evaluate(self, carrier: Carrier, times: Array) -> Array:
        values = to_numpy(call_anywhere(carrier, torch.tensor(times, device=self.device)).double())
        if not np.isfinite(values).all():
            raise ValueError("a carrier returned NaN or inf")
        return np.broadcast_to(values, times.shape)

    @torch.no_grad()
    def _coefficient(self, amplitude: int, times: Array) -> Array:
        """That of a term with rows, under the pulse."""
        intervals = np.minimum((times / self.grid.step).astype(int), self.grid.intervals - 1)
        at, now = (torch.tensor(each, device=self.device) for each in (times, self._field_at(times, intervals)))
        return to_numpy(
            self.system.nonlinear_terms[amplitude].amplitude(self.system.name_of(amplitude), at, now[None])[0]
        )

    def _field_at(self, time: Any, interval: Any) -> Array:
        if self.grid.interpolation == "constant":
            return self.field[:, interval]
        share = np.minimum(np.maximum(time / self.grid.step - interval, 0), 1)
        between: Array = (1 - share) * self.field[:, interval] + share * self.field[:, interval + 1]
        return between

    def amplitudes(self, time: float, interval: int | None = None) -> Array:
        """Each aⱼ. Naming the interval settles which side of a node is meant."""
        if interval is None:
            interval = min(int(max(time, 0) / self.grid.step), self.grid.intervals - 1)
        now = self._field_at(time, interval)
        if self.system.terms or not self.system.is_linear:
            at, controls = (torch.tensor(each, device=self.device) for each in (np.array([time]), now[None, :, None]))
            now = to_numpy(self.system.amplitudes(controls, at)).ravel()
        amplitudes = np.array([1.0, *now])
        for j, carrier in enumerate(self.system.carriers, 1):
            if carrier is not None:
                at = torch.full((1,), time, dtype=torch.float64, device=self.device)
                amplitudes[j] *= call_anywhere(carrier, at).item()
        return amplitudes

    @property
    def _has_no_carrier(self) -> bool:
        return all(carrier is None for carrier in self.system.carriers)

    @functools.cached_property
    def _adjoint_jumps(self) -> list[Any]:
        return [jump.conj().T for jump in self.jumps]

    @functools.cached_property
    def _combine(self) -> Callable[[Array], Any]:
        """A weighted sum of the operators, and then of each jump's L†L."""
        decays = [adjoint @ jump for jump, adjoint in zip(self.jumps, self._adjoint_jumps, strict=True)]
        return weighted_sum([*self.operators, *decays])

    def slope(self, time: float, flat: Array, shape: tuple[int, ...], interval: int, begin: float, end: float) -> Array:
        """Of flattened states of this `shape`. `time` counts from the stop `begin`, and `end` is the next stop."""
        amplitudes, states = self.amplitudes(between_stops(begin + time, begin, end), interval), flat.reshape(shape)
        rates = amplitudes @ self.rates
        effective = self._combine(np.concatenate([-1j * amplitudes, -rates / 2]))
        changes = []
        # SciPy's sparse products take no stack of matrices.
        for state in states if self.system.is_sparse and states.ndim == 3 else [states]:
            change = effective @ state
            if self.system.is_open:
                change += state @ effective.conj().T
                for rate, jump, adjoint in zip(rates, self.jumps, self._adjoint_jumps, strict=True):
                    change += rate * (jump @ state @ adjoint)
            changes.append(change)
        return np.concatenate(changes, axis=None)

    def integrate(self, stops: Array, start: Array, keep_path: bool) -> Array:
        """From one stop to the next, so that no step crosses a kink, a jump or a short feature."""
        # Where it applies, an exponential takes a tenth of the time of Runge–Kutta steps.
        is_held = self.grid.interpolation == "constant" and not self.system.terms and self._has_no_carrier
        is_sparse = self.system.is_sparse
        exponentiates = is_held and not self.system.is_open and (is_sparse or self.system.levels <= _FEW_LEVELS)
        state, nodes = start.astype(complex), self.grid.nodes.tolist()
        path = [state]
        for interval, begin, end in self.pieces(stops):
            if exponentiates:
                exponent = self._combine(-1j * (end - begin) * self.amplitudes(begin, interval))
                state = expm_multiply(exponent, state) if is_sparse else scipy.linalg.expm(exponent) @ state
            else:
                field = functools.partial(self.slope, shape=start.shape, interval=interval, begin=begin, end=end)
                for solver in runge_kutta_steps(field, state.ravel(), 0, end - begin, interval):
                    state = solver.y.reshape(start.shape)
            if keep_path and end == nodes[interval + 1]:
                path.append(state)
        return np.stack(path) if keep_path else state


def runge_kutta_steps(
    slope: Slope, flat: Array, start: float, end: float, interval: int, rtol: float = 1e-12, atol: float = 1e-13
) -> Iterator[scipy.integrate.DOP853]:
    """The solver after each of its steps. Unlike solve_ivp, this does not keep the state of every step."""
    solver = scipy.integrate.DOP853(slope, start, flat, end, rtol=rtol, atol=atol, first_step=end - start)
    while solver.status == "running":
        if failure := solver.step():
            raise ValueError(f"SciPy could not replay interval {interval}: {failure}")
        yield solver


def between_stops(time: float, begin: float, end: float) -> float:
    """`time`, clear of a jump at either stop."""
    return min(max(time, begin + ROUNDING * end), end - ROUNDING * end)
