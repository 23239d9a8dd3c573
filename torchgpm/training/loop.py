"""One call from a problem and a guess to a result."""

import contextlib
import signal
from pathlib import Path

import numpy as np
from torch import Tensor
from tqdm.auto import tqdm

from torchgpm import plots
from torchgpm._batch import broadcast
from torchgpm._inputs import ArrayLike, as_tensor, require, require_callable
from torchgpm.files import save_pulse
from torchgpm.files.records import PathLike
from torchgpm.optim import SearchGPM2
from torchgpm.problem import Problem
from torchgpm.training.logger import Logger
from torchgpm.training.result import Result
from torchgpm.training.run import OptimizerFactory, Run
from torchgpm.training.signals import DeferredSignals
from torchgpm.training.stop import Stop


def optimize(
    problem: Problem,
    initial: ArrayLike,
    *,
    optimizer: OptimizerFactory = SearchGPM2,
    stop: Stop | None = None,
    log_dir: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Optimize each batch member until it meets a stopping rule. Ctrl-C returns what has been reached.

    Args:
        initial: the guess, (*batch, rows, samples). It is projected onto the constraint, and not modified.
        optimizer: called as `optimizer([u], grid=…, constraint=…)`, as `functools.partial(GPM2, …)` can be.
        stop: by default the target is a total of `problem.tolerance`, within 1,000 iterations.
        log_dir: a new folder in it gets the TensorBoard events, the result, the pulse and a figure.
        progress: whether to show a bar. By default there is one on a terminal.
    """
    guess = as_guess(problem, as_tensor("initial", initial, real=True))
    run = Run(problem, guess, require_callable("optimizer", optimizer), as_stop(problem, stop))
    run.evaluator.update()
    if run.evaluator.error is not None and not np.isfinite(run.evaluator.terms).any():
        raise run.evaluator.error  # before any folder exists
    with contextlib.ExitStack() as stack:
        logger = None if log_dir is None else stack.enter_context(Logger(log_dir, problem, hparams=run.settings))
        _iterate(run, logger, progress)
    result = run.result()
    if logger is not None:
        write_outputs(problem, result, logger.folder)
    return result


def as_guess(problem: Problem, initial: ArrayLike) -> Tensor:
    """Check a guess, and give it the whole batch shape."""
    guess = require("problem", problem, Problem)._simulator.as_controls("initial", initial)
    shape = broadcast({"initial": guess.shape[:-2], "the problem": problem.batch_shape})
    return guess.detach().expand(*shape, -1, -1)


def as_stop(problem: Problem, stop: Stop | None) -> Stop:
    if stop is not None:
        return require("stop", stop, Stop)
    # A user's cost may be negative, so that a small total says nothing.
    nonnegative = all(cost.nonnegative for cost in (problem.objective, *problem.penalties))
    return Stop(total=problem.tolerance if nonnegative else None)


def _iterate(run: Run, logger: Logger | None, progress: bool | None) -> None:
    bar = tqdm(total=run.stop.iterations, disable=None if progress is None else not progress, leave=False)
    with bar, DeferredSignals(signal.SIGINT) as signals, contextlib.suppress(KeyboardInterrupt):
        while True:
            run.assess()
            if logger is not None:
                _log(run, logger)
            if signals.received or not run.running.any():
                return
            if not bar.disable:
                bar.set_postfix_str(f"cost {np.median(run.books['latest'][:, 0]):.3e}", refresh=False)
                bar.update(run.iteration - bar.n)
            run.advance()


def _log(run: Run, logger: Logger) -> None:
    latest = dict(zip(run.columns, run.books["latest"].T, strict=True))
    evaluator, step = run.evaluator, run.iteration
    logger._log_costs(step, {name: latest[name] for name in run.problem.names})
    for name in ("step_size", "stationarity", "solves"):
        logger._scalar(f"optimizer/{name}", latest[name][run.members], step)
    known = np.isfinite(latest["stationarity"][run.members]).any()
    logger._log_pulse(
        step, evaluator.problem, evaluator.point, evaluator.gradient if known else None, evaluator.terms[:, 0]
    )


def write_outputs(problem: Problem, result: Result, folder: Path) -> None:
    """The result, and for a single problem the pulse as CSV, then a figure."""
    result.folder = folder
    result.save(folder / "result.pt")
    if result.controls.ndim == 2:
        save_pulse(folder / "pulse.csv", result.controls, result.grid)
    worst = int(result.total.nan_to_num(0, 0).argmax())
    plots.summary(problem, result, member=worst).savefig(folder / "summary.png")
