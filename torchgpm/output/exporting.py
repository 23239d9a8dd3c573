"""A pulse as an instrument will play it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchgpm.constraints.limits import held_means
from torchgpm.core.inputs import ArrayLike, as_count, as_number
from torchgpm.core.limits import check_memory
from torchgpm.files.atomic import PathLike, atomic_write
from torchgpm.files.saving import check_fits_file, save_named_pulse
from torchgpm.grid import Grid
from torchgpm.output import qasm
from torchgpm.output.arguments import pulse_of
from torchgpm.output.blocks import Blocks, pad, padded, ready_for_zeros
from torchgpm.output.dac import check_full_scale, full_scale_of, peak_magnitude, pinned_notice, quantize
from torchgpm.output.digits import write_within_limits
from torchgpm.output.formats import INSTRUMENTS, format_of, refuse_idle_options
from torchgpm.output.instrument import Instrument, Request, seconds_in
from torchgpm.output.named_rows import numbered_channels
from torchgpm.output.rounded import RoundedProblem, level_of
from torchgpm.problem import Problem
from torchgpm.problem.members import on_grid, one_member
from torchgpm.problem.truncation import CUT_OFF_WARNING, is_high
from torchgpm.training import Result, Stop, optimize

_ROUNDING = "Rounding to the converter's levels"
_DIGITS = "Rounding to the format's digits"
_PADDING = "The drift during the padding"
_REMEDIES = {
    _ROUNDING: "More bits or a smaller full scale would help",
    _DIGITS: "A .csv file keeps every digit",
}
_REFINE = "More iterations of refine (such as 50), which optimizes on that grid, may win it back"
_NEGLIGIBLE = 1e-6  # a smaller rise of the cost gets no advice
_BYTES_PER_SAMPLE = 200  # for its copies and its text
_MOST_SAMPLES = 10**6

Stages = dict[str, tuple[Problem, Tensor]]  # the samples after each step, with the problem that judges them


@dataclass(frozen=True, repr=False)
class Export:
    """What was written, and how good it is.

    Attributes:
        controls, grid: the held samples with their padding, in the units of the controls.
        problem: the terminal cost and the constraint on that grid, for `verify` and `to_qutip`.
        terminal, diagnostics: for those samples. `original_terminal` is for the pulse that was given.
        advice: if the terminal cost rose markedly, the step that raised it most and the remedy. Otherwise empty.
        notice: if rounding moved a pinned value, by how much. Otherwise empty.
        padding: the number of zeros at the end.
        seconds: the duration with the padding, if the unit of time is known.
        peak_hz: for Bruker, Pulseq and Pulser, the Rabi frequency of `full_scale`, which is 100% of a Bruker shape.
        instructions: for those formats, what to set on the instrument, and the conventions of the file.
    """

    path: Path
    controls: Tensor
    grid: Grid
    problem: Problem
    terminal: float
    original_terminal: float
    diagnostics: dict[str, float]
    full_scale: float
    advice: str
    notice: str = ""
    padding: int = 0
    seconds: float | None = None
    peak_hz: float | None = None
    instructions: str = ""

    def __repr__(self) -> str:
        duration = " ".join(filter(None, [f"{self.grid.duration:.6g}", self.problem.time_unit]))
        level = f" One level: {level_of(self.problem):.6g}." if level_of(self.problem) else ""
        lines = [
            f"Wrote {self.grid.samples} samples over {duration} to {self.path}.",
            f"The last {self.padding} are zeros, which the cost includes." if self.padding else "",
            self.instructions,
            f"Full scale: {self.full_scale:.6g}.{level}",
            f"Terminal cost as written: {self.terminal:.3e} (before: {self.original_terminal:.3e}).",
        ]
        lines += [f"{name}: {value:.9g}" for name, value in self.diagnostics.items()]
        if is_high({name: torch.tensor(value, dtype=torch.float64) for name, value in self.diagnostics.items()}):
            lines.append(CUT_OFF_WARNING)
        return "\n".join(filter(None, [*lines, self.notice, self.advice]))


def export(
    problem: Problem,
    pulse: Result | ArrayLike,
    path: PathLike,
    *,
    format: str | None = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    bits: int | None = None,
    full_scale: float | None = None,
    refine: int = 0,
    channels: Sequence[str | Sequence[int | str]] | None = None,
    quadrature_sign: int | None = None,
    member: int = 0,
    rabi_per_control: float | None = None,
    granularity: int | None = None,
    min_samples: int | None = None,
    max_samples: int | None = None,
) -> Export:
    """Write held samples that meet the constraint, and report the cost of what the file holds.

    Args:
        format: "csv", "npz", "qasm" (OpenPulse), "bruker", "pulseq" or "pulser". By default it follows from the
            suffix: none is Bruker, .seq is Pulseq, and .json is Pulser.
        time_unit: that of the grid, such as "ms", if the problem states none. Bruker, Pulseq and Pulser need it.
        sample_rate: samples per unit of time, so GS/s if time is in ns. By default the format's raster, or else one
            for each interval. The duration is scaled to the nearest whole number of samples.
        bits: round to a signed converter, whose highest level is `full_scale`.
        full_scale: the control that the instrument plays as 1. By default the largest bound, or else the peak. For
            Bruker it is the peak.
        refine: iterations of optimizing the terminal cost on the instrument's grid, before rounding.
        channels: for OpenPulse, each port's row or pair (I, Q) of rows. By default a `Disc` makes a pair. For Bruker
            and Pulseq, the one channel in this file. For Pulser, the drive and then the detuning. A row is
            given by its number, or by its name in the problem's `channels`.
        quadrature_sign: a pair is written as I + i · sign · Q. The default is 1 for Bruker and Pulseq, and follows
            from the operators for Pulser. For OpenPulse it is -1, which is right for a frame that turns as exp(+iωt),
            and a Q that drives i (a† − a) or Y.
        member: its index in the flattened batch.
        rabi_per_control: the angular Rabi frequency under a control of 1, in the problem's units: 1 for the drive
            X / 2. By default it is read from the system's operators.
        granularity, min_samples: zeros are appended until the length is a multiple of the one, and at least the other.
        max_samples: a longer waveform is refused.
    """
    kind = format_of(path, format)
    if quadrature_sign not in (None, -1, 1):
        raise ValueError(f"quadrature_sign must be -1 or 1, but is {quadrature_sign!r}")
    refuse_idle_options(
        kind, quadrature_sign=quadrature_sign, rabi_per_control=rabi_per_control, bits=bits, full_scale=full_scale
    )
    refine = as_count("refine", refine, minimum=0)
    bits = None if bits is None else as_count("bits", bits, minimum=2)
    full_scale = _positive("full_scale", full_scale)
    blocks = _blocks(kind, granularity=granularity, min_samples=min_samples, max_samples=max_samples)
    problem, given = one_member(problem, pulse_of(problem, pulse), member)
    unit = _seconds_per_unit(problem, time_unit)
    instrument, rows, numbered = None, problem.system.rows, numbered_channels(problem, channels)
    if kind in INSTRUMENTS:
        if unit is None:
            raise ValueError(
                f"a {INSTRUMENTS[kind].title} needs the problem's unit of time. Give Problem or export the time_unit "
                f"in which the duration is {problem.grid.duration:g}, or choose another format or suffix, such as .csv"
            )
        peak, rabi = given.abs().max().item(), _positive("rabi_per_control", rabi_per_control)
        request = Request(problem, peak, unit, blocks, numbered, rabi, quadrature_sign, full_scale)
        instrument = INSTRUMENTS[kind](request)
    ports = [instrument.pair] if instrument else qasm.channels_of(problem.constraint, rows, numbered)
    pairs = [port for port in ports if len(port) == 2 and kind == "qasm"]  # whose magnitude the full scale bounds

    grid = _instrument_grid(problem.grid, _sample_rate(problem.grid, instrument, _positive("sample_rate", sample_rate)))
    hold = instrument.hold(grid) if instrument else 1
    filled = blocks.filled(grid, hold)
    length = filled.samples * hold
    check_memory(_BYTES_PER_SAMPLE * rows * length, f"exporting {rows} rows of {length:,} samples")
    controls = held_means(given, problem.grid, grid)
    if kind in ("csv", "npz"):
        check_fits_file(path, pad(controls[0], filled.samples), filled)
    unpadded = ready_for_zeros(on_grid(problem, grid), filled)
    played, constraint = padded(unpadded, filled), unpadded.constraint
    controls = controls * (problem.grid.duration / grid.duration)  # which keeps the area
    controls, stages = _fit(unpadded, played, controls, refine)

    notice, instructions, peak_hz = "", "", None
    if instrument:
        if full_scale is not None:
            check_full_scale(full_scale, peak_magnitude(controls, instrument.pair))
        content, controls, level = write_within_limits(instrument, controls, constraint, grid, filled)
        played, scale = RoundedProblem(played, level), instrument.full_scale(controls)
        stages[_DIGITS] = played, controls
        instructions, peak_hz = "\n".join(instrument.notes(controls, filled)), instrument.hertz * scale
    else:
        scale = full_scale_of(controls, constraint, grid, pairs, full_scale)
    if bits is not None:
        highest = 2 ** (min(bits, 40) - 1) - 1
        level = scale / highest
        played = RoundedProblem(played, level)
        controls = quantize(controls, constraint, grid, level, highest, pairs)
        stages[_ROUNDING] = played, pad(controls, filled.samples)
        notice = pinned_notice(constraint, controls, grid, level)
    controls = pad(controls, filled.samples) + 0.0  # no negative zeros in the file

    with torch.no_grad():
        terminal, before = played(controls).item(), problem.evaluate(given).terminal.item()
        advice = _advice(stages, before) if terminal - before > max(abs(before), _NEGLIGIBLE) else ""
        diagnostics = {name: value.item() for name, value in played.diagnose(controls).items()}
    if kind == "qasm":
        notes = qasm.notes(problem.naming, problem.time_unit or time_unit, ports, grid.step, scale, terminal)
        content = qasm.program(controls[0] / scale, ports, notes, int(quadrature_sign or -1)).encode()
    if kind in ("csv", "npz"):
        save_named_pulse(path, controls[0], filled, problem.naming)
    else:
        with atomic_write(path) as file:
            file.write(content)
    return Export(
        path=Path(path),
        controls=controls[0],
        grid=filled,
        problem=played,
        terminal=terminal,
        original_terminal=before,
        diagnostics=diagnostics,
        full_scale=scale,
        advice=advice,
        notice=notice,
        padding=filled.samples - grid.samples,
        seconds=None if unit is None else filled.duration * unit,
        peak_hz=peak_hz,
        instructions=instructions,
    )


def _positive(name: str, value: float | None) -> float | None:
    return None if value is None else as_number(name, value, positive=True)


def _blocks(kind: str, **lengths: int | None) -> Blocks:
    """The format's own lengths, unless others are given."""
    given = {name: as_count(name, value) for name, value in lengths.items() if value is not None}
    return dataclasses.replace(INSTRUMENTS[kind].blocks if kind in INSTRUMENTS else Blocks(), **given)


