"""Every optimizer behaves as torch's own do."""

import copy
import functools
import io
import pickle

import pytest
import reference
import torch

from torchgpm import optim

METHODS = {
    "lbfgs": functools.partial(optim.LBFGS, history=3),
    "gpm1": functools.partial(optim.GPM1, lr=0.1),
    "gpm2": functools.partial(optim.GPM2, lr=0.1, beta=0.5),
    "gpm3": functools.partial(optim.GPM3, lr=[0.1, 0.2], beta=0.5, xi=0.1),
    "search1": functools.partial(optim.SearchGPM1, trials=6),
    "search2": functools.partial(optim.SearchGPM2, method="annealing", trials=6),
    "adaptive": functools.partial(optim.AdaptiveGPM1, searches=2, trials=6),
}
PROBLEM = reference.qubit_problem(bound=0.6, intervals=8)


@pytest.fixture(params=METHODS)
def build(request):
    def build(controls=None):
        controls = reference.guess(PROBLEM, 2, amplitude=1) if controls is None else controls.detach().clone()
        return METHODS[request.param]([controls.requires_grad_()], grid=PROBLEM.grid, constraint=PROBLEM.constraint)

    return build


def parameter(optimizer):
    return optimizer.param_groups[0]["params"][0]


def train(optimizer, steps):
    def closure():
        optimizer.zero_grad()
        costs = PROBLEM(parameter(optimizer))
        costs.sum().backward()
        return costs

    losses = []
    for _ in range(steps):
        assert parameter(optimizer).abs().max() <= 0.6
        losses.append(optimizer.step(closure))
    return losses


def test_closure_lowers_the_cost_of_each_member(build):
    optimizer = build()
    start = PROBLEM(parameter(optimizer))
    assert torch.equal(train(optimizer, 4)[0], start)
    assert (PROBLEM(parameter(optimizer)) < start).all()


def through_state_dict(optimizer, build):
    buffer = io.BytesIO()
    torch.save(optimizer.state_dict(), buffer)
    buffer.seek(0)
    restored = build(parameter(optimizer))
    restored.load_state_dict(torch.load(buffer, weights_only=True))
    return restored


def test_copies_continue_as_the_original(build):
    optimizer = build()
    train(optimizer, 3)
    copies = [through_state_dict(optimizer, build), copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))]
    for each in (optimizer, *copies):
        train(each, 2)
    assert all(torch.equal(parameter(each), parameter(optimizer)) for each in copies)


def test_state_of_another_shape_is_refused(build):
    optimizer = build()
    train(optimizer, 2)
    with pytest.raises(ValueError, match="does not fit params"):
        build(reference.guess(PROBLEM, 3, 2)).load_state_dict(optimizer.state_dict())
