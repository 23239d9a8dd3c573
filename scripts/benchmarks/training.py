"""The default optimizer against qutip-qtrl's L-BFGS-B in time, and its iterations on harder gates."""

import dataclasses
import statistics
import time

import contenders
import timing
from workloads import WORKLOADS, Workload, chain

import torchgpm as tg
from torchgpm import experiments
from torchgpm.operators import TOFFOLI

TARGET = 1e-7


def race(name: str, work: Workload, rounds: int) -> list[object]:
    """A short race is repeated, and each seed counts with its median."""
    problem, runs = work.problem("fused"), []
    tg.optimize(problem, work.controls(), stop=tg.Stop(iterations=1))
    for seed in range(5):
        guess, ours, theirs = work.controls(seed), [], []
        for _ in range(rounds):
            time.sleep(timing.SETTLE)
            start = time.perf_counter()
            result = tg.optimize(problem, guess, stop=tg.Stop(terminal=TARGET, iterations=5000))
            ours.append(time.perf_counter() - start)
            time.sleep(timing.SETTLE)
            seconds, pulse = contenders.qtrl_to_target(work, work.target, guess, TARGET)
            theirs.append(seconds)
        times = statistics.median(ours), statistics.median(theirs), timing.median_ratio(theirs, ours)
        runs.append((*times, result.iterations.item(), bool(result.reached), bool(problem(pulse) < 1.01 * TARGET)))
    *times, we_reached, they_reached = zip(*runs, strict=True)
    return [name, *map(statistics.median, times), f"{sum(we_reached)} and {sum(they_reached)}"]


def iterations(name: str, problem: tg.Problem, guesses: list, target: float) -> list[object]:
    results = [tg.optimize(problem, guess, stop=tg.Stop(terminal=target, iterations=200)) for guess in guesses]
    counts, seconds = [result.iterations.item() for result in results], [result.seconds for result in results]
    reached = sum(bool(result.reached) for result in results)
    return [name, target, statistics.median(counts), max(counts), statistics.median(seconds), reached]


def main() -> None:
    toffoli = dataclasses.replace(chain(3), target=TOFFOLI.numpy())
    races = [("cnot", WORKLOADS["cnot"], 3), ("toffoli", toffoli, 1), ("qft4", WORKLOADS["qft4"], 1)]
    header = ["", "ours", "qutip-qtrl", "times faster", "our iterations", "seeds that got there"]
    timing.print_table(f"Seconds to {TARGET:g}, median of 5 seeds", header, (race(*each) for each in races))

    fourier = dataclasses.replace(chain(5), duration=40)  # at which its Jacobian is as well conditioned as qft4's
    robust = experiments.load("transmon-robust", engine="fused")
    counted = [
        ("qft5", fourier.problem("fused"), [fourier.controls(seed) for seed in range(5)], 1e-10),
        ("transmon-robust", robust.problem, [robust.problem.guess(seed=seed) for seed in range(5)], 1e-4),
    ]
    header = ["", "target", "median", "most", "seconds", "seeds that got there"]
    timing.print_table("Iterations, over 5 seeds", header, (iterations(*each) for each in counted))