def _fit(unpadded: Problem, played: Problem, controls: Tensor, refine: int) -> tuple[Tensor, Stages]:
    """Make resampled controls meet the limits of `unpadded`, and refine them for `played`, which has the padding."""
    grid, constraint = unpadded.grid, unpadded.constraint
    stages = {"Resampling": (unpadded, controls)}
    if constraint is not None:
        controls = constraint.project(controls, grid).detach()
        stages[f"Meeting {constraint} on the instrument's grid"] = unpadded, controls
    whole = pad(controls, played.grid.samples)
    if played is not unpadded:
        stages[_PADDING] = played, whole
    if refine:
        whole = optimize(played, whole, stop=Stop(total=played.tolerance**1.5, iterations=refine)).controls
        stages = {"The instrument's grid": (played, whole)}
    return whole[..., : grid.samples], stages


def _seconds_per_unit(problem: Problem, time_unit: str | None) -> float | None:
    stated = {seconds_in(unit) for unit in (problem.time_unit, time_unit) if unit is not None}
    if len(stated) > 1:
        raise ValueError(
            f"time_unit is {time_unit!r}, but the problem's is {problem.time_unit!r}. It is the unit of the grid, and "
            "converts nothing: leave it out, or correct the problem's"
        )
    return stated.pop() if stated else None


