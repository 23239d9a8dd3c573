"""The default optimizer, with no parameter set."""

import numpy as np
import pytest
import reference
import scipy.optimize
import torch

import torchgpm as tg
from torchgpm import experiments
from torchgpm.operators import HADAMARD, X, Y, Z, random_unitary

LBFGS = tg.optim.LBFGS
GRID = tg.Grid(4, 12, "constant")
SETS = {
    "none": None,
    "box": tg.Box(-0.3, 0.4),
    "disc": tg.Disc(0.4),
    "slew": tg.Slew(0.3),
    "energy": tg.Energy(0.5),
    "area": tg.Area(0.2),
    "bandwidth": tg.Bandwidth(4),
    "own": tg.CustomSet(lambda u, grid: u.clamp(max=0.1)),
    "several": tg.Disc(tg.shapes.zero_ends(GRID, amplitude=0.5)) & tg.Slew(0.6) & tg.Area(rows=0),
}


@pytest.mark.parametrize(("name", "most"), [("hadamard-3", 45), ("cnot-1", 400)])
def test_solves_to_the_papers_stopping_rule(name, most):
    result = experiments.load(name, engine="fused").run(optimizer=LBFGS)
    assert result.status == "reached"
    assert result.solves <= most


@pytest.mark.parametrize("name", ["hadamard-4", "werner-keep", "werner-steer", "overlap", "werner-holevo-3"])
def test_fewer_solves_to_the_paper_methods_final_cost(name):
    experiment = experiments.load(name, engine="fused")
    theirs = experiment.run()
    ours = experiment.run(optimizer=LBFGS, stop=tg.Stop(total=theirs.total.item()))
    assert ours.status == "reached"
    assert ours.solves < theirs.solves


def inversion(duration, engine):
    grid, system = tg.Grid(duration, 100, "constant"), tg.ClosedSystem(Z / 4, [X / 2])
    problem = tg.Problem(system, grid, tg.StateInfidelity([1, 0], [0, 1]), constraint=tg.Box(-1, 1), engine=engine)
    return tg.optimize(problem, stop=tg.Stop(terminal=1e-10))


def test_the_known_speed_limit(engine):
    above, below = inversion(5.63, engine), inversion(5.5, engine)
    assert (above.status, below.status) == ("reached", "stationary")
    assert below.terminal.item() == pytest.approx(9.0e-4, abs=0.05e-4)


@pytest.mark.parametrize("stop", [None, tg.Stop(terminal=1e-6), tg.Stop(change=1e-8)])
def test_a_saddle_is_no_success(engine, stop):
    problem = tg.Problem(tg.ClosedSystem(Z, [X]), GRID, tg.StateInfidelity([1, 0], [0, 1]), engine=engine)
    result = tg.optimize(problem, problem.zeros(), stop=stop)
    assert (result.status, result.terminal) == ("stationary", 1)
    assert "random guesses" in repr(result)


@pytest.mark.parametrize("name", SETS)
def test_an_ill_conditioned_quadratic_on_each_set(name):
    rng, limit = np.random.default_rng(0), SETS[name]
    matrix = torch.tensor(rng.normal(size=(24, 24)) * np.geomspace(1, 0.1, 24))
    goal, controls = torch.tensor(rng.normal(size=24)), torch.zeros(2, 12, dtype=torch.float64, requires_grad=True)
    optimizer = LBFGS([controls], grid=GRID, constraint=limit)

    def closure():
        optimizer.zero_grad()
        cost = (matrix @ (controls.flatten() - goal)).square().sum()
        cost.backward()
        return cost

    start = closure().item()
    for _ in range(400 if name in ("none", "area") else 60):
        optimizer.step(closure)
        assert limit is None or torch.allclose(limit.project(controls.detach(), GRID), controls, rtol=0, atol=1e-13)
    cost = closure().item()
    if limit is None:
        assert cost < 1e-6 * start
    else:  # the projected maximum principle
        moved = controls.detach() - 1e-2 * controls.grad
        assert (limit.project(moved, GRID) - controls).abs().max() < 1e-4
    if name == "box":
        best = scipy.optimize.lsq_linear(matrix.numpy(), (matrix @ goal).numpy(), (-0.3, 0.4), "bvls")
        assert cost == pytest.approx(2 * best.cost, rel=1e-9)


