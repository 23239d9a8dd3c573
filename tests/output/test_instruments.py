"""Each instrument's file is read by that format's own reader, and replayed by SciPy in physical units."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import qutip
import scipy.linalg
import scipy.sparse
import torch
from scipy.spatial.transform import Rotation

import torchgpm as tg
from torchgpm.cli import main
from torchgpm.models import MHZ, rydberg_chain, rydberg_ket, rydberg_pair, transmon

X, Y, Z = (operator.numpy() for operator in (tg.operators.X, tg.operators.Y, tg.operators.Z))
UP, TARGET = [1, 0], np.array([np.cos(0.7), np.exp(0.9j) * np.sin(0.7)])
OFFSET_HZ = 1300.0
PER_MS = {"s": 1e-3, "ms": 1.0, "us": 1e3}
PATHS = {"bruker": "shape", "pulseq": "pulse.seq", "pulser": "pulse.json"}


def asymmetric(grid):
    """An angular Rabi frequency of order 1, with no symmetry in time or between I and Q."""
    s = grid.times.numpy() / grid.duration
    return np.array([np.sin(np.pi * s) * (1 + s), np.sin(2 * np.pi * s) * (0.9 - s) + 0.3 * s])


def spin(rabi=1.0, unit="ms", interpolation="constant", ms=0.203, drives=None, **options):
    """A detuned spin and a pulse for it, which are physically the same for each `rabi` and `unit`."""
    grid = tg.Grid(ms * PER_MS[unit], 7, interpolation)
    drift = np.pi * OFFSET_HZ * 1e-3 / PER_MS[unit] * Z
    system = tg.ClosedSystem(drift, drives or [rabi * X / 2, rabi * Y / 2], terms=options.pop("terms", ()))
    problem = tg.Problem(system, grid, tg.StateInfidelity(UP, TARGET), **options)
    return problem, 12 * asymmetric(grid)[: system.rows] / (rabi * PER_MS[unit])


def bloch(hertz, step, offset_hz):
    """Solve dM/dt = 2π (Re ν, Im ν, offset) × M, which is a rotation for each held sample."""
    magnetization = np.array([0.0, 0.0, 1.0])
    for field in hertz:
        turn = Rotation.from_rotvec(2 * np.pi * step * np.array([field.real, field.imag, offset_hz]))
        magnetization = turn.apply(magnetization)
    return magnetization


def bloch_error(hertz, step, offset_hz=OFFSET_HZ):
    return (1 - bloch(hertz, step, offset_hz) @ [(TARGET.conj() @ pauli @ TARGET).real for pauli in (X, Y, Z)]) / 2


def read(kind, written):
    """The complex Rabi frequency in Hz, and the seconds of one sample."""
    if kind == "bruker":
        nmrglue = pytest.importorskip("nmrglue")
        with pytest.warns(UserWarning, match="Extraneous line") as rows:  # which is how it hands over the table
            header = nmrglue.bruker.read_jcamp(written.path)
        lines = [str(row.message).partition(": ")[2] for row in rows if "Extraneous" in str(row.message)]
        percent, degrees = np.loadtxt(lines, delimiter=",").T
        shares = percent / 100 * np.exp(1j * np.radians(degrees))
        assert f"##NPOINTS= {len(shares)}" in header["_coreheader"]
        assert header["SHAPE_INTEGFAC"] == pytest.approx(abs(shares.mean()), rel=1e-6)
        assert 0 <= percent.min() <= percent.max() <= 100 and 0 <= degrees.min() <= degrees.max() < 360
        stated = re.search(r"pulse phase of (\S+) degrees", written.path.read_text())
        shares *= np.exp(1j * np.radians(float(stated[1]) if stated else 0))
        return written.peak_hz * shares, written.seconds / len(shares)
    if kind == "pulseq":
        sequence = pytest.importorskip("pypulseq").Sequence()
        sequence.read(str(written.path))
        assert sequence.check_timing()[0]
        rf = sequence.get_block(1).rf
        assert sequence.duration()[0] == pytest.approx(rf.shape_dur) == written.seconds
        return rf.signal * np.exp(1j * rf.phase_offset), rf.t[1] - rf.t[0]
    samples = pytest.importorskip("pulser.sampler").sample(pulser_sequence(written)).samples_list[0]
    return samples.amp.as_array() * np.exp(1j * samples.phase.as_array()) * 1e6 / (2 * np.pi), 1e-9


def pulser_sequence(written):
    return pytest.importorskip("pulser").Sequence.from_abstract_repr(written.path.read_text())


@pytest.fixture(params=["bruker", "pulseq"])
def kind(request):
    pytest.importorskip({"bruker": "nmrglue", "pulseq": "pypulseq"}[request.param])
    return request.param


@pytest.fixture
def write(tmp_path):
    def export(kind, problem, pulse, unit="ms", **options):
        if kind != "bruker":
            pytest.importorskip({"pulseq": "pypulseq", "pulser": "pulser"}[kind])
        return tg.export(problem, pulse, tmp_path / PATHS[kind], time_unit=unit, **options)

    return export


@pytest.fixture
def refused(write, tmp_path):
    def check(message, *arguments, **options):
        before = {path: path.read_bytes() for path in tmp_path.iterdir()}
        with pytest.raises(ValueError, match=message) as error:
            write(*arguments, **options)
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
        return str(error.value)

    return check


@pytest.mark.parametrize(
    ("rabi", "unit", "interpolation"),
    [(1, "ms", "constant"), (2, "us", "linear"), (2 * np.pi, "s", "constant"), (31.7, "ms", "linear")],
)
def test_the_bloch_equations_confirm_the_reported_cost(kind, rabi, unit, interpolation, write):
    written = write(kind, *spin(rabi, unit, interpolation), unit)
    field, step = read(kind, written)
    assert bloch_error(field, step) == pytest.approx(written.terminal, abs=1e-7)
    assert abs(field).max() == pytest.approx(written.peak_hz, rel=1e-9)
    assert (written.padding, written.seconds) == pytest.approx((7, 210e-6) if kind == "pulseq" else (0, 203e-6))
    unpadded = field[: len(field) - written.padding]
    assert bloch_error(unpadded, step) == pytest.approx(written.original_terminal, abs=1e-2)
    for wrong in (field.conj(), 2 * field, 2 * np.pi * field, field[::-1]):
        assert abs(bloch_error(wrong, step) - written.terminal) > 0.02
    if written.padding:
        assert abs(bloch_error(unpadded, step) - written.terminal) > 1e-3


def test_a_bruker_shape_reports_its_power_and_duration(write):
    problem, _ = spin(ms=0.01)
    hard = [[0.0] * 7, [-2 * np.pi * 25] * 7]
    written = write("bruker", problem, hard)
    for text in (repr(written), written.path.read_text()):
        assert "Duration: 10 us" in text and "25000 Hz" in text and "90 degree pulse takes 10 us" in text
    assert written.path.read_text().count("1.000000E+02, 2.700000E+02") == 7
    halved = write("bruker", problem, hard, full_scale=2 * np.pi * 50)
    assert halved.peak_hz == pytest.approx(50e3) and read("bruker", halved)[0] == pytest.approx([-25e3j] * 7)


@pytest.mark.parametrize(
    "limits",
    [
        lambda grid: tg.Disc(tg.shapes.zero_ends(grid, amplitude=9.87654321)),
        lambda grid: tg.Box([[-3.3], [0]], [[7.7777777], [2.1]]) & tg.Slew(150),
        lambda grid: tg.Box(0, 9.87654321) & tg.Energy(2.0) & tg.Area(0.3, rows=0),
    ],
)
def test_the_limits_hold_for_what_is_read_back(kind, limits, write):
    problem, pulse = spin(ms=0.063 if kind == "pulseq" else 0.203)
    constraint = limits(problem.grid)
    written = write(kind, problem.replace(constraint=constraint), pulse)
    field = read(kind, written)[0] * 2e-3 * np.pi
    controls = np.array([field.real, field.imag])
    assert controls == pytest.approx(written.controls.numpy(), abs=1e-12)
    if isinstance(constraint, tg.Disc):
        assert 9.876 < abs(field).max() <= 9.87654321 and abs(field[0]) < 1e-12
    elif len(constraint.basic_sets) == 2:
        assert controls[0].max() <= 7.7777777 and -1e-12 < controls[1].min() <= controls[1].max() <= 2.1
        assert abs(np.diff(controls)).max() <= 150 * written.grid.step  # the step to the padding included
    else:
        assert (controls**2).sum() * written.grid.step <= 2.0
    assert tg.verify(written.problem, written.controls).passed
    assert not all(margin.holds for margin in tg.verify(written.problem, 1.01 * written.controls).margins)


def test_an_ensemble_behind_a_line_with_a_term(kind, write):
    """The nominal field is not the mean of these versions, and the line's gain is no part of the file."""
    scales, stark = np.array([0.8, 1.0, 1.05]), 0.02
    drives = [scales[:, None, None] * pauli for pauli in (X, Y)]
    problem, pulse = spin(2, drives=drives, ms=0.07, terms=[tg.Term(Z / 2, lambda t, i: stark * i**2, rows=0)])
    problem = problem.replace(system=tg.Ensemble(problem.system), line=tg.ControlLine(crosstalk=0.9 * np.eye(2)))
    written = write(kind, problem, pulse)
    field, step = read(kind, written)
    errors = []
    for scale in scales:
        state = np.array(UP)
        for omega in 0.9 * 2 * np.pi * field:
            shift = 2 * np.pi * OFFSET_HZ + 1e3 * stark * (omega.real / 2e3) ** 2
            state = scipy.linalg.expm(-0.5j * step * (scale * (omega.real * X + omega.imag * Y) + shift * Z)) @ state
        errors.append(1 - abs(TARGET.conj() @ state) ** 2)
    assert np.mean(errors) == pytest.approx(written.terminal, abs=1e-7)


