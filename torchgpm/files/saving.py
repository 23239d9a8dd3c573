"""Writing a pulse so that it reads back exactly: CSV for people and instruments, and NPZ for batches."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchgpm.core.inputs import ArrayLike, as_list, as_tensor, require
from torchgpm.core.naming import Naming, as_time_unit, with_unit
from torchgpm.files import pulses
from torchgpm.files.atomic import PathLike, atomic_write
from torchgpm.files.columns import own_order
from torchgpm.files.tables import format_table
from torchgpm.grid import Grid, check_controls_shape


def save_pulse(
    path: PathLike, controls: ArrayLike, grid: Grid, *, names: Sequence[str] | None = None, time_unit: str | None = None
) -> None:
    """Write one pulse as CSV with a time column or, if `path` ends in .npz, any batch of pulses as NumPy arrays.

    `names` are the headings of the controls' columns in a CSV, and `time_unit` goes into that of the times.
    """
    is_array = Path(path).suffix.lower() == ".npz"
    if isinstance(controls, Tensor | np.ndarray):  # which may be a small array that was expanded
        _check_size(path, 4 * math.prod(controls.shape))
    controls = as_tensor("controls", controls, real=True).detach().cpu()
    check_controls_shape("controls", controls, require("grid", grid, Grid))
    check_fits_file(path, controls, grid)
    content = _as_arrays(controls, grid) if is_array else _as_text(controls, grid, names, as_time_unit(time_unit))
    _check_size(path, len(content))
    with atomic_write(path) as file:
        file.write(content)


def save_named_pulse(path: PathLike, controls: Tensor, grid: Grid, naming: Naming) -> None:
    """The file holds the stored numbers, so that it reads back exactly. Its headings state their unit, as rad/ns."""
    rows = list(range(controls.shape[-2]))
    names = [with_unit(naming.name(row), naming.stored_unit(row)) or f"u{row}" for row in rows]
    are_distinct = len({with_unit("time", naming.time_unit), *names}) > len(rows)
    if own_order(names) != rows or not are_distinct:  # a reader would put I before Q
        names = [f"u{row}: {name}" for row, name in enumerate(names)]
    save_pulse(path, controls, grid, names=names, time_unit=naming.time_unit)


def check_fits_file(path: PathLike, controls: Tensor, grid: Grid) -> None:
    """Refuse a pulse that is clearly too large for its file, before any of it is formatted."""
    if Path(path).suffix.lower() == ".npz":
        _check_size(path, controls.numel() * controls.element_size())
    elif controls.ndim == 2:
        picked = torch.linspace(0, grid.samples - 1, min(grid.samples, 97), device="cpu").long()
        numbers = torch.cat([grid.times[None, picked], controls[:, picked].double().cpu()]).flatten().tolist()
        per_line = sum(len(repr(number)) + 1 for number in numbers) / len(picked)
        _check_size(path, 0.8 * per_line * grid.samples)


def _check_size(path: PathLike, size: float) -> None:
    if Path(path).suffix.lower() != ".npz" and size > pulses.MAX_TEXT_BYTES:
        raise ValueError(
            f"{path} would be too large to read back: the limit for text is {pulses.MAX_TEXT_BYTES / 1e6:g} MB. "
            "Use a .npz file"
        )
    if size > pulses.MAX_ARRAY_BYTES:
        raise ValueError(
            f"{path} would be too large to read back: the limit is {pulses.MAX_ARRAY_BYTES / 1e9:g} GB. "
            "Save fewer pulses at once"
        )


def _as_arrays(controls: Tensor, grid: Grid) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, version=pulses.VERSION, controls=controls.numpy(), times=grid.times.numpy(), **vars(grid))
    return buffer.getvalue()


def _as_text(controls: Tensor, grid: Grid, names: Sequence[str] | None, time_unit: str | None) -> bytes:
    if controls.ndim > 2:
        raise ValueError(f"a CSV holds one pulse, but controls has shape {tuple(controls.shape)}. Save a batch as .npz")
    headings = [f"u{row}" for row in range(len(controls))] if names is None else list(map(str, as_list("names", names)))
    time = with_unit("time", time_unit)
    if len({time, *headings}) != len(controls) + 1 or len(headings) != len(controls):
        raise ValueError(f"names must be {len(controls)} different headings other than {time!r}, but is {headings}")
    if not all(any(map(str.isalnum, heading)) for heading in headings):
        raise ValueError(f"each of names must hold a letter or a digit, but names is {headings}")
    if own_order(headings) != list(range(len(headings))):
        raise ValueError(f"names {headings} would be read back in another order. Put I before Q, and u0 before u1")
    stamp = f"# torchgpm pulse version={pulses.VERSION} duration={grid.duration!r} intervals={grid.intervals} "
    stamp += f"interpolation={grid.interpolation}" + " float32" * (controls.dtype == torch.float32)
    columns = {time: grid.times.tolist(), **dict(zip(headings, controls.tolist(), strict=True))}
    return f"{stamp}\n{format_table(columns)}".encode()
