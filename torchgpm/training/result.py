"""What a run found, in memory and on disk."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchgpm.core.batch import Shape
from torchgpm.core.naming import Naming
from torchgpm.files.atomic import PathLike
from torchgpm.files.records import load_record, save_record
from torchgpm.files.tables import save_table
from torchgpm.grid import Grid
from torchgpm.monitoring.metrics import entries
from torchgpm.problem.landscape import PROJECTION_CHANGE
from torchgpm.training import result_text
from torchgpm.training.stop import Status

_TEXTS = ("advice", "optimizer")
_PROJECTED = "The constraint changed the ansatz's shape: `controls` and the costs are those of the projected pulse."


@dataclass(eq=False, repr=False)
class Result:
    """The outcome for each batch member.

    Attributes:
        controls: the iterate that reached the target, or else the one with the lowest total. Always admissible.
        costs: `total`, `terminal` and each penalty at those controls.
        solves: the Cauchy problems solved, forward and adjoint.
        status: a `Status`, or for a batch a NumPy array of them.
        stationarity: the relative residual of the projected maximum principle at `controls`. It is NaN where the run
            stopped without needing that gradient.
        history: each cost, `stationarity`, `step_size`, `boundary_value` and `solves`, as (*batch, iterations + 1).
            A member that finished early repeats its last values.
        diagnostics: what `problem.diagnose(controls)` gives. An `Ansatz` under a constraint adds `projection_change`:
            the most by which that moved a sample, as a share of the peak. It is 0 if the shape was admissible.
        starts: after `multistart`, the result of every start.
        folder: the run's folder, if it was logged.
        advice: what happened and what to try next, as text or for a batch a NumPy array of texts.
        parameters: those of an `Ansatz` at `controls`, by name, with the batch in front.
        optimizer: whose steps were taken, as text or for a batch a NumPy array of texts, such as "GaussNewton" or
            "GaussNewton and LBFGS". It is empty in files that did not record it.
        channels: the name of each row of `controls` and the unit of its numbers, or None. Empty if none has a name.
        time_unit: the problem's, if it has one.
    """

    controls: Tensor
    grid: Grid
    costs: dict[str, Tensor]
    iterations: Tensor
    solves: Tensor
    status: Any
    stationarity: Tensor
    history: dict[str, Tensor]
    seconds: float
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    starts: "Result | None" = None
    folder: Path | None = None
    advice: Any = None
    parameters: dict[str, Tensor] = field(default_factory=dict)
    optimizer: Any = None
    channels: tuple[tuple[str, str] | None, ...] = ()
    time_unit: str | None = None

    def __post_init__(self) -> None:
        if self.optimizer is None:
            self.optimizer = self._per_member([""] * len(self.statuses), np.shape(self.status))
        if self.advice is None:
            self.advice = self._per_member([status.advice for status in self.statuses], np.shape(self.status))

    @staticmethod
    def _per_member(values: Sequence[Any], shape: Shape) -> Any:
        return np.array(values, object).reshape(shape)[()]

    @property
    def terminal(self) -> Tensor:
        return self.costs["terminal"]

    @property
    def total(self) -> Tensor:
        return self.costs["total"]

    @property
    def statuses(self) -> list[Status]:
        return [self.status] if isinstance(self.status, Status) else list(self.status.flat)

    def _texts(self, name: str) -> list[str]:
        texts = getattr(self, name)
        return [texts] if isinstance(texts, str) else list(texts.flat)

    @property
    def figures(self) -> dict[str, Tensor]:
        costs = {f"{name}_penalty" if name in self.diagnostics else name: cost for name, cost in self.costs.items()}
        return {**costs, **self.diagnostics, "iterations": self.iterations, "solves": self.solves}

    @property
    def reached(self) -> Tensor:
        """Whether each member reached its target."""
        flags = [status is Status.REACHED for status in self.statuses]
        return self.iterations.new_tensor(flags).reshape(self.iterations.shape).bool()

    def __repr__(self) -> str:
        single, naming = isinstance(self.status, Status), Naming(self.channels, self.time_unit)
        rows = {"status": result_text.status_text(self.statuses, single)}
        for name, values in self.figures.items():
            rows[name] = result_text.figure_text(name, values, single)
        for name, values in self.parameters.items():
            rows[self._column_name(name)] = result_text.parameter_text(values, single)
        taken = (*rows, "optimizer", "seconds", "folder")
        if self.time_unit:
            rows[naming.time_label("duration")] = f"{self.grid.duration:.6g}"
        for row in filter(naming.name, range(len(self.channels))):
            label = naming.label(row)
            rows[f"channel {label}" if label in taken else label] = result_text.range_text(self.controls, naming, row)
        if optimizers := result_text.optimizer_text(self._texts("optimizer")):
            rows["optimizer"] = optimizers
        rows["seconds"] = f"{self.seconds:.2f}"
        if self.folder is not None:
            rows["folder"] = str(self.folder)
        advice = result_text.advice_lines(self.statuses, self._texts("advice"))
        if PROJECTION_CHANGE in self.diagnostics and (self.diagnostics[PROJECTION_CHANGE] > 0).any():
            advice.append(_PROJECTED)
        width = max(map(len, rows)) + 2
        return "\n".join([*(f"{name:<{width}}{value}" for name, value in rows.items()), *advice])

    def _column_name(self, parameter: str) -> str:
        is_taken = parameter in (*self.figures, "status", "member", "seconds", "folder", "optimizer")
        return f"parameter_{parameter}" if is_taken else parameter

    def save(self, path: PathLike) -> None:
        """Write the result atomically, as a file that `torch.load(..., weights_only=True)` accepts."""
        save_record(path, "result", self.as_record())

    def as_record(self) -> dict[str, Any]:
        content = {name: value for name, value in vars(self).items() if name != "folder"}
        content.update(grid=dataclasses.asdict(self.grid), status=[status.value for status in self.statuses])
        return (
            content | {name: self._texts(name) for name in _TEXTS} | {"starts": self.starts and self.starts.as_record()}
        )

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a saved result onto the CPU."""
        return cls.from_record(load_record(path, "result"))

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Result":
        shape, statuses = record["iterations"].shape, [Status(status) for status in record["status"]]
        record.update(grid=Grid(**record["grid"]), status=cls._per_member(statuses, shape))
        record.update({name: cls._per_member(record[name], shape) for name in _TEXTS if name in record})
        record.update(starts=record["starts"] and cls.from_record(record["starts"]))
        return cls(**{each.name: record[each.name] for each in dataclasses.fields(cls) if each.name in record})

    def save_table(self, path: PathLike, labels: Mapping[str, Any] | None = None) -> None:
        """Write a CSV with a row for each member, in the order of the flattened batch.

        `labels` are further columns, of numbers or text. Each broadcasts against the batch.
        """
        shape = tuple(self.iterations.shape)
        own = {"status": self.statuses} | {name: values.flatten().tolist() for name, values in self.figures.items()}
        for name, values in self.parameters.items():
            flat = values.reshape(len(self.statuses), *values.shape[len(shape) :]).numpy(force=True)
            own |= {label: column.tolist() for label, column in entries(self._column_name(name), flat).items()}
        columns = {name: values.ravel().tolist() for name, values in as_labels(labels or {}, shape).items()}
        renamed = {f"label_{name}" if name in (*own, "member") else name: values for name, values in columns.items()}
        save_table(path, {"member": range(len(self.statuses)), **renamed, **own})

    def _map(self, function: Callable[[Any], Any]) -> "Result":
        """Apply `function` to each tensor and array, all of which start with the batch."""

        def apply(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: function(part) for name, part in value.items()}
            return function(value) if isinstance(value, Tensor) else value

        index = function(torch.arange(self.iterations.numel(), device="cpu").view(self.iterations.shape)).cpu().numpy()
        fields = {name: apply(value) for name, value in vars(self).items()}
        fields.update(status=np.array(self.statuses, object)[index])
        fields.update({name: np.array(self._texts(name), object)[index] for name in _TEXTS})
        return Result(**fields)

    def to(self, device: str) -> "Result":
        return self._map(lambda values: values.to(device))

    def reshaped(self, shape: Shape) -> "Result":
        return self._map(lambda values: values.reshape((*shape, *values.shape[self.iterations.ndim :])))

    def take(self, index: Tensor) -> "Result":
        """Some members of a flat result, in the shape of `index`."""
        return self._map(lambda values: values[index.to(values.device)])

    def put(self, members: slice | NDArray[np.int64], part: "Result") -> None:
        """Fill some members of a flat result."""
        for name in ("controls", "iterations", "solves", "status", "stationarity", *_TEXTS):
            getattr(self, name)[members] = getattr(part, name)
        for whole, given in ((self.costs, part.costs), (self.diagnostics, part.diagnostics)):
            for name, values in given.items():
                whole.setdefault(name, torch.full_like(self.stationarity, torch.nan))[members] = values
        for name, values in part.parameters.items():
            self.parameters[name][members] = values

    def best_start(self) -> "Result":
        """Along the first dimension, take the lowest total among those that reached the target, or else among all."""
        eligible = self.reached | ~self.reached.any(0)
        shape, best = self.total.shape[1:], torch.where(eligible, self.total.nan_to_num(torch.inf), torch.inf).argmin(0)
        index = best * shape.numel() + torch.arange(shape.numel(), device=best.device).view(shape)
        chosen = self.reshaped((self.total.numel(),)).take(index)
        return dataclasses.replace(chosen, solves=self.solves.sum(0), starts=self)


def as_labels(labels: Mapping[str, Any], shape: Shape) -> dict[str, NDArray[Any]]:
    columns = {}
    for name, values in labels.items():
        array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
        try:
            columns[str(name)] = np.broadcast_to(array, shape)
        except ValueError:
            raise ValueError(
                f"labels[{name!r}] must broadcast to the batch {shape}, but has shape {array.shape}"
            ) from None
    return columns
