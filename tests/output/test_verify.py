import numpy as np
import pytest
import reference
import torch

import torchgpm as tg
from torchgpm import experiments
from torchgpm.operators import HADAMARD, X, Y, Z


@pytest.mark.parametrize("name", ["hadamard", "werner-steer", "qft", "transmon-robust"])
def test_every_term_of_a_result_survives_the_replay(name):
    experiment = experiments.load(name, engine="fused")
    result = experiment.run(stop=tg.Stop(iterations=1))
    check = tg.verify(experiment.problem, result)
    assert check.passed
    assert check.costs == pytest.approx({name: value.item() for name, value in result.costs.items()}, abs=1e-8)


def test_a_wrong_engine_is_caught(monkeypatch):
    problem = reference.qubit_problem(engine="fused")
    monkeypatch.setattr(
        "torchgpm.systems.closed.ClosedSystem._decode", lambda self, rows, rank: rows.mT.conj().flip(-1)
    )
    check = tg.verify(problem, problem.guess())
    exact = reference.gate_infidelity(HADAMARD, reference.propagator(Z, [X], problem.grid, problem.guess()))
    assert check.terminal == pytest.approx(exact, abs=1e-11)
    assert not check.passed
    assert "FAILED" in repr(check)


def test_margins_at_and_between_samples():
    limit = tg.Box(-1, 2) & tg.Disc(1) & tg.Slew(4) & tg.Energy(5) & tg.Area(rows=1) & tg.Bandwidth(np.pi, rows=0)
    problem = tg.Problem(tg.ClosedSystem(Z, [X, Y]), tg.Grid(2, 2), tg.GateInfidelity(X), constraint=limit)
    check = tg.verify(problem, torch.tensor([[0, 1.5, 0], [0, 0, 0]], dtype=torch.float64))
    assert [margin.at_samples for margin in check.margins] == pytest.approx([0.5, -0.5, 2.5, 2.75, 0, 0], abs=1e-14)
    assert [margin.between_samples for margin in check.margins[:5]] == pytest.approx([0.5, -0.5, 2.5, 3.5, 0], abs=0.02)
    assert check.margins[5].between_samples < -0.1  # a triangle has higher harmonics
    assert [margin.holds for margin in check.margins] == [True, False, True, True, True, True]
    assert not check.passed
