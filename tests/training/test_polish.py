"""`polish` against closed forms, SciPy and a scan over weights."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchgpm as tg
from torchgpm.experiments.devices import transmon_x
from torchgpm.operators import X, Y, Z, destroy

FLIP, GRID = tg.StateInfidelity([1, 0], [0, 1]), tg.Grid(3, 8, "constant")
QUBIT = tg.ClosedSystem(0 * Z, [X / 2, Y / 2])


def flip(system=QUBIT, grid=GRID, objective=FLIP, weight=1.0, **options):
    options = {"penalties": [tg.ControlEnergy(weight)], "engine": "fused"} | options
    return tg.Problem(system, grid, objective, **options)


def least_energy(infidelity, duration=3):
    return (2 * math.acos(math.sqrt(infidelity))) ** 2 / duration


def energy(result):
    return result.costs["control_energy"].tolist()


@pytest.mark.parametrize(
    ("duration", "kind", "weight", "target"),
    [(3, "linear", 1, 1e-10), (3e-9, "constant", 1e-30, 1e-6), (3e6, "constant", 1e20, 1e-2), (3, "constant", 1, 0.4)],
)
def test_the_least_energy_of_a_pi_pulse_in_any_units(duration, kind, weight, target):
    problem = flip(grid=tg.Grid(duration, 8, kind), weight=weight)
    result = tg.polish(problem, problem.guess(), terminal=target)
    assert result.reached and "no small change" in result.advice
    assert energy(result) / weight / least_energy(target, duration) == pytest.approx(1, rel=1e-4)
    costs = problem.evaluate(result.controls)
    assert costs["terminal"] <= target and all(torch.equal(costs[name], result.costs[name]) for name in problem.names)


def test_each_member_has_its_own_multiplier_and_status():
    bounds = torch.tensor([5.0, 1.2, 0.5])[:, None, None]
    problem = flip(weight=torch.tensor([1e-6, 1e3]).double().view(2, 1, 1, 1), constraint=tg.Disc(bounds))
    result = tg.polish(problem, problem.guess(), terminal=1e-6)
    assert result.reached.tolist() == [[True, True, False]] * 2 and "misses the target" in result.advice[0, 2]
    expected = np.outer([1e-6, 1e3], [least_energy(1e-6)] * 2)
    assert np.array(energy(result))[:, :2] == pytest.approx(expected, rel=1e-4)
    assert (result.controls.norm(dim=-2, keepdim=True) <= bounds * (1 + 1e-12)).all()
    assert result.terminal[0, 2].item() == pytest.approx(math.cos(0.75) ** 2, rel=1e-6)


@pytest.mark.parametrize("iterations", [1, 20, 2000])
def test_the_best_pulse_is_never_made_worse(iterations):
    problem = flip()
    best = problem.zeros()
    best[0] = 2 * math.acos(math.sqrt(0.9999999e-4)) / 3
    result = tg.polish(problem, best, terminal=1e-4, iterations=iterations)
    assert result.reached and result.terminal <= 1e-4 and energy(result) <= problem.evaluate(best)["control_energy"]


def test_a_small_budget_says_so_and_more_helps():
    problem = flip()
    short = tg.polish(problem, problem.guess(), terminal=1e-6, iterations=6)
    assert short.reached and "more iterations" in short.advice
    assert energy(tg.polish(problem, short.controls, terminal=1e-6)) == pytest.approx(least_energy(1e-6), rel=1e-4)


@pytest.mark.parametrize(("unit", "offset"), [(1, -1), (1e-12, 0), (1e9, 3)])
def test_a_users_objective_with_any_unit_and_offset(unit, offset):
    objective = tg.FinalCost(lambda final: unit * (offset + final[..., 0, 0].abs() ** 2), initial=[1, 0])
    problem = flip(objective=objective)
    result = tg.polish(problem, problem.guess(), terminal=unit * (offset + 1e-4))
    assert result.reached and energy(result) == pytest.approx(least_energy(1e-4), rel=1e-3)


def test_single_precision_is_judged_in_double():
    problem = flip()
    result = tg.polish(problem, problem.guess().float(), terminal=1e-4)
    assert result.controls.dtype == torch.float32 and problem.evaluate(result.controls.double())["terminal"] <= 1e-4
    assert result.reached and energy(result) == pytest.approx(least_energy(1e-4), rel=2e-3)


def test_an_ansatz_keeps_its_form():
    def arches(times, odd, even):
        return torch.stack(
            [odd * torch.sin(math.pi * times / 3) + even * torch.sin(2 * math.pi * times / 3), 0 * times]
        )

    problem = flip(grid=tg.Grid(3, 60, "constant"))
    result = tg.polish(problem, tg.Ansatz(arches, {"odd": 1.0, "even": 2.0}), terminal=1e-8)
    assert result.reached and abs(result.parameters["even"]) < 1e-2
    assert energy(result) == pytest.approx(math.pi**2 / 8 * least_energy(1e-8), rel=1e-3)


NOISE = tg.NoiseInfidelity(Z / 2, np.linspace(0.01, 1, 5), 1.0)
PATH = tg.PathCost(lambda times, states: states[..., 1, 0].abs() ** 2)
SHORT, BOX = tg.Grid(3, 3, "constant"), tg.Box(-4, 4)
OTHERS = {
    "ensemble": ({"system": tg.Ensemble(tg.ClosedSystem(torch.stack([0.1 * Z, -0.2 * Z]), [X / 2]), power=4)}, 2e-2),
    "open": ({"system": tg.OpenSystem(0.1 * Z, [X / 2], [0.1 * destroy(2)])}, 1.2e-2),
    "line": ({"line": tg.ControlLine(oversample=2, gaussian=0.3)}, 1e-4),
    "path": ({"penalties": [PATH, tg.ControlEnergy(0.1)]}, 1e-4),
    "noise": ({"penalties": [NOISE, tg.ControlEnergy(0.1)]}, 1e-4),
}


@pytest.mark.parametrize("name", OTHERS)
def test_scipy_finds_nothing_lower_nearby(name):
    options, target = OTHERS[name]
    problem = flip(grid=SHORT, constraint=BOX, **options)
    start = problem.zeros()
    start[0] = torch.tensor([0.1, 0.5, 2.5])
    result = tg.polish(problem, start, terminal=target)
    assert result.reached and "no small change" in result.advice

    def split(values):
        costs = problem.evaluate(values.reshape(start.shape))
        return (costs["total"] - costs["terminal"]).item(), 1 - math.sqrt(costs["terminal"] / target)

    found = result.controls.numpy().ravel()
    rule = {"type": "ineq", "fun": lambda values: split(values)[1]}
    other = minimize(lambda values: split(values)[0], found, bounds=[(-4, 4)] * len(found), constraints=rule)
    assert split(other.x)[1] > -1e-3 and split(found)[1] >= 0
    assert split(found)[0] == pytest.approx(other.fun, rel=1e-3)


def test_a_target_that_binds_nothing_removes_the_pulse():
    problem = flip(objective=tg.StateInfidelity([1, 0], [1, 0]))
    result = tg.polish(problem, 0.1 * problem.guess(), terminal=0.5)
    assert result.reached and energy(result) < 1e-8 and "no small change" in result.advice
    assert tg.polish(problem, problem.zeros(), terminal=0.5).iterations == 0


def test_it_beats_a_scan_over_weights_on_the_transmon():
    experiment = transmon_x(engine="fused")
    problem = experiment.problem.replace(penalties=[tg.ControlEnergy(1)])
    pulse = tg.optimize(experiment.problem, experiment.initial, stop=experiment.stop).controls
    result = tg.polish(problem, pulse, terminal=1e-6)
    weights = torch.logspace(-3.5, -2.5, 11).double()
    scan = tg.optimize(problem.replace(penalties=[tg.ControlEnergy(weights[:, None, None])]), pulse, stop=tg.Stop())
    meets = scan.terminal <= 1e-6
    assert meets.any() and not meets.all() and result.reached
    assert energy(result) <= (scan.costs["control_energy"] / weights)[meets].min()


def test_solves_counts_every_run(monkeypatch, tmp_path):
    runs = []

    def counted(*arguments, **options):
        runs.append(tg.optimize(*arguments, **options))
        return runs[-1].take(torch.arange(1))

    monkeypatch.setattr("torchgpm.training.polishing.optimize", counted)
    result = tg.polish(flip(), flip().guess(), terminal=1e-6)
    assert result.solves == sum(run.solves.item() + 1 for run in runs) == result.history["solves"][-1]
    result.save(tmp_path / "result.pt")
    assert tg.Result.load(tmp_path / "result.pt").advice == result.advice


@pytest.mark.filterwarnings("error")
def test_a_member_that_cannot_be_simulated_spoils_no_other():
    problem = flip()
    result = tg.polish(problem, torch.stack([problem.guess(), problem.guess() + 1e30]), terminal=1e-6)
    assert result.statuses == ["reached", "diverged"]
    assert energy(result)[0] == pytest.approx(least_energy(1e-6), rel=1e-4)


def test_a_penalty_without_a_gradient_is_not_called_settled():
    broken = tg.ControlCost(lambda times, controls: 1 + (0 * controls).sqrt().sum(-2))
    result = tg.polish(flip(penalties=[broken]), flip().guess(), terminal=1e-6)
    assert result.reached and "no small change" not in result.advice


def test_refusals():
    problem = flip()
    with pytest.raises(ValueError, match="has none"):
        tg.polish(flip(penalties=[]), problem.guess(), terminal=1e-4)
    with pytest.raises(TypeError, match="pulse must be"):
        tg.polish(problem, None, terminal=1e-4)
    with pytest.raises(ValueError, match="terminal"):
        tg.polish(problem, problem.guess(), terminal=math.nan)
    with pytest.raises(ValueError, match="pulse"):
        tg.polish(problem, np.zeros((2, 5)), terminal=1e-4)


def test_it_takes_a_result_and_warns_of_a_cut_off():
    lower = tg.operators.destroy(3)
    system, objective = tg.ClosedSystem(0 * lower, [lower + lower.mH]), tg.StateInfidelity([1, 0, 0], [0, 0, 1])
    problem = tg.Problem(system, tg.Grid(2, 4), objective, penalties=[tg.ControlEnergy(1e-3)], modes=(3,))
    rough = tg.optimize(problem, stop=tg.Stop(iterations=3))
    result = tg.polish(problem, rough, terminal=0.2)
    assert result.reached and "cut-off" in repr(result) and "penalties" in repr(result)
    assert result.history["total"].shape == (result.iterations + 1,)
    assert result.history["total"][-1] == result.total
    with pytest.raises(TypeError, match=r"Pass its \.controls"):
        tg.optimize(problem, rough)
