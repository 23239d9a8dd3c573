import numpy as np
import pytest
import reference
import scipy.special
import torch

import torchgpm as tg
from torchgpm.operators import HADAMARD, X, Y, Z, destroy

GRID, CONTROLS = tg.Grid(2, 4, "constant"), np.random.default_rng(0).normal(size=(2, 4))
RESPONSE, CROSSTALK = np.array([0.5, 0.3, 0.1]), np.array([[1, 0.1], [-0.2, 1]])
LINE = tg.ControlLine(oversample=3, response=RESPONSE, crosstalk=CROSSTALK)


def test_a_square_pulse_through_a_gaussian_filter():
    field, grid = tg.ControlLine(oversample=10, gaussian=0.2)(np.ones((1, 4)), GRID)
    times = grid.times.numpy() - 0.8
    assert (grid.duration, grid.intervals) == (pytest.approx(3.6), 72)
    assert np.allclose(field[0], scipy.special.ndtr(times / 0.2) - scipy.special.ndtr((times - 2) / 0.2), atol=1e-4)
    assert (field @ grid.weights).item() == pytest.approx(2, abs=1e-13)


def test_the_system_sees_the_whole_field_and_the_penalty_sees_the_samples(engine):
    field = CROSSTALK @ np.array([np.convolve(row.repeat(3), RESPONSE) for row in CONTROLS])
    unitary = reference.propagator(Z, [X, Y], tg.Grid(14 / 6, 14, "constant"), field)
    objective, penalties = tg.GateInfidelity(HADAMARD), [tg.ControlEnergy(1), tg.ForbiddenLevels([1])]
    problem = tg.Problem(tg.ClosedSystem(Z, [X, Y]), GRID, objective, penalties=penalties, line=LINE, engine=engine)
    costs = problem.evaluate(CONTROLS)
    assert costs.terminal.item() == pytest.approx(reference.gate_infidelity(HADAMARD, unitary), abs=1e-8)
    assert costs.control_energy.item() == pytest.approx((CONTROLS**2).sum() / 2)
    reference.assert_gradient(problem.replace(tolerance=1e-11), CONTROLS)


def test_bounds_hold_for_the_played_samples():
    line = tg.ControlLine(oversample=2, response=[[[1.5]], [[3.0]]])
    problem = reference.qubit_problem(X, bound=0.1, line=line)
    result = tg.sweep(problem, stop=tg.Stop(iterations=20), chunk_size=1)
    assert result.controls.abs().amax((1, 2)).tolist() == [0.1, 0.1]
    assert problem.field(result.controls)[0].abs().amax((1, 2)).tolist() == pytest.approx([0.15, 0.3])


def test_a_baths_row_is_only_delayed():
    system = tg.OpenSystem(Z, [X], baths=[tg.Bath(destroy(2), 1)])
    problem = tg.Problem(system, GRID, tg.GateInfidelity(X), line=tg.ControlLine(gaussian=0.1))
    assert problem.field(torch.arange(8.0).view(2, 4))[0][1].tolist() == [0, 4, 5, 6, 7, 0]


def test_sizes_are_checked():
    with pytest.raises(ValueError, match=r"crosstalk has the shape \(2, 2\), but there are 1 drives"):
        reference.qubit_problem(line=LINE)


@pytest.mark.parametrize("options", [{"response": [1]}, {"response": [1, 0]}, {"response": [0.2, 0.5, 0.3]}])
@pytest.mark.parametrize("gaussian", [None, 1e-4, 0.2])
def test_a_linear_pulse_that_jumps_at_its_ends_keeps_its_area(options, gaussian):
    grid, system = tg.Grid(4, 20), tg.OpenSystem(Z, [X], baths=[tg.Bath(destroy(2), 1)])
    problem = tg.Problem(system, grid, tg.GateInfidelity(X), line=tg.ControlLine(gaussian=gaussian, **options))
    field, field_grid = problem.field((1 + grid.times).expand(2, -1))
    assert (field @ field_grid.weights).tolist() == pytest.approx([12, 12], abs=1e-12)
