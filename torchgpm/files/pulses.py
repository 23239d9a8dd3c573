"""Pulse files."""

import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchgpm._inputs import ArrayLike, as_tensor, require
from torchgpm.files.records import PathLike, atomic_write
from torchgpm.grid import Grid, check_controls_shape

VERSION = 1


def save_pulse(path: PathLike, controls: ArrayLike, grid: Grid) -> None:
    """Write one pulse, (rows, samples), as CSV with a time column."""
    controls = as_tensor("controls", controls, real=True).detach().cpu().double()
    check_controls_shape("controls", controls, require("grid", grid, Grid))
    if controls.ndim > 2:
        raise ValueError(f"controls must be one pulse (rows, samples), but has shape {tuple(controls.shape)}")
    lines = [
        f"# torchgpm pulse version={VERSION} duration={grid.duration!r} intervals={grid.intervals} "
        f"interpolation={grid.interpolation}",
        ",".join(["time", *(f"u{row}" for row in range(len(controls)))]),
        *(",".join(map(repr, row)) for row in torch.cat([grid.times[None], controls]).T.tolist()),
    ]
    with atomic_write(path) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def load_pulse(path: PathLike) -> tuple[Tensor, Grid]:
    """Read a file that `save_pulse` wrote, as (controls, grid)."""
    first, _, *rows = Path(path).read_text().splitlines()
    fields = dict(re.findall(r"(\w+)=(\S+)", first))
    grid = Grid(float(fields["duration"]), int(fields["intervals"]), fields["interpolation"])
    return torch.from_numpy(np.loadtxt(rows, delimiter=",", ndmin=2)[:, 1:].T.copy()), grid
