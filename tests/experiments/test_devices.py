"""Each device example, replayed with SciPy from matrices written out here."""

import numpy as np
import pytest
import reference
import scipy.linalg

import torchgpm as tg
from torchgpm import experiments
from torchgpm.operators import X

MHZ = 2e-3 * np.pi


def x_gate_error(result, levels=4, detuning=0.0, gain=1.0):
    lower, n = np.diag(np.sqrt(np.arange(1, levels)), 1), np.arange(levels)
    drift = MHZ * np.diag(detuning * n - 110 * n * (n - 1))
    drives = [gain * (lower + lower.T) / 2, gain * 1j * (lower.T - lower) / 2]
    return reference.gate_infidelity(X, reference.propagator(drift, drives, result.grid, result.controls)[:2, :2])


def assert_playable(result):
    assert result.grid.step == 0.5
    assert np.hypot(*result.controls.numpy()).max() <= 60 * MHZ
    assert not result.controls[:, [0, -1]].any()


def test_transmon_x():
    result = experiments.load("transmon-x", engine="fused").run()
    assert_playable(result)
    assert x_gate_error(result) < 1e-8
    assert x_gate_error(result, levels=5) < 1e-5


def test_robust_x():
    result = experiments.load("transmon-robust", engine="fused").run()
    assert_playable(result)
    errors = [x_gate_error(result, 4, d, g) for d in np.linspace(-2, 2, 9) for g in np.linspace(0.97, 1.03, 9)]
    assert max(errors) < 3e-4


def test_shortest_rydberg_cz():
    experiment = experiments.load("rydberg-cz", engine="fused")
    search = tg.shortest_gate(experiment.problem, 1e-6, stop=experiment.stop, starts=2, resolution=3e-3)
    assert search.duration == pytest.approx(7.61, rel=0.005)
    assert ((search.infidelities <= 1e-6) == (search.durations >= search.duration)).all()
    assert "not a proof" in repr(search)
    # One atom, and two blockaded ones, are two-level systems with the Rabi frequencies Ω and √2 Ω.
    drives, result = np.array([[[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]]) / 2, search.result
    one, two = (
        reference.propagator(np.zeros((2, 2)), k * drives, result.grid, result.controls)[0, 0] for k in (1, 2**0.5)
    )
    assert abs(1 + 2 * abs(one) - two / (one / abs(one)) ** 2) ** 2 / 16 > 1 - 1e-5
    assert np.hypot(*result.controls.numpy()).max() <= 1


def test_shortest_gate_from_a_function_and_without_success():
    def build(duration):
        grid = tg.Grid(round(duration * 10) / 10, round(duration * 10), "constant")
        return tg.Problem(
            tg.ClosedSystem(0 * X, [X]), grid, tg.GateInfidelity(X), constraint=tg.Box(-1, 1), engine="fused"
        )

    assert tg.shortest_gate(build, 1e-8, longest=3).duration == 1.6  # π/2, rounded up to whole samples
    assert tg.shortest_gate(build, 1e-8, longest=1).duration is None


def test_two_transmon_cz_is_limited_by_decoherence():
    experiment = experiments.load("transmon-cz", engine="fused")
    problem, result = experiment.problem, experiment.run()
    (field, grid), eye, levels = problem.field(result.controls), np.eye(9), [0, 1, 3, 4]
    lower, number = np.diag([1, 2**0.5], 1), np.diag([0, 1, 2.0])
    a, b, m, n = (np.kron(*pair) for op in (lower, number) for pair in ((op, np.eye(3)), (np.eye(3), op)))
    drift = MHZ * (500 * m - 110 * (m @ m - m + n @ n - n) + 15 * (a.T @ b + b.T @ a))
    jumps = [a / 200, b / 200, *(np.sqrt(2 / 30e3 - 1 / 40e3) * op for op in (m, n))]
    decay = sum(np.kron(j, j) - (np.kron(j.T @ j, eye) + np.kron(eye, j.T @ j)) / 2 for j in jumps)
    channel = np.eye(81)
    for u in field[0].tolist():
        channel = (
            scipy.linalg.expm(grid.step * (decay - 1j * (np.kron(drift + u * m, eye) - np.kron(eye, drift + u * m))))
            @ channel
        )

    def error(channel, phases):
        return (
            1
            - (np.outer(phases.conj(), phases) * channel.diagonal().reshape(9, 9)[np.ix_(levels, levels)]).sum().real
            / 16
        )

    turns = np.kron(*([1, np.exp(1j * result.diagnostics[f"z_angle_{qubit}"].item())] for qubit in (0, 1)))
    assert error(channel, turns * [1, 1, 1, -1]) == pytest.approx(result.terminal.item(), abs=1e-8)
    assert result.terminal < 2 * error(scipy.linalg.expm(grid.duration * decay), np.ones(4))
    assert result.controls.diff().abs().max() <= 120 * MHZ
