"""The `Result` of a run."""

import functools

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm.training.advice import advise, warn_of_cut_off
from torchgpm.training.progress import CODES, Progress
from torchgpm.training.result import Result
from torchgpm.training.run import Run
from torchgpm.training.stop import Status


def result_of(run: Run, *, final: bool = True) -> Result:
    """A `final` result has its costs in double precision, its diagnostics and its advice."""
    problem, controls = run.problem, run.landscape.pulse(run.best_controls).detach().clone()
    progress, diagnostics = _review(run, controls) if final else (run.progress, {})
    status = np.array(list(Status), object)[run.judge.outcomes(progress)]
    advice = None
    if final:
        advice = advise(run.landscape, controls, status, progress, run.judge.targets)
        warn_of_cut_off(advice, diagnostics)

    on_device = functools.partial(torch.tensor, device=controls.device)
    best = dict(zip(run.columns, progress.best.T, strict=True))
    latest = dict(zip(run.columns, progress.latest.T, strict=True))
    history = {}
    if run.history:
        rows = np.stack(run.history, -1)  # (members, columns, iterations + 1)
        history = {name: on_device(rows[:, column]) for column, name in enumerate(run.columns)}
    flat = Result(
        controls=controls,
        grid=problem.grid,
        costs={name: on_device(best[name]) for name in problem.names},
        iterations=on_device(progress.iterations),
        solves=on_device(np.nan_to_num(latest["solves"]).astype(np.int64)),
        status=status,
        stationarity=on_device(best["stationarity"]),
        history=history,
        seconds=run.seconds,
        diagnostics=diagnostics,
        advice=advice,
        parameters=run.landscape.parameters(run.best_controls),
        optimizer=_method_names(run.stepper.methods)[progress.methods],
        channels=problem.naming.channels,
        time_unit=problem.time_unit,
    )
    return flat.reshaped(run.shape)


def _method_names(methods: tuple[str, ...]) -> NDArray[np.object_]:
    """The text for each value of `Progress.methods`."""
    used = [[name for bit, name in enumerate(methods) if bits >> bit & 1] for bits in range(2 ** len(methods))]
    return np.array([" and ".join(names) or methods[0] for names in used], object)


@torch.no_grad()
def _review(run: Run, pulses: Tensor) -> tuple[Progress, dict[str, Tensor]]:
    """The progress with its best costs in double precision, and the diagnostics, for the members that have costs."""
    progress, controls = run.progress, pulses.double()
    sound = np.flatnonzero(np.isfinite(progress.best[:, 0]))
    if not len(sound):
        return progress, {}
    index = torch.from_numpy(sound).to(controls.device)
    landscape = run.landscape.select((len(controls),), index)
    problem = landscape.problem
    if run.controls.dtype != torch.float64:
        costs = torch.stack(list(problem.pipeline.costs(controls[index]).values()), 1).cpu().numpy()
        best, status = progress.best[sound], progress.status[sound]
        best[:, : len(problem.names)] = costs
        # Rounding may have passed for a success.
        status[run.reached[sound] & ~run.judge.meets_targets(costs)] = CODES[Status.STALLED]
        progress = progress.updated(sound, best=best, status=status)
    unknown = controls.new_full((len(controls),), torch.nan)
    diagnostics = {**problem.diagnose(controls[index]), **landscape.diagnostics(run.best_controls[index])}
    return progress, {name: unknown.index_copy(0, index, values) for name, values in diagnostics.items()}