def test_one_member_of_a_batch_in_float32(kind, write):
    rates = np.array([1.0, 2.0])[:, None, None]
    problem, pulse = spin(drives=[rates * X / 2, rates * Y / 2], ms=0.07)
    written = write(kind, problem, torch.tensor(pulse).float(), member=1)
    assert bloch_error(*read(kind, written)) == pytest.approx(written.terminal, abs=1e-7)


def test_the_result_of_an_ansatz(kind, write):
    problem, _ = spin(ms=0.07, interpolation="linear")
    ansatz = tg.Ansatz(lambda t, a, b: torch.stack([a * (1 + 9 * t), b + 0 * t]), {"a": -10.0, "b": 10.0})
    written = write(kind, problem, tg.optimize(problem, ansatz, stop=tg.Stop(iterations=3)))
    assert bloch_error(*read(kind, written)) == pytest.approx(written.terminal, abs=1e-7)


def total(pauli):
    return np.kron(pauli, np.eye(2)) + np.kron(np.eye(2), pauli)


def bare(drives, **options):
    first = drives[0] if drives and not isinstance(drives[0], tg.Drive) else X
    size = first.shape[-1]
    zero = scipy.sparse.csr_array((size, size))
    system = tg.ClosedSystem(zero if scipy.sparse.issparse(first) else zero.toarray(), drives, **options)
    ket = np.eye(size)[0]
    problem = tg.Problem(system, tg.Grid(1, 2, "constant"), tg.StateInfidelity(ket, ket))
    return problem, np.eye(system.rows)[:, :1] * [1.0, 0.5]


