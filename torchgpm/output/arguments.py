"""The problem and the pulse that `verify`, `export` and `to_qutip` are given."""

import os

from torch import Tensor

from torchgpm.core.inputs import ArrayLike, as_tensor, require
from torchgpm.grid import Grid
from torchgpm.problem import Problem
from torchgpm.problem.members import one_member
from torchgpm.training import Result


def pulse_of(problem: Problem, pulse: Result | ArrayLike) -> Tensor:
    """A result's controls, or controls themselves, checked and in double precision on the CPU."""
    require("problem", problem, Problem)
    if isinstance(pulse, Result) and pulse.grid != problem.grid:
        raise ValueError(f"the result is on {pulse.grid}, but the problem is on {problem.grid}")
    if isinstance(pulse, str | os.PathLike) or (isinstance(pulse, tuple) and any(isinstance(p, Grid) for p in pulse)):
        raise TypeError(
            "pulse must be a result or controls. For a file, pass the controls of controls, grid = load_pulse(…)"
        )
    controls = as_tensor("controls", pulse.controls if isinstance(pulse, Result) else pulse, real=True)
    if problem.grid.samples not in controls.shape[-2:]:
        raise ValueError(
            f"controls have the shape {tuple(controls.shape)}, but the problem has {problem.grid.samples} samples. "
            "Exported samples go with the export's own `.problem`"
        )
    return problem.as_controls("controls", controls).detach().cpu().double()


def member_of(problem: Problem, pulse: Result | ArrayLike, member: int) -> tuple[Problem, Tensor]:
    """One member's problem and controls, on the device where a user's functions are likely to hold their tensors.

    That is the device of the given controls or, if they are on the CPU, of the system.
    """
    controls = pulse_of(problem, pulse)
    one, controls = one_member(problem, controls, member)
    given = pulse.controls if isinstance(pulse, Result) else pulse
    candidates = [given, *(operator.tensor for operator in problem.system.operators())]
    devices = [tensor.device for tensor in candidates if isinstance(tensor, Tensor) and not tensor.is_cpu]
    if problem.engine == "fused" or not devices or devices[0].type == "mps":  # MPS has no float64
        return one, controls
    return one, controls.to(devices[0])