def _advice(stages: Stages, before: float) -> str:
    """Name the stage that raised the cost most."""
    values = [before, *(problem(samples).item() for problem, samples in stages.values())]
    rise, stage = max((new - old, stage) for old, new, stage in zip(values, values[1:], stages, strict=False))
    return f"{stage} raised the cost by {rise:.1e}. {_REMEDIES.get(stage, _REFINE)}."


def _sample_rate(grid: Grid, instrument: Instrument | None, given: float | None) -> float | None:
    """A format with a raster takes that rate, or a whole fraction of it."""
    if instrument is None or instrument.raster is None:
        return given
    own = instrument.request.unit / instrument.raster
    if not 0.5 < grid.duration * own < _MOST_SAMPLES:
        raise ValueError(
            f"a {instrument.title} has a sample every {instrument.raster:g} s, so this pulse would have "
            f"{grid.duration * own:.3g} of them, and not 1 to {_MOST_SAMPLES:,}. Check time_unit, or write a .csv file"
        )
    hold = own / (given or own)
    if abs(hold - round(hold)) > 1e-6 * hold:
        raise ValueError(
            f"sample_rate must be the {own:g} of a {instrument.title} divided by a whole number, but is {given:g}. "
            "Leave it out"
        )
    return own / round(hold)


def _instrument_grid(grid: Grid, sample_rate: float | None) -> Grid:
    if sample_rate is None:
        return Grid(grid.duration, grid.intervals, "constant")
    exact = grid.duration * sample_rate
    if not 0.5 < exact < _MOST_SAMPLES:
        raise ValueError(
            f"sample_rate gives {exact:.3g} samples over the duration {grid.duration:g}. "
            "It counts samples per unit of the grid's time: with ns, 2.4 GS/s is 2.4"
        )
    count = round(exact)
    return Grid(grid.duration * (1 if abs(count - exact) < 1e-9 * count else count / exact), count, "constant")
