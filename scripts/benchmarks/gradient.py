"""The time for one value and gradient, against the peers."""

import dataclasses
import functools
import statistics
from collections.abc import Iterable

import contenders
import numpy as np
import timing
from workloads import WORKLOADS

from torchgpm.dynamics.engines import ENGINES

AGREEMENT = 1e-7
OURS = (*ENGINES, "fused, matched")
SAMPLE = 16  # qutip-qtrl runs a batch as a loop, which is timed on this many members and scaled


def fastest_that_agrees(name: str, candidates: Iterable[contenders.Evaluate], reference: tuple) -> tuple:
    """Return that candidate and the time of its first call."""
    agreeing = []
    for candidate in candidates:
        first = timing.once(candidate)
        cost, gradient = (np.asarray(part) for part in candidate())
        scale = np.abs(reference[1]).max()
        if np.abs(cost - reference[0]).max() <= AGREEMENT and np.abs(gradient - reference[1]).max() <= 1e-3 * scale:
            agreeing.append((timing.typical(candidate), candidate, first))
            if name in contenders.ASCENDING:
                break
    if not agreeing:
        raise RuntimeError(f"{name} does not agree on the cost and the gradient")
    return min(agreeing, key=lambda entry: entry[0])[1:]


def measure(workload: str) -> tuple[dict[str, list[float]], dict[str, float]]:
    work = WORKLOADS[workload]
    controls = work.controls()
    entries = {engine: functools.partial(contenders.ours, engine) for engine in ENGINES}
    entries |= {"fused, matched": contenders.matched, **contenders.PEERS}
    if workload in ("qubit", "cnot"):
        entries["plain odeint"] = contenders.plain_odeint
    reference = tuple(part.numpy().copy() for part in next(entries["torchdiffeq"](work, controls))())
    chosen, looped = {}, SAMPLE if work.batch else None
    for name, build in entries.items():
        part = slice(looped if name == "qutip-qtrl" else None) if work.batch else ...
        candidates = build(dataclasses.replace(work, target=work.target[part]), controls[part])
        chosen[name] = fastest_that_agrees(name, candidates, tuple(each[part] for each in reference))
    times = timing.in_turn({name: entry[0] for name, entry in chosen.items()}, rounds=7)
    if looped:
        times["qutip-qtrl"] = [each * work.batch[0] / looped for each in times["qutip-qtrl"]]
    return times, {name: entry[1] for name, entry in chosen.items()}


def main(workloads: Iterable[str] = WORKLOADS) -> None:
    measured = {workload: timing.in_fresh_process(measure, workload) for workload in workloads}
    names = list(dict.fromkeys(name for times, _ in measured.values() for name in times))
    header = ["", *measured]
    medians = [[n, *(1e3 * statistics.median(t[n]) if n in t else "" for t, _ in measured.values())] for n in names]
    timing.print_table("Milliseconds per value and gradient", header, medians)
    ratios = [
        [
            f"{engine} against {peer}",
            *(timing.median_ratio(t[peer], t[engine]) if peer in t else "" for t, _ in measured.values()),
        ]
        for engine in OURS
        for peer in names
        if peer not in OURS
    ]
    timing.print_table("Times faster (median ratio)", header, ratios)
    first = [[name, *(firsts.get(name, "") for _, firsts in measured.values())] for name in ("dynamiqs", "JAX scan")]
    timing.print_table("Seconds for the first call, which compiles", header, first)
