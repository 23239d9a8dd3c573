"""How time and memory grow with the intervals, the batch and the number of levels."""

import dataclasses

import contenders
import numpy as np
import timing
import torch
from workloads import WORKLOADS

import torchgpm as tg
from torchgpm.dynamics.engines import ENGINES


def grow(engine: str, batch: int, intervals: int) -> tuple[float, float]:
    """Milliseconds, and megabytes beyond those of a tiny problem, for `cnot` with intervals of unchanged length."""
    cnot = WORKLOADS["cnot"]
    tiny = cnot.with_random_gates(4)
    next(contenders.ours(engine, tiny, tiny.controls()))()
    work = dataclasses.replace(cnot, intervals=intervals, duration=intervals / 10).with_random_gates(batch)
    before = timing.peak_megabytes()
    evaluate = next(contenders.ours(engine, work, work.controls()))
    evaluate()
    return 1e3 * timing.typical(evaluate, 1.0), timing.peak_megabytes() - before


def large(engine: str, kind: str) -> tuple[float, float]:
    """Seconds and the whole process's peak megabytes for one gradient of a driven anharmonic ladder."""
    levels, intervals = {"closed": (256, 1000), "open": (32, 500)}[kind]
    lower = np.diag(np.sqrt(np.arange(1, levels)), 1)
    drift, drives = np.diag(np.linspace(0, 2, levels) ** 2), [(lower + lower.T) / 4, 1j * (lower.T - lower) / 4]
    system = tg.ClosedSystem(drift, drives) if kind == "closed" else tg.OpenSystem(drift, drives, [0.05 * lower])
    grid = tg.Grid(10, intervals)
    problem = tg.Problem(system, grid, tg.StateInfidelity(*np.eye(levels)[:2]), engine=engine)
    next(contenders.ours(engine, WORKLOADS["cnot"], WORKLOADS["cnot"].controls()))()  # loads the kernels
    u = tg.shapes.smooth_random(grid, 2).requires_grad_()
    return timing.once(lambda: torch.autograd.grad(problem(u), u)), timing.peak_megabytes()


def main() -> None:
    sizes = [(64, 200), (640, 200), (64, 2000)]
    rows = [[engine, *size, *timing.in_fresh_process(grow, engine, *size)] for engine in ENGINES for size in sizes]
    timing.print_table("Growth on cnot", ["engine", "batch", "intervals", "ms", "added MB"], rows)
    cases = {"closed": "256 levels, 1,000 intervals", "open": "32 levels, open, 500 intervals"}
    rows = [
        [engine, text, *timing.in_fresh_process(large, engine, kind)]
        for engine in ENGINES
        for kind, text in cases.items()
    ]
    timing.print_table("One gradient of a large system", ["engine", "system", "s", "peak MB"], rows)
