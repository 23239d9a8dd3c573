import pytest
import torch

import torchgpm as tg
from torchgpm.optim import AdaptiveGPM1, SearchGPM1

GRID = tg.Grid(1, 3, "constant")
CURVATURE = torch.tensor([0.5, 4.0], dtype=torch.float64)


class Bowl:
    """A quadratic whose best step is 1 / curvature, and which counts its backward passes."""

    def __init__(self):
        self.controls = torch.ones(2, 1, 3, dtype=torch.float64, requires_grad=True)
        self.backward_passes = []
        self.controls.register_hook(self.backward_passes.append)

    def __call__(self):
        self.controls.grad = None
        costs = CURVATURE * (self.controls[:, 0] ** 2 @ GRID.weights) / 2
        costs.sum().backward()
        return costs


@pytest.mark.parametrize("method", ["nelder-mead", "annealing"])
def test_each_member_finds_its_own_step_with_one_backward_pass(method):
    bowl = Bowl()
    optimizer = SearchGPM1([bowl.controls], grid=GRID, method=method)
    optimizer.step(bowl)
    assert optimizer.state[bowl.controls]["step_size"].tolist() == pytest.approx([2, 0.25], rel=0.05)
    assert len(bowl.backward_passes) == 1


@pytest.mark.parametrize("reset", [True, False])
def test_adaptive_step_shrinks_when_the_cost_rises(reset):
    bowl = Bowl()
    optimizer = AdaptiveGPM1([bowl.controls], lr=0.1, grid=GRID, searches=1, theta=0.4, reset=reset)
    optimizer.step(bowl)
    best, size = bowl.controls.detach().clone(), optimizer.state[bowl.controls]["step_size"]
    optimizer.step(bowl)
    bowl.controls.detach().copy_(2 * best)  # four times the best cost
    optimizer.step(bowl)
    shrunk = size * (0.4 + 0.6 / 4)
    assert torch.allclose(optimizer.state[bowl.controls]["step_size"], shrunk)
    assert torch.allclose(bowl.controls, (1 if reset else 2) * best * (1 - shrunk * CURVATURE)[:, None, None])


def test_closure_is_required_and_must_return_each_members_cost():
    bowl = Bowl()
    optimizer = SearchGPM1([bowl.controls], grid=GRID)
    with pytest.raises(TypeError, match="needs a closure"):
        optimizer.step()
    with pytest.raises(ValueError, match="cost of each batch member"):
        optimizer.step(lambda: bowl().sum())
