"""Reading a pulse from our own files and from those that labs have, each by the reader of its kind."""

import dataclasses
import io
import math
import os
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor

from torchgpm.core.inputs import as_tensor
from torchgpm.files import arrays, bruker, matlab, workbooks
from torchgpm.files.atomic import PathLike
from torchgpm.files.labels import Label, check_units, note_mixed_units, note_time_unit, order_by_name
from torchgpm.files.lines import decode
from torchgpm.files.meaning import Pulse, as_pulse
from torchgpm.files.reader import own_columns, read_columns
from torchgpm.files.reading import Columns, Reading, lines_called
from torchgpm.files.times import Table, check_times, infer_grid, other_duration
from torchgpm.files.variables import assumed_order, chosen, refuse_strays
from torchgpm.grid import Grid, check_controls_shape
from torchgpm.problem import Problem

VERSION = 1
MAX_TEXT_BYTES = 50_000_000
MAX_ARRAY_BYTES = 2_000_000_000

_OWN_ARRAYS = ("version", "controls", "duration", "intervals", "interpolation")
_STAMP = re.compile(r"torchgpm\W+pulse\W+version=(\d{1,9})", re.IGNORECASE)
_GRID = re.compile(r"duration=([\d.,e+-]*\d)\W+intervals=(\d{1,9})\W+interpolation=(linear|constant)", re.IGNORECASE)
_WRITTEN_ONLY = {
    "OpenQASM": re.compile(r"^OPENQASM \d", re.MULTILINE),
    "Pulseq": re.compile(r"^\[VERSION\]\s+major ", re.MULTILINE),
    "JSON, such as a Pulser sequence,": re.compile(r'\A\s*\{\s*"'),
}
_EXPORT_AS_CSV = "is written only. Export the pulse as CSV too, and read that"


@dataclasses.dataclass(frozen=True)
class _Contents:
    controls: Tensor
    grid: Grid
    labels: Sequence[Label] = ()  # one for each row, if the file has any
    time_heading: str = ""
    is_own: bool = False


def load_pulse(
    path: PathLike,
    *,
    interpolation: str | None = None,
    decimal: str | None = None,
    duration: float | None = None,
    peak: float | None = None,
    sheet: str | None = None,
    variables: Sequence[str] | None = None,
    phase_unit: str | None = None,
    problem: Problem | None = None,
) -> tuple[Tensor, Grid]:
    """Read (controls, grid) from a table, a Bruker shape, an oscilloscope's CSV, or .npz, .npy, .mat or .xlsx.

    Unless the file says otherwise, times from half a step are the midpoints of a constant grid, and other times are
    the nodes of a linear one. Headings are obeyed: a complex or polar channel becomes the two rows I and Q.

    Args:
        interpolation: with `"constant"`, times from 0 are the starts of held samples.
        decimal: `"."` or `","`, for a file in which 1,234 could mean either.
        duration: for a file that holds no times. Its samples are held, unless `interpolation` is `"linear"`.
        peak: the control that 100% stands for in a Bruker shape. The default is 1.
        sheet: the sheet to read, in a workbook with several tables.
        variables: the arrays to read from a .mat or .npz file that holds others too. A .mat file shows no order,
            so a warning tells if one had to be assumed without them.
        phase_unit: `"deg"` or `"rad"`, for a phase whose name does not say.
        problem: the one that the pulse is for. The rows are ordered by the names of its channels, other units than
            theirs are refused, and its grid settles what the file leaves open. A warning tells what was assumed.
    """
    assumptions: list[str] = []
    reading = Reading(
        interpolation, decimal, duration, peak, sheet, variables, phase_unit, problem, assume=assumptions.append
    )
    pulse = read_pulse_file(path, reading)
    for assumption in assumptions:
        warnings.warn(f"{path} {assumption}", stacklevel=2)
    return pulse


def read_pulse_file(path: PathLike, reading: Reading) -> tuple[Tensor, Grid]:
    """`load_pulse`, for which a command can say what 100% is, and where its notices go."""
    try:
        if Path(path).suffix.lower() == ".qasm":
            raise ValueError(f"OpenQASM {_EXPORT_AS_CSV}")
        with Path(path).open("rb") as file:
            contents = _read(file, Path(path).suffix.lower(), reading)
        grid = contents.grid
        if reading.interpolation not in (None, grid.interpolation):
            raise ValueError(
                f"it holds a {grid.interpolation} pulse, but interpolation is {reading.interpolation!r}. "
                "Leave that option out"
            )
        if reading.duration is not None and not math.isclose(reading.duration, grid.duration):
            raise ValueError(other_duration(grid, reading.duration))
        if reading.phase_unit is not None and not any(label.is_polar for label in contents.labels):
            raise ValueError(
                "phase_unit is for an amplitude and a phase, but it names no such pair. "
                "Call them 'amplitude' and 'phase', or leave that option out"
            )
        return _checked_rows(contents, reading), grid
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _checked_rows(contents: _Contents, reading: Reading) -> Tensor:
    """The controls in the order of the problem's rows, once their number and their units fit it."""
    controls, labels, problem = contents.controls, contents.labels, reading.problem
    if problem is None:
        if not contents.is_own:
            note_mixed_units(labels, reading.assume)
        return controls
    if controls.shape[-2] != problem.system.rows:
        raise ValueError(
            f"it has {controls.shape[-2]} controls, but the problem has {problem.system.rows}. "
            "Beside the time, keep one column for each drive and bath, and no markers"
        )
    if not labels:
        return controls
    order = order_by_name(labels, reading.names, reading.assume)
    check_units([labels[row] for row in order], problem.naming, reading.assume)
    note_time_unit(contents.time_heading, problem.time_unit, reading.assume)
    return controls[order]


