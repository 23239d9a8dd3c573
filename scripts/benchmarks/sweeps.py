"""10,000 random gates on a qubit: the share solved, the time against a loop over qutip-qtrl, memory and logging."""

import dataclasses
import statistics
import tempfile

import contenders
import timing
from workloads import WORKLOADS, Workload

import torchgpm as tg

TARGET, SAMPLE = 1e-6, 40
STOP = tg.Stop(terminal=TARGET, iterations=100)


def gates(count: int) -> Workload:
    return dataclasses.replace(WORKLOADS["qubit"], duration=5).with_random_gates(count)


def measure(count: int) -> list[object]:
    """In a fresh process, so that the peak memory is this sweep's."""
    work = gates(count)
    problem, guess = work.problem("fused"), work.controls()
    tg.sweep(gates(64).problem("fused"), stop=tg.Stop(iterations=1))
    result = tg.sweep(problem, guess, stop=STOP)
    peak = timing.peak_megabytes()
    loop = [
        contenders.qtrl_to_target(work, work.target[i], guess[i], TARGET, STOP.iterations)[0] for i in range(SAMPLE)
    ]
    ours, theirs = result.seconds / count, statistics.mean(loop)
    inside = bool(result.controls.abs().max() <= work.bound)
    return [count, f"{result.reached.double().mean():.2%}", inside, 1e3 * ours, 1e3 * theirs, theirs / ours, peak]


def logging_share() -> float:
    """The time of a logged sweep, with its checkpoints and files, over that of a plain one."""
    work = gates(10_000)
    problem, guess = work.problem("fused"), work.controls()
    tg.sweep(gates(64).problem("fused"), stop=tg.Stop(iterations=1))
    with tempfile.TemporaryDirectory() as folder:
        sweeps = {"plain": None, "logged": folder}
        times = timing.in_turn(
            {k: lambda v=v: tg.sweep(problem, guess, stop=STOP, log_dir=v) for k, v in sweeps.items()}, 5
        )
    return timing.median_ratio(times["logged"], times["plain"])


def main() -> None:
    header = ["targets", "solved", "within bounds", "ms per target", "qutip-qtrl", "times faster", "peak MB"]
    timing.print_table("Sweeps", header, [timing.in_fresh_process(measure, count) for count in (1000, 10_000)])
    timing.print_table("Logging", ["time with, over time without"], [[timing.in_fresh_process(logging_share)]])
