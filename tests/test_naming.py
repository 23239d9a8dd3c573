"""Names and units change what is shown, and nothing that is computed or stored."""

import math
import pickle

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchgpm as tg
from torchgpm import plots
from torchgpm.cli import main
from torchgpm.files.saving import save_named_pulse
from torchgpm.operators import X, Y, Z

NAMES = {"channels": ["qubit I", "qubit Q"], "time_unit": "ns"}
STORED = (("qubit I", "rad/ns"), ("qubit Q", "rad/ns"))
HERTZ = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}
BRIEFLY = tg.Stop(iterations=1)


def qubit(duration=20.0, target=X, **options):
    system = tg.ClosedSystem(0 * Z, [X / 2, Y / 2])
    return tg.Problem(system, tg.Grid(duration, 4, "constant"), tg.GateInfidelity(target), **options)


def flip(duration=20.0):
    return np.array([[math.pi / duration] * 4, [0.0] * 4])


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


@pytest.mark.parametrize(
    ("time_unit", "seconds", "unit", "hertz"),
    [
        ("s", 1, "mHz", 1e-3),
        ("ms", 1e-3, "Hz", 1),
        ("us", 1e-6, "kHz", 1e3),
        ("µs", 1e-6, "kHz", 1e3),
        ("ns", 1e-9, "MHz", 1e6),
        ("ps", 1e-12, "GHz", 1e9),
        ("fs", 1e-15, "THz", 1e12),
    ],
)
def test_a_flip_is_half_a_rabi_cycle_in_every_unit(time_unit, seconds, unit, hertz):
    problem = qubit(channels=NAMES["channels"], time_unit=time_unit, constraint=tg.Disc(2 * math.pi / 20))
    assert problem(flip()) < 1e-8
    [axes] = plots.pulse(problem, flip()).axes
    rabi, drawn = 1 / (2 * 20 * seconds) / hertz, lines(axes)
    assert (axes.get_xlabel(), axes.get_ylabel()) == (f"time ({time_unit.replace('u', 'µ')})", f"qubit ({unit})")
    for label, expected in {f"qubit I ({unit})": rabi, "magnitude": rabi, "bound": -2 * rabi}.items():
        np.testing.assert_allclose(drawn[label].get_ydata(), expected)
    [axes] = plots.spectrum(problem, flip()).axes
    frequencies, sizes = lines(axes)["qubit I"].get_data()
    hertz = HERTZ[axes.get_xlabel().removeprefix("frequency (").removesuffix(")")]
    assert frequencies[-1] * hertz == pytest.approx(0.1 / seconds)
    np.testing.assert_allclose(sizes, math.pi * np.abs(np.sinc(frequencies * hertz * 20 * seconds)), atol=1e-12)


def test_the_prefix_suits_the_values():
    slow = qubit(62.5, channels=["I", "Q"], time_unit="us")
    for polar in (False, True):
        axes = plots.pulse(slow, flip(62.5), polar=polar).axes[0]
        assert axes.get_ylabel().endswith("(kHz)") and axes.lines[0].get_ydata() == pytest.approx(8)
    [axes] = plots.spectrum(slow, flip(62.5)).axes
    assert (axes.get_xlabel(), axes.lines[0].get_xdata()[-1]) == ("frequency (kHz)", pytest.approx(32))
    [axes] = plots.pulse(qubit(channels=[("I", "MHz"), ("Q", "MHz")], time_unit="us"), np.full((2, 4), 0.008)).axes
    assert axes.get_ylabel().endswith("(MHz)") and axes.lines[0].get_ydata() == pytest.approx(0.008)


def test_curves_on_one_axis_share_a_prefix():
    problem, (left, right) = qubit(62.5, channels=["I", "Q"], time_unit="us"), Figure().subplots(1, 2, sharey=True)
    for axes, gain in ((left, 1), (left, 1000), (right, 500)):
        plots.pulse(problem, gain * flip(62.5), axes=axes)
        assert axes.get_ylabel().endswith("(kHz)") and axes.lines[-2].get_ydata() == pytest.approx(8 * gain)
    own = Figure().subplots()
    own.axhline(0.008)
    plots.pulse(problem, flip(62.5), axes=own)
    assert own.get_ylabel().endswith("(MHz)") and own.lines[1].get_ydata() == pytest.approx(0.008)


def test_only_angular_frequencies_are_converted():
    terms = [tg.Term(Z, lambda t, phase: phase.cos(), rows=[3]), tg.Term(X, lambda t, shift: shift, rows=[4])]
    system = tg.OpenSystem(Z, [X, Y, Z], terms=terms, baths=[tg.Bath(tg.operators.destroy(2), 0.1)])
    channels = ["drive", ("flux", "Φ0"), None, "phase", ("shift", "rad/us"), "occupation"]
    goal = tg.StateInfidelity([1, 0], [0, 1])
    problem = tg.Problem(system, tg.Grid(1, 2), goal, channels=channels, time_unit="ns")
    figure = plots.pulse(problem, np.full((6, 3), 2 * math.pi))
    shown = {axes.get_ylabel(): axes.lines[0].get_ydata()[0] for axes in figure.axes}
    kept = dict.fromkeys(["flux (Φ0)", "$u_{2}$", "phase", "occupation"], 2 * math.pi)
    assert shown == pytest.approx({"drive (MHz)": 1000, "shift (MHz)": 1} | kept)


