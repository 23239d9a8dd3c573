"""A system on a grid: check the sizes, schedule the steps, and hand over to an engine."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpm.core.batch import Shape, broadcast, flatten
from torchgpm.core.inputs import as_number, require
from torchgpm.core.limits import MemberError, check_memory
from torchgpm.core.modes import full_precision
from torchgpm.dynamics.engines import load_engine
from torchgpm.dynamics.schedule import Schedule, UnevenBatch, depends_on_time, plan
from torchgpm.dynamics.solver import Solver
from torchgpm.grid import Grid
from torchgpm.systems import System

MIN_TOLERANCE = 1e-14
FLOAT32_TOLERANCE = 1e-6  # rounding makes a smaller one pointless
_LARGE_BATCH = 2**23  # bytes of initial states, from which one more member's plan costs nothing


@dataclass(frozen=True)
class Simulator:
    """A system on a grid with its numerical settings, checked once."""

    system: System
    grid: Grid
    engine: str
    tolerance: float

    def __post_init__(self) -> None:
        require("system", self.system, System)
        require("grid", self.grid, Grid)
        self.system.check_duration(self.grid.duration)
        load_engine(self.engine)
        object.__setattr__(self, "tolerance", as_number("tolerance", self.tolerance, minimum=MIN_TOLERANCE))

    @full_precision()
    def run(self, controls: Tensor, initial: Tensor, *, path: bool) -> Tensor:
        """Evolve the rows `initial`, (*batch, K, D), to the end or, with `path`, to every node."""
        shapes = {"controls": controls.shape[:-2], "initial": initial.shape[:-2], "system": self.system.batch_shape}
        shape = broadcast(shapes)
        rows = initial.shape[-2:].numel() * (self.grid.intervals if path else 1)
        what = f"a batch of {shape}" if shape else "keeping the states"
        check_memory(16.0 * math.prod(shape) * (rows + controls.shape[-2:].numel()), what)
        controls, initial = _distinct_pulses(controls, shape), flatten(initial, shape, 2)
        if initial.nbytes > _LARGE_BATCH and len(initial) > 1:
            self._check_size(controls, initial, shape, path)
        try:
            solver, schedule = self._prepare(controls, initial, shape, path)
        except UnevenBatch as uneven:
            return self._run_apart(controls, initial, shape, path, _for_each_member(uneven.strong, shape))
        except MemberError as error:
            error.members = _for_each_member(error.members, shape)
            raise
        return solver.solve(schedule, initial, shape)

    def _prepare(self, controls: Tensor, initial: Tensor, shape: Shape, path: bool) -> tuple[Solver, Schedule]:
        system = self.system
        tolerance = self.tolerance if controls.dtype == torch.float64 else max(self.tolerance, FLOAT32_TOLERANCE)
        error = min(tolerance, 1e-2) / system.error_growth
        generator = system.generator(shape, controls)
        timed = depends_on_time(system, controls)
        constant = self.grid.interpolation == "constant" and not timed
        # The solver and the polynomials share the error, with a margin for rounding.
        solver = load_engine(self.engine).solver(generator, initial, constant)(generator, error / 2, path)
        if (versions := initial.shape[0] // controls.shape[0]) > 1:
            solver = solver.for_versions(versions, initial)
        return solver, plan(system, generator, self.grid, controls, error / 8, solver.reach, timed)

    def _check_size(self, controls: Tensor, initial: Tensor, shape: Shape, path: bool) -> None:
        """Judge by one member, since bounding the norms of all can take a minute. In a scan the middle one is usual."""
        self.system.check_size(shape)
        middle = len(initial) // 2
        pulse = controls[middle // (len(initial) // len(controls))]
        with contextlib.suppress(MemberError):  # the whole batch's plan marks all such members
            solver, schedule = Simulator._prepare(self._member(shape, middle), pulse[None], initial, (1,), path)
            solver, schedule = solver.for_schedule(schedule, initial)
            solver.check_size(schedule, initial)

    def _member(self, shape: Shape, member: int) -> "Simulator":
        return dataclasses.replace(self, system=self.system.select(shape, torch.tensor([member], device="cpu")))

    def _run_apart(self, controls: Tensor, initial: Tensor, shape: Shape, path: bool, strong: Tensor) -> Tensor:
        groups, parts = [strong.nonzero()[:, 0], (~strong).nonzero()[:, 0]], []
        for index in groups:
            simulator = dataclasses.replace(self, system=self.system.select(shape, index))
            pulses = controls if len(controls) == 1 else controls[index // (len(initial) // len(controls))]
            try:
                parts.append(simulator.run(pulses, initial[index], path=path))
            except MemberError as error:
                error.members = torch.zeros_like(strong).index_copy(0, index, error.members)
                raise
        return torch.unflatten(torch.cat(parts)[torch.cat(groups).argsort()], 0, shape)

    def bytes_per_member(self, controls: Tensor, initial: Tensor, path: bool) -> int:
        """Roughly what one solve of the first member holds until its gradient is taken."""
        alone = self._member(self.system.batch_shape, 0)
        initial = initial.reshape(-1, *initial.shape[-2:])[:1]
        solver, schedule = Simulator._prepare(alone, controls[None], initial, (1,), path)
        operators = sum(tensor.nbytes for tensor in solver.generator.tensors) * bool(self.system.batch_shape)
        sampled = schedule.coefficients[0].numel() * (10 if len(schedule.durations) > self.grid.intervals else 4)
        states = (
            len(schedule.durations) * solver.bytes_per_step(initial) + 8 * path * len(schedule.nodes) * initial.nbytes
        )
        return 8 * operators + 8 * sampled + states


def _distinct_pulses(controls: Tensor, shape: Shape) -> Tensor:
    """The flat batch of controls, without the last dimensions of `shape` along which they do not vary.

    Each pulse then serves the same number of consecutive members: its versions.
    """
    own = controls.shape[:-2]
    if own == shape:
        return flatten(controls, shape, 2)
    varying = list(own)
    while varying and varying[-1] == 1:
        varying.pop()
    shared = len(own) - len(varying) if varying else len(shape)
    return flatten(controls, (*shape[: len(shape) - shared], *[1] * shared), 2)


def _for_each_member(marks: Tensor, shape: Shape) -> Tensor:
    """From one mark for each pulse, or for each member already."""
    return marks.repeat_interleave(math.prod(shape) // len(marks))
