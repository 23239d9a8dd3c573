"""Running a sweep's chunks on Dask."""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch

from torchgpm.training.chunks import Work
from torchgpm.training.loop import iterate
from torchgpm.training.result import Result
from torchgpm.training.signals import DeferredSignals

_POLL_SECONDS = 0.5


@contextlib.contextmanager
def connect(client: Any) -> Iterator[Any]:
    """A client for a scheduler's address is closed again. A user's own client stays open."""
    try:
        import distributed
    except ImportError as error:
        raise ImportError("a sweep with a client needs Dask. Run pip install 'dask[distributed]'") from error
    if isinstance(client, str):
        with distributed.Client(client, set_as_default=False) as connected:
            yield connected
    elif isinstance(client, distributed.Client):
        yield client
    else:
        raise TypeError(f"client must be a dask Client or a scheduler's address, but is a {type(client).__name__}")


def slots(client: Any) -> int:
    """How many chunks the cluster runs at once."""
    return max(1, int(sum(client.nthreads().values())))


def _solve(work: Work) -> Result:
    """Dask runs one task for each core, so each task takes one thread."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        run = work.start()
        iterate(run, None, None, lambda: None)
        return run.result()._to("cpu")
    finally:
        torch.set_num_threads(threads)


def spread(
    client: Any, work: Work, chunks: list[range], signals: DeferredSignals, finish: Callable[[range, Result], None]
) -> None:
    """Only a few chunks wait at a time, so memory does not grow with the sweep. Dask reruns a lost worker's chunk."""
    import distributed

    waiting, news = collections.deque(chunks), threading.Event()
    running: dict[Any, range] = {}
    try:
        while (waiting or running) and not signals.received:
            for _ in range(min(len(waiting), 2 * slots(client) - len(running))):
                members = waiting.popleft()
                future = client.submit(_solve, work.part(members), pure=False)
                future.add_done_callback(lambda _: news.set())
                running[future] = members
            news.wait(_POLL_SECONDS)
            news.clear()
            # The successes come first, so that another chunk's failure loses none of them.
            for future in sorted((f for f in running if f.done()), key=lambda f: f.status != "finished"):
                members = running.pop(future)
                try:
                    finish(members, future.result())
                except distributed.KilledWorker as error:
                    raise RuntimeError(
                        f"members {members.start} to {members.stop - 1} killed every worker that took them, perhaps "
                        "for lack of memory. Give the workers more, and resume"
                    ) from error
    finally:
        for future in running:
            future.cancel()