@pytest.mark.parametrize(
    ("drives", "terms", "rabi"),
    [
        ([X], [], 2),
        ([total(X) / 2, total(Y) / 2], [], 1),
        ([scipy.sparse.csr_array(np.pi * total(X))], [], 2 * np.pi),
        ([qutip.jmat(1, "x").full()], [], 1),  # whose entries are 1 / √2
        ([3 * qutip.jmat(1.5, axis).full() for axis in "xy"], [], 3),
        ([scipy.linalg.block_diag(X / 2, 0)], [], 1),  # whose eigenvalues are 1 / 2 apart
        ([], [tg.Term(pauli, lambda t, u: torch.tanh(u), rows=row) for row, pauli in enumerate((X, Y))], 2),
    ],
)
def test_the_rabi_frequency_follows_from_the_operators(drives, terms, rabi, write):
    assert write("bruker", *bare(drives, terms=terms)).peak_hz == pytest.approx(1e3 * rabi / (2 * np.pi))


def test_a_rabi_frequency_that_is_not_clear_is_asked_for(write, refused):
    in_the_lab = bare([tg.Drive(X, torch.cos)])
    scattered = bare([np.array([20.0, 24.0])[:, None, None] * X / 2])
    scattered = scattered[0].replace(system=tg.Ensemble(scattered[0].system)), scattered[1]
    not_a_spin = bare([drive.operator.numpy() for drive in transmon(4).drives])
    quadratic = bare([], terms=[tg.Term(X, lambda t, u: u**2, rows=0)])
    for case, rabi in ((in_the_lab, 1), (quadratic, 1), (scattered, 22), (not_a_spin, 1)):
        refused("rabi_per_control", "bruker", *case)
        assert write("bruker", *case, rabi_per_control=rabi).peak_hz == pytest.approx(1e3 * rabi / (2 * np.pi))
    for wrong in (0.5, 2, 2 * np.pi):
        refused("operators give 1. ", "bruker", *spin(), rabi_per_control=wrong)