def _read(file: io.BufferedReader, suffix: str, reading: Reading) -> _Contents:
    """The first bytes tell the kind of file, since a Bruker shape has no suffix and others may have a wrong one."""
    start, size = file.peek(128)[:128], os.fstat(file.fileno()).st_size
    is_oldest_mat = suffix == ".mat" and start[2:4] == start[6:8] == b"\0\0"
    if start.startswith(b"PK\x03\x04"):
        with arrays.naming_damage():
            return _read_archive(file, reading)
    if start.startswith(b"\x93NUMPY"):
        reading.allow_only(None)
        with arrays.naming_damage(), lines_called("sample"):
            array = arrays.read_npy(file, size, MAX_ARRAY_BYTES)
            return _from_columns(arrays.as_columns({"": array}, MAX_ARRAY_BYTES), reading)
    if re.match(rb"MATLAB \d\.\d MAT-file", start) or is_oldest_mat:
        reading.allow_only("variables")
        arrays.check_size(size, MAX_ARRAY_BYTES)
        with arrays.naming_damage():
            named = matlab.read_mat(file, reading.variables, MAX_ARRAY_BYTES)
            return _from_variables(named, reading, shows_order=False)
    if start.startswith(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"):
        raise ValueError(
            "it is neither text nor .xlsx, but an .xls workbook or one with a password. "
            "Save it as a plain .xlsx, or as CSV"
        )
    # A pipe has no size, so it is read up to the limit.
    if size > MAX_TEXT_BYTES or len(content := file.read(MAX_TEXT_BYTES + 1)) > MAX_TEXT_BYTES:
        raise ValueError(f"it is past the limit of {MAX_TEXT_BYTES / 1e6:g} MB for text")
    return _read_text(decode(content), reading)


def _from_columns(columns: Columns, reading: Reading) -> _Contents:
    return _contents(columns, as_pulse(columns, reading))


def _contents(columns: Columns, pulse: Pulse) -> _Contents:
    time_heading = "" if pulse.time is None else columns.headings[pulse.time].text
    return _Contents(torch.from_numpy(pulse.controls), pulse.grid, pulse.labels, time_heading)


def _from_variables(named: arrays.Arrays, reading: Reading, *, shows_order: bool) -> _Contents:
    with lines_called("sample"):
        columns = arrays.as_columns(named, MAX_ARRAY_BYTES)
        pulse = as_pulse(columns, reading)
    refuse_strays(columns, pulse, reading.variables)
    if not shows_order and (assumption := assumed_order(columns, pulse, reading.variables)):
        reading.assume(assumption)
    return _contents(columns, pulse)


def _check_version(version: int) -> None:
    if not 1 <= version <= VERSION:
        raise ValueError(f"it has format version {version}, and this torchgpm reads up to {VERSION}. Upgrade torchgpm")


def _read_archive(file: IO[bytes], reading: Reading) -> _Contents:
    with zipfile.ZipFile(file) as archive:
        if workbooks.WORKBOOK in archive.namelist():
            reading.allow_only("sheet")
            text = workbooks.read_sheet(file, reading.sheet, reading.decimal, MAX_TEXT_BYTES)
            with lines_called("row"):
                return _read_text(decode(text.encode()), dataclasses.replace(reading, sheet=None))
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise ValueError("it is an archive, but neither .npz nor .xlsx. Unpack it, or save its table as CSV")
        if not {"version", "controls", "intervals"} <= set(names):
            reading.allow_only("variables")
            named = arrays.read_npz(archive, chosen(names, reading.variables), MAX_ARRAY_BYTES)
            return _from_variables(named, reading, shows_order=True)
        reading.allow_only(None)
        if missing := [name for name in _OWN_ARRAYS if name not in names]:
            raise ValueError(f"it lacks the array {missing[0]!r}. Save the pulse by save_pulse")
        version, values, duration, intervals, kind = arrays.read_npz(archive, _OWN_ARRAYS, MAX_ARRAY_BYTES).values()
    _check_version(int(version))
    controls, grid = as_tensor("controls", values, real=True), Grid(duration.item(), intervals.item(), str(kind))
    check_controls_shape("controls", controls, grid)
    return _Contents(controls, grid)


def _read_text(text: str, reading: Reading) -> _Contents:
    stamp = _STAMP.search(text)
    for kind, mark in _WRITTEN_ONLY.items():
        if stamp is None and mark.search(text, endpos=1000):
            raise ValueError(f"{kind} {_EXPORT_AS_CSV}")
    if stamp is None and bruker.is_shape(text):
        reading.allow_only("peak")
        reading = bruker.with_settings(text, reading)
        return _from_columns(bruker.read_shape(text, reading), reading)
    reading.allow_only(None)
    if stamp is None:
        return _from_columns(read_columns(text, reading), reading)
    _check_version(int(stamp[1]))
    columns = read_columns(text, reading, is_own=True)
    time, rows = own_columns(columns)
    controls = torch.from_numpy(np.stack([columns.values[column] for column in rows]))
    table = Table(columns.digits(time), columns.lines)
    if (stated := _GRID.search(text, stamp.end())) is None:
        grid = infer_grid(table, reading.interpolation, reading.duration, reading.expected)
    else:
        grid = Grid(float(stated[1].replace(",", ".")), int(stated[2]), stated[3].lower())
        check_times(table, grid)
        if text[stated.end() :][:8].lower() == " float32" and torch.equal(controls.float().double(), controls):
            controls = controls.float()
    labels = [Label(columns.headings[column].text) for column in rows]
    return _Contents(controls, grid, labels, columns.headings[time].text, is_own=True)