def test_drives_without_names_keep_their_numbers():
    for problem, time in ((qubit(), "time"), (qubit(time_unit="ns"), "time (ns)")):
        [axes] = plots.pulse(problem, flip()).axes
        assert (axes.get_xlabel(), axes.get_ylabel(), list(lines(axes))) == (time, "control", ["$u_{0}$", "$u_{1}$"])
        assert set(axes.lines[0].get_ydata()) == {math.pi / 20}


def test_a_run_prints_and_saves_the_names(tmp_path):
    result = tg.optimize(qubit(**NAMES), flip(), log_dir=tmp_path)
    for each in (result, tg.Result.load(result.folder / "result.pt"), pickle.loads(pickle.dumps(result))):
        assert (each.channels, each.time_unit) == (STORED, "ns")
        assert "qubit I (MHz) from 25 to 25" in " ".join(repr(each).split())
    assert "time (ns),qubit I (rad/ns),qubit Q (rad/ns)" in (result.folder / "pulse.csv").read_text()
    assert torch.equal(tg.load_pulse(result.folder / "pulse.csv")[0], result.controls)


@pytest.mark.parametrize(
    "channels",
    [
        ["Q", "I"],
        ["u1", None],
        ["amplitude", ("phase", "deg")],
        [("time", "µs"), ("t", "ns")],
        ["a, b; c", '"d"'],
        [("1", ""), ("2", "")],
        ["-Δ", "# marker"],
        [("index", ""), ("note", "")],
        [r"$\Omega_x$", ("flux", "Φ0")],
    ],
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_any_names_are_read_back_to_the_same_controls(channels, dtype, tmp_path):
    problem = qubit(channels=channels, time_unit="µs")
    controls = problem.guess().to(dtype)
    save_named_pulse(tmp_path / "pulse.csv", controls, problem.grid, problem.naming)
    loaded, grid = tg.load_pulse(tmp_path / "pulse.csv")
    assert torch.equal(loaded, controls) and grid == problem.grid


def test_the_command_starts_from_a_file_with_names(tmp_path):
    problem = tg.experiments.load("transmon-x").problem
    controls = problem.guess()
    save_named_pulse(tmp_path / "pulse.csv", controls, problem.grid, problem.naming)
    main(["run", "transmon-x", f"--initial={tmp_path}/pulse.csv", "--iterations=0", f"--log-dir={tmp_path}/logs"])
    result = tg.Result.load(next(tmp_path.rglob("result.pt")))
    assert torch.equal(result.controls, controls) and result.channels == STORED


def test_export_takes_the_problems_names_and_unit(tmp_path):
    problem = qubit(channels=NAMES["channels"], time_unit="us")
    shape = tg.export(problem, flip(), tmp_path / "flip", format="bruker")
    assert (shape.seconds, shape.peak_hz) == pytest.approx((20e-6, 25e3))
    table = tg.export(problem, flip(), tmp_path / "flip.csv", time_unit="µs")
    assert "time (us),qubit I (rad/us),qubit Q (rad/us)" in table.path.read_text() and "over 20 us" in repr(table)
    assert torch.equal(tg.load_pulse(table.path)[0], table.controls)
    with pytest.raises(ValueError, match="the problem's is 'us'"):
        tg.export(problem, flip(), tmp_path / "flip", format="bruker", time_unit="ms")


def test_names_survive_batches_sweeps_and_searches():
    batch = pickle.loads(pickle.dumps(qubit(target=torch.stack([X, Y]), **NAMES))).replace(tolerance=1e-6)
    search = tg.shortest_gate(qubit(constraint=tg.Disc(0.2), **NAMES), 1e-2, resolution=0.5, stop=tg.Stop(iterations=5))
    results = [tg.sweep(batch, stop=BRIEFLY), tg.multistart(batch, 2, stop=BRIEFLY), *search.results]
    assert {(result.channels, result.time_unit) for result in results} == {(STORED, "ns")}
    assert plots.durations(search).axes[0].get_xlabel() == "duration (ns)"
    assert plots.pulse(batch, results[0], member=1).axes[0].get_ylabel() == "qubit (MHz)"


def test_replacing_the_unit_or_the_system():
    problem = qubit(**NAMES)
    assert problem.replace(time_unit="ms").naming.label(0) == "qubit I (kHz)"
    assert problem.replace(system=tg.ClosedSystem(Z, [X, Y])).channels == ("qubit I", "qubit Q")
    assert problem.replace(system=tg.ClosedSystem(Z, [X])).channels == ()


def test_a_checkpoint_resumes_under_other_names(tmp_path):
    path, guess = tmp_path / "run.pt", qubit().guess()
    for count, names in enumerate([{}, NAMES, {"channels": ["a", "b"]}], 1):
        where = {"resume" if count > 1 else "checkpoint": path}
        result = tg.optimize(qubit(**names), guess, stop=tg.Stop(terminal=-1, iterations=count), **where)
        assert result.iterations == count
    assert result.channels == (("a", ""), ("b", ""))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": "IQ"}, "a list of names"),
        ({"channels": ["I"]}, "each of the 2 rows"),
        ({"channels": ["I", "I"]}, "different names"),
        ({"channels": [0, 1]}, r"channels\[0\] must be a name"),
        ({"channels": ["I", " "]}, "a letter or a digit"),
        ({"channels": ["I (MHz)", "Q (MHz)"]}, "seems to end in a unit"),
        ({"time_unit": "MHz"}, "time_unit must be"),
    ],
)
def test_bad_names(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qubit(**options)
