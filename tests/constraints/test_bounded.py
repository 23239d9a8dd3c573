import math

import pytest
import torch

import torchgpm as tg

GRID = tg.Grid(2, 8)


@pytest.mark.parametrize(
    "limit",
    [
        tg.Box(-tg.shapes.sinc_envelope(GRID), tg.shapes.sinc_envelope(GRID)),
        tg.Box([[0], [-math.inf]], [[math.inf], [1]]),
        tg.Disc(0.7),
        tg.Box(-1, 1) & tg.Slew(1),
    ],
    ids=repr,
)
def test_outputs_are_admissible_and_differentiable(limit):
    layer = tg.Bounded(limit, GRID)
    raw = torch.randn(3, 2, GRID.samples, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for output in (layer(raw), layer(1e6 * raw), layer(raw.float())):
        assert torch.equal(limit.project(output, GRID), output)
    assert torch.autograd.gradcheck(layer, raw[:1].clone().requires_grad_(), atol=1e-4)


def test_a_large_input_keeps_its_gradient():
    raw = torch.full((1, GRID.samples), 3.0, dtype=torch.float64, requires_grad=True)
    tg.Bounded(tg.Box(-2, 2), GRID)(raw).sum().backward()
    assert torch.allclose(raw.grad, torch.full_like(raw, 2 / math.cosh(3) ** 2))
