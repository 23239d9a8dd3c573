"""Every tensor that requires a gradient gets the right one, or an error."""

import numpy as np
import pytest
import reference
import torch

import torchgpm as tg
from torchgpm.operators import X, Y, Z, rotation


def value(number):
    return torch.tensor(number, dtype=torch.float64)


def ket(angle, levels):
    return torch.nn.functional.pad(torch.stack([angle.cos() + 0j, 1j * angle.sin()]), (0, levels - 2))


def open_cost(p, levels, interpolation, **numerics):
    rng, grid = np.random.default_rng(0), tg.Grid(1, 3, interpolation)
    a, b, c, d = torch.tensor(reference.hermitian(rng, levels, 4))
    jump, lower = torch.tensor(reference.complex_matrix(rng, 2, levels, levels)) / levels
    baths = [tg.Bath(lower + p[3] * a, p[4], p[5] * d), tg.GeneralBath([(jump, lambda n: p[6] * n**2)])]
    system = tg.OpenSystem(a + p[0] * b, [c + p[1] * d], [jump + 1j * p[2] * b], baths)
    objective, penalties = tg.StateDistance(ket(p[7], levels), ket(p[8], levels)), [tg.RunningObjective(p[9])]
    problem = tg.Problem(system, grid, objective, penalties=penalties, **numerics)
    return problem(rng.uniform(0.2, 1, (2, 3, grid.samples))).sum()


def closed_cost(p, objective, interpolation, engine, carrier):
    grid = tg.Grid(2, 4, interpolation)
    drives = [tg.Drive(X + p[1] * Y, (lambda t: torch.cos(p[2] * t)) if carrier else None), Y]
    system = tg.ClosedSystem(torch.stack([p[0] * Z, Z + p[3] * X]), drives)
    objectives = {
        "gate": tg.GateInfidelity(rotation(p[4], p[5:8])),
        "local z": tg.GateInfidelity(rotation(p[4], p[5:8]), up_to="local_z"),
        "state": tg.StateInfidelity(ket(p[4], 2), ket(p[5], 2)),
    }
    line = tg.ControlLine(response=p[8:10], crosstalk=p[:4].view(2, 2))
    problem = tg.Problem(
        system,
        grid,
        objectives[objective],
        penalties=[tg.ControlEnergy(p[9])],
        line=line,
        engine=engine,
        tolerance=1e-11,
    )
    return problem(np.random.default_rng(1).normal(size=(2, grid.samples))).sum()


def assert_each_entry(cost):
    point = torch.linspace(0.3, 1.2, 10, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(cost(point), point)
    with torch.no_grad():
        expected = torch.stack([cost(point + shift) - cost(point - shift) for shift in 1e-4 * torch.eye(10)]) / 2e-4
    assert torch.allclose(gradient, expected, rtol=1e-6, atol=2e-7)


@pytest.mark.parametrize(
    ("objective", "interpolation", "carrier"),
    [("gate", "constant", 0), ("state", "linear", 1), ("local z", "linear", 0)],
)
def test_closed(engine, objective, interpolation, carrier):
    assert_each_entry(lambda p: closed_cost(p, objective, interpolation, engine, carrier))


@pytest.mark.parametrize(("levels", "interpolation"), [(2, "linear"), (3, "constant"), (13, "constant")])
def test_open(engine, levels, interpolation):
    reference.assert_gradient(
        lambda p: open_cost(p, levels, interpolation, engine=engine),
        np.linspace(0.3, 1.2, 10),
        directions=2 - levels // 13,
        precise=lambda p: open_cost(p, levels, interpolation, engine="fused", tolerance=1e-11),
    )


def test_a_parameter_can_be_trained_in_place(engine):
    drift, grid = torch.nn.Parameter(0.7 * Z.clone()), tg.Grid(1, 2, "constant")
    problem = tg.Problem(tg.ClosedSystem(drift, [X]), grid, tg.GateInfidelity(rotation(2, [0, 0, 1])), engine=engine)
    optimizer = torch.optim.SGD([drift], 0.5)
    for _ in range(30):
        optimizer.zero_grad()
        problem(problem.zeros()).backward()
        optimizer.step()
    assert torch.allclose(drift, Z, atol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda p: tg.Grid(p, 3),
        lambda p: tg.ControlLine(gaussian=p),
        lambda p: tg.shapes.sine(tg.Grid(1, 3), amplitude=p),
        lambda p: tg.Slew(p).project(np.eye(4), tg.Grid(1, 3)),
        lambda p: tg.Bandwidth(p).project(np.eye(4), tg.Grid(1, 3)),
    ],
)
def test_what_has_no_gradient_says_so(call):
    with pytest.raises((TypeError, ValueError), match="gradient"):
        call(value(1.0).requires_grad_())


def test_a_parameter_that_was_frozen_for_a_while_is_still_followed():
    drift, grid = torch.nn.Parameter(0.3 * Z.real.clone()), tg.Grid(1, 2, "constant")
    problem = tg.Problem(tg.ClosedSystem(drift, [X]), grid, tg.GateInfidelity(np.eye(2)))
    drift.requires_grad_(False)
    assert problem(problem.zeros()).item() == pytest.approx(np.sin(0.3) ** 2)
    drift.mul_(2).requires_grad_()
    cost = problem(problem.zeros())
    cost.backward()
    assert cost.item() == pytest.approx(np.sin(0.6) ** 2)
    assert drift.grad[0, 0].item() == pytest.approx(np.sin(1.2) / 2)


@pytest.mark.parametrize("levels", [13, 100], ids=["dense", "sparse"])
def test_a_rate_that_training_takes_below_zero_is_still_solved_accurately(levels):
    rate, grid = value(0.1).requires_grad_(), tg.Grid(1, 1, "constant")
    flip = np.zeros((levels, levels))
    flip[0, 1] = 1
    system = tg.OpenSystem(0 * flip, [], baths=[tg.Bath(flip, rate)])
    with torch.no_grad():
        rate.fill_(-3)
    final = tg.evolve(system, grid, [[0.0]], np.eye(levels)[1])[-1]
    assert final[1, 1].real.item() == pytest.approx(np.exp(3), abs=1e-6)