def test_a_mirrored_quadrature(kind, write, refused):
    problem, pulse = spin(drives=[X / 2, -Y / 2], ms=0.07)
    refused("quadrature_sign=-1", kind, problem, pulse)
    written = write(kind, problem, pulse, quadrature_sign=-1)
    assert bloch_error(*read(kind, written)) == pytest.approx(written.terminal, abs=1e-7)
    assert "I - iQ" in repr(written)


def along(degrees):
    return (X * np.cos(np.radians(degrees)) + Y * np.sin(np.radians(degrees))) / 2


@pytest.mark.parametrize("axes", [[90], [180], [-37], [180, 270], [25, 115], [90, 0], [40, -50]], ids=str)
@pytest.mark.parametrize("name", PATHS)
def test_drives_along_other_axes_are_played_along_them(name, axes, write):
    problem, pulse = spin(drives=[along(axis) for axis in axes], ms=0.07)
    is_mirrored = name != "pulser" and axes[-1] < axes[0]
    options = {"quadrature_sign": -1} if is_mirrored else {}
    if name == "pulser":  # the same rotations, a thousand times as fast
        options |= {"unit": "us", "granularity": 1, "min_samples": 1}
    written = write(name, problem, 3 * pulse, **options)
    offset_hz = OFFSET_HZ * (1e3 if name == "pulser" else 1)
    assert bloch_error(*read(name, written), offset_hz) == pytest.approx(written.terminal, abs=1e-6)
    assert f"row 0 has the phase {axes[0] % 360} degrees" in repr(written)


