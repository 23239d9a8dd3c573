"""Pulse files: CSV for people and instruments, NPZ for batches."""

import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchgpm._inputs import ArrayLike, as_choice, as_list, as_tensor, require
from torchgpm.files.reader import decode, read_table, row_order
from torchgpm.files.records import PathLike, atomic_write
from torchgpm.files.tables import format_table
from torchgpm.files.times import check_times, infer_grid
from torchgpm.grid import Grid, check_controls_shape

VERSION = 1
MAX_TEXT_BYTES = 50_000_000
MAX_ARRAY_BYTES = 2_000_000_000

_STAMP = re.compile(r"torchgpm\W+pulse\W+version=(\d{1,9})", re.IGNORECASE)
_GRID = re.compile(r"duration=([\d.,e+-]*\d)\W+intervals=(\d{1,9})\W+interpolation=(linear|constant)", re.IGNORECASE)


def save_pulse(path: PathLike, controls: ArrayLike, grid: Grid, *, names: Sequence[str] | None = None) -> None:
    """Write one pulse as CSV with a time column or, if `path` ends in .npz, any batch of pulses as NumPy arrays.

    `names` are the headings of the controls' columns in a CSV.
    """
    controls = as_tensor("controls", controls, real=True).detach().cpu()
    check_controls_shape("controls", controls, require("grid", grid, Grid))
    is_array = Path(path).suffix.lower() == ".npz"
    content = _as_arrays(controls, grid) if is_array else _as_text(controls, grid, names)
    if len(content) > (MAX_ARRAY_BYTES if is_array else MAX_TEXT_BYTES):
        raise ValueError(f"{path} would be too large to read back. Save fewer pulses at once, in a .npz file")
    with atomic_write(path) as file:
        file.write(content)


def _as_arrays(controls: Tensor, grid: Grid) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, version=VERSION, controls=controls.numpy(), times=grid.times.numpy(), **vars(grid))
    return buffer.getvalue()


def _as_text(controls: Tensor, grid: Grid, names: Sequence[str] | None) -> bytes:
    if controls.ndim > 2:
        raise ValueError(f"a CSV holds one pulse, but controls has shape {tuple(controls.shape)}. Save a batch as .npz")
    headings = [f"u{row}" for row in range(len(controls))] if names is None else list(map(str, as_list("names", names)))
    if len({"time", *headings}) != len(controls) + 1 or len(headings) != len(controls):
        raise ValueError(f"names must be {len(controls)} different headings other than 'time', but is {headings}")
    if not all(any(map(str.isalnum, heading)) for heading in headings):
        raise ValueError(f"each of names must hold a letter or a digit, but names is {headings}")
    if row_order(headings) != list(range(len(headings))):
        raise ValueError(f"names {headings} would be read back in another order")
    stamp = f"# torchgpm pulse version={VERSION} duration={grid.duration!r} intervals={grid.intervals} "
    stamp += f"interpolation={grid.interpolation}" + " float32" * (controls.dtype == torch.float32)
    columns = {"time": grid.times.tolist(), **dict(zip(headings, controls.tolist(), strict=True))}
    return f"{stamp}\n{format_table(columns)}".encode()


def load_pulse(path: PathLike, *, interpolation: str | None = None, decimal: str | None = None) -> tuple[Tensor, Grid]:
    """Read (controls, grid) from NPZ, or from a table with a time column and a column for each control.

    Unless the file says otherwise, times from 0 are the nodes of a linear grid, and times from half a step are the
    midpoints of a constant one.

    Args:
        interpolation: with `"constant"`, times from 0 are the starts of held samples.
        decimal: `"."` or `","`, for a file in which 1,234 could mean either.
    """
    for name, value, choices in (("interpolation", interpolation, ("linear", "constant")), ("decimal", decimal, ".,")):
        if value is not None:
            as_choice(name, value, tuple(choices))
    try:
        if Path(path).suffix.lower() == ".qasm":
            raise ValueError("OpenQASM is written only. Export the pulse as CSV too, and read that")
        with Path(path).open("rb") as file:
            is_array = file.peek(4).startswith(b"PK\x03\x04")
            controls, grid = _read_arrays(file) if is_array else _read_text(file, interpolation, decimal)
        if interpolation not in (None, grid.interpolation):
            raise ValueError(f"it holds a {grid.interpolation} pulse, but interpolation is {interpolation!r}")
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return controls, grid


def _check_version(version: int) -> None:
    if not 1 <= version <= VERSION:
        raise ValueError(f"it has format version {version}, and this torchgpm reads up to {VERSION}. Upgrade torchgpm")


def _read_arrays(file: io.BufferedReader) -> tuple[Tensor, Grid]:
    names = ("version", "controls", "duration", "intervals", "interpolation")
    try:
        with np.load(file, allow_pickle=False) as archive:
            if sum(entry.file_size for entry in archive.zip.infolist()) > MAX_ARRAY_BYTES:
                raise ValueError(f"it is past the limit of {MAX_ARRAY_BYTES / 1e9:g} GB")
            if missing := [name for name in names if name not in archive]:
                raise ValueError(
                    f"it lacks the array {missing[0]!r}. Save a spreadsheet as CSV, or arrays by save_pulse"
                )
            version, values, duration, intervals, interpolation = (np.asarray(archive[name]) for name in names)
        _check_version(int(version))
        controls, grid = (
            as_tensor("controls", values, real=True),
            Grid(duration.item(), intervals.item(), str(interpolation)),
        )
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError, TypeError, RuntimeError) as error:
        raise ValueError(f"it is truncated or damaged ({error})") from None
    check_controls_shape("controls", controls, grid)
    return controls, grid


def _read_text(file: io.BufferedReader, interpolation: str | None, decimal: str | None) -> tuple[Tensor, Grid]:
    if len(content := file.read(MAX_TEXT_BYTES + 1)) > MAX_TEXT_BYTES:
        raise ValueError(f"it is past the limit of {MAX_TEXT_BYTES / 1e6:g} MB for text")
    text = decode(content)
    if stamp := _STAMP.search(text):
        _check_version(int(stamp[1]))
    table = read_table(text, decimal)
    controls = torch.from_numpy(table.values)
    if stamp is None or (stated := _GRID.search(text, stamp.end())) is None:
        return controls, infer_grid(table, interpolation)
    grid = Grid(float(stated[1].replace(",", ".")), int(stated[2]), stated[3].lower())
    check_times(table, grid)
    is_single = text[stated.end() :][:8].lower() == " float32" and torch.equal(controls.float().double(), controls)
    return controls.float() if is_single else controls, grid
