"""What a run found, in memory and on disk."""

import collections
import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchgpm.files.records import PathLike, load_record, save_record
from torchgpm.grid import Grid
from torchgpm.training.stop import Status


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
        folder: the run's folder, if it was logged.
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
    folder: Path | None = None

    @property
    def terminal(self) -> Tensor:
        return self.costs["terminal"]

    @property
    def total(self) -> Tensor:
        return self.costs["total"]

    @property
    def _statuses(self) -> list[Status]:
        return [self.status] if isinstance(self.status, Status) else list(self.status.flat)

    @property
    def reached(self) -> Tensor:
        """Whether each member reached its target."""
        flags = [status is Status.REACHED for status in self._statuses]
        return self.iterations.new_tensor(flags).reshape(self.iterations.shape).bool()

    def __repr__(self) -> str:
        counts = collections.Counter(self._statuses)
        single = isinstance(self.status, Status)
        rows = {"status": self.status if single else ", ".join(f"{n} {status}" for status, n in counts.most_common())}
        for name, values in {**self.costs, "iterations": self.iterations, "solves": self.solves}.items():
            form = ".3e" if values.is_floating_point() else "d"
            rows[name] = (
                f"{values:{form}}" if single else f"median {values.median():{form}}, worst {values.max():{form}}"
            )
        rows["seconds"] = f"{self.seconds:.2f}"
        if self.folder is not None:
            rows["folder"] = str(self.folder)
        width = max(map(len, rows)) + 2
        advice = [status.advice for status in counts if status is not Status.REACHED]
        return "\n".join([*(f"{name:<{width}}{value}" for name, value in rows.items()), *advice])

    def save(self, path: PathLike) -> None:
        """Write the result atomically, as a file that `torch.load(..., weights_only=True)` accepts."""
        content = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.name != "folder"
        }
        content.update(grid=dataclasses.asdict(self.grid), status=[status.value for status in self._statuses])
        save_record(path, "result", content)

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a saved result onto the CPU."""
        record = load_record(path, "result")
        statuses = np.array([Status(status) for status in record["status"]], object)
        record.update(grid=Grid(**record["grid"]), status=statuses.reshape(record["iterations"].shape)[()])
        return cls(**{field.name: record[field.name] for field in dataclasses.fields(cls) if field.name in record})
