import numpy as np
import pytest
import torch

import torchgpm as tg
from torchgpm import shapes


@pytest.mark.parametrize(
    ("interpolation", "times", "weights"), [("linear", [0, 1, 2], [0.5, 1, 0.5]), ("constant", [0.5, 1.5], [1, 1])]
)
def test_grid_quadrature(interpolation, times, weights):
    grid = tg.Grid(2, 2, interpolation)
    assert (grid.times.tolist(), grid.weights.tolist()) == (times, weights)


@pytest.mark.parametrize("duration", [1.5, 0.1, 7e-9])
def test_sinc_envelope_follows_the_formula_and_ends_at_zero(duration):
    grid = tg.Grid(duration, 49)
    envelope, argument = shapes.sinc_envelope(grid, 3), 8 * np.pi * (np.linspace(0, 1, 50) - 0.5) ** 3
    assert np.allclose(envelope, np.sin(argument) / argument, rtol=0, atol=1e-14)
    assert envelope[0] == envelope[-1] == 0


def test_edge_weight():
    assert shapes.edge_weight(tg.Grid(3, 2), 8).tolist() == pytest.approx([np.e**2, 1, np.e**2])


@pytest.mark.parametrize("shape", [shapes.sine, shapes.gaussian, shapes.flat_top, shapes.smooth_random])
def test_guesses_switch_on_and_off_and_peak_at_the_amplitude(shape):
    values = shape(tg.Grid(4, 40), amplitude=3)
    assert values[[0, -1]].abs().max() < 1e-14
    assert values.abs().max().item() == pytest.approx(3)


def test_random_guess_is_seeded_and_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    first, again, other = (shapes.smooth_random(tg.Grid(1, 9), (3, 2), seed=seed) for seed in (1, 1, 2))
    assert first.shape == (3, 2, 10)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())
