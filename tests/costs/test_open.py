"""Each cost against its formula on the states of `evolve`, and its gradient against finite differences."""

import numpy as np
import pytest
import reference
import torch

import torchgpm as tg
from torchgpm.operators import random_unitary

RNG = np.random.default_rng(0)
DRIFT, DRIVE, SHIFT = reference.hermitian(RNG, 3, 3)
JUMP, LOWER = reference.complex_matrix(RNG, 2, 3, 3) / 4
SYSTEM, GRID = tg.OpenSystem(DRIFT, [DRIVE], [JUMP], [tg.Bath(LOWER, 0.5, SHIFT)]), tg.Grid(1, 4)
CONTROLS, TIMES = RNG.uniform(0.5, 2, (2, 5)), np.linspace(0, 1, 5)
START, GOAL, *ROUTE = (reference.density(RNG, 3) for _ in range(7))
KET, GATE = reference.kets(RNG, 3, 1)[:, 0], random_unitary(3).numpy()
DISTANCE, OVERLAP = tg.StateDistance(START, GOAL), tg.StateOverlap(START, GOAL, 0.9)


def path(initial=START):
    return tg.evolve(SYSTEM, GRID, CONTROLS, initial, tolerance=1e-12).numpy()


def distance(first, second):
    return (abs(first - second) ** 2).sum((-2, -1))


def overlap(first, second):
    return np.einsum("...ab,ba->...", first, second).real


def three_states():
    states = [np.diag([3, 2, 1]) / 6, np.full((3, 3), 1 / 3), np.eye(3) / 3]
    return sum(distance(path(state)[-1], GATE @ state @ GATE.conj().T) for state in states) / 6


def process_infidelity():
    """The entanglement fidelity, from the channel acting on half of a maximally entangled pair."""
    eye = np.eye(3)
    bath = tg.Bath(np.kron(LOWER, eye), 0.5, np.kron(SHIFT, eye))
    pair = tg.OpenSystem(np.kron(DRIFT, eye), [np.kron(DRIVE, eye)], [np.kron(JUMP, eye)], [bath])
    final = tg.evolve(pair, GRID, CONTROLS, eye.ravel() / 3**0.5, tolerance=1e-11)[-1].numpy()
    return 1 - (GATE.ravel().conj() @ final @ GATE.ravel()).real / 3


CASES = {
    "distance": (DISTANCE, None, lambda: distance(path()[-1], GOAL)),
    "overlap": (tg.StateOverlap(START, GOAL), None, lambda: np.linalg.eigvalsh(GOAL)[-1] - overlap(path()[-1], GOAL)),
    "infidelity": (tg.StateInfidelity(START, KET), None, lambda: 1 - (KET.conj() @ path()[-1] @ KET).real),
    "three states": (tg.ThreeStateDistance(GATE), None, three_states),
    "process": (tg.GateInfidelity(GATE), None, process_infidelity),
    "own final": (tg.FinalCost(lambda rho: rho[..., 0, 1].imag, START), None, lambda: path()[-1, 0, 1].imag),
    "running distance": (
        DISTANCE,
        tg.RunningObjective(TIMES),
        lambda: np.trapezoid(TIMES * distance(path(), GOAL), TIMES),
    ),
    "running overlap": (OVERLAP, tg.RunningObjective(2), lambda: np.trapezoid(1.8 - 2 * overlap(path(), GOAL), TIMES)),
    "weight per interval": (
        DISTANCE,
        tg.RunningObjective([0, 0, 1, 1]),
        lambda: np.trapezoid(distance(path(), GOAL)[2:], dx=0.25),
    ),
    "reference path": (
        DISTANCE,
        tg.PathDistance(ROUTE),
        lambda: np.trapezoid(distance(path(), np.array(ROUTE)), TIMES),
    ),
    "reference state": (OVERLAP, tg.PathDistance(START), lambda: np.trapezoid(distance(path(), START), TIMES)),
    "own path": (
        DISTANCE,
        tg.PathCost(lambda t, rho: t * rho[..., 1, 1].real),
        lambda: np.trapezoid(TIMES * path()[:, 1, 1].real, TIMES),
    ),
    "forbidden": (
        tg.GateInfidelity(np.eye(2), [0, 1]),
        tg.ForbiddenLevels([2]),
        lambda: np.trapezoid(path(np.diag([0.5, 0.5, 0]))[:, 2, 2].real, TIMES),
    ),
    "coherent": (DISTANCE, tg.ControlEnergy(3), lambda: np.trapezoid(3 * CONTROLS[0] ** 2, TIMES)),
    "incoherent": (DISTANCE, tg.IncoherentCost(3), lambda: np.trapezoid(3 * CONTROLS[1], TIMES)),
}


@pytest.mark.parametrize("case", CASES)
def test_value_and_gradient(engine, case):
    objective, penalty, expected = CASES[case]
    problem = tg.Problem(
        SYSTEM, GRID, objective, penalties=[penalty] if penalty else [], engine=engine, tolerance=1e-12
    )
    assert problem.evaluate(CONTROLS)[problem.names[-1]].item() == pytest.approx(expected(), abs=1e-9)
    reference.assert_gradient(problem, CONTROLS, directions=1)


@pytest.mark.parametrize(
    "objective",
    [
        tg.GateInfidelity(random_unitary(3, 2)),
        tg.GateInfidelity(random_unitary(2), [2, 0]),
        tg.GateInfidelity(random_unitary(2), [2, 0], up_to="local_z"),
        tg.StateInfidelity([1, 0, 0], KET),
        tg.StateDistance([1, 0, 0], GOAL),
    ],
)
def test_without_dissipation_the_closed_values_return(engine, objective):
    penalties = [tg.RunningObjective(), tg.ForbiddenLevels([1])]
    closed, opened = (
        tg.Problem(kind(DRIFT, [DRIVE]), GRID, objective, penalties=penalties, engine=engine).evaluate(CONTROLS[:1])
        for kind in (tg.ClosedSystem, tg.OpenSystem)
    )
    assert all(torch.allclose(closed[name], opened[name], rtol=0, atol=2e-8) for name in closed)


def test_stop_can_test_each_term():
    problem = tg.Problem(SYSTEM, GRID, DISTANCE, penalties=[tg.IncoherentCost(1)])
    result = tg.optimize(problem, CONTROLS, stop=tg.Stop(terms={"incoherent_cost": 0.2}))
    assert result.status == "reached"
    assert result.history["incoherent_cost"][-2] > 0.2 >= result.costs["incoherent_cost"]
