import numpy as np
import pytest
import qutip
import scipy.linalg
import torch

import torchgpm as tg
from torchgpm import models, operators
from torchgpm.models import MHZ


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (operators.destroy(4), qutip.destroy(4)),
        (operators.create(4), qutip.create(4)),
        (operators.number(4), qutip.num(4)),
        (operators.embed(operators.Y, 1, (3, 2, 2)), qutip.tensor(qutip.qeye(3), qutip.sigmay(), qutip.qeye(2))),
        (operators.S, qutip.gates.s_gate()),
        (operators.T, qutip.gates.t_gate()),
        (operators.SQRT_X, qutip.gates.sqrtnot()),
        (operators.CNOT, qutip.gates.cnot()),
        (operators.CZ, qutip.gates.cz_gate()),
        (operators.SWAP, qutip.gates.swap()),
        (operators.ISWAP, qutip.gates.iswap()),
        (operators.TOFFOLI, qutip.gates.toffoli()),
        (operators.rotation(0.7, [0, 2, 0]), qutip.gates.ry(0.7)),
        (operators.fourier(5), qutip.Qobj(scipy.linalg.dft(5, "sqrtn").conj())),
    ],
)
def test_operators(ours, theirs):
    assert np.allclose(ours, theirs.full(), rtol=0, atol=1e-14)


def test_qubit_subspace():
    assert operators.qubit_subspace((3, 4)) == [0, 1, 4, 5]


def test_a_rabi_frequency_of_50_mhz_inverts_in_10_ns():
    final = tg.evolve(models.transmon(2), tg.Grid(10, 1, "constant"), [[50 * MHZ], [0]], [1, 0])[-1]
    assert final[1].abs().item() == pytest.approx(1, abs=1e-8)


def test_transmon_levels():
    energies = models.transmon(3, anharmonicity_mhz=-200, detuning_mhz=[0, 10]).drift.diagonal(dim1=1, dim2=2).real
    assert np.allclose(energies / (2 * np.pi), [[0, 0, -0.2], [0, 0.01, -0.18]])


def test_t1_and_t2():
    system = models.transmon(3, t1_us=2, t2_us=1.5, anharmonicity_mhz=0)
    final = tg.evolve(system, tg.Grid(1000, 1), np.zeros((2, 2)), [0.5**0.5, 0.5**0.5, 0])[-1]
    assert [final[1, 1].real.item(), final[0, 1].abs().item()] == pytest.approx(
        [np.exp(-1 / 2) / 2, np.exp(-1 / 1.5) / 2]
    )
    with pytest.raises(ValueError, match="at most twice"):
        models.transmon(t1_us=1, t2_us=3)


def test_resonant_transmons_swap_in_a_quarter_period():
    system, grid = models.transmon_pair(detuning_mhz=100, coupling_mhz=10), tg.Grid(25, 1, "constant")
    final = tg.evolve(system, grid, [[-100 * MHZ]], operators.basis(9, 3))[-1]
    assert final[1].abs().item() == pytest.approx(1, abs=1e-8)
    assert models.transmon_pair(control="microwave").rows == 4


def test_spin_chain_spectrum():
    energies = torch.linalg.eigvalsh(models.spin_chain(2, zz=1, xy=1, field=0.1).drift)
    assert energies.tolist() == pytest.approx([-3, 0.8, 1, 1.2])
