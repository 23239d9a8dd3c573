"""A status tells the truth, and each remedy that its advice names works."""

import functools
import signal
from pathlib import Path

import pytest
import torch

import torchgpm as tg
from torchgpm.operators import HADAMARD, X, Y, Z, destroy

GRID, STOP = tg.Grid(4, 8, "constant"), tg.Stop(terminal=1e-4, iterations=100)
GATE = tg.Problem(tg.ClosedSystem(0.3 * Z, [X, Y]), GRID, tg.GateInfidelity(HADAMARD), constraint=tg.Box(-2, 2))
FLIP = tg.Problem(tg.ClosedSystem(0 * Z, [X]), GRID, tg.StateInfidelity([1, 0], [0, 1]), constraint=tg.Box(-1, 1))
START = FLIP.zeros() + 0.1


def gpm(lr, beta=0.0):
    return functools.partial(tg.optim.GPM2, lr=lr, beta=beta)


def says(result, status, *remedies):
    assert result.status == status and result.advice in repr(result)
    assert all(remedy in result.advice for remedy in remedies)


@pytest.mark.parametrize("run", [tg.optimize, tg.sweep])
@pytest.mark.parametrize("stop", [tg.Stop(seconds=60), tg.Stop(iterations=9), tg.Stop(change=1e-12)], ids=repr)
def test_success_without_a_target(run, stop):
    result = run(GATE, stop=stop)
    assert result.reached and result.total < 1e-8 and "target" not in result.advice
    assert result.iterations > tg.optimize(GATE).iterations  # the tolerance is no target to stop at


def test_without_a_target_none_is_missed():
    early = tg.optimize(GATE, stop=tg.Stop(iterations=1))
    least = tg.optimize(GATE.replace(penalties=[tg.ControlEnergy(0.01)]), stop=tg.Stop())
    assert (early.status, least.status) == ("out of iterations", "stationary")
    assert not any(word in repr(result) for result in (early, least) for word in ("target", "saddle"))


def test_a_cost_that_may_be_negative_is_no_success_at_zero():
    problem = FLIP.replace(objective=tg.FinalCost(lambda unitary: -(unitary[..., 1, 0].abs() ** 2)))
    result = tg.optimize(problem, START, stop=tg.Stop(iterations=1))
    assert result.total < 0 and not result.reached


def test_reached():
    result = tg.optimize(GATE, stop=STOP)
    assert "lower the target" in result.advice
    assert tg.optimize(GATE, stop=tg.Stop(terminal=1e-12)).terminal < 1e-3 * result.terminal


def test_stationary():
    says(tg.optimize(FLIP, FLIP.zeros(), stop=STOP), "stationary", "random guesses")
    assert tg.multistart(FLIP, 2, stop=STOP).reached
    tight = FLIP.replace(constraint=tg.Box(-0.2, 0.2))
    says(tg.optimize(tight, stop=STOP), "stationary", "another duration", "wider bounds")
    assert tg.optimize(tight.replace(grid=tg.Grid(10, 8, "constant")), stop=STOP).reached
    assert tg.optimize(tight.replace(constraint=tg.Box(-0.5, 0.5)), stop=STOP).reached
    says(tg.optimize(FLIP.replace(penalties=[tg.ControlEnergy(0.3)]), START, stop=STOP), "stationary", "penalties")
    assert tg.optimize(FLIP.replace(penalties=[tg.ControlEnergy(1e-3)]), START, stop=STOP).reached


def test_stalled():
    stop = tg.Stop(terminal=1e-4, change=1e-5)
    slow = functools.partial(tg.optimize, FLIP, optimizer=gpm(0.03))
    says(slow(START, stop=tg.Stop(terminal=1e-4, change=1e-3)), "stalled", "smaller `change`")
    assert slow(START, stop=stop).reached
    says(tg.optimize(FLIP, START, optimizer=gpm(1e-6), stop=stop), "stalled", "another step size")
    assert tg.optimize(FLIP, START, optimizer=gpm(0.1), stop=stop).reached
    stop = tg.Stop(terminal=1e-2, change=2e-3)
    says(slow(START / 8, stop=stop), "stalled", "another guess")
    assert slow(START, stop=stop).reached


