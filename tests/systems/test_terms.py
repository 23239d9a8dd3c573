"""Terms of any form, a loss and QuTiP's drifts, against SciPy and QuTiP."""

import functools
import math

import numpy as np
import pytest
import qutip
import reference
import scipy.linalg
import torch

import torchgpm as tg
from torchgpm.operators import HADAMARD, X, Y, Z, destroy

RNG = np.random.default_rng(5)
DRIFT, DRIVE, FIRST, SECOND = reference.hermitian(RNG, 3, 4)
LOSS = np.diag([0, 0.1, 0.6])
START, GOAL = reference.kets(RNG, 3, 2).T
QUTIP = {"method": "dop853", "atol": 1e-12, "rtol": 1e-12, "normalize_output": False}

# Each coefficient takes NumPy or torch as its first argument.
FORMS = {
    "drift": (lambda m, t: m.cos(3 * t) + t, ()),
    "flux": (lambda m, t, u: m.sqrt(m.abs(m.cos(u)) + 0.3), (1,)),
    "chirp": (lambda m, t, u, v: u * m.cos(4 * t + v), (0, 1)),
    "envelope": (lambda m, t, u: u**2 * m.exp(-((t - 1) ** 2)), (1,)),
    "moving peak": (lambda m, t, u: m.exp(-3 * (t - u) ** 2), (1,)),
}


def build(form, **options):
    coefficient, rows = FORMS[form]
    terms = [tg.Term(FIRST, functools.partial(coefficient, torch), rows), tg.Term(SECOND, lambda t, v: v.sin(), 1)]
    kind = tg.OpenSystem if "jumps" in options or "baths" in options else tg.ClosedSystem
    return kind(DRIFT, [DRIVE], terms=terms, **options)


def hamiltonian(form, t, now):
    coefficient, rows = FORMS[form]
    return DRIFT + now[0] * DRIVE + coefficient(np, t, *now[list(rows)]) * FIRST + np.sin(now[1]) * SECOND


def assert_matches(problem, independent, pulse):
    """The value, and the gradient against differences of the independent solver."""
    u = torch.tensor(pulse, requires_grad=True)
    cost = problem(u)
    cost.backward()
    direction = np.random.default_rng(1).normal(size=pulse.shape)
    slope = (independent(pulse + 1e-5 * direction) - independent(pulse - 1e-5 * direction)) / 2e-5
    assert cost.item() == pytest.approx(independent(pulse), abs=1e-8)
    assert (u.grad.numpy() * direction).sum() == pytest.approx(slope, abs=1e-6)
    assert tg.verify(problem, pulse).passed


@pytest.mark.parametrize("interpolation", ["constant", "linear"])
@pytest.mark.parametrize(("form", "loss"), [*((form, None) for form in FORMS), ("flux", LOSS), ("chirp", LOSS)])
def test_closed(form, loss, interpolation, engine):
    grid, decay = tg.Grid(2, 3, interpolation), 0 if loss is None else loss / 2

    def independent(pulse):
        path = reference.solve(lambda t, now, x: (-1j * hamiltonian(form, t, now) - decay) @ x, grid, pulse, START)
        return 1 - abs(np.vdot(GOAL, path[-1])) ** 2

    problem = tg.Problem(build(form, loss=loss), grid, tg.StateInfidelity(START, GOAL), engine=engine)
    assert_matches(problem, independent, np.random.default_rng(0).uniform(0.2, 1.3, (2, grid.samples)))


