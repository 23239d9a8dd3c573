"""The one place where the columns of any file become a pulse: which holds the times, and what the grid is."""

from dataclasses import dataclass

import numpy as np

from torchgpm.files.channels import control_rows
from torchgpm.files.columns import ADD_TIMES, Array, NoTimesError, rises_evenly, time_column
from torchgpm.files.labels import Label
from torchgpm.files.reading import Columns, Reading
from torchgpm.files.times import Table, infer_grid
from torchgpm.grid import Grid


@dataclass(frozen=True)
class Pulse:
    controls: Array  # (rows, samples)
    grid: Grid
    labels: list[Label]  # one for each row
    time: int | None  # the column that held the times
    channels: list[int]  # the leading column of each channel, in the order of the rows


def as_pulse(columns: Columns, reading: Reading) -> Pulse:
    if reading.duration is not None and not _states_times(columns):
        _refuse_unnamed_times(columns)
        return _without_times(columns, reading.duration, reading.interpolation, reading)
    try:
        return _with_times(columns, reading)
    except NoTimesError:
        if reading.expected is None or reading.duration is not None:
            if columns.without_times:
                raise NoTimesError(columns.without_times) from None
            raise
    expected, interpolation = reading.expected, reading.interpolation
    if interpolation is None and columns.has_times is None and len(columns.lines) == expected.samples:
        interpolation = expected.interpolation
    pulse = _without_times(columns, expected.duration, interpolation, reading)
    reading.assume(f"holds no times, so it was read on {pulse.grid}. duration= or --duration gives another length")
    return pulse


def _states_times(columns: Columns) -> bool:
    first = columns.headings[0]
    is_delay = first.has_time_unit and not (first.is_signal or first.is_step_length)
    return bool(columns.has_times) or is_delay or any(heading.is_time for heading in columns.headings)


def _with_times(columns: Columns, reading: Reading) -> Pulse:
    if columns.has_times is False:
        raise NoTimesError(f"{columns.subject}. Give duration= or, in a command, --duration")
    is_stated = _states_times(columns)
    if len(columns.values) == 1 and not is_stated:
        raise NoTimesError(f"line {columns.lines[0]} holds a single number, so the times are lacking. {ADD_TIMES}")
    try:
        time = time_column(columns.headings, np.real(columns.values))
    except ValueError as error:
        raise type(error)(f"{columns.subject} {error}") from None
    times = columns.values[time]
    is_named = columns.headings[time].is_time or bool(columns.has_times)
    controls, labels, channels = _controls(columns, time, reading)
    try:
        if times.imag.any():
            raise ValueError(f"line {columns.lines[int((times.imag != 0).argmax())]} has a complex time")
        # Under a heading that does not speak of time, a ramp through zero is more likely a sweep.
        heading = columns.headings[time]
        may_shift = is_stated or columns.is_trace or not heading.text or "time" in heading.words
        table = Table(columns.digits(time), columns.lines, columns.is_trace, may_shift)
        grid = infer_grid(table, reading.interpolation, reading.duration, reading.expected)
    except ValueError as error:
        if is_named:
            raise
        kind = ValueError if is_stated or rises_evenly(times.real) else NoTimesError
        raise kind(f"{error}. The first column was taken for the times. If it is not: {ADD_TIMES}") from None
    if columns.doubt and (heading.text if columns.is_trace else table.starts_elsewhere()):
        raise ValueError(columns.doubt)  # such times cannot show that the first row was lost
    return Pulse(controls, grid, labels, time, channels)


def _refuse_unnamed_times(columns: Columns) -> None:
    """Times or a counter that were taken for a control would put every row in the wrong place."""
    if columns.has_times is False or len(columns.values) == 1:
        return
    for place, (heading, values) in enumerate(zip(columns.headings[:2], columns.values, strict=False)):
        if heading.is_signal or not rises_evenly(values.real) or values.imag.any():
            return
        is_counter = heading.may_be_counter and any(other.text for other in columns.headings)
        if not (is_counter and (np.diff(values) == 1).all()):
            if heading.text and heading.is_counter and len(heading.text) > 1:
                return  # whose gap is reported later
            name = repr(heading.text) if heading.text else f"column {place + 1}"
            raise ValueError(
                f"{name} rises evenly from line {columns.lines[0]} on, as times do. If it holds the times, leave "
                "duration out. Otherwise name the columns u0, u1, … and any counter 'index'"
            )


def _without_times(columns: Columns, duration: float, interpolation: str | None, reading: Reading) -> Pulse:
    if columns.doubt:
        raise ValueError(columns.doubt)
    for heading, values in zip(columns.headings, columns.values, strict=True):
        counts = heading.is_counter and len(heading.text) > 1
        wrong = np.diff(values) != 1 if counts else ~np.isclose(values[1:], values[0], rtol=1e-6, atol=0)
        if (counts or heading.is_step_length) and wrong.any():
            raise ValueError(
                f"{heading.text!r} is uneven at line {columns.lines[int(wrong.argmax()) + 1]}: a row is missing, or "
                "the samples are not evenly spaced"
            )
    kind = interpolation or "constant"
    intervals = len(columns.lines) - (kind == "linear")
    if not intervals:
        raise ValueError(f"line {columns.lines[0]} holds the only sample, but a linear pulse needs two")
    controls, labels, channels = _controls(columns, None, reading)
    return Pulse(controls, Grid(duration, intervals, kind), labels, None, channels)


def _controls(columns: Columns, time: int | None, reading: Reading) -> tuple[Array, list[Label], list[int]]:
    try:
        return control_rows(columns.headings, columns.values, time, reading)
    except ValueError as error:
        raise ValueError(f"{columns.subject} {error}") from None
