"""TensorBoard logging, for `optimize` and for hand-written loops."""

import contextlib
import itertools
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm import plots
from torchgpm.core.inputs import as_count, require
from torchgpm.files.atomic import PathLike
from torchgpm.monitoring import metrics
from torchgpm.monitoring.metrics import entries
from torchgpm.plots.canvas import to_image
from torchgpm.problem import Problem

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_QUANTILES = {"best": 0.0, "q10": 0.1, "median": 0.5, "q90": 0.9, "worst": 1.0}
_LOG_FLOOR = 1e-32
_MOST_SERIES = 32  # for one parameter


@contextlib.contextmanager
def forgiving(failure: str, reported: set[str]) -> Iterator[None]:
    """Watching a run must not end it, so an error becomes a warning, unless `failure` is among the `reported`."""
    try:
        yield
    except Exception as error:
        if failure not in reported:
            reported.add(failure)
            warnings.warn(f"{failure} ({type(error).__name__}: {error}). The run is not affected", stacklevel=3)


def _bin_edges(values: NDArray[Any]) -> NDArray[Any]:
    """NumPy's own choice fails for values that differ only by rounding."""
    margin = max(1e-3, 1e-3 * float(np.ptp(values)))
    count = 2 + int(np.log2(len(values)))
    return np.linspace(float(values.min()) - margin, float(values.max()) + margin, count + 1)


def new_folder(parent: PathLike) -> Path:
    """Create a folder named by the time, which no other run has."""
    Path(parent).mkdir(parents=True, exist_ok=True)
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for attempt in itertools.count(1):
        folder = Path(parent, stamp if attempt == 1 else f"{stamp}-{attempt}")
        if not folder.exists():
            try:
                folder.mkdir()
            except FileExistsError:
                continue
            break
    return folder


def _wait_for_a_later_name(folder: Path) -> None:
    """TensorBoard reads a folder's files in the order of their names, which hold the time in whole seconds."""
    if any(folder.glob(f"events.out.tfevents.{int(time.time())}.*")):
        time.sleep(1 - time.time() % 1)


