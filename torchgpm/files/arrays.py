"""NumPy's files, and the columns that named arrays from any file make."""

import contextlib
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from torchgpm.core.limits import MAX_STEPS, check_memory
from torchgpm.files.columns import could_be_times
from torchgpm.files.headings import Heading, Part
from torchgpm.files.reading import Columns
from torchgpm.files.variables import CHOOSE

Arrays = dict[str, NDArray[Any]]

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError, TypeError, RuntimeError, tokenize.TokenError)


@contextlib.contextmanager
def naming_damage() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"it is truncated or damaged ({error})") from None


def check_size(size: float, limit: float, what: str = "it") -> None:
    if size > limit:
        raise ValueError(f"{what} is past the limit of {limit / 1e9:g} GB")
    check_memory(size, what)


def read_npy(file: IO[bytes], stored: int, limit: float, what: str = "the array") -> NDArray[Any]:
    """NumPy allocates what an array's header claims, before it reads the data. `stored` is the size of the file."""
    try:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
    except (ValueError, SyntaxError) as error:
        raise ValueError(f"it is truncated or damaged ({error})") from None
    if dtype.hasobject:
        raise ValueError(
            f"{what} holds Python objects, and loading them (allow_pickle) could run code. "
            "Save arrays of numbers, as in numpy.savez(path, time=…, I=…, Q=…)"
        )
    count = math.prod(shape)
    if count * dtype.itemsize > stored - file.tell():
        raise ValueError(f"it is truncated or damaged: {what} lacks the data for its shape {shape}")
    size = count * (4 if dtype == np.float32 else max(8, dtype.itemsize))  # integers become float64
    check_size(size, limit, f"{what} of shape {shape}")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npz(archive: zipfile.ZipFile, names: Sequence[str], limit: float) -> Arrays:
    entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
    check_size(sum(entry.file_size for entry in entries.values()), limit)
    arrays = {}
    for name in names:
        with archive.open(entries[name]) as file:
            arrays[name] = read_npy(file, entries[name].file_size, limit, f"the array {name!r}")
    return arrays


def as_columns(arrays: Mapping[str, NDArray[Any]], limit: float) -> Columns:
    """Names are headings. Single numbers and text are settings, and are left out."""
    signals = _signals(arrays)
    check_size(sum(16 * array.size for array in signals.values()), limit)
    clock = next((name for name, array in signals.items() if array.ndim == 1 and _heading(name).is_time), None)
    if clock is not None:
        signals[clock] = _midpoints_of_edges(clock, signals)
    samples = _samples_without_clock(signals) if clock is None else len(signals[clock])
    if not all(samples in array.shape for array in signals.values()):
        listed = ", ".join(f"{name!r} {array.shape}" for name, array in list(signals.items())[:20])
        raise ValueError(f"its arrays differ in length: {listed}. {CHOOSE}")
    if samples > MAX_STEPS + 1:
        raise ValueError(f"it has {samples:,} samples, past the limit of {MAX_STEPS:,} steps. Keep fewer samples")
    headings: list[Heading] = []
    stored: list[NDArray[Any]] = []
    variables: list[str] = []
    for name, array in signals.items():
        rows = _rows(name, array, samples)
        if array.ndim == 1:
            headings.append(_heading(name))
        else:  # a lone matrix is a table without headings, whose first column may be the times
            headings += [_heading(f"{name} {row}" if len(signals) > 1 else "") for row in range(len(rows))]
        stored += list(rows)
        variables += [name] * len(rows)
    values = [row.astype(complex if np.iscomplexobj(row) else float) for row in stored]
    return Columns(
        headings,
        values,
        range(1, samples + 1),
        lambda column: _digits(stored[column].real),
        without_times=_without_times(arrays, samples, variables),
        variables=variables,
    )


