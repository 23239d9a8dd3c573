"""The file in which a run is saved from time to time."""

import os
import time
from pathlib import Path
from typing import Any

import torch

from torchgpm.checkpoints import ansatz_behaviour, behaviour, release_1_functions, release_1_names
from torchgpm.checkpoints.comparison import check_same
from torchgpm.checkpoints.description import RunDescription
from torchgpm.checkpoints.rules import StoppingRules
from torchgpm.core.inputs import as_number
from torchgpm.files.atomic import PathLike
from torchgpm.files.records import load_record, save_record
from torchgpm.problem.landscape import Landscape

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


def compare_functions(
    landscape: Landscape, stop: StoppingRules, saved: dict[str, Any], device: torch.device | str
) -> None:
    """Raise a `ChangedFunctionError` unless the flat landscape is that of a saved snapshot or finished chunk."""
    problem = landscape.problem
    ansatz_behaviour.compare(landscape, saved, device)
    if "behaviour" in saved:
        behaviour.compare(problem, saved["behaviour"], device)
    elif behaviour.has_functions(problem):
        if "evaluator" in saved:
            release_1_functions.compare_checkpoint(problem, stop, saved, device)
        else:
            release_1_functions.compare_chunk(problem, saved, device)


def _way_to(folder: Path, start: Path) -> str:
    """Relative where possible, so that a run's folder can be moved."""
    try:
        return os.path.relpath(folder, start).replace(os.sep, "/")
    except ValueError:  # they are on two Windows drives
        return str(folder.absolute())


class CheckpointFile:
    """A file that belongs to the run with this `description`. `folder` is where that run is logged."""

    def __init__(self, path: Path, description: RunDescription, every: float) -> None:
        self.path, self.description = path, description
        self.every = as_number("checkpoint_every", every, minimum=0)
        self.folder: Path | None = None
        self._saved = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved >= self.every

    def write(self, kind: str, content: dict[str, object]) -> None:
        folder = self.folder and _way_to(self.folder, self.path.parent)
        save_record(self.path, kind, {"identity": self.description.entries, "folder": folder, **content})
        self._saved = time.monotonic()

    def read(self, kind: str) -> dict[str, Any]:
        record = load_record(self.path, kind)
        saved, current = record["identity"], self.description.entries
        if record["version"] == 1:
            saved, current = release_1_names.align(saved, self.description)
        check_same(saved, current, self.path)
        self.folder = record["folder"] and Path(os.path.normpath(self.path.parent / record["folder"]))
        return record
