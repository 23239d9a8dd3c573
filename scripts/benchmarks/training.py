"""The default optimizer against qutip-qtrl's L-BFGS-B in time, and against the paper's methods in solves."""

import statistics
import time

import contenders
import timing
from workloads import WORKLOADS

import torchgpm as tg
from torchgpm import experiments

TARGET = 1e-7


def race(name: str, rounds: int) -> list[object]:
    """A short race is repeated, and each seed counts with its median."""
    work, runs = WORKLOADS[name], []
    problem = work.problem("fused")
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
        runs.append((*times, bool(result.reached), bool(problem(pulse) < 1.01 * TARGET)))
    *times, we_reached, they_reached = zip(*runs, strict=True)
    return [name, *map(statistics.median, times), f"{sum(we_reached)} and {sum(they_reached)}"]


def solves(name: str) -> list[object]:
    experiment = experiments.load(name, engine="fused")
    theirs = experiment.run()
    stop = experiment.stop if theirs.reached else tg.Stop(total=theirs.total.item(), iterations=2000)
    ours, matched = (
        experiment.run(optimizer=tg.optim.LBFGS, stop=s) for s in (stop, tg.Stop(total=theirs.total.item()))
    )
    return [
        f"`{name}`",
        theirs.solves.item(),
        matched.solves.item() if matched.reached else matched.status,
        ours.solves.item() if theirs.reached else "",
    ]


def main() -> None:
    paper = [name for name in experiments.names() if experiments.load(name).chosen and name != "hadamard"]
    header = ["", "the paper's method", "LBFGS, to the same total", "LBFGS, to the stopping rule"]
    timing.print_table("Cauchy problems", header, map(solves, paper))
    header = ["", "ours", "qutip-qtrl", "times faster", "seeds that got there"]
    timing.print_table(f"Seconds to {TARGET:g}, median of 5 seeds", header, [race("cnot", 5), race("qft4", 1)])
