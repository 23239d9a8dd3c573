"""Optimizing a batch that is too large for one run."""

import collections
import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Generator, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from torchgpm.checkpoints import behaviour
from torchgpm.checkpoints.checkpoint import CheckpointFile, locate
from torchgpm.checkpoints.comparison import another_run
from torchgpm.checkpoints.description import RunDescription, describe, of_projected
from torchgpm.core.inputs import ArrayLike, as_count, as_device, as_number
from torchgpm.core.limits import memory_limit
from torchgpm.core.modes import training_mode
from torchgpm.files.atomic import PathLike
from torchgpm.monitoring.progress import progress_bar
from torchgpm.problem import Ansatz, Problem
from torchgpm.problem.landscape import AnsatzLandscape, Landscape
from torchgpm.sweeps import cluster
from torchgpm.sweeps.chunks import Report, Work
from torchgpm.sweeps.collector import Collector, check_room
from torchgpm.training.arguments import as_guess, as_landscape, as_stop, check_room_for_guess
from torchgpm.training.default_optimizer import settle
from torchgpm.training.loop import iterate
from torchgpm.training.outcome import result_of
from torchgpm.training.recipe import OptimizerFactory, OptimizerRecipe
from torchgpm.training.reporting import open_logger, write_outputs
from torchgpm.training.result import Result, as_labels
from torchgpm.training.signals import DeferredSignals
from torchgpm.training.stop import Stop

# Under a scheduler most workers join after the start, so the chunks are cut for at least this many.
_EXPECTED_CORES, _EXPECTED_GPUS = 64, 8
_FIRST_SAVE_SECONDS = 1.0


@training_mode()
def sweep(
    problem: Problem,
    initial: ArrayLike | Ansatz | None = None,
    *,
    optimizer: OptimizerFactory | None = None,
    stop: Stop | None = None,
    labels: Mapping[str, Any] | None = None,
    memory_gb: float = 0.5,
    chunk_size: int | None = None,
    client: Any = None,
    log_dir: PathLike | None = None,
    checkpoint: PathLike | None = None,
    resume: PathLike | None = None,
    checkpoint_every: float = 60.0,
    device: torch.device | str | None = None,
    progress: bool | None = None,
) -> Result:
    """`optimize` for a large batch, chunk by chunk. The result is on the CPU, and has no history.

    A member with a NaN in its guess is recorded as diverged. `stop.seconds` applies to each chunk.

    Args:
        labels: further columns for the table in `log_dir`. Each broadcasts against the batch.
        memory_gb: what one chunk may use, by estimate. `TORCHGPM_MEMORY_GB` caps it.
        chunk_size: the number of members in a chunk, in place of that estimate.
        client: a Dask `Client`, or a scheduler's address, whose workers take the chunks. `device` is then theirs.

    The rest is as for `optimize`.
    """
    recipe, path = OptimizerRecipe(optimizer), locate(checkpoint, resume)
    budget = min(1e9 * as_number("memory_gb", memory_gb, positive=True), memory_limit())
    landscape = as_landscape(problem, initial)
    given = _default_guess(problem, budget) if initial is None else initial
    guess = as_guess(problem, given, recipe, allow_nan=True)
    device = as_device(device) if client is None else device
    at_once = 1 if chunk_size is None else min(as_count("chunk_size", chunk_size), guess.shape[:-2].numel())
    recipe = settle(recipe, landscape, at_once, path, "sweep")
    is_saved = path is not None or log_dir is not None
    work = Work(landscape, guess, recipe, as_stop(problem, stop), str(device or guess.device), is_saved)
    here = work if client is None else dataclasses.replace(work, device=str(guess.device))
    check_room(work)
    columns = as_labels({**recipe.arrays, **(labels or {})}, work.shape)
    settings = _try_first_member(here)
    size = _fitting(here, settings, budget) if chunk_size is None else as_count("chunk_size", chunk_size)
    with contextlib.ExitStack() as stack:
        client = None if client is None else stack.enter_context(cluster.connect(client))
        if client is not None and chunk_size is None:
            size = min(size, _share_of_a_worker(work, client))
        checkpoint_file = None
        if is_saved:
            description = _describe(here, settings, has_default_guess=initial is None)
            checkpoint_file = CheckpointFile(path or Path(), description, checkpoint_every)
            size = _reopen(checkpoint_file, size) if path is not None else size
        # Without a path the file has no place yet. The logger gives it one, in a new folder.
        collector = Collector(here, checkpoint_file if path is not None else None)
        chunks = _unfinished_chunks(work, collector, size, client)
        if checkpoint_file is not None:
            step, is_placed = collector.solves + 1, path is not None
            logger = open_logger(
                checkpoint_file, log_dir, problem, settings, step, is_placed=is_placed, drawing_share=0.005
            )
            collector.log_to(logger)
            collector.checkpoint_file = checkpoint_file
            checkpoint_file.write("sweep", {"chunk_size": size})

        signals = stack.enter_context(DeferredSignals(catch_termination=checkpoint_file is not None))
        with collector.logger or contextlib.nullcontext():
            _work_off(work, collector, chunks, client, signals, progress)
        result = collector.result.reshaped(work.shape)
        result.seconds = time.monotonic() - collector.started
        if collector.logger is not None:
            write_outputs(problem, result, collector.logger.folder, columns)
    return result


def _try_first_member(work: Work) -> dict[str, Any]:
    """Bad settings show here, before any folder exists, and so does a system that no pulse could be simulated on."""
    first = work.part(range(1))
    if not isinstance(work.landscape, AnsatzLandscape):  # one bad guess must not end the sweep
        first = dataclasses.replace(first, guess=torch.zeros_like(first.guess))
    run = first.start()
    if not work.problem.system.batch_shape:
        run.refuse_if_hopeless()
    return run.settings


