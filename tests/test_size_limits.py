"""What is too large is refused before it is allocated."""

import numpy as np
import pytest
import qutip
import scipy.sparse
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchgpm as tg
from torchgpm import models, operators
from torchgpm.operators import X, Z

GRID = tg.Grid(10, 100, "constant")
HUGE = 10**6


class AllocationWatch(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            assert result.untyped_storage().nbytes() < 1e8, function
        return result


def qubit(**options):
    return tg.Problem(tg.ClosedSystem(Z, [X]), GRID, tg.GateInfidelity(X), **options)


def open_gate(levels):
    lower = operators.destroy(levels)
    return tg.Problem(tg.OpenSystem(0 * lower, [lower + lower.mH], [lower]), GRID, tg.GateInfidelity(np.eye(levels)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: tg.GateInfidelity(scipy.sparse.eye_array(HUGE)),
        lambda: tg.GateInfidelity(qutip.qeye(HUGE)),
        lambda: tg.GateInfidelity(scipy.sparse.eye_array(20_000)),
        lambda: tg.GateInfidelity(X.expand(10**9, 2, 2)),
        lambda: tg.GateInfidelity(np.broadcast_to(np.eye(2), (10**9, 2, 2))),
        lambda: tg.PathDistance(qutip.basis(HUGE, 0)),
        lambda: open_gate(150),
        lambda: qubit().guess(10**9),
        lambda: tg.multistart(qubit(), 10**9),
        lambda: tg.shapes.smooth_random(GRID, 10**9),
        lambda: operators.number(HUGE),
        lambda: operators.fourier(HUGE),
        lambda: operators.random_unitary(64, 10**7),
        lambda: operators.tensor(*[X] * 20),
        lambda: operators.embed(X, 0, [2] * 20),
        lambda: models.transmon(10**9),
        lambda: models.spin_chain(30),
        lambda: models.rydberg_chain(40, blockade=True),
        lambda: models.rydberg_ket("0" * 30),
        lambda: tg.ClosedSystem(scipy.sparse.coo_array((10**9, 10**9)), [X]),
        lambda: tg.Drive([scipy.sparse.eye_array(20_000)] * HUGE),
        lambda: models.transmon(100, gain=np.ones(HUGE)),
    ],
)
def test_memory(call):
    with AllocationWatch(), pytest.raises(ValueError, match=r"GB of memory.*TORCHGPM_MEMORY_GB"):
        call()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (tg.ControlLine(gaussian=1e9), "gaussian .* far longer than the pulse.*grid's unit"),
        (tg.ControlLine(gaussian=500), "gaussian .* far longer than the pulse"),
        (tg.ControlLine(oversample=10**8), "limit of 1,000,000 steps. Lower oversample"),
    ],
)
def test_a_line_in_the_wrong_unit(line, message):
    for call in (lambda: qubit(line=line), lambda: line(np.zeros((1, 100)), GRID)):
        with AllocationWatch(), pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("interpolation", ["constant", "linear"])
@pytest.mark.parametrize("varies", ["pulse", "system"])
def test_a_large_batch_is_refused_before_its_members_are_planned(varies, interpolation):
    members, grid = 100_000, tg.Grid(1, 100, interpolation)
    lower, number = operators.destroy(200, sparse=True), operators.number(200, sparse=True)
    drive, controls = lower + lower.T, torch.ones(1, grid.samples, dtype=torch.float64)
    if varies == "system":
        places = torch.arange(members), *torch.ones(2, members, dtype=torch.int64)
        drive = torch.sparse_coo_tensor(
            torch.stack(places), torch.ones(members), (members, 200, 200), check_invariants=True
        )
    else:
        controls = controls.expand(members, -1, -1)
    goal = tg.StateInfidelity(operators.basis(200, 0), operators.basis(200, 1))
    problem = tg.Problem(tg.ClosedSystem(number, [drive]), grid, goal)
    with AllocationWatch(), pytest.raises(ValueError, match=r"keeping 100,000 × \d+ states"):
        problem(controls)


def test_a_large_ket_never_becomes_a_matrix():
    with AllocationWatch():
        assert tg.StateOverlap(operators.basis(HUGE, 0), qutip.basis(HUGE, 1)).batch_shape == ()


def test_a_large_gate_is_still_checked():
    shift = np.roll(np.eye(1100), 1, 0)
    assert tg.GateInfidelity(shift).batch_shape == ()
    shift[700, 3] = 0.01
    with pytest.raises(ValueError, match="must be unitary"):
        tg.GateInfidelity(shift)
