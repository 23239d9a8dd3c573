"""Gates on a subspace, and what is reported about them."""

import csv
import itertools

import numpy as np
import pytest
import qutip
import reference
import scipy.optimize

import torchgpm as tg
from torchgpm.operators import random_unitary

RNG = np.random.default_rng(0)
DRIFT, DRIVE = reference.hermitian(RNG, 6, 2)
JUMP = reference.complex_matrix(RNG, 6, 6) / 15
GRID, CONTROLS, LEVELS = tg.Grid(1, 3, "constant"), RNG.normal(size=(1, 3)), [4, 0, 2, 3]
CLOSED, OPEN = tg.ClosedSystem(DRIFT, [DRIVE]), tg.OpenSystem(DRIFT, [DRIVE], [JUMP])
BLOCK = reference.propagator(DRIFT, [DRIVE], GRID, CONTROLS)[np.ix_(LEVELS, LEVELS)]
GATE = random_unitary(4, seed=3).numpy()


def problem(system, target=GATE, engine="torchdiffeq", **options):
    return tg.Problem(system, GRID, tg.GateInfidelity(target, LEVELS, **options), engine=engine, tolerance=1e-12)


def test_only_the_subspace_is_propagated(engine):
    closed = problem(CLOSED, engine=engine)
    assert closed.pipeline.states(closed.zeros(), path=False).shape == (6, 4)
    assert closed(CONTROLS).item() == pytest.approx(reference.gate_infidelity(GATE, BLOCK), abs=1e-11)


def test_phase_sensitive_gate():
    cost = problem(CLOSED, up_to="nothing")(CONTROLS)
    assert cost.item() == pytest.approx(1 - np.vdot(GATE, BLOCK).real / 4, abs=1e-11)


@pytest.mark.parametrize("seed", range(6))
def test_free_z_rotations_are_the_best_ones(seed):
    gate = random_unitary(4, seed=seed).numpy()

    def infidelity(angles):
        turn = np.kron(*(np.diag([1, np.exp(1j * angle)]) for angle in angles))
        return reference.gate_infidelity(turn @ gate, BLOCK)

    best = min(
        scipy.optimize.minimize(infidelity, start, tol=1e-12).fun for start in itertools.product([-2, 0, 2], repeat=2)
    )
    free = problem(CLOSED, gate, up_to="local_z")
    found = free.diagnose(CONTROLS)
    assert free(CONTROLS).item() == pytest.approx(best, abs=1e-10)
    assert infidelity([found.z_angle_0.item(), found.z_angle_1.item()]) == pytest.approx(best, abs=1e-10)


@pytest.mark.parametrize(
    ("system", "up_to"), [(CLOSED, "phase"), (CLOSED, "nothing"), (CLOSED, "local_z"), (OPEN, "local_z")]
)
def test_gradient(engine, system, up_to):
    reference.assert_gradient(problem(system, engine=engine, up_to=up_to), CONTROLS, directions=1)


@pytest.mark.parametrize("jumps", [[], [JUMP]], ids=["closed", "open"])
def test_leakage_and_average_fidelity_against_a_state_design(jumps):
    """The six eigenstates of the Pauli matrices average a qubit's fidelity exactly."""
    channel, gate, embedding = qutip.to_super(qutip.qeye(6)), random_unitary(2).numpy(), np.eye(6)[:, [3, 1]]
    for u in CONTROLS[0]:
        channel = (
            GRID.step * qutip.liouvillian(qutip.Qobj(DRIFT + u * DRIVE), list(map(qutip.Qobj, jumps)))
        ).expm() @ channel
    kets = [np.array(k) / np.linalg.norm(k) for k in ([1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j])]
    outputs = [embedding.T @ channel(qutip.Qobj(embedding @ ket).proj()).full() @ embedding for ket in kets]
    fidelity = np.mean([((gate @ ket).conj() @ rho @ gate @ ket).real for ket, rho in zip(kets, outputs, strict=True)])
    found = tg.Problem(OPEN if jumps else CLOSED, GRID, tg.GateInfidelity(gate, [3, 1])).diagnose(CONTROLS)
    assert found.average_fidelity.item() == pytest.approx(fidelity, abs=1e-8)
    assert found.leakage.item() == pytest.approx(1 - np.trace(np.mean(outputs, 0)).real, abs=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.GateInfidelity(GATE, [0, 1]), "subspace lists 2 levels, but target acts on 4"),
        (lambda: tg.GateInfidelity(GATE, [0, 1, 1, 2]), "none twice"),
        (lambda: tg.Problem(CLOSED, GRID, tg.GateInfidelity(GATE, [0, 1, 2, 6])), "names level 6"),
        (lambda: tg.Problem(CLOSED, GRID, tg.GateInfidelity(GATE)), "subspace="),
        (lambda: problem(OPEN, up_to="nothing"), "no global phase"),
        (lambda: tg.GateInfidelity(np.eye(3), up_to="local_z"), "qubits"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_penalty_named_like_a_diagnostic_keeps_its_column(tmp_path):
    penalized = problem(CLOSED).replace(penalties=[tg.ControlEnergy(1, name="leakage")])
    tg.optimize(penalized, CONTROLS, stop=tg.Stop(iterations=0)).save_table(tmp_path / "table.csv")
    (row,) = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert float(row["leakage_penalty"]) == pytest.approx((CONTROLS**2).mean())
    assert float(row["leakage"]) == pytest.approx(1 - np.linalg.norm(BLOCK) ** 2 / 4)
