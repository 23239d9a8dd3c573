"""Each mistake gets an error that names the argument and the cause."""

import numpy as np
import pytest
import reference
import torch

import torchgpm as tg
from torchgpm.operators import CNOT, HADAMARD, X, Z

GRID = tg.Grid(1, 4)
SYSTEM = tg.ClosedSystem(Z, [X, Z])
GATE = tg.GateInfidelity(HADAMARD)
ZEROS = np.zeros((2, 5))


def with_carrier(carrier):
    return tg.evolve(tg.ClosedSystem(Z, [tg.Drive(X, carrier)]), GRID, np.ones((1, 5)), [1, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.Grid(-1, 4), "duration must be positive"),
        (lambda: tg.Grid(1, 4.5), "intervals must be an integer"),
        (lambda: tg.Grid(1, 4, "cubic"), "interpolation must be one of"),
        (lambda: tg.Grid(1, 10**9), "intervals .* limit .* units"),
        (lambda: tg.ClosedSystem([[0, 1], [0, 0]], [X]), "drift must be Hermitian"),
        (lambda: tg.ClosedSystem([[1e5, 1], [0, 0]], [X]), "drift must be Hermitian"),
        (lambda: tg.ClosedSystem(Z, [X, 1j * X]), r"drives\[1\] must be Hermitian"),
        (lambda: tg.ClosedSystem(Z, [CNOT]), r"drives\[0\] has 4 levels .* drift has 2"),
        (lambda: tg.ClosedSystem(Z, [[X, np.cos]]), r"drives\[0\] .* Drive\(operator, carrier\)"),
        (lambda: tg.Problem(SYSTEM, GRID, GATE, constraint=[tg.Disc(1), tg.Slew(1)]), "a & b"),
        (lambda: tg.optimize(tg.Problem(SYSTEM, GRID, GATE), optimizer="lbfgs"), "optim.LBFGS"),
        (lambda: tg.verify(tg.Problem(SYSTEM, GRID, GATE), "pulse.csv"), "load_pulse"),
        (lambda: tg.verify(tg.Problem(SYSTEM, GRID, GATE), (ZEROS, GRID)), "load_pulse"),
        (lambda: tg.verify(tg.Problem(SYSTEM, GRID, GATE), np.zeros((2, 9))), "export's own"),
        (lambda: tg.load_pulse("pulse.qasm"), "OpenQASM is written only"),
        (lambda: tg.ClosedSystem(Z, X), "drives must be a list"),
        (lambda: tg.ClosedSystem(Z, []), "drives is empty"),
        (lambda: tg.ClosedSystem(Z * np.nan, [X]), "drift contains NaN"),
        (lambda: tg.ClosedSystem("Z", [X]), "drift must be a number"),
        (lambda: tg.ClosedSystem([[1, 0], [0]], [X]), "drift is ragged"),
        (lambda: tg.ClosedSystem(Z.expand(2, 2, 2), [X.expand(3, 2, 2)]), r"drift has \(2,\), drives\[0\] has \(3,\)"),
        (lambda: tg.GateInfidelity([[1, 1], [1, -1]]), "target must be unitary"),
        (lambda: tg.StateInfidelity([1, 1], [1, 0]), "initial must be normalized"),
        (lambda: tg.Problem(SYSTEM, GRID, tg.GateInfidelity(CNOT)), "target has 4 levels"),
        (lambda: tg.Problem(SYSTEM, GRID, tg.StateInfidelity([1, 0], [1, 0, 0])), "target has 3 levels"),
        (lambda: tg.Problem(SYSTEM, GRID, lambda u: u), "objective must be .* FinalCost"),
        (lambda: tg.Problem(SYSTEM, GRID, GATE, penalties=[GATE]), r"penalties\[0\] must be a running cost"),
        (lambda: tg.Problem(SYSTEM, GRID, GATE, penalties=[tg.ControlEnergy(np.ones(7))]), "weight must broadcast"),
        (lambda: tg.Problem(SYSTEM, GRID, GATE, constraint=tg.Box([0, 0], 1)), r"lower .* shape \(2, 1\)"),
        (lambda: tg.Problem(SYSTEM, GRID, GATE, engine="fast"), "engine must be one of"),
        (lambda: tg.Problem(SYSTEM, GRID, GATE, tolerance=0), "tolerance must be at least"),
        (lambda: tg.ControlEnergy(-1), "weight must not be negative"),
        (lambda: tg.Box(1, -1), "crossed: lower = 1 .* upper = -1"),
        (lambda: tg.Box(np.nan, 1), "lower contains NaN"),
        (lambda: tg.evolve(SYSTEM, GRID, ZEROS.T, [1, 0]), "controls .* transposed"),
        (lambda: tg.evolve(SYSTEM, GRID, ZEROS[:, :4], [1, 0]), "controls .* has 5 samples"),
        (lambda: tg.evolve(SYSTEM, GRID, ZEROS[:1], [1, 0]), "controls .* one row per drive"),
        (lambda: tg.evolve(SYSTEM, GRID, ZEROS + 1j, [1, 0]), "controls must be real"),
        (lambda: tg.evolve(SYSTEM, GRID, ZEROS, [1, 0, 0]), "initial has 3 levels"),
        (lambda: tg.evolve(GRID, SYSTEM, ZEROS, [1, 0]), "system must be a System"),
        (lambda: with_carrier(lambda t: torch.exp(1j * t)), r"carrier of drives\[0\] must return a real"),
        (lambda: with_carrier(lambda t: torch.log(t - 0.5)), r"carrier of drives\[0\] returned NaN"),
        (lambda: with_carrier(lambda t: torch.cos(5e9 * t)), "limit of 1,000,000 steps.* units"),
    ],
)
def test_message(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("interpolation", ["linear", "constant"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_controls_that_are_not_finite(engine, interpolation, value):
    grid = tg.Grid(1, 4, interpolation)
    controls = torch.zeros(3, 2, grid.samples, dtype=torch.float64)
    controls[1, 1, 2] = value
    with pytest.raises(ValueError, match=r"controls must be finite.*NaN"):
        tg.Problem(SYSTEM, grid, GATE, engine=engine)(controls)


def test_hertz_with_nanoseconds_is_refused(engine):
    with pytest.raises(ValueError, match=r"too many steps.*units"):
        tg.evolve(tg.ClosedSystem(5e9 * Z, [X]), tg.Grid(20, 100), np.zeros((1, 101)), [1, 0], engine=engine)


def test_memory_limit(engine, monkeypatch):
    controls = torch.zeros(2, 5, dtype=torch.float64)
    with pytest.raises(ValueError, match=r"GB of memory.*TORCHGPM_MEMORY_GB"):
        tg.evolve(SYSTEM, GRID, controls.expand(10**9, 2, 5), [1, 0], engine=engine)
    monkeypatch.setenv("TORCHGPM_MEMORY_GB", "0.001")
    with pytest.raises(ValueError, match=r"limit of 0\.001 GB"):
        tg.evolve(SYSTEM, GRID, controls.expand(10**4, 2, 5), [1, 0], engine=engine)


def test_typed_digits_are_accepted_and_cleaned():
    typed, exact = (reference.qubit_problem(gate) for gate in ([[0.7071, 0.7071], [0.7071, -0.7071]], HADAMARD))
    assert typed(reference.guess(typed)).item() == pytest.approx(exact(reference.guess(exact)).item(), abs=1e-14)
    states = tg.evolve(SYSTEM, GRID, ZEROS, [0.707, 0.707])
    assert states[0].norm().item() == pytest.approx(1, abs=1e-14)
