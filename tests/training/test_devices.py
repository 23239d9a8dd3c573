"""What can be checked of GPU use without one, and tests that run where there is one."""

import functools

import numpy as np
import pytest
import reference
import torch
from torch.overrides import TorchFunctionMode

import torchgpm as tg
from torchgpm.operators import CZ, X, Y, Z, destroy, random_unitary

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


def problems():
    grid, held, levels = tg.Grid(1, 6), tg.Grid(1, 6, "constant"), np.diag(np.arange(13.0)) / 13
    lower, ladder = destroy(2), destroy(13)
    bath = tg.GeneralBath([(lower, torch.square)])
    closed, line = tg.ClosedSystem(Z, [tg.Drive(X, torch.cos), Y]), tg.ControlLine(oversample=2, gaussian=0.05)
    ensemble = tg.Ensemble(tg.ClosedSystem(torch.stack([Z, 2 * Z]), [X, Y]), power=4)
    return {
        "carrier": tg.Problem(closed, grid, tg.GateInfidelity(random_unitary(2, 3)), constraint=tg.Box(-1, 1)),
        "robust": tg.Problem(ensemble, held, tg.GateInfidelity(X), constraint=tg.Disc(1) & tg.Slew(2), line=line),
        "local z": tg.Problem(
            tg.models.rydberg_pair(),
            held,
            tg.GateInfidelity(CZ, range(4), up_to="local_z"),
            penalties=[tg.ForbiddenLevels([6]), tg.ControlEnergy(0.1)],
            constraint=tg.Bandwidth(7),
        ),
        "open": tg.Problem(
            tg.OpenSystem(Z, [X], [lower], [tg.Bath(lower, 0.1), bath]),
            grid,
            tg.StateDistance([1, 0], [0, 1]),
            penalties=[tg.RunningObjective(), tg.IncoherentCost(0.1)],
        ),
        "large": tg.Problem(
            tg.OpenSystem(levels, [(ladder + ladder.mH) / 9], [ladder / 9]),
            tg.Grid(1, 2, "constant"),
            tg.StateInfidelity(*np.eye(13)[:2]),
            constraint=tg.Box(-0.2, 0.2),
        ),
    }


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", problems())
def test_no_tensor_is_made_on_the_default_device(name, dtype, monkeypatch):
    """Inside this block a stray tensor is on another device than the controls, as it would be beside CUDA."""
    problem = problems()[name]
    guess, stop = problem.guess().to(dtype), tg.Stop(iterations=2)
    backward = tg.dynamics.solver.Evolution.backward

    def on_meta(*arguments):
        with torch.device("meta"):
            return backward(*arguments)

    expected = tg.optimize(problems()[name], guess, stop=stop)
    monkeypatch.setattr(tg.dynamics.solver.Evolution, "backward", staticmethod(on_meta))
    with torch.device("meta"):
        results = [run(problem, guess, stop=stop) for run in (tg.optimize, tg.sweep)]
    assert all(torch.allclose(result.controls, expected.controls, rtol=0, atol=1e-5) for result in results)


class Synchronizations(TorchFunctionMode):
    """Counts the calls that would make the host wait for a GPU."""

    NAMES = ("item", "tolist", "cpu", "nonzero", "__bool__", "__int__", "__float__", "__index__", "equal")
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += getattr(function, "__name__", "") in self.NAMES
        return function(*args, **(kwargs or {}))


def synchronizations_per_iteration(interpolation, members, intervals):
    grid = tg.Grid(intervals / 50, intervals, interpolation)
    problem = tg.Problem(
        tg.ClosedSystem(Z, [X]), grid, tg.GateInfidelity(random_unitary(2, members)), constraint=tg.Box(-1, 1)
    )
    counts, backward, counter = [], tg.dynamics.solver.Evolution.backward, Synchronizations()

    def counted(*arguments):
        with counter:
            return backward(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tg.dynamics.solver.Evolution, "backward", staticmethod(counted))
        patch.setattr("torchgpm.dynamics.stepwise._BLOCK_BYTES", {True: 2**26})  # a GPU's
        for iterations in (2, 3):
            guess, counter.count = problem.zeros() + 0.1, 0
            with counter:
                tg.optimize(
                    problem,
                    guess,
                    optimizer=functools.partial(tg.optim.GPM1, lr=1e-3),
                    stop=tg.Stop(iterations=iterations),
                )
            counts.append(counter.count)
    return counts[1] - counts[0]


@pytest.mark.parametrize(("interpolation", "most"), [("constant", 31), ("linear", 74)])
def test_synchronizations_grow_with_neither_members_nor_intervals(interpolation, most):
    counts = {synchronizations_per_iteration(interpolation, *size) for size in [(2, 20), (20, 20), (2, 200)]}
    assert len(counts) == 1
    assert 0 < counts.pop() <= most


def test_float32_reports_its_cost_in_float64(engine):
    problem = reference.qubit_problem(engine=engine)
    result = tg.optimize(problem, problem.guess().float(), stop=tg.Stop(terminal=1e-5))
    assert (result.status, result.controls.dtype) == ("reached", torch.float32)
    exact = reference.gate_infidelity(
        tg.operators.HADAMARD, reference.propagator(Z, [X], problem.grid, result.controls.double())
    )
    assert result.terminal.item() == pytest.approx(exact, abs=1e-10)


def test_a_missing_device_is_named():
    with pytest.raises(ValueError, match="device cuda:99 is not available"):
        tg.optimize(reference.qubit_problem(), device="cuda:99")


@needs_cuda
@pytest.mark.parametrize(("dtype", "precision"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
@pytest.mark.parametrize("name", problems())
def test_cuda_agrees_with_the_cpu(name, dtype, precision):
    problem, stop = problems()[name], tg.Stop(iterations=2)
    here, there = (tg.optimize(problem, problem.guess().to(dtype), stop=stop, device=d) for d in ("cpu", "cuda"))
    assert there.controls.is_cuda
    assert torch.allclose(here.total, there.total.cpu(), rtol=0, atol=precision)
    assert torch.allclose(
        here.total, tg.sweep(problem, problem.guess().to(dtype), stop=stop, device="cuda").total, atol=precision
    )
