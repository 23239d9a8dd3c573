"""The fused kernel against the machine: its share of the DGEMM rate, the second core, sizes, and compiling."""

import dataclasses
import os
import subprocess
import sys
import tempfile

import contenders
import numpy as np
import timing
import torch
from workloads import WORKLOADS, chain

from torchgpm.dynamics.fused import polynomials, solver

FIRST_USE = """
import time, torchgpm as tg
from torchgpm.operators import X, Z
start = time.perf_counter()
problem = tg.Problem(tg.ClosedSystem(Z, [X]), tg.Grid(1, 200), tg.GateInfidelity(X), engine="fused")
problem(problem.guess(256).requires_grad_()).sum().backward()
print(time.perf_counter() - start)
"""


def with_threads(count: int, function: contenders.Evaluate) -> contenders.Evaluate:
    return lambda: torch.set_num_threads(count) or function()


def cores() -> None:
    work, launches, launch, most = WORKLOADS["cnot-256"], [], solver.launch, torch.get_num_threads()
    controls = work.controls()
    whole = next(contenders.ours("fused", work, controls))
    solver.launch = lambda *arguments: launches.append(arguments) or launch(*arguments)
    whole()
    solver.launch = launch
    square = torch.randn(1000, 1000, dtype=torch.float64)
    times = timing.in_turn(
        {
            "kernel": with_threads(most, lambda: [launch(*arguments) for arguments in launches]),
            "torch": with_threads(most, lambda: square @ square),
            "numpy": lambda: square.numpy() @ square.numpy(),
            "one": with_threads(1, whole),
            "all": with_threads(most, whole),
        },
        rounds=9,
    )
    norms = [np.linalg.norm(matrix, 2) for matrix in (work.drift, *work.drives)]
    angles = work.duration / work.intervals * (norms[0] + np.einsum("j,bjt->bt", norms[1:], np.abs(controls)))
    orders = np.searchsorted(polynomials.for_imaginary_spectrum(5e-9 / work.intervals)[:, 0], angles)
    # Each order is a complex 4 × 4 product forward, again forward, backward, and for the gradient.
    flops = 4 * 8 * work.levels**3 * orders.sum()
    dgemm = min(times["torch"], times["numpy"], key=np.median)  # which BLAS is faster depends on the processor
    share = timing.median_ratio(dgemm, times["kernel"]) * flops / 2e9
    row = [2 / np.median(dgemm), flops / 1e9 / np.median(times["kernel"]), share]
    header = ["DGEMM GFLOP/s", "kernel GFLOP/s", "share", f"gain from {most} threads"]
    timing.print_table("cnot-256", header, [[*row, timing.median_ratio(times["one"], times["all"])]])


def sizes() -> None:
    rng, rows = np.random.default_rng(0), []
    for qubits in range(1, 7):
        work = chain(qubits)
        turn = np.linalg.qr(rng.normal(size=(2**qubits, 2**qubits)))[0]
        dense = dataclasses.replace(work, drift=turn @ work.drift @ turn.T)
        entries = {"chain": ("fused", work), "dense": ("fused", dense), "default": ("torchdiffeq", work)}
        times = timing.in_turn(
            {name: next(contenders.ours(*each, work.controls())) for name, each in entries.items()}, 3
        )
        rows.append([2**qubits, *(1e3 * np.median(times[name]) for name in entries)])
    header = ["N", "fused", "fused, dense drift", "torchdiffeq"]
    timing.print_table("Milliseconds for the Fourier gate on a spin chain", header, rows)


def main() -> None:
    cores()
    sizes()
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "stderr": subprocess.DEVNULL}
        seconds = [float(subprocess.check_output([sys.executable, "-c", FIRST_USE], **options)) for _ in range(2)]
    timing.print_table("Seconds for the first gradient of a process", ["compiling", "from the cache"], [seconds])
