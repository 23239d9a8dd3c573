"""A parameter that partly escapes autograd is named at the start, and correct functions are left in peace."""

import math
import re
import warnings

import pytest
import torch

import torchgpm as tg
from torchgpm.operators import X, Y, rotation

pytestmark = pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")


def bell(times, width):
    return torch.exp(-(((times - times.mean()) / width) ** 2))


def turned(envelope, phase):
    return torch.stack([envelope * phase.cos(), envelope * phase.sin()])


def named_by_warning(function, *, second=1.0, height=0.2, dtype=torch.float64, bounds=None, angle=2.0):
    system, grid = tg.ClosedSystem(0 * X, [X / 2, Y / 2]), tg.Grid(10 * second, 16, "constant")
    problem = tg.Problem(system, grid, tg.GateInfidelity(rotation(angle, [1, 0, 0])), engine="fused")
    start = {"h": height / second, "w": 3 * second, "p": 0.0}
    ansatz = tg.Ansatz(function, {name: torch.tensor(x, dtype=dtype) for name, x in start.items()}, bounds=bounds)
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "the gradient of the ansatz")
        tg.optimize(problem, ansatz, stop=tg.Stop(iterations=0))
    return [name for warning in caught for name in re.findall(r"'(\w)'", str(warning.message))]


def with_math_offset(t, h, w, p):
    return turned(h * (bell(t, w) - math.exp(-((t.mean() / w) ** 2))), p)


INCOMPLETE = {
    "math.exp": (with_math_offset, ["w"]),
    "no slope at the start": (
        lambda t, h, w, p: h * bell(t, w) * torch.stack([p * 0 + math.cos(p), p])[:, None],
        ["p"],
    ),
    "beside jumps": (lambda t, h, w, p: with_math_offset(t, h, w, p) * ((t - 5).abs() < w), ["w"]),
    "float": (lambda t, h, w, p: turned(h * bell(t, w) * 3 / float(w), p), ["w"]),
    "torch.tensor": (lambda t, h, w, p: turned(bell(t, w) * (h + torch.tensor([h, w]).prod()), p), ["h", "w"]),
    "detach": (lambda t, h, w, p: turned(h * bell(t, w) / bell(t, w).mean().detach(), p), ["w"]),
}


@pytest.mark.parametrize(("function", "names"), INCOMPLETE.values(), ids=INCOMPLETE)
def test_the_parameter_is_named(function, names):
    assert named_by_warning(function) == names


@pytest.mark.parametrize(
    "options",
    [
        {"second": 1e-9},
        {"second": 1e6},
        {"height": 0.0},
        {"dtype": torch.float32},
        {"bounds": {"w": (1, 3), "p": (0, 0)}},
        {"angle": [1.0, 2.0]},
    ],
    ids=str,
)
def test_in_any_units_and_from_any_start(options):
    assert named_by_warning(with_math_offset, **options) == ["w"]
    assert named_by_warning(lambda t, h, w, p: turned(h * (bell(t, w) - bell(t, w)[0]), p), **options) == []


CORRECT = {
    "math on a constant": lambda t, h, w, p: turned(h * bell(t, w) * math.sqrt(float(t[-1])), p),
    "a branch at the start": lambda t, h, w, p: turned(h * bell(t, w) * (1 if float(w) > 3 else 2), p),
    "kinks": lambda t, h, w, p: turned(h * (w - (t - 5).abs()).clamp(0, 1), p.abs()),
    "jumps": lambda t, h, w, p: turned(h * bell(t, w) * ((t - 5).abs() < w), p),
    "float32 inside": lambda t, h, w, p: turned(h.float() * bell(t.float(), w.float()), p.float()).double(),
    "a coarsely rounded phase": lambda t, h, w, p: turned(h * bell(t, w), (3e3 * t.float() + p.float()).double()),
    "a detached shift that cancels": lambda t, h, w, p: turned(h * (t / w - (t / w).max().detach()).softmax(0), p),
    "straight-through rounding": lambda t, h, w, p: turned(h * bell(t, w), p + (p.round() - p).detach()),
    "undefined nearby": lambda t, h, w, p: turned(h * bell(t, w) * (3.001 - w).sqrt(), p),
}


@pytest.mark.parametrize("function", CORRECT.values(), ids=CORRECT)
def test_a_correct_function_gets_no_warning(function):
    assert named_by_warning(function) == []
