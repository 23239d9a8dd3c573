"""States against closed forms and SciPy."""

import numpy as np
import pytest
import reference
import torch

import torchgpm as tg
from torchgpm.operators import X, Y, Z

INTERPOLATIONS = ["linear", "constant"]


def test_rabi_oscillation(engine):
    grid = tg.Grid(7, 13)
    states = tg.evolve(tg.ClosedSystem(0.3 * Z, [X]), grid, np.full((1, 14), 0.4), [1, 0], engine=engine)
    assert states.shape == (14, 2, 1)
    assert np.allclose(states[:, 1, 0], -0.8j * np.sin(0.5 * grid.nodes.numpy()), rtol=0, atol=1e-8)


def test_circular_drive_is_a_resonant_rotation(engine):
    frequency, grid = 40.0, tg.Grid(2, 3)
    drives = [tg.Drive(X, lambda t: torch.cos(frequency * t)), tg.Drive(Y, lambda t: torch.sin(frequency * t))]
    states = tg.evolve(tg.ClosedSystem(frequency / 2 * Z, drives), grid, np.full((2, 4), 0.7), [1, 0], engine=engine)
    times = grid.nodes.numpy()
    expected = np.cos(0.7 * times) * np.exp(-0.5j * frequency * times)
    assert np.allclose(states[:, 0, 0], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8, 1e-11])
@pytest.mark.parametrize(("levels", "columns", "strength"), [(2, 2, 1), (3, 2, 30), (5, 3, 3), (70, 1, 1)])
def test_tolerance_bounds_the_error(engine, interpolation, tolerance, levels, columns, strength):
    rng = np.random.default_rng(levels)
    drift, *operators = reference.hermitian(rng, levels, 3)
    grid, initial = tg.Grid(2, 5, interpolation), reference.kets(rng, levels, columns)
    controls = strength * rng.uniform(-1, 1, (2, grid.samples))
    states = tg.evolve(tg.ClosedSystem(drift, operators), grid, controls, initial, engine=engine, tolerance=tolerance)
    expected = reference.schrodinger(drift, operators, grid, controls, initial)
    assert reference.column_error(states, expected) <= tolerance


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("frequency", [0.5, 2 * np.pi * 8, 300])  # the second is the same at every node
def test_carriers_are_resolved_on_a_coarse_grid(engine, interpolation, frequency):
    grid = tg.Grid(1, 2, interpolation)
    controls = np.random.default_rng(0).uniform(1, 5, (1, grid.samples))
    system = tg.ClosedSystem(Z, [tg.Drive(X, lambda t: torch.cos(frequency * t))])
    expected = reference.schrodinger(Z, [X], grid, controls, np.eye(2), [lambda t: np.cos(frequency * t)])
    assert reference.column_error(tg.evolve(system, grid, controls, np.eye(2), engine=engine), expected) <= 1e-8


@pytest.mark.parametrize("switch", [0.5, 0.3137])
def test_carrier_may_jump(engine, switch):
    system = tg.ClosedSystem(0 * Z, [tg.Drive(X, lambda t: (t > switch).double())])
    final = tg.evolve(system, tg.Grid(1, 2), np.ones((1, 3)), [1, 0], engine=engine)[-1]
    assert abs(final[0, 0] - np.cos(1 - switch)) <= 1e-8


def test_one_hard_member_does_not_hide_in_a_large_batch(engine):
    grid = tg.Grid(1, 2)
    controls = np.full((3000, 1, 3), 0.01)
    controls[1234] = [[25, -10, 30]]
    states = tg.evolve(tg.ClosedSystem(Z, [X]), grid, controls, [1, 0], engine=engine)
    for member in (0, 1234):
        expected = reference.schrodinger(Z, [X], grid, controls[member], [[1], [0]])
        assert reference.column_error(states[member], expected) <= 1e-8


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
def test_batch_dimensions_broadcast(engine, interpolation):
    rng, grid = np.random.default_rng(1), tg.Grid(1, 4, interpolation)
    drifts, operators = reference.hermitian(rng, 3, 2, 1, 1), reference.hermitian(rng, 3, 3, 1)
    controls, initial = rng.normal(size=(4, 1, grid.samples)), np.stack([reference.kets(rng, 3, 2) for _ in range(4)])
    states = tg.evolve(tg.ClosedSystem(drifts, [operators]), grid, controls, initial, engine=engine)
    assert states.shape == (2, 3, 4, 5, 3, 2)
    for i, j, k in [(0, 0, 0), (1, 2, 3), (0, 1, 2)]:
        expected = reference.schrodinger(drifts[i, 0, 0], operators[j], grid, controls[k], initial[k])
        assert reference.column_error(states[i, j, k], expected) <= 1e-8


def test_many_intervals_do_not_add_up_their_errors(engine):
    grid = tg.Grid(300, 3000, "constant")
    controls = np.random.default_rng(2).uniform(-2, 2, (1, 3000))
    final = tg.evolve(tg.ClosedSystem(Z, [X]), grid, controls, np.eye(2), engine=engine)[-1]
    assert reference.column_error(final, reference.propagator(Z, [X], grid, controls)) <= 1e-8


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
def test_float32_controls_give_single_precision(engine, interpolation):
    grid = tg.Grid(2, 10, interpolation)
    controls = torch.linspace(-1, 1, grid.samples)[None].requires_grad_()
    states = tg.evolve(tg.ClosedSystem(Z, [X]), grid, controls, [1, 0], engine=engine)
    states[-1, 0].real.sum().backward()
    assert (states.dtype, controls.grad.dtype) == (torch.complex64, torch.float32)
    expected = reference.schrodinger(Z, [X], grid, controls.detach().double(), [[1], [0]])
    assert reference.column_error(states.detach(), expected) <= 1e-5


def test_the_units_of_time_do_not_matter(engine):
    controls = np.random.default_rng(3).normal(size=(1, 9))
    finals = [
        tg.evolve(tg.ClosedSystem(Z / unit, [X]), tg.Grid(3 * unit, 8), controls / unit, [1, 0], engine=engine)[-1]
        for unit in (1, 1e-9)
    ]
    assert torch.allclose(*finals, rtol=0, atol=2e-8)
