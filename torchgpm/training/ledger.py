"""What a sweep has found so far: in memory, on disk and in TensorBoard."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgpm.training.checkpoint import Checkpoint
from torchgpm.training.chunks import Work
from torchgpm.training.logger import Logger
from torchgpm.training.result import Result
from torchgpm.training.run import Run
from torchgpm.training.stop import Status

_LOG_SECONDS = 5.0


class Ledger:
    """`result` is flat. A member that has not started reads as interrupted, with NaN for its costs."""

    def __init__(self, work: Work, saver: Checkpoint | None) -> None:
        self.work, self.saver = work, saver
        self.logger: Logger | None = None
        unknown = torch.full((work.count,), torch.nan, dtype=torch.float64, device="cpu")
        zeros = torch.zeros(work.count, dtype=torch.int64, device="cpu")
        self.result = Result(
            controls=torch.empty(work.count, *work.guess.shape[-2:], dtype=work.guess.dtype, device="cpu"),
            grid=work.problem.grid,
            costs={name: unknown.clone() for name in work.problem.names},
            iterations=zeros,
            solves=zeros.clone(),
            status=np.array([Status.INTERRUPTED] * work.count, object),
            stationarity=unknown,
            history={},
            seconds=0.0,
        )
        self.started = self._logged = time.monotonic()
        self._new_members, self._step = 0, -1

    def _file(self, members: range, suffix: str) -> Path:
        assert self.saver is not None
        return self.saver.path.with_suffix(".chunks") / f"{members.start:09d}{suffix}"

    def progress_of(self, members: range) -> Checkpoint | None:
        """Where a chunk that is still at work is saved."""
        if self.saver is None:
            return None
        return Checkpoint(self._file(members, ".running.pt"), self.saver.identity, self.saver.every)

    def recall(self, members: range) -> bool:
        """Take in a chunk that was finished earlier, unless it ran out of time and now has more."""
        if self.saver is None or not (path := self._file(members, ".pt")).exists():
            return False
        try:
            part = Result.load(path)
            if Status.OUT_OF_TIME in part._statuses and (
                (seconds := self.work.stop.seconds) is None or seconds > part.seconds
            ):
                return False
            self.enter(members, part)
        except ValueError as error:
            warnings.warn(f"{error}, so its members are optimized again", stacklevel=3)
            return False
        return True

    def enter(self, members: range, part: Result) -> None:
        self.result._put(slice(members.start, members.stop), part._to("cpu"))

    def finish(self, members: range, part: Result) -> None:
        if self.saver is not None:
            part.save(self._file(members, ".pt"))
            self._file(members, ".running.pt").unlink(missing_ok=True)
        self.enter(members, part)
        self._new_members += len(members)
        self.log()

    def leave(self, members: range) -> None:
        """Give members that never started their projected guess."""
        part = self.work.part(members)
        guess, constraint = part.guess.cpu().nan_to_num(0, 0, 0), part.problem.constraint
        projected = guess if constraint is None else constraint._project(guess, part.problem.grid)
        self.result.controls[members.start : members.stop] = projected.detach()

    def watch(self, members: range, run: Run) -> None:
        """Show a long chunk while it is still at work."""
        if self.logger is not None and run.running.any() and time.monotonic() - self._logged > _LOG_SECONDS:
            self.enter(members, run.result(final=False))
            self.log(int(run.finished.sum()))

    @property
    def solves(self) -> int:
        return int(self.result.solves.sum())

    def log(self, unsaved: int = 0) -> None:
        """The step is the number of solves so far, which a resumed sweep can work out again."""
        if self.logger is None or self.solves <= self._step:
            return
        result, logger = self.result, self.logger
        self._step, self._logged = self.solves, time.monotonic()
        costs: dict[str, Any] = {name: values.numpy() for name, values in result.costs.items()}
        logger._log_costs(self._step, costs)
        logger._log_progress(
            self._step, result.reached.numpy(), (self._new_members + unsaved) / (self._logged - self.started)
        )
        if np.isfinite(costs["total"]).any():
            worst = int(np.nan_to_num(costs["total"], nan=-np.inf, posinf=-np.inf).argmax())
            logger._show(self._step, self.work.part(range(worst, worst + 1)).problem, result.controls[worst].clone(), 0)
        logger.writer.flush()