@pytest.mark.parametrize("interpolation", ["constant", "linear"])
@pytest.mark.parametrize("form", ["drift", "chirp"])
def test_a_terms_rows_come_before_a_baths(form, interpolation, engine):
    grid, a = tg.Grid(2, 3, interpolation), destroy(3).numpy()

    def slope(t, now, rho):
        change = -1j * (hamiltonian(form, t, now) @ rho - rho @ hamiltonian(form, t, now))
        for rate, jump in ((0.1 * (now[2] + 1), a), (0.1 * now[2], a.T)):
            change += rate * (jump @ rho @ jump.T - (jump.T @ jump @ rho + rho @ jump.T @ jump) / 2)
        return change

    def independent(pulse):
        return 1 - np.vdot(GOAL, reference.solve(slope, grid, pulse, np.outer(START, START.conj()))[-1] @ GOAL).real

    problem = tg.Problem(build(form, baths=[tg.Bath(a, 0.1)]), grid, tg.StateInfidelity(START, GOAL), engine=engine)
    pulse = np.random.default_rng(0).uniform(0.2, 1.3, (3, grid.samples))
    assert_matches(problem, independent, pulse)
    assert problem.constraint.project(-pulse, grid).amin(-1).sign().tolist() == [-1, -1, 0]
    if engine == "fused" or interpolation == "constant":
        return  # the engine plays no part below, and QuTiP is slow across a jump
    h, collapse, times = tg.to_qutip(problem, pulse, return_times=True)
    final = qutip.mesolve(h, qutip.Qobj(START), times, collapse, options=QUTIP).final_state
    assert 1 - qutip.expect(qutip.Qobj(GOAL).proj(), final) == pytest.approx(independent(pulse), abs=1e-8)


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize(
    ("coefficient", "amplitude", "angle", "slope"),
    [
        (lambda s, u: u**3 * ((s > 0.4461) & (s < 0.4462)), 20.0, 0.8, 0.12),
        (lambda s, u: torch.where((s > 0.4461) & (s < 0.4462), u, 0) + 0.3, 0.0, 0.3, 1e-4),
        (lambda s, u: 1e4 * torch.exp(-(((s - u) / 2e-5) ** 2)), 0.7123, 0.2 * math.sqrt(math.pi), 0),
    ],
)
def test_a_short_feature_is_seen(coefficient, amplitude, angle, slope, unit, engine):
    system = tg.ClosedSystem(0 * Z, [], terms=[tg.Term(X / unit, lambda t, u: coefficient(t / unit, u), 0)])
    problem = tg.Problem(system, tg.Grid(unit, 2, "constant"), tg.StateInfidelity([1, 0], [1, 0]), engine=engine)
    u = (problem.zeros() + amplitude).requires_grad_()
    problem(u).backward()
    assert tg.verify(problem, u).terminal == pytest.approx(math.sin(angle) ** 2, abs=1e-8)
    assert problem(u).item() == pytest.approx(math.sin(angle) ** 2, abs=1e-8)
    assert u.grad.sum().item() == pytest.approx(math.sin(2 * angle) * slope, abs=1e-5 * slope or 1e-3)


def wave(t):
    return 0.4 * np.exp(2j * t) if t > 0.5 else 0.1


