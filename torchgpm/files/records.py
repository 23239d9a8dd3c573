"""Versioned records of tensors and plain values."""

import io
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchgpm.core.limits import check_memory
from torchgpm.files.atomic import PathLike, atomic_write

# The newest version of each kind of record. Older versions must keep loading.
VERSIONS = {"result": 2, "checkpoint": 2, "sweep": 2}


def save_record(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # torch would turn a failed write into an obscure RuntimeError
    torch.save({"format": f"torchgpm {kind}", "version": VERSIONS[kind], **content}, buffer)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def _check_unpacked_size(file: io.BufferedReader, path: PathLike) -> None:
    """Records are not compressed, so one that claims more than its own size may not be what it seems."""
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
    except (zipfile.BadZipFile, RuntimeError, EOFError, OSError, ValueError):
        return  # loading names the damage
    if size > os.fstat(file.fileno()).st_size:
        check_memory(size, f"unpacking {path}")


def load_record(path: PathLike, kind: str) -> dict[str, Any]:
    """Load onto the CPU, without running any code from the file."""
    with Path(path).open("rb") as file:
        _check_unpacked_size(file, path)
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
