"""MATLAB's files: up to version 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from torchgpm.files.arrays import Arrays, check_size
from torchgpm.files.variables import chosen, in_natural_order

_HEADER_BYTES = 128
_COMPRESSED = 15
_CHUNK = 1 << 14  # which unpacks to 17 MB at most
_DEEPEST = 8
_NUMERIC = {b"double", b"single", b"logical"} | {
    b"%sint%d" % (u, bits) for u in (b"", b"u") for bits in (8, 16, 32, 64)
}
_NO_NUMBERS = np.array(None)  # stands for a cell, a table or another object


def read_mat(file: IO[bytes], variables: Sequence[str] | None, limit: float) -> Arrays:
    """The field `b` of a struct `a` gets the name `a.b`."""
    header = file.read(_HEADER_BYTES)
    if header.startswith(b"MATLAB 7.3"):
        return _read_hdf5(file, variables, limit)
    if header.startswith(b"MATLAB"):
        _check_unpacked_size(file, "<" if header.endswith(b"IM") else ">", limit)
    from scipy.io import loadmat

    file.seek(0)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Unreadable variable")
            content = loadmat(file, simplify_cells=True)
    except Exception as error:  # SciPy raises a dozen kinds
        raise ValueError(f"it is truncated or damaged ({error})") from None
    arrays = dict(_flattened({name: value for name, value in content.items() if not name.startswith("__")}, ""))
    return {name: arrays[name] for name in chosen(in_natural_order(list(arrays)), variables)}


def _check_unpacked_size(file: IO[bytes], byte_order: str, limit: float) -> None:
    """SciPy unpacks a variable whole, however large it turns out."""
    total = 0
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{byte_order}II", tag)
        unpacker = zlib.decompressobj()
        while length:
            if not (chunk := file.read(min(length, _CHUNK))):
                raise ValueError("it is truncated or damaged: it ends within a variable")
            length -= len(chunk)
            total += len(unpacker.decompress(chunk) if kind == _COMPRESSED else chunk)
            check_size(total, limit, "what it unpacks to")
    if tag:
        raise ValueError("it is truncated or damaged: it ends within a variable")


def _flattened(content: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in content.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, list) or type(value).__name__ == "MatlabOpaque":
            yield prefix + ("a table or other object" if name == "None" else name), _NO_NUMBERS
        else:
            yield prefix + name, np.asarray(value)


def _read_hdf5(file: IO[bytes], variables: Sequence[str] | None, limit: float) -> Arrays:
    try:
        import h5py
    except ImportError as error:
        raise ImportError(
            "reading a .mat file of version 7.3 needs h5py. Run pip install h5py, or save the file with -v7"
        ) from error

    def entries(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for name in group:
            # Other links, like external storage, would read other files.
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            entry = group[name]
            kind = entry.attrs.get("MATLAB_class", b"double")
            kind = kind.encode() if isinstance(kind, str) else bytes(kind)
            if isinstance(entry, h5py.Group) and kind == b"struct" and prefix.count(".") < _DEEPEST:
                yield from entries(entry, f"{prefix}{name}.")
            elif kind != b"char" and not entry.attrs.get("MATLAB_empty", 0):
                is_plain = isinstance(entry, h5py.Dataset) and not entry.external and not entry.is_virtual
                yield prefix + name, entry if is_plain and kind in _NUMERIC else None

    try:
        with h5py.File(file, "r") as content:
            found = dict(entries(content, ""))
            found = {name: found[name] for name in chosen(in_natural_order(list(found)), variables)}
            sizes = (entry.size * max(8, entry.dtype.itemsize) for entry in found.values() if entry is not None)
            check_size(sum(sizes), limit, "what it unpacks to")
            return {name: _NO_NUMBERS if entry is None else _numbers(entry[()]) for name, entry in found.items()}
    except KeyError as error:
        raise ValueError(f"it is truncated or damaged ({error})") from None


def _numbers(stored: Any) -> Any:
    array = np.asarray(stored).T  # MATLAB stores column by column
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
