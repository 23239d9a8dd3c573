"""The populations at the cut-off, from the engines and from the replay, against closed forms and SciPy."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

import torchgpm as tg
from torchgpm.dynamics import dense_output
from torchgpm.models import transmon
from torchgpm.operators import X, basis, destroy, embed, number

LINK = torch.outer(basis(3, 0), basis(3, 2)) + torch.outer(basis(3, 2), basis(3, 0))
STAY = tg.StateInfidelity(basis(3, 0), basis(3, 0))


def both(problem, controls, member=0, mode=0):
    name = f"top_population_{mode}"
    replayed = tg.verify(problem, controls, member=member).top_populations[name]
    return [problem.diagnose(controls)[name].flatten()[member].item(), replayed]


@pytest.mark.parametrize("duration", [1, 1e-8])
@pytest.mark.parametrize("interpolation", ["constant", "linear"])
def test_a_visit_between_two_nodes(engine, duration, interpolation):
    """A detuned Rabi cycle is over at the next node, and peaks at Ω² / (Ω² + Δ²)."""
    grid, rate = tg.Grid(duration, 1, interpolation), 2 * math.pi / duration
    system = tg.ClosedSystem(0.8 * rate * basis(3, 2).diag(), [LINK / 2])
    problem = tg.Problem(system, grid, STAY, modes=3, engine=engine)
    u = problem.zeros() + 0.6 * rate
    assert problem(u) < 1e-7
    assert both(problem, u) == pytest.approx([0.36, 0.36], rel=0.03)
    check = tg.verify(problem, u)
    assert check.passed and "rely on the cut-off" in repr(check)


def test_a_kick_that_undoes_itself(engine):
    def kick(t):  # its integral is a Gaussian of height 1
        x = (t - 0.437) / 1e-3
        return -2e3 * x * torch.exp(-(x**2))

    system = tg.ClosedSystem(0 * LINK, [tg.Drive(LINK, kick)])
    problem = tg.Problem(system, tg.Grid(1, 2, "constant"), STAY, modes=3, engine=engine)
    assert both(problem, problem.zeros() + 0.5) == pytest.approx([math.sin(0.5) ** 2] * 2, rel=0.03)


def test_the_tail_of_a_line_counts(engine):
    line, system = tg.ControlLine(response=[0.25, 0.25, 0.5]), tg.ClosedSystem(0 * LINK, [LINK])
    problem = tg.Problem(system, tg.Grid(1, 1, "constant"), STAY, line=line, modes=3, engine=engine)
    assert both(problem, [[0.7]]) == pytest.approx([math.sin(0.7) ** 2] * 2, abs=1e-7)


@pytest.mark.parametrize("own_targets", [False, True])
def test_each_member_reports_its_worst_version(engine, own_targets):
    gains = torch.tensor([[0.5, 1.0, 0.7], [1.2, 0.1, 0.3]], dtype=torch.float64)
    ensemble = tg.Ensemble(tg.ClosedSystem(0 * LINK, [gains[..., None, None] * LINK]), dims=1, own_targets=own_targets)
    starts = torch.stack([basis(3, 0), basis(3, 1), basis(3, 0)]) if own_targets else basis(3, 0)
    problem = tg.Problem(ensemble, tg.Grid(1, 2), tg.StateInfidelity(starts, starts), modes=3, engine=engine)
    for member, gain in enumerate([0.7 if own_targets else 1.0, 1.2]):
        assert both(problem, torch.ones(1, 3), member) == pytest.approx([math.sin(gain) ** 2] * 2, abs=1e-5)


@pytest.mark.parametrize("is_open", [False, True])
def test_a_gate_on_a_subspace(engine, is_open):
    system = transmon(4, t1_us=0.02) if is_open else transmon(4)
    drift, drive, jump = system.drift.numpy(), system.drives[0].operator.numpy(), destroy(4).numpy() * 0.05**0.5
    effective = -1j * (drift + 1.5 * drive) - is_open * jump.T @ jump / 2
    generator = np.kron(effective, np.eye(4)) + np.kron(np.eye(4), effective.conj()) + is_open * np.kron(jump, jump)
    mixed = np.diag([0.5, 0.5, 0, 0]).ravel()
    expected = max((scipy.linalg.expm(t * generator) @ mixed)[-1].real for t in np.linspace(0, 5, 101))
    problem = tg.Problem(system, tg.Grid(5, 1, "constant"), tg.GateInfidelity(X, [0, 1]), modes=[4], engine=engine)
    assert both(problem, [[1.5], [0.0]]) == pytest.approx([expected] * 2, rel=0.01)


@pytest.mark.parametrize("is_open", [False, True])
def test_a_sparse_system_in_blocks(engine, is_open, monkeypatch):
    """A displaced vacuum has Poisson's distribution, and a loss γ leaves it the amplitude 2u (1 − exp(−γt/2)) / γ."""
    monkeypatch.setattr(dense_output, "_BLOCK_BYTES", 20_000)
    sizes = (2, 20, 3)
    a = embed(destroy(20), 1, sizes, sparse=True)
    system = tg.OpenSystem(0 * a, [a + a.T], [a]) if is_open else tg.ClosedSystem(0 * a, [a + a.T])
    vacuum = basis(system.levels, 0)
    modes = (2, (20, 16), (3, 0))
    problem = tg.Problem(system, tg.Grid(1, 2), tg.StateInfidelity(vacuum, vacuum), modes=modes, engine=engine)
    photons = (2 * (1 - math.exp(-0.5))) ** 2 if is_open else 1
    assert system.is_sparse and problem.modes.names == ["top_population_1"]
    assert both(problem, problem.zeros() + 1, mode=1) == pytest.approx(
        [scipy.stats.poisson.sf(3, photons)] * 2, rel=1e-5
    )