@pytest.mark.parametrize("name", SETS)
def test_gpm_stays_inside_each_set(name):
    problem = tg.Problem(tg.ClosedSystem(Z, [X, Y]), GRID, tg.GateInfidelity(HADAMARD), constraint=SETS[name])
    result = tg.optimize(
        problem, optimizer=lambda *u, **kw: tg.optim.GPM3(*u, 0.1, 0.5, 0.1, **kw), stop=tg.Stop(iterations=8)
    )
    assert result.total < result.history["total"][0]
    assert tg.verify(problem, result).passed


@pytest.mark.parametrize(("time", "amplitude"), [(1e-9, 1e9), (1e3, 1.0), (1.0, 1e-6)])
def test_units_do_not_matter(time, amplitude):
    def run(time, amplitude):
        system, grid = tg.ClosedSystem(Z / time, [X / (time * amplitude)]), tg.Grid(3 * time, 20)
        penalties, limit = [tg.ControlEnergy(1e-3 / (time * amplitude**2))], tg.Box(-0.6 * amplitude, 0.6 * amplitude)
        problem = tg.Problem(
            system, grid, tg.GateInfidelity(HADAMARD), penalties=penalties, constraint=limit, engine="fused"
        )
        return tg.optimize(problem, stop=tg.Stop(iterations=12))

    plain, scaled = run(1, 1), run(time, amplitude)
    assert plain.solves == scaled.solves
    assert torch.allclose(plain.controls, scaled.controls / amplitude, rtol=0, atol=1e-6)
    assert torch.allclose(plain.history["stationarity"][:-1], scaled.history["stationarity"][:-1], rtol=1e-4)


@pytest.mark.parametrize(
    ("drift", "drives", "objective", "duration"),
    [
        (Z, [X], tg.GateInfidelity(HADAMARD), 10),
        (
            sum(np.kron(p, p) for p in (X, Y, Z)) / 2,
            [tg.operators.embed(p / 2, site, (2, 2)) for site in (0, 1) for p in (X, Y)],
            tg.GateInfidelity(tg.operators.fourier(4)),
            10,
        ),
        (
            np.kron(0.9 * X + 0.8 * Z, np.eye(2)) + np.kron(np.eye(2), 0.7 * X + 0.9 * Z),
            [np.kron(Z, Z)],
            tg.StateInfidelity([1, 0, 0, 0], [0, 0, 0, 1]),
            18,
        ),
    ],
    ids=["hadamard", "qft", "state"],
)
def test_problems_known_from_qutip_qtrl(engine, drift, drives, objective, duration):
    problem = tg.Problem(tg.ClosedSystem(drift, drives), tg.Grid(duration, 10, "constant"), objective, engine=engine)
    result = tg.optimize(problem, stop=tg.Stop(terminal=1e-10))
    assert tg.verify(problem, result).terminal < 1e-9


def test_multistart_returns_each_members_best():
    problem = reference.qubit_problem(random_unitary(2, 3), bound=0.7, engine="fused")
    best, again = (tg.multistart(problem, 5, seed=2, stop=tg.Stop(iterations=3)) for _ in range(2))
    assert best.starts.total.shape == (5, 3)
    assert len(best.starts.total.unique()) == 15
    assert torch.equal(best.total, best.starts.total.amin(0))
    assert torch.equal(best.solves, best.starts.solves.sum(0))
    assert torch.allclose(problem(best.controls), best.total, rtol=0, atol=1e-12)
    assert torch.equal(best.controls, again.controls)


@pytest.mark.parametrize("constraint", [None, tg.Area(rows=1)])
def test_unbounded_pulses_do_not_run_away(constraint):
    """An amplitude of about 2 makes any of these gates."""
    system, gates = tg.ClosedSystem(Z, [X / 2, tg.operators.Y / 2]), tg.operators.random_unitary(2, 300)
    problem = tg.Problem(system, tg.Grid(4, 20), tg.GateInfidelity(gates), constraint=constraint, engine="fused")
    result = tg.optimize(problem, stop=tg.Stop(terminal=1e-8, iterations=60))
    assert result.reached.all() and result.controls.abs().max() < 20
