import numpy as np
import pytest
import reference
import torch

import torchgpm as tg
from torchgpm.operators import X, Z, random_unitary

RNG = np.random.default_rng(0)
DRIFT, *OPERATORS = reference.hermitian(RNG, 3, 3)
SYSTEM, GRID = tg.ClosedSystem(DRIFT, OPERATORS), tg.Grid(1, 6)
CONTROLS = RNG.normal(size=(2, 7))
PATH = reference.schrodinger(DRIFT, OPERATORS, GRID, CONTROLS, np.eye(3))
TIMES = np.linspace(0, 1, 7)


def test_gate_infidelity_for_a_batch_of_targets(engine):
    targets = random_unitary(3, 4)
    costs = tg.Problem(SYSTEM, GRID, tg.GateInfidelity(targets), engine=engine)(CONTROLS)
    assert costs.tolist() == pytest.approx([reference.gate_infidelity(w, PATH[-1]) for w in targets], abs=1e-8)


def test_gate_infidelity_sees_relative_phases_and_no_global_one():
    targets = np.stack([1j * PATH[-1], PATH[-1] * [1, 1, -1]])
    assert tg.Problem(SYSTEM, GRID, tg.GateInfidelity(targets))(CONTROLS).tolist() == pytest.approx([0, 8 / 9])


def test_state_infidelity(engine):
    start, goal = reference.kets(np.random.default_rng(1), 3, 2).T
    cost = tg.Problem(SYSTEM, GRID, tg.StateInfidelity(start, goal), engine=engine)(CONTROLS)
    assert cost.item() == pytest.approx(1 - abs(np.vdot(goal, PATH[-1] @ start)) ** 2, abs=1e-8)


def own_problem(engine):
    penalties = [
        tg.ControlEnergy(1 + TIMES),
        tg.ControlEnergy(2.0),
        tg.ControlCost(lambda t, u: t * u[..., 0, :] ** 4, name="quartic"),
        tg.PathCost(lambda t, states: t * states[..., 2, 0].abs() ** 2),
    ]
    objective = tg.FinalCost(lambda unitary: unitary[..., 0, 1].real)
    return tg.Problem(SYSTEM, GRID, objective, penalties=penalties, engine=engine, tolerance=1e-11)


def test_each_term_is_reported_by_name(engine):
    expected = {
        "terminal": PATH[-1, 0, 1].real,
        "control_energy": np.trapezoid((1 + TIMES) * (CONTROLS**2).sum(0), TIMES),
        "control_energy_2": np.trapezoid(2 * (CONTROLS**2).sum(0), TIMES),
        "quartic": np.trapezoid(TIMES * CONTROLS[0] ** 4, TIMES),
        "path_cost": np.trapezoid(TIMES * abs(PATH[:, 2, 0]) ** 2, TIMES),
    }
    costs = own_problem(engine).evaluate(CONTROLS)
    assert {name: value.item() for name, value in costs.items()} == pytest.approx(
        expected | {"total": sum(expected.values())}, abs=1e-10
    )
    assert costs.quartic is costs["quartic"]


def test_gradient_of_all_terms(engine):
    reference.assert_gradient(own_problem(engine), CONTROLS)


def test_own_cost_that_sums_over_the_batch_is_refused():
    problem = tg.Problem(SYSTEM, GRID, tg.FinalCost(lambda unitary: unitary.abs().sum()))
    with pytest.raises(ValueError, match=r"must return the shape \(2,\)"):
        problem(np.stack([CONTROLS, CONTROLS]))


def test_loose_tolerance_gives_no_negative_infidelity(engine):
    grid = tg.Grid(np.pi / 2, 1, "constant")
    problem = tg.Problem(tg.ClosedSystem(0 * Z, [X]), grid, tg.GateInfidelity(X), engine=engine, tolerance=1e-2)
    controls = torch.linspace(0.9, 1.1, 41, dtype=torch.float64)
    costs = problem(controls[:, None, None])
    assert costs.min() >= 0
    assert torch.allclose(costs, torch.cos(np.pi / 2 * controls) ** 2, rtol=0, atol=1e-2)
