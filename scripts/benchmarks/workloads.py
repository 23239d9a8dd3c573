"""The benchmark's problems, as plain NumPy data that every contender builds from."""

import dataclasses
import functools

import numpy as np
import torch

import torchgpm as tg
from torchgpm import operators


@dataclasses.dataclass(frozen=True)
class Workload:
    """`target` is a gate or a batch of gates. With `jumps` it is a density matrix, to be reached from |0…0⟩."""

    drift: np.ndarray
    drives: list[np.ndarray]
    duration: float
    bound: float
    target: np.ndarray
    jumps: tuple[np.ndarray, ...] = ()
    intervals: int = 200

    @property
    def batch(self) -> tuple[int, ...]:
        return self.target.shape[:-2]

    @property
    def levels(self) -> int:
        return len(self.drift)

    @property
    def ground(self) -> np.ndarray:
        return np.diag(np.eye(self.levels)[0]).astype(complex)

    def controls(self, seed: int = 0) -> np.ndarray:
        """Uniform within half the bound."""
        shape = (*self.batch, len(self.drives), self.intervals)
        return np.random.default_rng(seed).uniform(-self.bound / 2, self.bound / 2, shape)

    def with_random_gates(self, count: int) -> "Workload":
        return dataclasses.replace(self, target=operators.random_unitary(self.levels, count).numpy())

    def problem(self, engine: str, tolerance: float = 1e-8) -> tg.Problem:
        if self.jumps:
            system = tg.OpenSystem(self.drift, self.drives, self.jumps)
            objective = tg.StateDistance(self.ground, self.target)
        else:
            system, objective = tg.ClosedSystem(self.drift, self.drives), tg.GateInfidelity(self.target)
        grid = tg.Grid(self.duration, self.intervals, "constant")
        return tg.Problem(
            system, grid, objective, constraint=tg.Box(-self.bound, self.bound), engine=engine, tolerance=tolerance
        )


def on(operator: torch.Tensor, site: int, qubits: int) -> np.ndarray:
    return functools.reduce(np.kron, [np.asarray(operator) if i == site else np.eye(2) for i in range(qubits)])


def local_drives(qubits: int) -> list[np.ndarray]:
    return [on(pauli, site, qubits) for site in range(qubits) for pauli in (operators.X, operators.Y)]


def chain(qubits: int) -> Workload:
    """The Fourier transform on a chain with ZZ couplings."""
    couplings = [on(operators.Z, i, qubits) @ on(operators.Z, i + 1, qubits) for i in range(qubits - 1)]
    drift = sum(couplings) if couplings else operators.Z.numpy()
    return Workload(drift, local_drives(qubits), 14, 5, operators.fourier(2**qubits).numpy())


def _all() -> dict[str, Workload]:
    x, z = operators.X, operators.Z
    qubit = Workload(z.numpy(), [x.numpy()], 3, 2, operators.HADAMARD.numpy())
    drift = on(z, 0, 2) + 0.2 * on(z, 1, 2) + 0.08 * on(x, 0, 2) @ on(x, 1, 2)
    cnot = Workload(drift, local_drives(2), 20, 3, operators.CNOT.numpy())
    bell = np.array([1, 0, 0, 1], complex) / np.sqrt(2)
    jumps = tuple(0.03 * on(torch.tensor([[0, 1.0 + 0j], [0, 0]], dtype=torch.complex128), i, 2) for i in range(2))
    return {
        "qubit": qubit,
        "cnot": cnot,
        "qft4": chain(4),
        "open": dataclasses.replace(cnot, target=np.outer(bell, bell), jumps=jumps),
        "qubit-256": qubit.with_random_gates(256),
        "cnot-256": cnot.with_random_gates(256),
    }


WORKLOADS = _all()
