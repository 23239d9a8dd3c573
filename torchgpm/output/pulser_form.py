"""A pulse as the waveforms of a Pulser sequence, for the global Rydberg channel.

Pulser plays H = Σ Ω/2 (exp(−iφ) |g⟩⟨r| + h.c.) − δ |r⟩⟨r|. With |g⟩ first, Ω exp(iφ) is I + iQ for X / 2 and Y / 2.
"""

import itertools
import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchgpm.grid import Grid
from torchgpm.output.blocks import Blocks
from torchgpm.output.calibration import (
    SciPyMatrix,
    driven_axis,
    is_diagonal,
    nominal,
    rabi_rate,
    read_atoms,
    read_channel,
    row_operators,
)
from torchgpm.output.equation import Array, to_numpy
from torchgpm.output.instrument import Instrument

_CHANNEL = "rydberg_global"
_HERTZ = 2 * math.pi * 1e-6  # in rad/µs
_SAME_PHASE = 1e-9  # of the peak: how far a sample may lie from the phase of its pulse


class PulserSequence(Instrument):
    """Pulser's δ is `detuning` times the row in `detuning_rows`, if there is one. `order` is -1 if |g⟩ is last."""

    title = "Pulser sequence"
    raster: float = 1e-9
    blocks = Blocks(granularity=4, min_samples=16)
    resolution = 4 * _SAME_PHASE

    def calibrate(self) -> tuple[tuple[int, ...], float, int, float]:
        request = self.request
        pair, *others = request.named_channels() or self._channels()
        if len(pair) not in (1, 2) or [len(rows) for rows in others] not in ([], [1]):
            raise ValueError(
                "a Pulser sequence holds one drive, as Ω or as a pair (I, Q), and at most one detuning. "
                "Name their rows in that order, as in channels=[(0, 1), (2,)]"
            )
        self.detuning_rows, self.detuning, order = others[0] if others else (), 0.0, 1
        versions = row_operators(request.problem, pair, request.peak)
        readings = read_channel(versions, pair, read_atoms)
        if self.detuning_rows:
            self.detuning, order = self._read_detuning(pair[0])
        signs = {order * reading.sign for reading in readings} if len(pair) == 2 else {1}
        rabi = rabi_rate(readings, request.rabi_per_control)
        if request.quadrature_sign is None and len(signs) != 1:
            raise ValueError(
                "the system's operators do not show the sign of Q. Pass quadrature_sign=1 if the drive is "
                "(I − iQ) |g⟩⟨r| / 2 + h.c., and -1 if it is (I + iQ) |g⟩⟨r| / 2 + h.c."
            )
        sign = request.quadrature_sign or min(signs)
        if len(pair) == 2 and readings:  # a given sign also tells which level is the ground
            told = sign * readings[0].sign
            self.detuning, order = self.detuning * told * order, told
        self.order = order
        return pair, rabi, sign, order * driven_axis(versions)

    @property
    def rows(self) -> tuple[int, ...]:
        return (*self.pair, *self.detuning_rows)

    def _channels(self) -> list[tuple[int, ...]]:
        """A row with a diagonal operator is a detuning, and the others drive."""
        problem, drive, detunings = self.request.problem, [], []
        for row in range(problem.system.rows):
            versions = row_operators(problem, [row], self.request.peak)
            if versions and all(is_diagonal(operator) for (operator,) in versions):
                detunings.append((row,))
            else:
                drive.append(row)
        return [tuple(drive), *detunings]

    def _read_detuning(self, drive_row: int) -> tuple[float, int]:
        """δ under a control of 1, and whether the ground level comes first (1) or last (-1)."""
        versions = row_operators(self.request.problem, [drive_row, *self.detuning_rows], self.request.peak)
        readings = [_shift_of_transitions(drive, shift) for drive, shift in versions if drive.nnz]
        rates = [rate for found, _ in readings for rate in found]
        if rates and (min(rates) > 0 or max(rates) < 0) and all(np.ptp(found) == 0 for found, _ in readings):
            size = nominal([abs(rate) for rate in rates], is_certain=True)
            if size is not None:
                return math.copysign(size, rates[0]), readings[0][1]
        raise ValueError(
            f"row {self.detuning_rows[0]} must shift all driven transitions alike, as the drive −Σ n does, to be "
            f"Pulser's global detuning. To write the drive without it, name only its rows in channels"
        )

    def write(self, controls: Tensor, grid: Grid) -> tuple[bytes, Tensor]:
        try:
            import pulser
            import pulser.sampler
        except ImportError as error:
            raise ImportError("a Pulser sequence needs Pulser. Run pip install pulser-core") from error
        factor, hold = _HERTZ * np.exp(1j * self.axis), self.hold(grid)
        field = factor * self.field(controls, grid)
        per_control = self.detuning * 1e-6 / self.request.unit
        detuning = per_control * np.repeat(to_numpy(controls[0, list(self.detuning_rows)].sum(0)), hold)
        sequence = pulser.Sequence(pulser.Register({"q0": (0.0, 0.0)}), pulser.MockDevice)
        sequence.declare_channel(_CHANNEL, _CHANNEL)
        for span, phase in self._spans_of_one_phase(field):
            waveforms = pulser.CustomWaveform(abs(field[span])), pulser.CustomWaveform(detuning[span])
            sequence.add(pulser.Pulse(*waveforms, phase), _CHANNEL, protocol="no-delay")
        played = pulser.sampler.sample(sequence).channel_samples[_CHANNEL]
        amplitudes, phases, detunings = (each.as_array() for each in (played.amp, played.phase, played.det))
        held = self.with_field(controls, grid, amplitudes * np.exp(1j * phases) / factor)
        for row in self.detuning_rows:
            held[0, row] = torch.from_numpy(detunings[::hold] / per_control)
        return sequence.to_abstract_repr(skip_validation=True).encode(), held

    def _spans_of_one_phase(self, field: Array) -> list[tuple[slice, float]]:
        """Each of Pulser's pulses has one phase, and a length that the device accepts."""
        blocks, allowed = self.request.blocks, _SAME_PHASE * abs(field).max()
        starts: list[int] = []
        phases: list[float] = []
        is_held = True
        for index, block in enumerate(field.reshape(-1, blocks.granularity)):
            if abs(block).max() <= allowed or (phases and _has_phase(block, phases[-1], allowed)):
                continue
            starts.append(index * blocks.granularity)
            phases.append(float(np.angle(block[abs(block).argmax()])))
            is_held = is_held and _has_phase(block, phases[-1], allowed)
        edges = [0, *starts[1:], len(field)]
        if not is_held or np.diff(edges).min() < blocks.min_samples:
            shortest = blocks.granularity * math.ceil(blocks.min_samples / blocks.granularity)
            raise ValueError(
                f"Pulser holds a phase, or the sign of Ω, for a multiple of {blocks.granularity} ns and at least "
                f"{blocks.min_samples} ns, but this pulse changes it sooner. Pass "
                f"sample_rate={self.request.unit / (self.raster * shortest):.12g}, which holds each sample for "
                f"{shortest} ns, or granularity=1 and min_samples=1, which only its emulator accepts"
            )
        return [(slice(*ends), phase) for ends, phase in zip(itertools.pairwise(edges), phases, strict=True)]

    def instructions(self, controls: Tensor, grid: Grid) -> list[str]:
        peak = _HERTZ * self.hertz * self.full_scale(controls)
        return [
            f"A sequence of {grid.samples * self.hold(grid)} ns, with a peak of {peak:.6g} rad/us. "
            f"The phase is that of {self.convention}{f', plus {self.degrees}' if self.axis else ''}.",
            f"The cost takes the system's {'first' if self.order > 0 else 'last'} level for the ground level.",
            "It has one atom on Pulser's MockDevice: give it your register and device.",
        ]


def _has_phase(samples: Array, phase: float, allowed: float) -> bool:
    return bool(abs(samples - abs(samples) * np.exp(1j * phase)).max() <= allowed)


def _shift_of_transitions(drive: SciPyMatrix, shift: SciPyMatrix) -> tuple[list[float], int]:
    """The distinct δ that `shift` gives the driven transitions, and the order of the levels."""
    energies = shift.diagonal().real
    order = -1 if energies[-1] == 0 and energies[0] != 0 else 1  # a count of excited atoms leaves the ground at 0
    first, second = scipy.sparse.triu(drive, 1).nonzero()
    shifts = order * (energies[first] - energies[second]) if is_diagonal(shift) else np.zeros(1)
    is_uniform = np.allclose(shifts, shifts[0], rtol=1e-9, atol=0)
    return ([float(shifts[0])] if is_uniform else shifts.tolist()), order