class Logger:
    """Writes one run to a new folder, `logger.folder`, inside `log_dir`.

    A batch is logged as quantiles and histograms with its worst member's pulse, never as one series per member.
    A figure or a write that fails gives a warning.

    Args:
        hparams: numbers and strings for TensorBoard's HParams tab.
        figure_every: the pulse is drawn at every such step, and at the last one.
        resume_at: continue the run whose folder is `log_dir` from this step. What it logged from there on is dropped.
    """

    def __init__(
        self,
        log_dir: PathLike,
        problem: Problem,
        *,
        hparams: Mapping[str, Any] | None = None,
        figure_every: int = 100,
        resume_at: int | None = None,
    ) -> None:
        self.problem = require("problem", problem, Problem, bypassed_is_fine=True)
        self.figure_every = as_count("figure_every", figure_every)
        self.folder = new_folder(log_dir) if resume_at is None else Path(log_dir)
        self._reported: set[str] = set()
        self.drawing_share = 1.0  # of the time; drawings that would take more are skipped
        self._next_drawing = 0.0
        self._undrawn: tuple[int, Problem, Tensor, int] | None = None
        grid = problem.grid
        settings = {"duration": grid.duration, "intervals": grid.intervals, "interpolation": grid.interpolation}
        settings |= {"engine": problem.engine, "tolerance": problem.tolerance}
        if problem.time_unit is not None:
            settings["time_unit"] = problem.time_unit
        if names := list(filter(None, map(problem.naming.name, range(problem.system.rows)))):
            settings["channels"] = ", ".join(names)
        settings |= {k: v if isinstance(v, bool | int | float) else str(v) for k, v in (hparams or {}).items()}
        self._writer: SummaryWriter | None = None
        with self._writing():
            self._open(settings, resume_at)

    @property
    def writer(self) -> "SummaryWriter":
        """For series of your own."""
        if self._writer is None:
            raise OSError(f"the log in {self.folder} could not be opened")
        return self._writer

    def _open(self, settings: dict[str, Any], resume_at: int | None) -> None:
        # TensorBoard takes a while to import, which a run without logging need not pay.
        from tensorboard.compat.proto.event_pb2 import Event, SessionLog  # type: ignore[import-untyped]
        from torch.utils.tensorboard import SummaryWriter, summary

        step = resume_at or 0
        has_settings = step > 0 and any(self.folder.glob("events.out.tfevents.*"))
        _wait_for_a_later_name(self.folder)
        self._writer = SummaryWriter(str(self.folder), purge_step=resume_at, flush_secs=2, max_queue=1000)
        file = self._writer._get_file_writer()  # noqa: SLF001  (torch has no public way to add an event)
        if resume_at is not None:
            # TensorBoard drops old steps at each start but the first that it reads, so one mark is not enough.
            file.add_event(Event(session_log=SessionLog(status=SessionLog.START)), step)
        if not has_settings:
            # `add_hparams` would make a sub-run, and would need the final costs.
            for part in summary.hparams(settings, {"cost/total": 0, "cost/terminal": 0}):
                file.add_summary(part)

    def _writing(self) -> contextlib.AbstractContextManager[None]:
        return forgiving(f"the log in {self.folder} could not be written", self._reported)

    def flush(self) -> None:
        with self._writing():
            self.writer.flush()

    def log(
        self, step: int, controls: Tensor, costs: Mapping[str, Tensor], optimizer: torch.optim.Optimizer | None = None
    ) -> None:
        """Log an iterate. Call it after `backward` and before `optimizer.step()`.

        Args:
            controls: their `.grad`, if any, gives the residual.
            costs: what `problem.evaluate(controls)` returned.
            optimizer: gives the step size.
        """
        if not isinstance(costs, Mapping) or "total" not in costs:
            raise TypeError(f"costs must be what problem.evaluate(controls) returns, but is a {type(costs).__name__}")
        values = {name: value.detach().cpu().numpy().ravel() for name, value in costs.items()}
        self.log_costs(step, values)
        if optimizer is not None:
            size = optimizer.state.get(controls, {}).get("step_size", optimizer.param_groups[0]["lr"])
            self.log_median("optimizer/step_size", torch.as_tensor(size).cpu().numpy().ravel(), step)
        gradient = controls.grad if controls.is_leaf or controls.retains_grad else None
        self.log_pulse(step, self.problem, controls.detach(), gradient, values["total"])

    def log_costs(self, step: int, costs: Mapping[str, NDArray[Any]]) -> None:
        for name, values in costs.items():
            self.log_median(f"cost/{name}", values, step)
            logarithms = np.log10(np.maximum(values[~(values < 0)], _LOG_FLOOR))
            self.log_median(f"log10/{name}", logarithms, step)
            if len(values) > 1 and name in ("total", "terminal") and len(finite := logarithms[np.isfinite(logarithms)]):
                for label, value in zip(_QUANTILES, np.quantile(finite, list(_QUANTILES.values())), strict=True):
                    self._write(f"log10_{name}/{label}", value, step)
                with self._writing():
                    self.writer.add_histogram(f"log10_{name}/histogram", finite, step, bins=_bin_edges(finite))

    def log_pulse(
        self, step: int, problem: Problem, controls: Tensor, gradient: Tensor | None, total: NDArray[Any]
    ) -> None:
        with forgiving("the pulse could not be measured for the log", self._reported):
            series = {
                "pulse/share_on_bound": metrics.share_on_bound(problem, controls),
                "pulse/boundary_value": metrics.boundary_value(problem, controls),
            }
            if gradient is not None:
                series["optimizer/residual"] = metrics.residual(problem, controls, gradient)
            for tag, values in series.items():
                self.log_median(tag, values.detach().cpu().numpy().ravel(), step)
        if np.isfinite(total).any():
            worst = int(np.where(np.isfinite(total), total, -np.inf).argmax())
            self.show_pulse(step, problem, controls.clone(), worst, now=step % self.figure_every == 0)

    def log_parameters(self, step: int, parameters: Mapping[str, Tensor]) -> None:
        """Each starts with the members. Every entry gets a series of its median, unless there are very many."""
        for name, tensor in parameters.items():
            values = tensor.detach().cpu().numpy()
            if values[0].size <= _MOST_SERIES:
                for label, column in entries(name, values).items():
                    self.log_median(f"parameters/{label}", column, step)
            elif len(finite := values[np.isfinite(values)]):
                with self._writing():
                    self.writer.add_histogram(f"parameters/{name}", finite, step, bins=_bin_edges(finite))

    def log_progress(self, step: int, reached: NDArray[np.bool_], throughput: float) -> None:
        self._write("batch/share_solved", reached.mean(), step)
        self._write("batch/members_per_second", throughput, step)

    def show_pulse(self, step: int, problem: Problem, controls: Tensor, member: int, *, now: bool = True) -> None:
        self._undrawn = (step, problem, controls, member)
        if now and time.monotonic() >= self._next_drawing:
            self._draw()

    def log_median(self, tag: str, values: NDArray[Any], step: int) -> None:
        """Log the median of the finite values."""
        if len(finite := values[np.isfinite(values)]):
            self._write(tag, float(finite[0] if len(finite) == 1 else np.median(finite)), step)

    def _write(self, tag: str, value: float, step: int) -> None:
        with self._writing():
            self.writer.add_scalar(tag.encode(errors="replace").decode(), value, step)

    def _draw(self) -> None:
        if self._undrawn is None:
            return
        (step, problem, controls, worst), self._undrawn = self._undrawn, None
        started = time.monotonic()
        with forgiving("the pulse could not be drawn for the log", self._reported):
            image = to_image(plots.pulse(problem, controls, member=worst))
            with self._writing():
                self.writer.add_image("pulse/controls", image, step, dataformats="HWC")
        self._next_drawing = started + (time.monotonic() - started) / self.drawing_share

    def close(self) -> None:
        """Draw the last pulse and flush."""
        try:
            self._draw()
            self.flush()
        finally:
            with self._writing():
                self.writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
