"""The time of each projection, for two rows of a noisy wave that breaks every limit."""

import functools

import numpy as np
import timing
import torch

import torchgpm as tg

BOX, DISC, SLEW, ENERGY, AREA, BAND = (
    tg.Box(-1, 1),
    tg.Disc(1.2),
    tg.Slew(8),
    tg.Energy(0.8),
    tg.Area(),
    tg.Bandwidth(45),
)
SETS = [BOX, DISC, ENERGY, AREA, BAND, SLEW, BOX & DISC, DISC & SLEW, BOX & AREA & SLEW, BOX & BAND]


def projection(limit: tg.ConvexSet, samples: int) -> functools.partial:
    grid = tg.Grid(1, samples, "constant")
    noise = torch.from_numpy(np.random.default_rng(0).normal(0, 0.1, (2, samples)))
    return functools.partial(
        limit.project, noise + torch.stack([tg.shapes.sine(grid, c, amplitude=2) for c in (2.3, 3.1)]), grid
    )


def main() -> None:
    rows = []
    for limit in SETS:
        times = timing.in_turn({samples: projection(limit, samples) for samples in (200, 2000)}, rounds=3)
        name = " & ".join(part.split("(")[0] for part in repr(limit).split(" & "))
        rows.append(
            [
                f"`{name}`",
                *(1e3 * np.median(each) for each in times.values()),
                timing.median_ratio(times[2000], times[200]),
            ]
        )
    timing.print_table("Milliseconds per projection", ["", "200 samples", "2,000 samples", "ratio"], rows)
