"""What the formats share that hold a pulse in physical units."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgpm.core.inputs import as_choice, as_indices
from torchgpm.grid import Grid
from torchgpm.output.blocks import Blocks
from torchgpm.output.calibration import driven_axis, rabi_rate, read_channel, read_spins, row_operators
from torchgpm.output.equation import Array, to_numpy
from torchgpm.problem import Problem

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}


def seconds_in(time_unit: str) -> float:
    return _SECONDS[as_choice("time_unit", time_unit, tuple(_SECONDS))]


@dataclass(frozen=True)
class Request:
    """What `export` knows when it chooses a format. `unit` is the problem's unit of time, in seconds."""

    problem: Problem
    peak: float
    unit: float
    blocks: Blocks
    channels: Sequence[Sequence[int]] | None
    rabi_per_control: float | None
    quadrature_sign: int | None
    full_scale: float | None

    def named_channels(self) -> list[tuple[int, ...]] | None:
        if self.channels is None:
            return None
        count = self.problem.system.rows
        given = self.channels if isinstance(self.channels, Iterable) else [self.channels]
        channels = [as_indices("channels", channel) for channel in given]
        rows = [row for channel in channels for row in channel]
        if not rows or len(set(rows)) < len(rows) or max(rows) >= count or max(map(len, channels)) > 2:
            raise ValueError(
                f"channels must list some of the {count} rows once, alone or as a pair (I, Q), but is {self.channels}"
            )
        return channels


class Instrument(ABC):
    """A format for one resonant field, which a row or a pair (I, Q) of rows drives.

    Attributes:
        raster: the time between the format's samples in seconds, if that is fixed.
        blocks: the lengths that it accepts by default.
        resolution: as a share of the peak, twice the most by which its digits move a sample.
        trace: as a share of the peak, what a reader's arithmetic, such as sin(π), can make of a written zero.
        pair, rabi, sign, axis: the field's angular Rabi frequency is rabi · exp(i · axis) · (I + i · sign · Q), for the
            rows in `pair`. `field` leaves the axis out, since some formats have it apart from the samples.
    """

    title: str
    raster: float | None = None
    blocks = Blocks()
    resolution: float
    trace = 1e-14

    def __init__(self, request: Request) -> None:
        self.request = request
        self.pair, self.rabi, self.sign, self.axis = self.calibrate()

    def calibrate(self) -> tuple[tuple[int, ...], float, int, float]:
        """`pair`, `rabi`, `sign` and `axis`. By default they are those of spins in an RF coil."""
        request = self.request
        pair, *others = request.named_channels() or [tuple(range(request.problem.system.rows))]
        if others or len(pair) > 2:
            raise ValueError(
                f"a {self.title} holds one row or one pair (I, Q), but the pulse has {request.problem.system.rows} "
                "rows. Write a file for each channel, and name its rows as in channels=[(0, 1)]"
            )
        versions = row_operators(request.problem, pair, request.peak)
        readings = read_channel(versions, pair, read_spins)
        own_sign = min((reading.sign for reading in readings), default=1)
        if request.quadrature_sign is None and own_sign < 0:
            raise ValueError(
                f"the phase of a {self.title} turns from x to y, but rows {pair[0]} and {pair[1]} turn the other way. "
                f"If they drive y and x, name them as channels=[({pair[1]}, {pair[0]})]. If they drive x and −y, pass "
                "quadrature_sign=-1 to write I − iQ or, if the system's first level is the one with the lowest m, "
                "quadrature_sign=1"
            )
        sign = request.quadrature_sign or 1
        # A sign against that of the operators mirrors the plane, and the axis with it.
        return pair, rabi_rate(readings, request.rabi_per_control), sign, sign * own_sign * driven_axis(versions)

    @property
    def rows(self) -> tuple[int, ...]:
        """Those that the file holds."""
        return self.pair

    @abstractmethod
    def write(self, controls: Tensor, grid: Grid) -> tuple[bytes, Tensor]:
        """The file for `controls`, (1, rows, samples), and the controls that it holds after its own rounding."""

    @abstractmethod
    def instructions(self, controls: Tensor, grid: Grid) -> list[str]:
        """What to know when playing the file."""

    def notes(self, controls: Tensor, grid: Grid) -> list[str]:
        meaning = f"A control of 1 is a Rabi frequency of {self.hertz:.9g} Hz"
        notes = [*self.instructions(controls, grid), f"{meaning}, and row {self.pair[0]} has the phase {self.degrees}."]
        if missing := sorted(set(range(controls.shape[-2])) - set(self.rows)):
            notes.append(f"The rows {missing} are not in this file. The cost assumes that they are played as well.")
        return notes

    @property
    def hertz(self) -> float:
        """The Rabi frequency under a control of 1."""
        return self.rabi / (2 * math.pi * self.request.unit)

    @property
    def degrees(self) -> str:
        """The axis, as text."""
        return f"{math.degrees(self.axis) % 360:.9g} degrees" if self.axis else "0"

    @property
    def convention(self) -> str:
        return "I + iQ" if self.sign > 0 else "I - iQ"

    def full_scale(self, controls: Tensor) -> float:
        """The control that the file's largest amplitude stands for."""
        return float(controls[0, list(self.pair)].norm(dim=0).max())

    def hold(self, grid: Grid) -> int:
        """For how many of the format's samples each one of `grid` lasts."""
        return 1 if self.raster is None else round(grid.step * self.request.unit / self.raster)

    def field(self, controls: Tensor, grid: Grid) -> Array:
        """The complex Rabi frequency in Hz, at each of the format's samples."""
        i, *q = to_numpy(controls[0, list(self.pair)])
        return np.repeat(self.hertz * (i + 1j * self.sign * sum(q)), self.hold(grid))

    def with_field(self, controls: Tensor, grid: Grid, field: Array) -> Tensor:
        """`controls`, with the rows that `field` stands for."""
        samples = field[:: self.hold(grid)] / self.hertz
        rows = np.array([samples.real, self.sign * samples.imag])[: len(self.pair)]
        rows[abs(rows) < self.trace * abs(samples).max()] = 0
        changed = controls.clone()
        changed[0, list(self.pair)] = torch.from_numpy(rows)
        return changed