@pytest.mark.parametrize(
    ("budget", "status"), [({"iterations": 1}, "out of iterations"), ({"seconds": 0}, "out of time")]
)
def test_a_spent_budget(budget, status):
    result = tg.optimize(GATE, stop=tg.Stop(terminal=1e-4, **budget))
    says(result, status, "allow more", "continue from these controls")
    assert tg.optimize(GATE, stop=STOP).reached and tg.optimize(GATE, result.controls, stop=STOP).reached


def test_diverged():
    problem = FLIP.replace(constraint=None, penalties=[tg.ControlEnergy(1.0)])
    run = functools.partial(tg.optimize, initial=START, stop=tg.Stop(iterations=6))
    says(run(problem, optimizer=gpm(2)), "diverged", "step size", "bound the controls")
    assert run(problem, optimizer=gpm(0.05)).total < problem(START)
    assert run(problem.replace(constraint=tg.Box(0.1, 0.35)), optimizer=gpm(2)).status != "diverged"
    near = functools.partial(tg.optimize, FLIP, START + 0.28, stop=tg.Stop(terminal=1e-9, iterations=12))
    says(near(optimizer=gpm(0.5, 0.9)), "diverged", "inertia")
    assert near(optimizer=gpm(0.1, 0.1)).reached
    broken = FLIP.replace(penalties=[tg.ControlCost(lambda t, u: 1e-6 * (0.2 - u).sqrt().sum(-2))])
    says(tg.optimize(broken, START, optimizer=gpm(0.1), stop=STOP), "diverged", "check your own cost for NaN")
    mended = FLIP.replace(penalties=[tg.ControlCost(lambda t, u: 1e-6 * (2 - u).sqrt().sum(-2))])
    assert tg.optimize(mended, START, optimizer=gpm(0.1), stop=STOP).reached


def test_interrupted():
    class Pressed(tg.optim.LBFGS):
        def step(self, closure):
            signal.raise_signal(signal.SIGINT)
            return super().step(closure)

    result = tg.optimize(GATE, optimizer=Pressed, stop=STOP)
    says(result, "interrupted", "continue from them")
    assert tg.optimize(GATE, result.controls, stop=STOP).reached


def test_a_target_below_the_tolerance():
    result = tg.optimize(GATE, stop=tg.Stop(terminal=1e-60))
    assert not result.reached and "Raise the target" in result.advice and "saddle" not in result.advice
    assert tg.optimize(GATE, stop=tg.Stop(terminal=GATE.tolerance)).reached


def test_unlike_rows_that_are_tied():
    def clip(**rows):
        return tg.CustomSet(lambda u, grid: u.clamp(-1, 1), **rows)

    problem = GATE.replace(system=tg.ClosedSystem(0 * Z, [X, 1e9 * Z]), constraint=clip())
    guess, stop = 0.1 * problem.guess(), tg.Stop(terminal=1e-4, iterations=15)
    result = tg.optimize(problem, guess, stop=stop)
    assert result.status in ("stalled", "out of iterations") and "a set of its own" in result.advice
    assert tg.optimize(problem.replace(constraint=clip(rows=0) & clip(rows=1)), guess, stop=stop).reached
    assert tg.optimize(problem.replace(system=tg.ClosedSystem(0 * Z, [X, Z])), guess, stop=stop).reached


@pytest.mark.parametrize("run", [tg.optimize, functools.partial(tg.sweep, chunk_size=1)], ids=["optimize", "sweep"])
def test_an_unreachable_phase_is_named_for_its_member(run, tmp_path):
    """The Hadamard gate has the determinant −1, and i times it has 1."""
    targets = torch.stack([HADAMARD, 1j * HADAMARD])
    problem = GATE.replace(objective=tg.GateInfidelity(targets, up_to="nothing"))
    result = run(problem, stop=STOP)
    assert result.reached.tolist() == [False, True] and "saddle" not in repr(result)
    assert ["global phase" in advice for advice in result.advice] == [True, False]
    result.save(tmp_path / "result.pt")
    assert tg.Result.load(tmp_path / "result.pt").advice.tolist() == result.advice.tolist()
    assert run(problem.replace(objective=tg.GateInfidelity(targets, up_to="phase")), stop=STOP).reached.all()
    assert run(problem.replace(system=tg.ClosedSystem(0.3 * Z, [X, Y, torch.eye(2)])), stop=STOP).reached.all()


