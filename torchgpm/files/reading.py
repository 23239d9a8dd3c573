"""What a file holds before its meaning is known, and what the caller says about it."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from torchgpm.core.inputs import as_choice, as_number, require
from torchgpm.files.headings import Heading
from torchgpm.grid import Grid
from torchgpm.problem import Problem

TURNS = {"deg": 360.0, "rad": math.tau}  # a whole turn in each `phase_unit`


@dataclass(frozen=True)
class Columns:
    """What every kind of file is brought to. Each of `values` is real or complex, with an entry for each of `lines`."""

    headings: list[Heading]
    values: list[NDArray[Any]]
    lines: Sequence[int]  # counted from 1
    digits: Callable[[int], list[str]]  # a column as it was written, which tells how its times were rounded
    subject: str = "it"  # what a complaint about the headings starts with
    is_trace: bool = False  # an oscilloscope wrote it, so its times count from the trigger
    has_times: bool | None = None  # None where the headings and the numbers must tell
    doubt: str = ""  # why the samples cannot be trusted unless times confirm them
    without_times: str = ""  # the complaint if there are none, where that for a table would mislead
    variables: Sequence[str] = ()  # in a file of arrays, the one that each column came from


@dataclass(frozen=True)
class Reading:
    """The options of `load_pulse`. A command adds `default_peak`. `assume` is told what was assumed."""

    interpolation: str | None = None
    decimal: str | None = None
    duration: float | None = None
    peak: float | None = None
    sheet: str | None = None
    variables: Sequence[str] | None = None
    phase_unit: str | None = None
    problem: Problem | None = None
    default_peak: float = 1.0
    assume: Callable[[str], None] = lambda assumption: None

    def __post_init__(self) -> None:
        for name, choices in (
            ("interpolation", ("linear", "constant")),
            ("decimal", (".", ",")),
            ("phase_unit", (*TURNS,)),
        ):
            if getattr(self, name) is not None:
                as_choice(name, getattr(self, name), choices)
        for name in ("duration", "peak"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_number(name, getattr(self, name), positive=True))
        if self.problem is not None:
            require("problem", self.problem, Problem)
        if not isinstance(self.sheet, str | None):
            raise TypeError(f"sheet must be the name of a sheet, but is {self.sheet!r}")
        if self.variables is not None:
            names = [self.variables] if isinstance(self.variables, str) else self.variables
            if not (isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names)):
                raise TypeError(f"variables must be a list of names, but is {self.variables!r}")
            object.__setattr__(self, "variables", names)

    @property
    def expected(self) -> Grid | None:
        return None if self.problem is None else self.problem.grid

    @property
    def names(self) -> list[str]:
        """For each row of the problem its name, which may be empty."""
        return [] if self.problem is None else list(map(self.problem.naming.name, range(self.problem.system.rows)))

    def allow_only(self, option: str | None) -> None:
        """An option for another kind of file would otherwise be dropped in silence."""
        kinds = {"peak": "a Bruker shape", "sheet": "an .xlsx file", "variables": "a .mat or .npz file of named arrays"}
        for name, kind in kinds.items():
            if name != option and getattr(self, name) is not None:
                raise ValueError(f"{name} is for {kind}, which this is not. Leave that option out")


@contextlib.contextmanager
def lines_called(word: str) -> Iterator[None]:
    """Complaints speak of lines, which in a sheet are rows and in an array samples."""
    try:
        yield
    except ValueError as error:
        raise ValueError(re.sub(r"\bline(?= \d)", word, str(error))) from None
