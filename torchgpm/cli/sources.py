"""From the command line's arguments to an experiment."""

import dataclasses
import runpy
import sys
import traceback
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgpm import experiments
from torchgpm.core.inputs import as_tensor, require
from torchgpm.experiments.base import Experiment
from torchgpm.files.pulses import read_pulse_file
from torchgpm.files.reading import Reading
from torchgpm.grid import Grid, resample
from torchgpm.output.dac import largest_bound
from torchgpm.problem import Ansatz, Problem
from torchgpm.training.arguments import as_stop


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def notice(text: str) -> None:
    print(f"torchgpm: {text}", file=sys.stderr)


def load_experiment(arguments: Namespace) -> Experiment:
    options = given(arguments, "engine", "tolerance")
    is_file = arguments.name.lower().endswith(".py")
    if not is_file and arguments.name not in experiments.names() and Path(f"{arguments.name}.py").is_file():
        raise ValueError(f"there is no experiment named {arguments.name!r}. Did you mean the file {arguments.name}.py?")
    experiment = _from_file(Path(arguments.name), options) if is_file else experiments.load(arguments.name, **options)
    rules = given(arguments, "terminal", "total", "change", "iterations", "seconds")
    experiment = dataclasses.replace(experiment, stop=dataclasses.replace(experiment.stop, **rules))
    if getattr(arguments, "initial", None) is None:
        return experiment
    return dataclasses.replace(experiment, initial=_initial_from(arguments, experiment.problem))


def _from_file(path: Path, options: dict[str, Any]) -> Experiment:
    """The file defines `problem`, and may define `initial`, `stop` and `optimizer`."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    sys.path.insert(0, str(path.resolve().parent))  # as `python path` would, so that it can import its neighbours
    try:
        defined = runpy.run_path(str(path), run_name="torchgpm_problem")
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = frames[-1].lineno if frames else getattr(error, "lineno", 1)
        raise ValueError(f"{path}, line {line}: {type(error).__name__}: {error}") from error
    if "problem" not in defined:
        raise ValueError(f"{path} must define problem = torchgpm.Problem(...) at its top level")
    problem = require(f"problem in {path}", defined["problem"], Problem)
    problem = problem.replace(**options) if options else problem
    initial = defined["initial"] if "initial" in defined else problem.guess()
    if not isinstance(initial, Ansatz):
        initial = as_tensor("initial", initial, real=True)
    return Experiment(problem, initial, as_stop(problem, defined.get("stop")), defined.get("optimizer", "auto"))


def read_pulse(path: str, arguments: Namespace, problem: Problem) -> tuple[Tensor, Grid]:
    """A table whose times allow it is read on the problem's grid, and one without times takes its duration."""
    like = torch.zeros(problem.system.rows, problem.grid.samples, dtype=torch.float64)
    reading = Reading(
        **given(arguments, "interpolation", "decimal", "duration", "peak", "sheet", "variables", "phase_unit"),
        problem=problem,
        default_peak=largest_bound(problem.constraint, like, problem.grid) or 1.0,
        assume=lambda assumption: notice(f"{path} {assumption}"),
    )
    controls, grid = read_pulse_file(path, reading)
    note_duration(path, grid, problem.grid)
    return controls.double(), grid


def note_duration(path: str, grid: Grid, expected: Grid) -> None:
    if abs(grid.duration / expected.duration - 1) > 1e-9:
        notice(
            f"the durations differ: {path} lasts {grid.duration:.10g} as a {grid.interpolation} pulse, and the "
            f"problem {expected.duration:.10g}. Units of time are not converted"
        )


def _initial_from(arguments: Namespace, problem: Problem) -> Tensor:
    controls, grid = read_pulse(arguments.initial, arguments, problem)
    if grid != problem.grid:
        stretched = abs(grid.duration / problem.grid.duration - 1) > 1e-9
        change = "stretched and resampled" if stretched else "resampled"
        notice(f"{arguments.initial} was {change} from {grid} to {problem.grid}")
        controls = resample(controls, grid, problem.grid)
    projected = controls if problem.constraint is None else problem.constraint.project(controls, problem.grid)
    if (moved := (projected - controls).abs().max()) > 1e-14 * controls.abs().max():
        notice(f"{arguments.initial} was projected onto {problem.constraint}, which moved it by up to {moved:.3g}")
    return projected
