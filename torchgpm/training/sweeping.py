"""Optimizing a batch that is too large for one run."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from torchgpm._inputs import ArrayLike, as_count, as_device, as_number
from torchgpm.files.records import PathLike
from torchgpm.optim import LBFGS
from torchgpm.problem import Problem
from torchgpm.training import cluster
from torchgpm.training.checkpoint import Checkpoint, locate
from torchgpm.training.chunks import Work
from torchgpm.training.identity import describe
from torchgpm.training.ledger import Ledger
from torchgpm.training.loop import as_guess, as_stop, hidden, iterate, open_logger, write_outputs
from torchgpm.training.method import Method, OptimizerFactory
from torchgpm.training.result import Result, as_labels
from torchgpm.training.signals import DeferredSignals
from torchgpm.training.stop import Status, Stop


def sweep(
    problem: Problem,
    initial: ArrayLike | None = None,
    *,
    optimizer: OptimizerFactory = LBFGS,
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
        memory_gb: what one chunk may use, by estimate.
        chunk_size: the number of members in a chunk, in place of that estimate.
        client: a Dask `Client`, or a scheduler's address, whose workers take the chunks. `device` is then theirs.

    The rest is as for `optimize`.
    """
    method, path = Method(optimizer), locate(checkpoint, resume)
    guess = as_guess(problem, initial, method, allow_nan=True)
    device = as_device(device) if client is None else device
    work = Work(problem, guess, method, as_stop(problem, stop), str(device or guess.device))
    columns = as_labels({**method.arrays, **(labels or {})}, work.shape)
    settings = _try_first_member(work)
    with contextlib.ExitStack() as stack:
        client = None if client is None else stack.enter_context(cluster.connect(client))
        size = (
            _chunk_size(work, settings, memory_gb, client) if chunk_size is None else as_count("chunk_size", chunk_size)
        )
        saver = None
        if path is not None or log_dir is not None:
            identity = describe(problem, work.stop, {**settings, **method.arrays, "initial": _unexpanded(guess)})
            identity |= {"the batch": str(work.shape), "stop.iterations": str(work.stop.iterations)}
            saver = Checkpoint(path or Path(), identity, checkpoint_every)
            size = _reopen(saver, size) if path is not None else size
        ledger = Ledger(work, saver if path is not None else None)
        chunks = [range(start, min(start + size, work.count)) for start in range(0, work.count, size)]
        chunks = [members for members in chunks if not ledger.recall(members)]
        if saver is not None:
            ledger.logger = open_logger(
                saver, log_dir, problem, settings, ledger.solves + 1, is_placed=path is not None, drawing_share=0.005
            )
            ledger.saver = saver
            saver.write("sweep", {"chunk_size": size})

        signals = stack.enter_context(DeferredSignals(catch_termination=saver is not None))
        with ledger.logger or contextlib.nullcontext():
            _work_off(ledger, chunks, client, signals, progress)
        result = ledger.result._reshaped(work.shape)
        result.seconds = time.monotonic() - ledger.started
        if ledger.logger is not None:
            write_outputs(problem, result, ledger.logger.folder, columns)
    return result


def _try_first_member(work: Work) -> dict[str, Any]:
    """Bad settings show here, before any folder exists, and so does a system that no pulse could be simulated on."""
    first = dataclasses.replace(work.part(range(1)), device="cpu")
    run = dataclasses.replace(first, guess=torch.zeros_like(first.guess)).start()
    if not work.problem.system.batch_shape:
        run.refuse_if_hopeless()
    return run.settings


def _unexpanded(tensor: torch.Tensor) -> torch.Tensor:
    return tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]


def _chunk_size(work: Work, settings: dict[str, Any], memory_gb: float, client: Any) -> int:
    budget = 1e9 * as_number("memory_gb", memory_gb, positive=True)
    fitting = max(1, int(budget / work.bytes_per_member(settings.get("history", 0))))
    return min(fitting, math.ceil(work.count / (1 if client is None else 2 * cluster.slots(client))))


def _reopen(saver: Checkpoint, size: int) -> int:
    """A resumed sweep keeps its chunks."""
    if saver.path.exists():
        return as_count("the saved chunk_size", saver.read("sweep")["chunk_size"])
    if any(saver.path.with_suffix(".chunks").glob("*.pt")):
        raise ValueError(
            f"{saver.path} is missing, so the chunks beside it cannot be trusted. Remove them, or restore it"
        )
    return size


def _work_off(
    ledger: Ledger, chunks: list[range], client: Any, signals: DeferredSignals, progress: bool | None
) -> None:
    work, left = ledger.work, set(chunks)
    bar = tqdm(total=work.count, initial=work.count - sum(map(len, chunks)), disable=hidden(progress), leave=False)

    def finish(members: range, part: Result) -> None:
        ledger.finish(members, part)
        left.remove(members)
        bar.update(len(members))

    with bar, contextlib.suppress(KeyboardInterrupt):
        if client is not None:
            cluster.spread(client, work, chunks, signals, finish)
        for members in chunks if client is None else ():
            if signals.received:
                break
            part = _solve_here(ledger, members, signals)
            if Status.INTERRUPTED in part._statuses:
                ledger.enter(members, part)
                left.remove(members)
                break
            finish(members, part)
    for members in left:
        ledger.leave(members)


def _solve_here(ledger: Ledger, members: range, signals: DeferredSignals) -> Result:
    run, saver = ledger.work.part(members).start(), ledger.progress_of(members)
    if saver is not None:
        saver.restore(run)
    iterate(run, signals, saver, functools.partial(ledger.watch, members, run), save_when_done=False)
    return run.result()
