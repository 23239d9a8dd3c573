"""Atomic writes, and versioned records of tensors and plain values."""

import contextlib
import io
import os
import pickle
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

import torch

PathLike: TypeAlias = str | os.PathLike[str]

# The newest version of each kind of record. Older versions must keep loading.
VERSIONS = {"result": 1, "checkpoint": 1, "sweep": 1}


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Write a file so that it is either complete or untouched, whatever happens meanwhile."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"could not write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def save_record(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # torch would turn a failed write into an obscure RuntimeError
    torch.save({"format": f"torchgpm {kind}", "version": VERSIONS[kind], **content}, buffer)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def load_record(path: PathLike, kind: str) -> dict[str, Any]:
    """Load onto the CPU, without running any code from the file."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if (entry := archive.testzip()) is not None:  # torch does not look at the checksums
                    raise zipfile.BadZipFile(f"wrong checksum in {entry}")
            file.seek(0)
            record = torch.load(file, map_location="cpu", weights_only=True)
        except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError) as error:
            raise ValueError(f"{path} is truncated, damaged or not a torchgpm {kind}") from error
    if not isinstance(record, dict) or record.get("format") != f"torchgpm {kind}":
        raise ValueError(f"{path} is not a torchgpm {kind}")
    if record.get("version") not in range(1, VERSIONS[kind] + 1):
        raise ValueError(
            f"{path} has format version {record.get('version')}, and this torchgpm reads up to {VERSIONS[kind]}. "
            "Upgrade torchgpm"
        )
    return record