def test_a_drive_that_keeps_the_parity_is_seen():
    a = destroy(6)
    system = tg.ClosedSystem(0 * number(6), [a @ a + a.T @ a.T])
    problem = tg.Problem(system, tg.Grid(1, 1), tg.StateInfidelity(basis(6, 0), basis(6, 2)), modes=6)
    assert min(both(problem, problem.zeros() + 1)) > 0.1


def test_the_result_warns_the_members_concerned_and_modes_change_no_checkpoint(tmp_path):
    goals = torch.stack([basis(3, 0), basis(3, 2)])
    problem = tg.Problem(tg.ClosedSystem(0 * LINK, [LINK]), tg.Grid(1, 2), tg.StateInfidelity(basis(3, 0), goals))
    guess, path = torch.tensor([0.0, 1.0], dtype=torch.float64)[:, None, None].expand(2, 1, 3), tmp_path / "run.pt"
    plain = tg.optimize(problem, guess, checkpoint=path)
    assert "cut-off" not in repr(plain) and "top_population" not in repr(plain) + repr(tg.verify(problem, plain))
    result = tg.optimize(problem.replace(modes=3), guess, resume=path)
    assert result.diagnostics["top_population_0"].tolist() == pytest.approx([0, 1], abs=1e-6)
    assert result.reached.all() and ["cut-off" in text for text in result.advice] == [False, True]
    result.save(tmp_path / "result.pt")
    assert "cut-off" in repr(tg.Result.load(tmp_path / "result.pt"))


@pytest.mark.parametrize(
    ("modes", "message"),
    [((2, 3), "product is the system's 4"), ((2, 2), r"\(2, 1\)"), ([(4, 4)], "smaller number"), ("4", r"modes\[0\]")],
)
def test_bad_modes(modes, message):
    problem = tg.Problem(transmon(4), tg.Grid(1, 1), tg.GateInfidelity(X, [0, 1]), modes=[(2, 1), 2])
    assert problem.replace(modes=problem.modes).modes.names == ["top_population_0"]
    with pytest.raises((ValueError, TypeError), match=message):
        problem.replace(modes=modes)


def test_the_how_to_shows_the_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs/howto/truncation.md").read_text(encoding="utf-8")
    scope = {}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)), scope)
    assert "rely on the cut-off" in repr(scope["result"])
