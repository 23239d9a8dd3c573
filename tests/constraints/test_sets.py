import numpy as np
import pytest
import torch

import torchgpm as tg

GRID = tg.Grid(1, 20)
POINT = 3 * tg.shapes.smooth_random(GRID, 2, seed=1) + 1
PINNED = tg.Box(-tg.shapes.sinc_envelope(GRID), tg.shapes.sinc_envelope(GRID))


def test_clipping_in_turn_is_not_the_projection():
    grid = tg.Grid(1, 1, "constant")
    projected = (tg.Box([[-1], [-1]], [[0.6], [1]]) & tg.Disc(1)).project([[3.0], [1.0]], grid)
    assert projected.flatten().tolist() == pytest.approx([0.6, 0.8], abs=1e-12)


@pytest.mark.parametrize(
    "build",
    [
        lambda v: tg.Disc(v[..., None, None]),
        lambda v: tg.Disc(v[..., None] * tg.shapes.sine(GRID).abs()) & tg.Slew(9),
        lambda v: tg.Slew(v[..., None, None]) & PINNED,
        lambda v: tg.Energy(v) & tg.Area(v[..., None, None] / 5),
        lambda v: tg.Bandwidth(15 * v) & tg.Box(-v[..., None, None], 1),
        lambda v: tg.CustomSet(lambda u, grid: u.minimum(v[..., None, None])) & tg.Energy(1),
    ],
)
def test_each_member_has_its_own_limit(build):
    values = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)
    together = build(values).project(POINT, GRID)
    assert together.shape == (3, 2, 21)
    assert torch.allclose(together, torch.stack([build(v).project(POINT, GRID) for v in values]), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (tg.Box(1, 2) & tg.Box(3, 4), r"Box\(1, 2\) & Box\(3, 4\) is empty"),
        (tg.Box(1, 2) & tg.Disc(1), r"Box\(1, 2\) & Disc\(1, rows=\[0, 1\]\) is empty"),
        (tg.Box(1, 2) & tg.Energy(1.9), "Box.* & Energy.* is empty"),
        (tg.Box(0.1, 2) & tg.Area(), "Box.* & Area.* is empty"),
        (tg.Area(1) & tg.Area(2), "Area.* & Area.* is empty"),
        (PINNED & tg.Slew(1) & tg.Area(0.26), "Box.* & Slew.* & Area.* is empty"),
        (PINNED & tg.Bandwidth(1) & tg.Area(0.1), "Box.* & Bandwidth.* & Area.* is empty"),
        (tg.Box(1, 2) & tg.Energy([3, 1]), r"empty for batch member \[1\]"),
        (tg.Box(1, 2) & tg.CustomSet(lambda u, grid: u.clamp(max=0)), "Box.* & CustomSet.* is empty"),
        (tg.Disc(1, rows=(1, 2)), "names row 2, but the controls have 2 rows"),
        (tg.Slew(np.ones(5)), "limit must broadcast"),
        (tg.CustomSet(lambda u, grid: u[..., 1:]), "must return the shape of its input"),
    ],
)
def test_errors_name_the_sets(limit, message):
    with pytest.raises(ValueError, match=message):
        limit.project(POINT, GRID)


def test_a_nearly_empty_set_still_works():
    projected = (PINNED & tg.Slew(1) & tg.Area(0.2499)).project(POINT, GRID)
    assert (projected.diff().abs() <= GRID.step).all()
    assert (projected @ GRID.weights).tolist() == pytest.approx([0.2499] * 2, abs=1e-14)
    assert not projected[:, [0, -1]].any()


def test_a_set_of_one_point():
    assert not (tg.Box(0, 1) & tg.Area()).project(POINT, GRID).any()


@pytest.mark.parametrize("kind", [tg.Disc, tg.Slew, tg.Energy, tg.Bandwidth])
def test_negative_limit(kind):
    with pytest.raises(ValueError, match=r"(radius|limit) must (not be negative|be positive)"):
        kind(-1)


def test_a_bound_has_its_gradient_however_float32_rounds_it():
    bounds = torch.tensor([0.1, 0.7, 0.3], dtype=torch.float64, requires_grad=True)  # up, down and up
    box = tg.Box(-bounds[:, None, None], bounds[:, None, None])
    for sign in (1, -1):
        projected = box.project(torch.full((1, GRID.samples), sign, dtype=torch.float32), GRID)
        assert (projected.abs() <= bounds[:, None, None]).all()
        assert torch.autograd.grad(projected.sum(), bounds)[0].tolist() == [sign * GRID.samples] * 3


def test_a_selection_of_every_member_keeps_its_order():
    box = tg.Box(-9, torch.tensor([1.0, 2.0, 3.0])[:, None, None])
    assert box.select((3,), torch.arange(3)) is box
    assert box.select((3,), torch.tensor([2, 0, 1])).upper.flatten().tolist() == [3, 1, 2]