def _samples_without_clock(signals: Arrays) -> int:
    """The longest axis, unless the first array may be the times under another name."""
    first = next(iter(signals.values()))
    if first.ndim == 1 and could_be_times(first.real.astype(float)):
        return len(first)
    return max(int(max(array.shape)) for array in signals.values())


def _without_times(arrays: Mapping[str, NDArray[Any]], samples: int, variables: list[str]) -> str:
    """A single number may be in any unit, and the samples may be held or joined, so a step is named but not used."""
    remedy = "Give duration= (--duration in a command)"
    for name, array in arrays.items():
        if array.size == 1 and array.dtype.kind in "iuf" and Heading.of(name.rpartition(".")[2]).is_step_length:
            return (
                f"it holds no array of times, and the single number {name!r} is not read. {remedy}: "
                f"{samples} samples that are each held for {name!r} last {samples * array.item():.12g}"
            )
    if len(set(variables)) > 1:
        return f"it holds no array named as times, such as 't'. {remedy}, or name the times first in variables="
    return f"it holds no array of times. {remedy}" if len(variables) == 1 else ""


def _digits(times: NDArray[Any]) -> list[str]:
    """Each in the shortest form for its own precision."""
    return [str(time) for time in (times if times.dtype.kind == "f" else times.astype(float))]


def _heading(name: str) -> Heading:
    """The field `t` of a struct is the time, whatever the struct is called."""
    field = Heading.of(name.rpartition(".")[2])
    return field if field.is_time else Heading.of(name)


def _signals(arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    signals: Arrays = {}
    for name, whole in arrays.items():
        fields = {f"{name}.{field}".lstrip("."): whole[field] for field in whole.dtype.names or ()}
        for label, array in (fields or {name: whole}).items():
            what = repr(label) if label else "the array"
            if array.dtype.kind in "SU" or array.size == 0 or (array.size == 1 and array.dtype.kind in "biufc"):
                continue
            if array.dtype.kind not in "biufc":
                raise ValueError(f"{what} is no plain array of numbers. Save it as one, or leave it out. {CHOOSE}")
            if array.squeeze().ndim > 2:
                raise ValueError(f"{what} has the shape {array.shape}, but a pulse has two axes. Save one member")
            signals[label] = array.squeeze()
    if not signals:
        raise ValueError("it holds no array of two or more numbers")
    return signals


def _midpoints_of_edges(clock: str, signals: Arrays) -> NDArray[Any]:
    """One time more than there are samples gives the edges of held samples."""
    times = signals[clock]
    shapes = [array.shape for name, array in signals.items() if name != clock]
    if shapes and all(len(times) - 1 == max(shape) for shape in shapes):
        gaps = np.diff(times.real.astype(float))
        if not np.allclose(gaps, gaps.mean(), rtol=1e-6, atol=3e-7 * np.abs(times).max()):
            raise ValueError(f"{clock!r} has one entry more than the controls, but its times are uneven")
        duration = float(_digits(times.real[-1:])[0]) - float(_digits(times.real[:1])[0])
        return (np.arange(len(gaps)) + 0.5) / len(gaps) * duration
    return times


def _rows(name: str, array: NDArray[Any], samples: int) -> NDArray[Any]:
    what = repr(name) if name else "the array"
    if array.shape == (samples, samples):
        raise ValueError(f"{what} is square, so either axis could be the time. Save each control under its own name")
    if array.ndim == 2 and _heading(name).names(Part.MAGNITUDE) and _heading(name).names(Part.PHASE):
        raise ValueError(f"{what} holds both amplitudes and phases. Save them as 'amplitude' and 'phase_deg'")
    rows = np.atleast_2d(array if array.shape[-1] == samples else array.T)
    if (wrong := ~np.isfinite(rows)).any():
        cause = "NaN" if np.isnan(rows.T[wrong.T][0]) else "infinite"
        raise ValueError(f"sample {int(wrong.any(0).argmax()) + 1} of {what} is {cause}")
    return rows
