"""One call from a problem and a guess to a result."""

import contextlib
from pathlib import Path
from typing import Any

import torch

from torchgpm.checkpoints.checkpoint import CheckpointFile, locate
from torchgpm.checkpoints.description import describe
from torchgpm.core.inputs import ArrayLike, as_count, as_device, require
from torchgpm.core.modes import training_mode
from torchgpm.files.atomic import PathLike
from torchgpm.monitoring.progress import progress_bar
from torchgpm.problem import Ansatz, Problem
from torchgpm.training.arguments import as_guess, as_landscape, as_stop, several_starts
from torchgpm.training.default_optimizer import settle
from torchgpm.training.loop import iterate
from torchgpm.training.outcome import result_of
from torchgpm.training.recipe import OptimizerFactory, OptimizerRecipe
from torchgpm.training.reporting import open_logger, show_iteration, write_outputs
from torchgpm.training.result import Result
from torchgpm.training.run import Run
from torchgpm.training.saving import restore
from torchgpm.training.signals import DeferredSignals
from torchgpm.training.stop import Stop


@training_mode()
def optimize(
    problem: Problem,
    initial: ArrayLike | Ansatz | None = None,
    *,
    optimizer: OptimizerFactory | None = None,
    stop: Stop | None = None,
    log_dir: PathLike | None = None,
    checkpoint: PathLike | None = None,
    resume: PathLike | None = None,
    checkpoint_every: float = 60.0,
    device: torch.device | str | None = None,
    progress: bool | None = None,
) -> Result:
    """Optimize each batch member until it meets a stopping rule.

    Ctrl-C returns what has been reached. With a checkpoint or a log, SIGTERM saves and exits.

    Args:
        initial: the guess, (*batch, rows, samples), by default `problem.guess()`. A projected copy is optimized.
            With an `Ansatz` in its place, the parameters are optimized.
        optimizer: called as `optimizer([u], grid=…, constraint=…)`, as `functools.partial(GPM2, …)` can be.
            By default each member takes Gauss–Newton steps while they pay, and L-BFGS steps otherwise.
        stop: by default the target is a total of `problem.tolerance`, within 1,000 iterations.
        log_dir: a new folder in it gets the TensorBoard events, a checkpoint, the result, the pulse and a figure.
        checkpoint: a file or folder to save the run in, and to continue from if it exists.
        resume: a checkpoint, or the folder of a run, that must exist.
        checkpoint_every: seconds between checkpoints. There is also one at the end.
        device: where to work. By default it is the device of `initial`.
        progress: whether to show a bar. By default there is one on a terminal.
    """
    recipe, path = OptimizerRecipe(optimizer), locate(checkpoint, resume)
    landscape = as_landscape(problem, initial)
    guess = as_guess(problem, initial, recipe)
    recipe = settle(recipe, landscape, guess.shape[:-2].numel(), path, "checkpoint")
    run = Run(landscape, guess.to(as_device(device) or guess.device), recipe, as_stop(problem, stop))
    run.refuse_if_hopeless()  # before any folder exists
    checkpoint_file, logger = None, None
    if path is not None or log_dir is not None:
        others = {**run.settings, **recipe.describe(), **landscape.describe()}
        others["initial"] = f"{tuple(guess.shape)} {guess.dtype}"
        description = describe(problem, run.stop, others, run.controls.device)
        checkpoint_file = CheckpointFile(path or Path(), description, checkpoint_every)
        if path is not None:
            restore(run, checkpoint_file)
        logger = open_logger(
            checkpoint_file,
            log_dir,
            problem,
            run.settings,
            run.iteration,
            is_placed=path is not None,
            drawing_share=0.25,
        )

    bar = progress_bar(run.stop.iterations, run.iteration, progress)
    with DeferredSignals(catch_termination=checkpoint_file is not None) as signals:
        with bar, logger or contextlib.nullcontext():
            iterate(run, signals, checkpoint_file, lambda: show_iteration(run, bar, logger, checkpoint_file))
        result = result_of(run)
        if logger is not None:
            write_outputs(problem, result, logger.folder)
    return result


def multistart(
    problem: Problem, starts: int = 8, *, seed: int = 0, initial: Ansatz | None = None, **options: Any
) -> Result:
    """Optimize `problem.guess(starts, seed=seed)` as one batch, and return the best start of each member.

    With an `Ansatz` as `initial`, the first start is its own. In the others each parameter is drawn evenly between
    its bounds or, if it lacks one, around its initial value.

    `solves` counts all starts, and `result.starts` is the result of each. `options` go to `optimize`.
    """
    require("problem", problem, Problem)
    if isinstance(starts, Ansatz):
        raise TypeError("starts must be a number, but is an Ansatz. Pass that as initial=")
    count = as_count("starts", starts)
    guesses = problem.guess(count, seed=seed) if initial is None else several_starts(problem, initial, count, seed)
    missing = len(OptimizerRecipe(options.get("optimizer")).batch_shape) - (guesses.ndim - 3)
    for _ in range(missing):  # the starts stay in front of the batch of the optimizer's settings
        guesses = guesses.unsqueeze(1)
    best = optimize(problem, guesses if initial is None else initial.starting_from(guesses), **options).best_start()
    if best.folder is not None:
        write_outputs(problem, best, best.folder)
    return best
