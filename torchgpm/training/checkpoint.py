"""Saving a run from time to time, and continuing it."""

import os
import time
from pathlib import Path

from torchgpm._inputs import as_number
from torchgpm.files.records import PathLike, load_record, save_record
from torchgpm.training.identity import Identity, check_same
from torchgpm.training.run import Run

FILE_NAME = "checkpoint.pt"


def locate(checkpoint: PathLike | None, resume: PathLike | None) -> Path | None:
    """`resume` is a `checkpoint` that has to exist. Either may be the folder of one."""
    if checkpoint is not None and resume is not None:
        raise ValueError("give checkpoint or resume, not both: a resumed run goes on saving where it was")
    if (given := checkpoint or resume) is None:
        return None
    path = Path(given) if Path(given).suffix == ".pt" or Path(given).is_file() else Path(given, FILE_NAME)
    if resume is not None and not path.exists():
        raise FileNotFoundError(f"there is nothing to resume: {path} does not exist")
    return path


class Checkpoint:
    """A file that belongs to the run with this `identity`. `folder` is where that run is logged."""

    def __init__(self, path: Path, identity: Identity, every: float) -> None:
        self.path, self.identity = path, identity
        self.every = as_number("checkpoint_every", every, minimum=0)
        self.folder: Path | None = None
        self._saved = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved >= self.every

    def write(self, kind: str, content: dict[str, object]) -> None:
        # Relative, so that a run's folder can be moved.
        folder = self.folder and os.path.relpath(self.folder, self.path.parent)
        save_record(self.path, kind, {"identity": self.identity, "folder": folder, **content})
        self._saved = time.monotonic()

    def read(self, kind: str) -> dict[str, object]:
        record = load_record(self.path, kind)
        check_same(record["identity"], self.identity, self.path)
        self.folder = record["folder"] and Path(os.path.normpath(self.path.parent / record["folder"]))
        return record

    def save(self, run: Run) -> None:
        self.write("checkpoint", run.state_dict())

    def restore(self, run: Run) -> None:
        if self.path.exists():
            run.load_state_dict(self.read("checkpoint"))