@pytest.mark.parametrize(("sign", "ground"), [(None, "first"), (1, "first"), (-1, "last")])
def test_the_sign_of_q_chooses_the_ground_level_for_pulsers_detuning_too(sign, ground, write):
    grid = tg.Grid(0.064, 4, "constant")
    problem = tg.Problem(tg.ClosedSystem(0 * Z, [X / 2, Y / 2, Z / 2]), grid, tg.StateInfidelity(UP, TARGET))
    pulse = 20 * np.vstack([asymmetric(grid), [1, 2, -0.5, 1]])
    written = write("pulser", problem, pulse, "us", quadrature_sign=sign)
    assert f"{ground} level for the ground" in repr(written)
    played = pytest.importorskip("pulser.sampler").sample(pulser_sequence(written)).samples_list[0]
    levels = slice(None, None, 1 if ground == "first" else -1)
    ket = np.array(UP)[levels]
    for amplitude, phase, detuning in zip(*(x.as_array() for x in (played.amp, played.phase, played.det)), strict=True):
        coupling = amplitude / 2 * np.exp(-1j * phase)
        ket = scipy.linalg.expm(-1e-3j * np.array([[0, coupling], [coupling.conj(), -detuning]])) @ ket
    assert 1 - abs(TARGET[levels].conj() @ ket) ** 2 == pytest.approx(written.terminal, abs=1e-9)


def test_versions_with_errors_of_phase_have_their_nominal_axis(write):
    versions = tg.Ensemble(tg.ClosedSystem(Z, [np.stack([along(axis) for axis in (87, 91, 98)])]))
    problem = tg.Problem(versions, tg.Grid(1, 2, "constant"), tg.GateInfidelity(X))
    assert "pulse phase of 90 degrees" in repr(write("bruker", problem, [[1.0, 2.0]]))


def test_a_pair_in_the_order_y_x_is_told_to_swap(kind, write, refused):
    problem, pulse = spin(drives=[Y / 2, X / 2], ms=0.07)
    refused(re.escape("channels=[(1, 0)]"), kind, problem, pulse)
    written = write(kind, problem, pulse, channels=[(1, 0)])
    assert bloch_error(*read(kind, written)) == pytest.approx(written.terminal, abs=1e-7)


def test_two_nuclei_get_a_file_each(kind, write, refused):
    drives = [np.kron(pauli, np.eye(2)) / 2 for pauli in (X, Y)] + [np.kron(np.eye(2), pauli) for pauli in (X, Y)]
    problem, pulse = bare(drives)[0].replace(grid=tg.Grid(0.02, 2, "constant")), np.arange(1.0, 9).reshape(4, 2)
    refused(r"channels=\[\(0, 1\)\]", kind, problem, pulse)
    refused("commute", kind, problem, pulse, channels=[(0, 2)])
    for rows, first in (((0, 1), 1 + 3j), ((2, 3), 2 * (5 + 7j)), ((0,), 1)):
        written = write(kind, problem, pulse, channels=[rows])
        assert read(kind, written)[0][0] == pytest.approx(1e3 * first / (2 * np.pi), rel=1e-5)
        assert "are not in this file" in repr(written)


POLAR = [tg.Term(X, lambda t, a, p: a * p.cos(), (0, 1)), tg.Term(Y, lambda t, a, p: a * p.sin(), (0, 1))]


@pytest.mark.parametrize(
    ("kind", "case", "options", "message"),
    [
        ("bruker", spin(), {"unit": None}, "the time_unit in which the duration is"),
        ("bruker", spin(), {"unit": "min"}, "time_unit must be one of"),
        ("bruker", spin(), {"bits": 12}, "leave it out"),
        ("bruker", spin(), {"full_scale": 1}, "Raise it"),
        ("bruker", spin(), {"channels": [(0, 2)]}, "channels must list"),
        ("bruker", spin(), {"format": "npz"}, r"end in \.npz"),
        ("bruker", spin(), {"format": "csv", "rabi_per_control": 1}, "leave it out"),
        ("bruker", spin(drives=[X, Y / 2]), {}, "equally strong"),
        ("bruker", spin(drives=[X / 2, Z / 2]), {}, "row 1 drives no transition"),
        ("bruker", bare([], terms=POLAR), {"rabi_per_control": 2}, "an amplitude and a phase"),
        ("bruker", (spin()[0], np.zeros((2, 7))), {}, "zero throughout"),
        ("pulseq", spin(), {"format": "bruker"}, "Change either"),
        ("pulseq", spin(), {"unit": "ns"}, "Check time_unit"),
        ("pulseq", spin(), {"sample_rate": 300}, "divided by a whole number"),
        ("pulseq", spin(), {"granularity": 4}, "multiple of 10"),
        ("pulseq", spin(), {"full_scale": 100}, "leave it out"),
        ("pulser", bare([X, Y, Z, Z]), {"unit": "us"}, "at most one detuning"),
    ],
)
def test_what_a_format_cannot_hold(kind, case, options, message, refused):
    refused(message, kind, *case, **options)


