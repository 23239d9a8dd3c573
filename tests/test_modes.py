"""Torch's modes change no result, and what cannot be obeyed is refused."""

import contextlib

import pytest
import torch

import torchgpm as tg
from torchgpm.models import transmon
from torchgpm.operators import HADAMARD, X, Y, Z, destroy


@contextlib.contextmanager
def setting(getter, setter, value):
    before = getter()
    setter(value)
    try:
        yield
        assert getter() == value
    finally:
        setter(before)


MODES = {
    "autocast": lambda: torch.autocast("cpu"),
    "tf32": lambda: setting(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"),
    "float64": lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
}


def shaped(engine):
    versions = tg.Ensemble(tg.ClosedSystem(torch.stack([Z, 1.1 * Z]), [tg.Drive(X, torch.cos), Y]), power=2)
    line = tg.ControlLine(oversample=2, gaussian=0.1, crosstalk=[[1, 0.1], [0.1, 1]])
    penalties = [tg.ControlEnergy(0.01), tg.RunningObjective(0.1)]
    options = {"penalties": penalties, "line": line, "constraint": tg.Disc(1) & tg.Slew(1), "engine": engine}
    return tg.Problem(versions, tg.Grid(3, 8), tg.GateInfidelity(HADAMARD), **options)


def decaying(engine):
    system = tg.OpenSystem(Z, [X], baths=[tg.Bath(destroy(2), 0.1)])
    grid, limit = tg.Grid(3, 8, "constant"), tg.Energy(2)
    return tg.Problem(system, grid, tg.StateDistance([1, 0], [0, 1]), constraint=limit, engine=engine)


def everything(problem):
    u = problem.guess().float().requires_grad_()
    cost = problem(u)
    cost.backward()
    states = tg.evolve(problem.system, problem.grid, u.detach(), [1, 0], engine=problem.engine)
    result = tg.optimize(problem, u, stop=tg.Stop(iterations=2))
    return [cost, u.grad, states, problem.constraint.project(3 * u.detach(), problem.grid), result.controls]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("build", [shaped, decaying])
def test_a_mode_changes_no_result(build, mode, engine):
    with MODES[mode]():
        inside = everything(build(engine))
    torch.testing.assert_close(inside, everything(build(engine)), rtol=0, atol=0)


@pytest.mark.parametrize("run", [tg.optimize, tg.sweep, tg.multistart])
@pytest.mark.parametrize("build", [shaped, decaying])
def test_inference_mode(build, run, engine):
    stop = tg.Stop(iterations=2)
    with torch.inference_mode():
        problem = build(engine)
        inside = run(problem, stop=stop)
        assert tg.verify(problem, inside).passed
    assert torch.equal(inside.controls, run(build(engine), stop=stop).controls)
    assert torch.equal(inside.controls, run(problem, stop=stop).controls)


GRID = tg.Grid(4, 4, "constant")
PULSE = torch.full((2, 4), 0.3, dtype=torch.float64)
DERIVED = {
    "drift": lambda p: {"system": tg.ClosedSystem(p * Z, [X, Y])},
    "model": lambda p: {"system": transmon(2, gain=p)},
    "jump": lambda p: {"system": tg.OpenSystem(Z, [X, Y], [p * destroy(2)])},
    "target": lambda p: {"objective": tg.GateInfidelity(tg.operators.rotation(p, [1, 0, 0]))},
    "weight": lambda p: {"penalties": [tg.ControlEnergy(p**2)]},
    "line": lambda p: {"line": tg.ControlLine(response=torch.stack([p, 1 - p]))},
}


def qubit(**changes):
    return tg.Problem(tg.ClosedSystem(Z, [X, Y]), GRID, tg.GateInfidelity(HADAMARD)).replace(**changes)


@pytest.mark.parametrize("through_data", [False, True])
@pytest.mark.parametrize("part", DERIVED)
def test_a_stale_problem_says_so(part, through_data):
    parameter = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    problem = qubit(**DERIVED[part](parameter))
    before = problem(PULSE)
    before.backward()
    with torch.no_grad():
        (parameter.data if through_data else parameter).sub_(0.1 * parameter.grad.sign())
    with pytest.raises(ValueError, match=r"stale.*anew inside the training loop"):
        problem(PULSE)
    assert qubit(**DERIVED[part](parameter))(PULSE) < before


def test_a_parameter_or_its_view_follows_each_step():
    drifts = torch.stack([Z, Z]).requires_grad_()
    problem = qubit(system=tg.ClosedSystem(drifts[1], [X, Y]))
    problem(PULSE).backward()
    with torch.no_grad():
        drifts *= 2
    assert problem(PULSE).item() == pytest.approx(qubit(system=tg.ClosedSystem(2 * Z, [X, Y]))(PULSE).item())


def test_a_view_is_stale_once_its_parameter_gets_new_data():
    weights = torch.nn.Parameter(torch.tensor([0.1, 0.2], dtype=torch.float64))
    problem = qubit(penalties=[tg.ControlEnergy(weights[0])])
    torch.nn.utils.vector_to_parameters(2 * weights.detach(), [weights])
    with pytest.raises(ValueError, match="stale"):
        problem(PULSE)


DAMPED = tg.OpenSystem(Z, [X, Y], [0.1 * destroy(2)])
HELD = {
    "target": (HADAMARD, X, lambda p: {"objective": tg.GateInfidelity(p)}),
    "open target": (HADAMARD, X, lambda p: {"system": DAMPED, "objective": tg.GateInfidelity(p)}),
    "ket": (X[0], X[1], lambda p: {"system": DAMPED, "objective": tg.Expectation(p, Y)}),
    "drift": (Z, X, lambda p: {"system": tg.ClosedSystem(p, [X, Y])}),
    "bound": (torch.tensor(0.125), torch.tensor(0.25), lambda p: {"constraint": tg.Box(-1, p, rows=0)}),
}


@pytest.mark.parametrize("part", HELD)
def test_a_frozen_parameter_counts_as_its_value(part):
    first, second, build = HELD[part]
    parameter = first.clone().requires_grad_()
    problem = qubit(**build(parameter))
    parameter.requires_grad_(False)

    def cost(problem):
        return problem(problem.constraint.project(PULSE, GRID) if problem.constraint else PULSE).item()

    for value in (first, second):
        parameter.copy_(value)
        assert cost(problem) == pytest.approx(cost(qubit(**build(value))), abs=1e-9)


def overriding(base, member, replacement):
    return type("Mine", (base,), {"__module__": __name__, member: replacement})


@pytest.mark.parametrize(
    "call",
    [
        lambda: qubit(line=overriding(tg.ControlLine, "__call__", lambda *a: None)()),
        lambda: qubit(constraint=overriding(tg.Box, "project", lambda *a: None)(-1, 1)),
        lambda: tg.Disc(1) & overriding(tg.Box, "project", lambda *a: None)(-1, 1),
        lambda: qubit(system=overriding(tg.ClosedSystem, "drift", property(lambda self: X))(Z, [X, Y])),
        lambda: tg.ClosedSystem(Z, [overriding(tg.Drive, "operator", property(lambda self: X))(Y)]),
        lambda: qubit(grid=overriding(tg.Grid, "times", property(lambda self: None))(1, 4)),
        *(
            lambda run=run, member=member: run(
                overriding(tg.Problem, member, lambda *a: None)(qubit().system, GRID, tg.GateInfidelity(X)), PULSE
            )
            for run in (tg.optimize, tg.sweep, tg.verify)
            for member in ("__call__", "evaluate", "field")
        ),
    ],
)
def test_an_override_that_would_be_passed_by_is_refused(call):
    with pytest.raises(TypeError, match="Mine, which overrides"):
        call()


def test_a_subclass_may_add_methods_and_choose_the_guess():
    class Mine(tg.Problem):
        def guess(self):
            return PULSE

        def describe(self):
            return "mine"

    problem = Mine(qubit().system, GRID, tg.GateInfidelity(X))
    assert torch.equal(tg.optimize(problem, stop=tg.Stop(iterations=0)).controls, PULSE)


def test_a_device_without_float64_is_named(monkeypatch):
    """The meta device stands in for Apple's, on which torch raises a TypeError."""

    def empty(*size, dtype=None, device=None):
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype")

    problem = qubit()
    tg.core.modes.check_double_precision.cache_clear()
    monkeypatch.setattr(torch, "empty", empty)
    with pytest.raises(ValueError, match=r"meta has no float64.*\.cpu\(\)"):
        problem(PULSE.float().to("meta"))
