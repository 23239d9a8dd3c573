import numpy as np
import pytest
import reference
import torch

import torchgpm as tg
from torchgpm.operators import X, Z, random_unitary

GRID, DETUNINGS, GAINS = tg.Grid(2, 5, "constant"), np.array([0.8, 1.0, 1.3]), np.array([0.9, 1.2])
VERSIONS = tg.ClosedSystem(DETUNINGS[:, None, None, None] * Z.numpy(), [GAINS[:, None, None] * X.numpy()])
TARGETS, CONTROLS = random_unitary(2, 3), np.random.default_rng(0).normal(size=(1, 5))
UNITARIES = [[reference.propagator(d * Z, [g * X], GRID, CONTROLS) for g in GAINS] for d in DETUNINGS]
COSTS = np.array([[[reference.gate_infidelity(w, u) for u in row] for row in UNITARIES] for w in TARGETS])


@pytest.mark.parametrize("power", [1, 8, 500])
def test_weighted_mean_and_smooth_worst_case(engine, power):
    weights = np.array([[1, 2], [0, 1], [3, 1]])
    problem = tg.Problem(tg.Ensemble(VERSIONS, weights, power=power), GRID, tg.GateInfidelity(TARGETS), engine=engine)
    expected = (weights / 8 * COSTS**power).sum((1, 2)) ** (1 / power)
    assert problem.batch_shape == (3,)
    assert np.allclose(problem(CONTROLS), expected, rtol=0, atol=1e-8)
    assert np.allclose(problem.diagnose(CONTROLS).worst_terminal, COSTS.max((1, 2)), rtol=0, atol=1e-8)


def batch_of_ensembles(engine):
    own = tg.PathCost(lambda t, states: torch.tensor(DETUNINGS)[:, None] * states[..., 0, 0].abs() ** 2 / 50)
    penalties = [tg.ControlEnergy(0.01), tg.RunningObjective(0.1), own]
    ensemble = tg.Ensemble(VERSIONS, power=4, dims=1)
    return tg.Problem(ensemble, GRID, tg.GateInfidelity(TARGETS), penalties=penalties, engine=engine, tolerance=1e-11)


def test_a_batch_of_ensembles(engine):
    problem = batch_of_ensembles(engine)
    expected = [(COSTS[i, i] ** 4).mean() ** 0.25 for i in range(3)]
    assert np.allclose(problem.evaluate(CONTROLS).terminal, expected, rtol=0, atol=1e-8)
    reference.assert_gradient(lambda u: problem(u).sum(), CONTROLS, directions=1)


def test_in_a_sweep_and_a_replay():
    problem, stop = batch_of_ensembles("fused"), tg.Stop(iterations=5)
    swept = tg.sweep(problem, stop=stop, chunk_size=2)
    assert torch.allclose(swept.controls, tg.optimize(problem, stop=stop).controls, rtol=0, atol=1e-8)
    assert tg.verify(problem, swept, member=2).passed


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.Ensemble(tg.ClosedSystem(Z, [X])), "batch dimension for the versions"),
        (lambda: tg.Ensemble(VERSIONS, [1, 2]), r"weights must be of shape \(3, 2\)"),
        (lambda: tg.Ensemble(VERSIONS, power=0.5), "power must be at least 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
