"""SciPy's searches over a few step parameters: one search per batch member, with their trial points batched."""

import contextlib
import queue
import threading
from collections.abc import Callable, Sequence

import numpy as np
import scipy.optimize
from numpy.typing import NDArray

Point = NDArray[np.float64]
Function = Callable[[Point], float]
Search = Callable[[Function], None]

METHODS = ("nelder-mead", "annealing")
_HUGE = 1e100  # stands in for an infinite cost, on which SciPy's arithmetic warns


def make_search(method: str, start: Point, upper: Point, trials: int, seed: int) -> Search:
    """A search of the box from 0 to `upper`. It returns nothing: the caller keeps the best point that it saw."""
    # SciPy works on the unit box, so that its tolerances mean the same in any units.
    bounds = [(0.0, 1.0)] * len(upper)

    def search(function: Function) -> None:
        def unit(point: Point) -> float:
            return min(function(point * upper), _HUGE)

        first = np.clip(start / np.maximum(upper, 1e-300), 1e-9, 1)
        if method == "annealing":
            # Good steps are often tiny, and a cubic scale gives them a fair share of the trials.
            powers = np.array([3, 1])[: len(upper)]
            options = {"x0": first ** (1 / powers), "maxfun": trials, "no_local_search": True, "rng": seed}
            scipy.optimize.dual_annealing(lambda x: unit(x**powers), bounds, **options)
        else:
            simplex = np.vstack([first, first * (1 - np.eye(len(first)) / 2)])
            options = {"maxfev": trials, "initial_simplex": simplex, "xatol": 1e-2 * first[0], "fatol": np.inf}
            # Folding the box, where SciPy's own bounds would clip, keeps the simplex from collapsing onto α = 0.
            scipy.optimize.minimize(
                lambda x: unit(np.abs((x + 1) % 2 - 1)), first, method="Nelder-Mead", options=options
            )

    return search


class _Cancelled(Exception):
    pass


class _Worker(threading.Thread):
    """SciPy calls back for each value, so a search needs a thread to be paused in."""

    def __init__(self, search: Search) -> None:
        super().__init__(daemon=True)
        self.search = search
        self.requests: queue.SimpleQueue[Point | Exception | None] = queue.SimpleQueue()
        self.answers: queue.SimpleQueue[float | None] = queue.SimpleQueue()

    def _ask(self, point: Point) -> float:
        self.requests.put(point)
        if (answer := self.answers.get()) is None:
            raise _Cancelled
        return answer

    def run(self) -> None:
        try:
            with contextlib.suppress(_Cancelled):
                self.search(self._ask)
        except Exception as error:
            self.requests.put(error)
        self.requests.put(None)


def run_together(searches: Sequence[Search], evaluate: Callable[[dict[int, Point]], list[float]]) -> None:
    """Run all searches in step. `evaluate` maps the next point of each unfinished one to all members' costs."""
    workers = dict(enumerate(map(_Worker, searches)))
    try:
        for worker in workers.values():
            worker.start()
        while True:
            points = {}
            for member, worker in list(workers.items()):
                request = worker.requests.get()
                if isinstance(request, Exception):
                    raise request
                if request is None:
                    del workers[member]
                else:
                    points[member] = request
            if not points:
                return
            costs = evaluate(points)
            for member in points:
                workers[member].answers.put(costs[member])
    finally:
        for worker in workers.values():
            worker.answers.put(None)
