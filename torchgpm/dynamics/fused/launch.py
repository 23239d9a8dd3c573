"""Compiling the sweeps, and running them on torch's number of threads."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch

from torchgpm.core.compiling import Compiler
from torchgpm.dynamics.fused import sweeps

_PARALLEL_FLOPS = 2e6  # below this, waking the threads costs more than they save
_lock = threading.Lock()  # Numba's simplest thread pool takes one caller at a time
_is_forked = False
_compiler = Compiler(Path(__file__).parent, "the fused engine")
compiled, announced = _compiler.compiled, _compiler.announced


def _after_fork() -> None:
    """A child has the parent's record of its threads but not the threads, so OpenMP would abort or wait for ever."""
    global _is_forked
    _is_forked = True
    if _spread.overloads:  # we started the pool, which torch may share
        torch.set_num_threads(1)


_work = compiled(sweeps.work, error_model="numpy")
_work_alone = announced(_work)


@functools.partial(compiled, parallel=True)
def _spread(threads: int, *arguments: Any) -> None:
    a, b, c, d, e, f, g, h, i, j, k, m, n, p = arguments  # a parallel loop cannot take them as a tuple
    counter = np.zeros(1, np.int64)
    for _ in numba.prange(threads):
        _work(counter, a, b, c, d, e, f, g, h, i, j, k, m, n, p)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def thread_count(units: int, flops: float) -> int:
    """For so many independent pieces of work, of this size in all."""
    if flops <= _PARALLEL_FLOPS or _is_forked:
        return 1
    return int(min(units, torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS))


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "torchgpm")


def run_together(work: Callable[..., Any], threads: int, *arguments: Any) -> None:
    """Call work(thread, threads, *arguments) on each thread. It must release the GIL.

    A thread that has not started when the first one ends is cancelled, so no work may be set aside for a thread.
    """
    others = [_pool().submit(work, thread, threads, *arguments) for thread in range(1, threads)]
    try:
        work(0, threads, *arguments)
    finally:
        for other in others:
            if not other.cancel():
                other.result()


def launch(units: int, flops: float, *arguments: Any) -> None:
    """Run `sweeps.work`. Numba's own threads wake faster than Python's, which a small system's solve would notice."""
    threads = thread_count(units, flops)
    if threads == 1:
        _work_alone(np.zeros(1, np.int64), *arguments)
        return
    with _lock:
        ours, theirs = torch.get_num_threads(), numba.get_num_threads()
        numba.set_num_threads(threads)
        try:
            announced(_spread)(threads, *arguments)
        finally:
            numba.set_num_threads(theirs)
            if torch.get_num_threads() != ours:  # starting Numba's pool resets OpenMP's count, which torch shares
                torch.set_num_threads(ours)
