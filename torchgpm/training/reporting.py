"""What a run shows while it works, and the files that it leaves in its folder."""

from pathlib import Path
from typing import Any

import numpy as np

from torchgpm import plots
from torchgpm.checkpoints.checkpoint import FILE_NAME, CheckpointFile
from torchgpm.files.atomic import PathLike
from torchgpm.files.figures import save_figure
from torchgpm.files.saving import save_named_pulse
from torchgpm.monitoring.logger import Logger, forgiving
from torchgpm.problem import Problem
from torchgpm.training.result import Result
from torchgpm.training.run import Run


def open_logger(
    checkpoint_file: CheckpointFile,
    log_dir: PathLike | None,
    problem: Problem,
    settings: dict[str, Any],
    step: int,
    *,
    is_placed: bool,
    drawing_share: float,
) -> Logger | None:
    """Continue the checkpoint's log from `step`, or start one. A checkpoint with no place of its own goes there."""
    if checkpoint_file.folder is not None:
        logger = Logger(checkpoint_file.folder, problem, hparams=settings, resume_at=step)
    elif log_dir is not None:
        logger = Logger(log_dir, problem, hparams=settings)
        checkpoint_file.folder = logger.folder
        if not is_placed:
            checkpoint_file.path = logger.folder / FILE_NAME
    else:
        return None
    logger.drawing_share = drawing_share
    return logger


def show_iteration(run: Run, bar: Any, logger: Logger | None, checkpoint_file: CheckpointFile | None) -> None:
    if not bar.disable:
        bar.set_postfix_str(f"cost {np.median(run.progress.latest[:, 0]):.3e}", refresh=False)
        bar.update(run.iteration - bar.n)
    if logger is None:
        return
    latest = dict(zip(run.columns, run.progress.latest.T, strict=True))
    now, step = run.evaluator.current, run.iteration
    logger.log_costs(step, {name: latest[name] for name in run.problem.names})
    for name in ("step_size", "stationarity", "solves"):
        logger.log_median(f"optimizer/{name}", latest[name][run.members], step)
    if run.shape:
        logger.log_progress(step, run.reached, run.progress.finished.sum() / run.seconds)
    gradient = now.gradient if np.isfinite(latest["stationarity"][run.members]).any() else None
    landscape = run.evaluator.landscape
    if parameters := landscape.parameters(now.point):
        logger.log_parameters(step, parameters)
        gradient = None  # it is not that of the pulse
    logger.log_pulse(step, landscape.problem, run.pulses, gradient, now.total)
    if checkpoint_file is not None and checkpoint_file.is_due:
        logger.flush()  # or a killed run would leave a gap before its checkpoint


def write_outputs(problem: Problem, result: Result, folder: Path, labels: dict[str, Any] | None = None) -> None:
    """The result, the pulse as CSV or for a batch the table and the pulses, and a figure of the worst member."""
    result.folder = folder
    result.save(folder / "result.pt")
    name = "pulse.csv" if result.controls.ndim == 2 else "pulses.npz"
    save_named_pulse(folder / name, result.controls, result.grid, problem.naming)
    if result.controls.ndim > 2:
        result.save_table(folder / "results.csv", labels)
    if result.history:
        worst = int(result.total.nan_to_num(0, 0).argmax())
        with forgiving("summary.png could not be drawn", set()):
            save_figure(plots.summary(problem, result, member=worst), folder / "summary.png")
