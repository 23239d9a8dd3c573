"""Compiling kernels with Numba, and caching them. Numba is an extra, so only modules that need it import this one."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event


class Compiler:
    """For the kernels in `folder`. `subject` names them to a user who has to wait."""

    def __init__(self, folder: Path, subject: str) -> None:
        sources = b"".join(path.name.encode() + path.read_bytes() for path in sorted(folder.rglob("*.py")))
        self._digest = hashlib.sha256(sources).hexdigest()[:16]
        self._announcer = _Announcer(f"torchgpm: compiling {subject}, once; later runs start from the cache")

    def compiled(self, function: Callable[..., Any], **options: Any) -> Any:
        """Numba's cache lies beside the source or, if that is read-only, in the user's cache folder.

        Numba checks only the file that defines `function`. But it files the code under the function's name, so a digest
        in that name makes a change to any other file in the folder compile it again.
        """
        function.__qualname__ = f"{function.__name__}_{self._digest}"
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # neither is writable
            return numba.njit(nogil=True, **options)(function)

    def announced(self, kernel: Any) -> Callable[..., Any]:
        """A `compiled` kernel, for calls from Python. It says so if its first call has to compile it."""

        def call(*arguments: Any) -> Any:
            if kernel.overloads:
                return kernel(*arguments)
            with event.install_listener("numba:compile", self._announcer):
                return kernel(*arguments)

        return call


class _Announcer(event.Listener):  # type: ignore[misc]
    def __init__(self, message: str) -> None:
        self._message, self._has_spoken = message, False

    def on_start(self, started: Any) -> None:
        if not self._has_spoken:
            self._has_spoken = True
            print(self._message, file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass
