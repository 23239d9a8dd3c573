"""The single-qubit Z rotations that bring a gate nearest to its target."""

import functools
import itertools
import math

import torch
from torch import Tensor

MAX_QUBITS = 6
_MAX_SWEEPS = 200


@functools.cache
def _digits(base: int, qubits: int, device: torch.device) -> Tensor:
    """The digits of 0 … base^qubits − 1, with the first qubit's the most significant."""
    return torch.tensor(list(itertools.product(range(base), repeat=qubits)), dtype=torch.float64, device=device)


def phases(angles: Tensor) -> Tensor:
    """The diagonal of the product of diag(1, exp(i angle)) over the qubits."""
    return torch.exp(1j * (angles.double() @ _digits(2, angles.shape[-1], angles.device).T))


def best_angles(form: Tensor) -> Tensor:
    """Maximize z† form z over z = `phases(angles)`: on a coarse grid, and then exactly in one angle at a time."""
    precision, qubits = form.dtype.to_real(), form.shape[-1].bit_length() - 1
    form = form.to(torch.complex128)
    base = 12 if qubits <= 2 else 4 if qubits <= 4 else 3
    coarse = _digits(base, qubits, form.device) * (2 * math.pi / base)
    starts = phases(coarse)
    angles = coarse[((starts.conj() @ form) * starts).real.sum(-1).argmax(-1, keepdim=True)].squeeze(-2)
    bits = _digits(2, qubits, form.device).T.to(form.dtype)
    for _ in range(_MAX_SWEEPS):
        before = angles.clone()
        for qubit, excited in enumerate(bits):
            turn = phases(angles)
            coupling = (turn * excited).conj().unsqueeze(-2) @ form @ (turn * (1 - excited)).unsqueeze(-1)
            angles[..., qubit] += coupling[..., 0, 0].angle()
        if not ((angles - before).abs() > 1e-11).any():
            break
    return ((angles + math.pi) % (2 * math.pi) - math.pi).to(precision)