@pytest.mark.parametrize(("kind", "library"), [("pulseq", "pypulseq"), ("pulser", "pulser")])
def test_a_missing_library_is_named(kind, library, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        tg.export(*spin(ms=0.016), tmp_path / PATHS[kind], time_unit="ms")
    assert not list(tmp_path.iterdir())


def test_pulseq_holds_samples_at_a_lower_rate(write):
    written = write("pulseq", *spin(ms=0.049), sample_rate=1000 / 7)
    field, step = read("pulseq", written)
    assert (len(field), written.grid.samples, written.padding) == (70, 10, 3)
    assert bloch_error(field, step) == pytest.approx(written.terminal, abs=1e-7)


@pytest.mark.parametrize(("name", "granularity", "least", "length"), [("a.csv", 4, 16, 16), ("a.npz", 4, 4, 8)])
def test_blocks_of_a_generator(name, granularity, least, length, tmp_path):
    problem, pulse = spin(constraint=tg.Disc(15) & tg.Slew(400))
    options = {"granularity": granularity, "min_samples": least, "bits": 10}
    written = tg.export(problem, pulse, tmp_path / name, **options)
    controls, grid = tg.load_pulse(written.path)
    assert grid.samples == length and not controls[:, 7:].any() and controls[:, 6].any()
    field = (controls[0] + 1j * controls[1]).numpy() * 1e3 / (2 * np.pi)
    assert bloch_error(field, 29e-6) == pytest.approx(written.terminal, abs=1e-7)
    assert controls.diff().abs().max() <= 400 * grid.step and tg.verify(written.problem, controls).passed
    controls[0, -1] = 0.1
    assert not tg.verify(written.problem, controls).passed


@pytest.mark.parametrize("constraint", [None, tg.Disc(15) & tg.Slew(400)])
def test_refine_wins_back_the_drift_during_the_padding(constraint, tmp_path):
    problem, _ = spin(constraint=constraint)
    result = tg.optimize(problem, stop=tg.Stop(terminal=1e-8, iterations=60))
    plain = tg.export(problem, result, tmp_path / "a.qasm", granularity=4, channels=[(0, 1)])
    assert plain.terminal > 1e-3 and "padding" in plain.advice and "refine" in plain.advice
    assert plain.path.read_text().count("im,") == 7 and "  0.0 + 0.0im\n" in plain.path.read_text()
    refined = tg.export(problem, result, tmp_path / "a.csv", granularity=4, refine=50)
    field = (refined.controls[0] + 1j * refined.controls[1]).numpy() * 1e3 / (2 * np.pi)
    assert field[-1] == 0 and bloch_error(field, 29e-6) < 1e-7


def test_lengths_that_cannot_be_had(tmp_path):
    problem, pulse = spin(constraint=tg.Box(1, 20))
    with pytest.raises(ValueError, match="forbids zeros") as error:
        tg.export(problem, pulse, tmp_path / "a.csv", sample_rate=1000, granularity=16)
    with pytest.raises(ValueError, match="203 samples, but max_samples is 128"):
        tg.export(problem, pulse, tmp_path / "a.csv", sample_rate=1000, max_samples=128)
    assert not list(tmp_path.iterdir())
    assert tg.export(problem, pulse, tmp_path / "a.csv", sample_rate=500, max_samples=128).grid.samples <= 128
    longer = problem.replace(grid=tg.Grid(float(re.search(r"duration ([\d.]+)", str(error.value))[1]), 7, "constant"))
    written = tg.export(longer, pulse, tmp_path / "a.csv", sample_rate=1000, granularity=16)
    assert (written.grid.samples, written.padding) == (208, 0) and written.controls.min() >= 1


def emulated(sequence):
    """The final ket of Pulser's own emulator, whose levels run from |r⟩ to |g⟩, in the reverse of that order."""
    results = pytest.importorskip("pulser_simulation").QutipBackendV2(sequence).run()
    return results.final_state.to_qobj().full().ravel()[::-1]


def test_pulsers_emulator_confirms_a_rydberg_pulse(write):
    pulser = pytest.importorskip("pulser")
    system, grid = rydberg_chain(2, interaction_mhz=5, edge_shift_mhz=0), tg.Grid(298, 20)
    target = (rydberg_ket("01") + rydberg_ket("10")).numpy() / 2 + 1j * rydberg_ket("11").numpy() / np.sqrt(2)
    limits = tg.Box(0, tg.shapes.zero_ends(grid, amplitude=1.9 * MHZ), rows=0)
    problem = tg.Problem(system, grid, tg.StateInfidelity(rydberg_ket("00"), target), constraint=limits)
    pulse = MHZ * np.array([1.5 * asymmetric(grid)[0], 4 * asymmetric(grid)[1] + 1])
    written = write("pulser", problem, pulse, "ns")
    assert written.grid.samples == 300 and tg.verify(written.problem, written.controls).passed

    device = pulser.AnalogDevice  # which checks the length and the amplitude
    distance = (device.interaction_coeff / (2 * np.pi * 5)) ** (1 / 6)
    register = pulser.Register({"q0": (0, 0), "q1": (distance, 0)})
    with pytest.warns(UserWarning):
        final = emulated(pulser_sequence(written).with_new_register(register).with_new_device(device))
    # The emulator centres each sample on the start of its ns, so the pulse ends half a ns early, and the drift runs on.
    final = scipy.linalg.expm(0.5j * system.drift.to_dense().numpy()) @ final
    assert 1 - abs(target.conj() @ final) ** 2 == pytest.approx(written.terminal, abs=1e-3)
    for wrong in ([[1], [-1]], [[0.5], [1]], [[1], [2]]):
        assert abs(written.problem(written.controls * torch.tensor(wrong)) - written.terminal) > 0.02


@pytest.mark.parametrize(
    ("drives", "rows", "is_reversed"),
    [
        ([X / 2, Y / 2, np.diag([0, -1.0])], [[1], [1], [1]], False),
        ([X, -Y, np.diag([0, 2 * np.pi])], [[0.5], [-0.5], [-0.5 / np.pi]], False),
        ([X / 2, -Y / 2, np.diag([-1.0, 0])], [[1], [1], [1]], True),  # in Pulser's own order of levels
    ],
)
def test_pulser_with_a_phase_and_a_detuning(drives, rows, is_reversed, write, refused):
    grid, order = tg.Grid(0.096, 12), slice(None, None, -1 if is_reversed else 1)
    objective = tg.StateInfidelity(UP[order], TARGET[order].copy())
    problem = tg.Problem(tg.ClosedSystem(np.zeros((2, 2)), drives), grid, objective)
    pulse = 20 * np.array([*asymmetric(grid), 0.2 + grid.times.numpy() / 0.096]) * rows
    message = refused("holds a phase", "pulser", problem, pulse, "us")
    written = write("pulser", problem, pulse, "us", sample_rate=float(re.search(r"rate=([\d.]+)", message)[1]))
    assert written.terminal == pytest.approx(written.original_terminal, abs=0.02)
    final = emulated(pulser_sequence(written))
    assert 1 - abs(TARGET.conj() @ final) ** 2 == pytest.approx(written.terminal, abs=1e-3)
    for wrong in ([[1], [-1], [1]], [[1], [1], [-1]], [[2], [2], [1]]):
        assert abs(written.problem(written.controls * torch.tensor(wrong)) - written.terminal) > 0.05


def test_pulser_with_a_phase_for_each_sample(write):
    problem, pulse = spin(unit="us", ms=2e-5)
    problem = problem.replace(system=tg.ClosedSystem(np.pi * 9 * Z, [X / 2, Y / 2]))
    written = write("pulser", problem, 1e4 * pulse, "us", granularity=1, min_samples=1)
    assert bloch_error(*read("pulser", written), 9e6) == pytest.approx(written.terminal, abs=1e-7)


def test_the_rydberg_pair_has_the_opposite_phase(write):
    """Its drive is Ω |1⟩⟨r| / 2, where Pulser has exp(−iφ)."""
    ket = np.eye(7)[3]
    problem = tg.Problem(rydberg_pair(), tg.Grid(32, 2, "constant"), tg.StateInfidelity(ket, ket))
    field, _ = read("pulser", write("pulser", problem, MHZ * np.array([[1, 3], [2, -4]]), "ns"))
    assert field == pytest.approx(np.repeat([1e6 - 2e6j, 3e6 + 4e6j], 16))


def test_a_device_plays_the_phases_without_a_pause(write):
    device = pytest.importorskip("pulser").AnalogDevice
    problem, pulse = spin(unit="us", ms=1.4e-4)
    written = write("pulser", problem, 300 * pulse, "us")
    with pytest.warns(UserWarning):
        assert pulser_sequence(written).with_new_device(device).get_duration() == 140


def test_refine_with_padding_and_a_bath(tmp_path):
    system = tg.OpenSystem(np.pi * Z, [X / 2, Y / 2], baths=[tg.Bath(tg.operators.destroy(2), 0.1)])
    problem = tg.Problem(system, tg.Grid(1, 3, "constant"), tg.StateInfidelity(UP, TARGET), constraint=tg.Disc(2))
    pulse = np.full((3, 3), 0.5)
    plain, refined = (tg.export(problem, pulse, tmp_path / "a.csv", granularity=4, refine=n) for n in (0, 5))
    assert refined.terminal < plain.terminal and tg.verify(refined.problem, refined.controls).passed


def test_a_local_detuning_is_not_pulsers(write, refused):
    problem, pulse = bare([total(X) / 2, np.diag([0, 0, -1.0, -1])])
    problem = problem.replace(grid=tg.Grid(16, 2, "constant"))
    refused("global detuning", "pulser", problem, pulse, "ns")
    assert "rows [1] are not in this file" in repr(write("pulser", problem, pulse, "ns", channels=[(0,)]))


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "one_spin.py").write_text(
        "import torchgpm as tg\nfrom torchgpm.operators import X, Y, Z\n"
        "problem = tg.Problem(tg.ClosedSystem(Z, [X, Y]), tg.Grid(1, 2, 'constant'), tg.GateInfidelity(X))\n"
    )
    tg.save_pulse("in.csv", [[np.pi, 0], [0, -np.pi / 2]], tg.Grid(1, 2, "constant"))
    command = "export one_spin.py in.csv out.100 --format bruker --time-unit ms --granularity 4 --min-samples 5"
    assert main(command.split()) == 0
    assert "1000 Hz" in capsys.readouterr().out and "##NPOINTS= 8" in (tmp_path / "out.100").read_text()
    assert main([*command.split(), "--channels", "1", "--rabi-per-control", "2", "--json"]) == 0
    assert '"peak_hz": 500' in capsys.readouterr().out
    assert main([*command.split(), "--max-samples", "4"]) == 2


def test_the_how_to_gives_a_better_shape(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, scope = Path(__file__).parents[2] / "docs/howto/bruker-shape.md", {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, scope)
    field, step = read("bruker", scope["written"])
    for strength, offset_hz in ((0.93, 850), (1.07, -420)):
        assert bloch(strength * field, step, offset_hz)[2] < -0.95
