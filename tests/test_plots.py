import matplotlib
import numpy as np
import pytest
import torch

import torchgpm as tg
from torchgpm import plots
from torchgpm.operators import X, Y, Z

GRID = tg.Grid(np.pi / 2, 16, "constant")
PROBLEM = tg.Problem(tg.ClosedSystem(0 * Z, [X, Y]), GRID, tg.GateInfidelity(X), constraint=tg.Disc(2))
PULSE = np.array([[1.0] * 16, [0.0] * 16])


def curves(figure):
    axes = figure.axes[0]
    assert axes.get_xlabel()
    assert axes.get_ylabel()
    assert figure._repr_png_().startswith(b"\x89PNG")
    return {line.get_label(): line for line in axes.lines}


def test_pulse_and_its_bound():
    settings = dict(matplotlib.rcParams)
    lines = curves(plots.pulse(PROBLEM, PULSE))
    assert [set(lines[name].get_ydata()) for name in ("$u_{0}$", "magnitude", "bound")] == [{1}, {1}, {-2}]
    assert dict(matplotlib.rcParams) == settings


def test_populations_and_the_bloch_path_of_a_rabi_flip():
    angles = 2 * GRID.nodes.numpy()
    assert np.allclose(
        curves(plots.populations(PROBLEM, PULSE))[r"$|1\rangle$"].get_ydata(), np.sin(angles / 2) ** 2, atol=1e-5
    )
    path = curves(plots.bloch(PROBLEM, PULSE))["path"].get_data_3d()
    assert np.allclose(path, [0 * angles, -np.sin(angles), np.cos(angles)], atol=1e-5)


def test_spectrum_of_a_square_pulse():
    frequencies, sizes = curves(plots.spectrum(PROBLEM, PULSE))["$u_{0}$"].get_data()
    assert np.allclose(sizes, np.pi / 2 * np.abs(np.sinc(frequencies / 4)))


def test_spectrum_of_a_ramp_that_starts_and_ends_with_a_jump():
    problem = PROBLEM.replace(grid=tg.Grid(2, 5), constraint=None)
    ramp = (1 + problem.grid.times).expand(2, -1)
    frequencies, sizes = curves(plots.spectrum(problem, ramp))["$u_{0}$"].get_data()
    s = -1j * frequencies[1:]
    np.testing.assert_allclose(sizes, [4, *abs((3 * np.exp(2 * s) - 1) / s - (np.exp(2 * s) - 1) / s**2)], rtol=1e-12)


def test_a_short_fall_is_drawn_over_whole_decades():
    problem = tg.Problem(tg.ClosedSystem(Z, [X]), tg.Grid(1, 4), tg.GateInfidelity(X))
    result = tg.optimize(problem, stop=tg.Stop(iterations=1))
    result.history["terminal"] = torch.tensor([0.9, 0.03])
    assert plots.convergence(result).axes[0].get_ylim() == pytest.approx((0.01, 1))


def test_convergence_of_one_member():
    result = tg.optimize(PROBLEM, PROBLEM.guess(2), stop=tg.Stop(iterations=2))
    assert (
        curves(plots.convergence(result, member=1))["terminal"].get_ydata().tolist()
        == result.history["terminal"][1].tolist()
    )


def test_robustness_is_evaluated_between_the_trained_points():
    def system(gain, detuning=0.0):
        return tg.ClosedSystem(torch.as_tensor(detuning)[..., None, None] * Z, [gain[..., None, None] * X, Y])

    gains, costs = curves(plots.robustness(PROBLEM, PULSE, system, {"gain": [0.9, 1, 1.1]}))[
        "not trained on"
    ].get_data()
    assert np.abs(gains[:, None] - [0.9, 1, 1.1]).min() > 1e-3
    assert np.allclose(costs, np.cos(np.pi / 2 * gains) ** 2, atol=1e-8)
    figure = plots.robustness(PROBLEM, PULSE, system, {"gain": [0.5, 1], "detuning": [0, 1e-9]}, points=2)
    assert np.allclose(
        figure.axes[0].collections[0].get_array(), [np.cos(np.pi / 2 * np.array([0.625, 0.875])) ** 2] * 2
    )


def test_a_member_past_the_batch():
    with pytest.raises(ValueError, match="member must be below 1"):
        plots.pulse(PROBLEM, PULSE, member=1)