def _describe(work: Work, settings: dict[str, Any], *, has_default_guess: bool) -> RunDescription:
    """Finished chunks are never taken up again, so a sweep's guess and its iterations must stay the same too."""
    guess = _unexpanded(work.guess)
    settings = {**settings, **work.recipe.describe(), **work.landscape.describe(), "initial": guess}
    description = describe(work.problem, work.stop, settings, work.device)
    description = description.including({"the batch": str(work.shape), "stop.iterations": str(work.stop.iterations)})
    return description.including(of_projected("initial", guess)) if has_default_guess else description


def _unexpanded(tensor: torch.Tensor) -> torch.Tensor:
    return tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]


def _fitting(work: Work, settings: dict[str, Any], budget: float) -> int:
    """How many members fit into `budget` bytes."""
    return max(1, min(work.count, int(budget / work.bytes_per_member(settings.get("history", 0)))))


def _default_guess(problem: Problem, budget: float) -> torch.Tensor:
    """`problem.guess()` in pieces, since it builds the equations of every member."""
    check_room_for_guess(problem)
    shape = problem.batch_shape
    if not shape:
        return problem.guess()
    members = torch.arange(math.prod(shape), device="cpu")
    first = problem.select(shape, members[:1])
    pulse = first.guess()
    needed = Work(Landscape(first), pulse, OptimizerRecipe(None), Stop(), str(pulse.device)).bytes_per_member(0)
    pieces = [problem.select(shape, piece).guess() for piece in members.split(max(1, int(budget / needed)))]
    return torch.unflatten(torch.cat(pieces), 0, shape)


def _share_of_a_worker(work: Work, client: Any) -> int:
    expected = _EXPECTED_CORES if work.device.startswith("cpu") else _EXPECTED_GPUS
    return math.ceil(work.count / (2 * max(expected, cluster.slots(client))))


def _reopen(checkpoint_file: CheckpointFile, size: int) -> int:
    """A resumed sweep keeps its chunks."""
    if checkpoint_file.path.exists():
        return as_count("the saved chunk_size", checkpoint_file.read("sweep")["chunk_size"])
    if any(checkpoint_file.path.with_suffix(".chunks").glob("*.pt")):
        raise ValueError(
            f"{checkpoint_file.path} is missing, so the chunks beside it cannot be trusted. Remove them, or restore it"
        )
    return size


def _unfinished_chunks(work: Work, collector: Collector, size: int, client: Any) -> list[range]:
    """The collector takes in the others from their files."""
    chunks = [range(start, min(start + size, work.count)) for start in range(0, work.count, size)]
    if collector.checkpoint_file is not None and (change := _find_change(work, collector, chunks, client)):
        raise another_run(collector.checkpoint_file.path, change)
    return [members for members in chunks if not collector.recall(members)]


def _find_change(work: Work, collector: Collector, chunks: list[range], client: Any) -> str | None:
    """Compare a user's functions with every saved chunk, before anything is written."""
    if not behaviour.has_functions(work.landscape):
        return None
    tasks: Iterator[cluster.Task] = (
        (members, functools.partial(work.part(members).find_change, members.start, saved))
        for members in chunks
        if (saved := collector.saved_of(members))
    )
    if client is None:
        return next((change for _, call in tasks if (change := call())), None)
    with contextlib.closing(cluster.spread(client, lambda: next(tasks, None), lambda: False)) as answers:
        return next((change for _, change in answers if change), None)


def _work_off(
    work: Work, collector: Collector, chunks: list[range], client: Any, signals: DeferredSignals, progress: bool | None
) -> None:
    untouched = set(chunks)
    bar = progress_bar(work.count, work.count - sum(map(len, chunks)), progress)
    waiting = collections.deque(chunks)
    if client is None:
        reports = _solve_here(collector, waiting, signals)
    else:
        reports = _solve_on(client, work, collector, waiting, signals)
    with bar, contextlib.suppress(KeyboardInterrupt), contextlib.closing(reports):
        for members, report in reports:
            if collector.receive(members, report):
                bar.update(len(members))
            else:
                waiting.appendleft(members)
            untouched.discard(members)
    for members in untouched:
        collector.leave(members)


def _solve_here(
    collector: Collector, waiting: collections.deque[range], signals: DeferredSignals
) -> Generator[tuple[range, Report], None, None]:
    while waiting and not signals.received:
        members = waiting.popleft()
        part = collector.work.part(members)
        run = part.start()
        if (state := collector.state_of(members)) is not None:
            run.load_state_dict(state)
        watch = functools.partial(collector.watch, members, run)
        if not iterate(run, signals, collector.progress_of(members), watch, save_at_end=False):
            # Its state is halfway through an iteration, so the last saved one stays.
            yield members, {"result": result_of(run).as_record(), "state": None}
            return
        yield members, part.report(run)


def _solve_on(
    client: Any, work: Work, collector: Collector, waiting: collections.deque[range], signals: DeferredSignals
) -> Generator[tuple[range, Report], None, None]:
    """Workers hand in unfinished chunks for saving: soon at first, so that even a short job makes progress."""
    started = time.monotonic()

    def next_task() -> cluster.Task | None:
        if not waiting:
            return None
        members, seconds = waiting.popleft(), math.inf
        if collector.checkpoint_file is not None:
            seconds = min(collector.checkpoint_file.every, max(_FIRST_SAVE_SECONDS, (time.monotonic() - started) / 2))
        return members, functools.partial(work.part(members).work_for, seconds, collector.state_of(members))

    return cluster.spread(client, next_task, lambda: signals.received is not None)