@pytest.mark.parametrize(
    "drift",
    [
        [qutip.sigmaz(), [qutip.sigmax(), lambda t, args: math.cos(2 * t)]],
        [qutip.sigmay(), math.sin],
        qutip.QobjEvo([qutip.sigmaz(), [qutip.sigmam(), wave], [qutip.sigmap(), lambda t: np.conj(wave(t))]]),
        qutip.QobjEvo([[qutip.sigmax(), lambda t, w: w * t]], args={"w": 0.7}),
        qutip.QobjEvo([qutip.sigmaz(), [qutip.sigmay(), np.array([0, 1.0, 0.5, 2])]], tlist=np.arange(4), order=1),
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_qutips_drifts(drift, engine):
    grid, whole = tg.Grid(2, 3, "constant"), qutip.QobjEvo(drift) + 0.3 * qutip.sigmax()
    expected = qutip.sesolve(whole, qutip.basis(2, 0), [0, 0.5, 1, 2], options=QUTIP).final_state
    objective = tg.StateInfidelity([1, 0], expected.unit())
    problem = tg.Problem(tg.ClosedSystem(drift, [qutip.sigmax()]), grid, objective, engine=engine)
    pulse = problem.zeros() + 0.3
    assert np.allclose(tg.evolve(problem.system, grid, pulse, [1, 0], engine=engine)[-1], expected.full(), atol=1e-8)
    assert problem.system.rows == 1 and (tg.to_qutip(problem, pulse)[0](0.7) - whole(0.7)).norm() < 1e-12


def test_a_plain_function_that_moves_is_surveyed_again():
    start = [0.3]
    kick = tg.Term(X, lambda t: 2000.0 if start[0] < t < start[0] + 1e-4 else 0.0)
    problem = tg.Problem(tg.ClosedSystem(0 * Z, [Z], terms=[kick]), tg.Grid(1, 2), tg.StateInfidelity([1, 0], [1, 0]))
    for start[0] in (0.3, 0.81):
        assert problem(problem.zeros()).item() == pytest.approx(math.sin(0.2) ** 2, abs=1e-8)


def test_a_complex_drive():
    a, pulse = destroy(3).numpy(), np.array([[0.3], [-0.5]])
    system = tg.ClosedSystem(DRIFT, tg.models.complex_drive(qutip.destroy(3)))
    expected = scipy.linalg.expm(-1j * (DRIFT + (0.3 - 0.5j) * a + (0.3 + 0.5j) * a.T))
    assert np.allclose(tg.evolve(system, tg.Grid(1, 1, "constant"), pulse, np.eye(3))[-1], expected, atol=1e-8)


def test_gradients_of_a_loss_and_of_a_coefficients_parameter(engine):
    def cost(parameters):
        term = tg.Term(FIRST, lambda t, u: torch.cos(parameters[0] * u + t), 0)
        system = tg.ClosedSystem(DRIFT, [DRIVE], terms=[term], loss=parameters[1] * torch.tensor(LOSS))
        return tg.Problem(system, tg.Grid(1, 2), tg.StateInfidelity(START, GOAL), engine=engine)([[0.2, 0.9, 0.4]])

    reference.assert_gradient(cost, torch.tensor([1.3, 0.7], dtype=torch.float64), directions=1)


def polar(rate, gains=1.0, scale=1.0):
    """An amplitude in the system's units beside a phase in units of `scale`."""
    quadratures = {torch.cos: X, torch.sin: Y}
    terms = [tg.Term(gains * p, lambda t, a, x, f=f: a * f(x / scale), (0, 1)) for f, p in quadratures.items()]
    return tg.ClosedSystem(0.3 * rate * Z, [], terms=terms)


def test_any_units_take_about_the_same_iterations():
    counts = []
    for rate, scale in [(1, 1), (1e9, 1), (1e-3, 1e4)]:
        grid, limit = tg.Grid(4 / rate, 10, "constant"), tg.Box(0, rate, rows=0)
        problem = tg.Problem(polar(rate, scale=scale), grid, tg.GateInfidelity(HADAMARD), constraint=limit)
        result = tg.optimize(problem.replace(engine="fused"), stop=tg.Stop(terminal=1e-8))
        assert result.reached and tg.verify(problem, result).passed
        counts.append(int(result.iterations))
    assert max(counts) <= min(counts) + 4


def test_ensembles_lines_batches_checkpoints_and_export(tmp_path):
    versions = tg.Ensemble(polar(1, torch.tensor([0.99, 1.01]).double()[:, None, None]))
    line, gates = tg.ControlLine(oversample=2, gaussian=0.1), tg.GateInfidelity(torch.stack([HADAMARD, X]))
    problem = tg.Problem(versions, tg.Grid(4, 8, "constant"), gates, line=line, engine="fused")
    whole = tg.optimize(problem, stop=tg.Stop(iterations=6))
    tg.optimize(problem, stop=tg.Stop(iterations=3), checkpoint=tmp_path)
    assert torch.equal(tg.optimize(problem, stop=tg.Stop(iterations=6), resume=tmp_path).controls, whole.controls)
    assert tg.verify(problem, whole, member=1).passed
    assert tg.export(problem, whole, tmp_path / "p.csv").terminal == pytest.approx(whole.terminal[0].item(), abs=1e-8)
    changed = tg.Ensemble(polar(1, torch.tensor([0.99, 1.01]).double()[:, None, None], scale=1.01))
    with pytest.raises(ValueError, match="another run"):
        tg.optimize(problem.replace(system=changed), stop=tg.Stop(iterations=6), resume=tmp_path)


def evaluate(*terms, drift=Z, **options):
    system = tg.ClosedSystem(drift, [X], terms=list(terms), **options)
    return tg.evolve(system, tg.Grid(1, 2), -np.ones((system.rows, 3)), [1, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.Term(X, lambda t, u: torch.exp(1j * u), 0), r"must be real.*Re f · \(A \+ A†\)"),
        (lambda: tg.Term(X, lambda t: np.exp(1j * float(t))), "must be torch code"),
        (lambda: tg.Term(X, lambda t, u: np.cos(u), 0), "Use torch's functions"),
        (lambda: tg.Term(X, lambda t, u: u.detach().cos(), 0), "without a gradient"),
        (lambda: tg.Term(X, lambda u: u, 0), "maps 2 tensors"),
        (lambda: tg.Term(X, lambda t, u: torch.ones(3, 1) * u, 0), "entry by entry.*batch into the operator"),
        (lambda: tg.Term(destroy(2), torch.cos), "operator must be Hermitian"),
        (lambda: evaluate(tg.Term(X, lambda t, u: u.sqrt(), 0)), r"terms\[0\] returned NaN or inf at u = -1"),
        (lambda: evaluate(tg.Term(X, lambda t: (t - 0.5).log())), r"terms\[0\] returned NaN"),
        (lambda: evaluate(tg.Term(X, lambda t, u: u, 2)), "nothing uses row 1"),
        (lambda: evaluate(tg.Term(FIRST, torch.cos)), r"terms\[0\] has 3 levels"),
        (lambda: evaluate(X), r"terms\[0\] must be a Term"),
        (lambda: evaluate(loss=Z), "loss must be a positive operator"),
        (lambda: evaluate(drift=[Z, [destroy(2), math.cos]]), "drift must be Hermitian, but is not at t"),
        (lambda: evaluate(drift=[Z, [X, lambda t: 1j * t]]), "drift must be Hermitian, but is not at t"),
        (lambda: evaluate(drift=[Z, [X, lambda t, args: args["w"]]]), r"QobjEvo\(drift, args=…\)"),
        (lambda: evaluate(drift=[[qutip.sigmax(), np.ones(3)]]), r"QobjEvo\(drift, tlist=…\)"),
        (lambda: evaluate(drift=qutip.QobjEvo(lambda t: t * qutip.sigmax())), "function that returns a Qobj"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_the_remedies_for_a_decay_and_for_a_fixed_part():
    grid, decaying = tg.Grid(2, 1, "constant"), 0.2 * X - 0.15j * torch.tensor([[0, 0], [0, 1.0]]).double()
    with pytest.raises(ValueError, match=r"loss=Γ\), where Γ = i \(H − H†\)"):
        tg.ClosedSystem(decaying, [Z])
    system = tg.ClosedSystem(0.2 * X, [Z], loss=1j * (decaying - decaying.mH))
    assert np.allclose(tg.evolve(system, grid, [[0]], np.eye(2))[-1], scipy.linalg.expm(-2j * decaying.numpy()))
    with pytest.raises(TypeError, match=r"Term\(operator, f\)"):
        tg.ClosedSystem(0 * Z, [qutip.QobjEvo([qutip.sigmax(), math.cos])])
    system = tg.ClosedSystem(0 * Z, [Z], terms=[tg.Term(X, math.cos)])
    assert tg.evolve(system, grid, [[0]], [1, 0])[-1, 0, 0].real.item() == pytest.approx(math.cos(math.sin(2)))


def test_a_plain_carrier_that_turns_complex_later_is_refused():
    system = tg.ClosedSystem(Z, [tg.Drive(X, lambda t: 0 if t < 0.01 else np.exp(1j * t))])
    with pytest.raises(TypeError, match=r"must be real, but returned .* at t = 0\.01"):
        tg.evolve(system, tg.Grid(1, 1, "constant"), [[1.0]], [1, 0])
