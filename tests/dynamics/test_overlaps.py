"""The entries of a Jacobian on each engine, against NumPy's einsum and exact integrals."""

import numpy as np
import pytest
import torch

import torchgpm as tg
from torchgpm.dynamics.engines import load_engine
from torchgpm.dynamics.fused import overlaps
from torchgpm.dynamics.overlaps import Quadrature, against_samples
from torchgpm.systems.generator import MatrixGenerator


@pytest.mark.parametrize("engine", ["torchdiffeq", "fused", "auto"])
@pytest.mark.parametrize("phases", [(1,), (1 - 1j,), (1, -1j)], ids=["real", "rotation", "complex"])
@pytest.mark.parametrize(
    ("members", "operators", "rows", "levels", "terms", "integrals"),
    [(1, 1, 1, 2, 1, 1), (3, 3, 2, 5, 3, 11), (2, 1, 17, 17, 2, 40)],
)
def test_overlaps_are_those_of_einsum(engine, phases, members, operators, rows, levels, terms, integrals):
    random = np.random.default_rng(0)

    def draw(*shape):
        return random.normal(size=shape) + (0 if phases == (1,) else 1j * random.normal(size=shape))

    matrices = draw(operators, 1 + terms, levels, levels) * (random.random((1 + terms, levels, levels)) < 0.6)
    states, costates = draw(members, 9, rows, levels), draw(members, 9, levels, levels)
    quadrature = Quadrature(random.integers(9, size=(integrals, 3)), random.normal(size=(integrals, 3)))
    found = load_engine(engine).integrate_overlaps(
        MatrixGenerator(torch.tensor(matrices)), torch.tensor(states), torch.tensor(costates), phases, quadrature
    )
    products = np.einsum("mnla,mjab,mnkb,p->mklpjn", costates.conj(), matrices[:, 1:], states, phases, optimize=True)
    expected = (products.real[..., quadrature.nodes] * quadrature.weights).sum(-1)
    np.testing.assert_allclose(found, expected.reshape(members, -1, terms, integrals), atol=1e-11)


@pytest.mark.parametrize("is_late", [False, True], ids=["two threads", "one never starts"])
def test_threads_share_all_the_work(is_late, monkeypatch):
    random = torch.Generator().manual_seed(int(is_late))  # freed memory must not hold the other case's answer
    matrices, states = (torch.randn(1, n, 6, 6, dtype=torch.complex128, generator=random) for n in (3, 401))
    arguments = MatrixGenerator(matrices), states, states, (1, -1j), against_samples(tg.Grid(1, 200), 2)
    monkeypatch.setattr(overlaps, "thread_count", lambda *_: 2)
    if is_late:
        monkeypatch.setattr(overlaps, "run_together", lambda work, *rest: work(0, *rest))
    found = overlaps.integrate_overlaps(*arguments)
    torch.testing.assert_close(found, load_engine("torchdiffeq").integrate_overlaps(*arguments))


@pytest.mark.parametrize("steps", [1, 2, 8])
@pytest.mark.parametrize(
    ("interpolation", "expected"),
    [("constant", [1 / 2, 3 / 2, 5 / 2]), ("linear", [1 / 6, 1, 2, 4 / 3])],
)
def test_the_time_is_integrated_exactly_against_each_samples_shape(steps, interpolation, expected):
    quadrature = against_samples(tg.Grid(3, 3, interpolation), steps)
    np.testing.assert_allclose((quadrature.nodes / steps * quadrature.weights).sum(1), expected)
