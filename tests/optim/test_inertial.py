"""The fixed-parameter methods against their formulas, written out in NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgpm as tg
from torchgpm.optim import GPM1, GPM2, GPM3

GRID = tg.Grid(2, 4)
GOAL = np.array([[2.0, -0.3, 0.5, -3.0, 0.1]])
UPPER = np.array([1.0, 0.8, 0.6, 0.4, 0.2])


def descend(optimizer, controls, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        ((controls - torch.tensor(GOAL)) ** 2 / 2 * GRID.weights).sum().backward()
        optimizer.step()


def by_formula(alpha, beta=0.0, xi=0.0, steps=6):
    path = [np.zeros((1, 5))] * 3
    for _ in range(steps):
        now, last, before = path[-1], path[-2], path[-3]
        path.append(np.clip(now - alpha * (now - GOAL) + beta * (now - last) + xi * (last - before), -1, UPPER))
    return path[-1]


@pytest.mark.parametrize(("method", "settings"), [(GPM1, (0.2,)), (GPM2, (0.2, 0.6)), (GPM3, (0.2, 0.6, 0.1))])
def test_formula(method, settings):
    controls = torch.zeros(1, 5, dtype=torch.float64, requires_grad=True)
    descend(method([controls], *settings, grid=GRID, constraint=tg.Box(-1, UPPER)), controls, 6)
    assert np.allclose(controls.detach(), by_formula(*settings), rtol=0, atol=1e-14)


def test_each_member_has_its_own_parameters():
    controls = torch.zeros(2, 1, 5, dtype=torch.float64, requires_grad=True)
    descend(GPM2([controls], [0.1, 0.3], [0.7, 0.2], grid=GRID, constraint=tg.Box(-1, UPPER)), controls, 6)
    assert np.allclose(controls.detach(), [by_formula(0.1, 0.7), by_formula(0.3, 0.2)], rtol=0, atol=1e-14)


def test_groups_have_their_own_settings_and_a_missing_gradient_is_skipped():
    first, second, idle = (torch.zeros(1, 5, dtype=torch.float64, requires_grad=True) for _ in range(3))
    groups = [{"params": [first, idle]}, {"params": [second], "lr": 0.5, "constraint": tg.Box(-0.1, 0.1)}]
    optimizer = GPM1(groups, 0.25, grid=GRID)
    first.grad = second.grad = GRID.weights[None]
    optimizer.step()
    assert [tensor.unique().tolist() for tensor in (first, second, idle)] == [[-0.25], [-0.1], [0]]


@pytest.mark.parametrize("lr", [1.0, [1.0]])
def test_scheduler(lr):
    controls = torch.zeros(1, 1, 5, dtype=torch.float64, requires_grad=True)
    optimizer = GPM1([controls], lr, grid=GRID)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    for _ in range(3):
        controls.grad = GRID.weights[None, None]
        optimizer.step()
        scheduler.step()
    assert controls.unique().tolist() == [-1.75]


@given(st.integers(0, 10**6), st.sampled_from([torch.float32, torch.float64]), st.floats(1e-3, 1e30))
def test_every_iterate_is_within_the_bounds(seed, dtype, lr):
    rng = np.random.default_rng(seed)
    lower, upper = np.sort(rng.normal(size=(2, 3, 2, 5)), axis=0)
    controls = torch.tensor(10 * rng.normal(size=(3, 2, 5)), dtype=dtype, requires_grad=True)
    optimizer = GPM3([controls], lr, 0.9, 0.3, grid=GRID, constraint=tg.Box(lower, upper))
    for step in range(4):
        values = controls.detach().double().numpy()
        assert ((lower <= values) & (values <= upper)).all()
        controls.grad = torch.tensor(rng.normal(size=(3, 2, 5)), dtype=dtype)
        controls.grad[step % 3, 0, 0] = torch.nan
        optimizer.step()


@pytest.mark.parametrize(
    ("settings", "message"),
    [((-1, 0.5), "lr must not be negative"), ((1, 1.0), r"beta must lie in \[0, 1\)"), (([1, 2], 0.5), "batch shape")],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        GPM2([torch.zeros(1, 5, requires_grad=True)], *settings, grid=GRID)