def test_an_old_result_has_the_advice_of_its_status():
    result = tg.Result.load(Path(__file__).parents[1] / "samples/result_v1.pt")
    assert result.advice.tolist() == [tg.Status.OUT_OF_ITERATIONS.advice] * 3


def test_a_search_that_gives_up():
    """The flip takes π / 2 at the full amplitude."""
    search = functools.partial(tg.shortest_gate, target=1e-4, resolution=0.2, starts=1)
    short = search(FLIP, longest=1)
    assert short.duration is None and short.advice in repr(short) and "budget" not in short.advice
    assert all(remedy in short.advice for remedy in ("larger `longest`", "wider bounds", "higher target"))
    assert search(FLIP, longest=2).advice == ""
    assert search(FLIP.replace(constraint=tg.Box(-2, 2)), longest=1).duration
    assert search(FLIP, target=0.3, longest=1).duration

    assert "larger budget in `stop`" in search(FLIP, longest=2, stop=tg.Stop(iterations=0)).advice
    assert "smaller penalties" in search(FLIP.replace(penalties=[tg.ControlEnergy(0.3)]), longest=2).advice
    assert search(FLIP.replace(penalties=[tg.ControlEnergy(1e-3)]), longest=2).duration

    phase = search(GATE.replace(objective=tg.GateInfidelity(HADAMARD, up_to="nothing")))
    assert "global phase" in phase.advice and "longest" not in phase.advice


def test_a_search_that_is_too_long_for_the_losses():
    problem = FLIP.replace(system=tg.OpenSystem(0 * Z, [X], [0.1 * destroy(2), 0.1 * X]))
    search = functools.partial(tg.shortest_gate, problem, 0.04, resolution=0.3, starts=1, stop=tg.Stop(iterations=10))
    assert "smaller `longest`" in search(longest=20).advice
    assert search(longest=2).duration


def test_a_search_that_never_fails():
    search = functools.partial(tg.shortest_gate, target=1e-2, resolution=0.3, starts=1)
    assert "Bound the controls" in search(FLIP.replace(constraint=None)).advice
    assert search(FLIP).advice == ""


def test_an_infinite_slope_is_named_and_its_remedy_works():
    system = tg.ClosedSystem(0 * Z, [], terms=[tg.Term(X, lambda t, power: power.sqrt(), rows=0)])
    problem = tg.Problem(system, tg.Grid(2, 3, "constant"), tg.GateInfidelity(X), constraint=tg.Box(0, 1))
    result = tg.optimize(problem, [[0.0, 0.5, 0.5]])
    assert result.status == "diverged" and "square root of 0" in result.advice
    assert tg.optimize(problem.replace(constraint=tg.Box(1e-12, 1)), [[0.0, 0.5, 0.5]]).reached


def test_a_bath_that_has_run_away_is_named_and_each_remedy_works():
    system = tg.OpenSystem(3 * Z, [X, Y], baths=[tg.Bath(destroy(2), rate=0.3)])
    heating, drives = tg.StateDistance([1, 0], [[0.1, 0], [0, 0.9]]), tg.Box(-3, 3, rows=(0, 1))
    problem = tg.Problem(system, tg.Grid(1, 13), heating, constraint=drives, engine="fused")
    options, guess = {"optimizer": tg.optim.GaussNewton, "stop": tg.Stop(terminal=1e-7)}, problem.guess() * 3
    assert "Bound that row" in tg.optimize(problem, guess, **options).advice
    assert tg.optimize(problem.replace(constraint=drives & tg.Box(0, 5, rows=2)), guess, **options).reached
    assert tg.optimize(problem.replace(penalties=[tg.IncoherentCost(1e-4)]), guess, **options).terminal < 1e-5
    cold = problem.guess(4) * torch.tensor([[1], [1], [0]])
    assert tg.optimize(problem, cold, **options).reached.all()
