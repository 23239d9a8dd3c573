"""What an export says of the problem's names, units and cut-off."""

import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import torchgpm as tg
from torchgpm.cli import main
from torchgpm.operators import X, Y, Z, basis, destroy


def flip(**names):
    system, grid = tg.ClosedSystem(0 * Z, [X / 2, Y / 2]), tg.Grid(100, 10, "constant")
    problem = tg.Problem(system, grid, tg.StateInfidelity([1, 0], [0, 1]), **names)
    controls = problem.zeros()
    controls[0] = math.pi / 100
    return problem, controls


def test_a_missing_unit_is_not_guessed(tmp_path):
    with pytest.raises(ValueError, match="the time_unit in which the duration is 100") as error:
        tg.export(*flip(), tmp_path / "shape")
    assert "'ms'" not in str(error.value)


def test_headings_are_true_for_rounded_samples(tmp_path):
    path = tg.export(*flip(channels=["I", "Q"], time_unit="us"), tmp_path / "a.csv", bits=8).path
    assert "time (us),I (rad/us),Q (rad/us)" in path.read_text()
    assert np.allclose(tg.load_pulse(path)[0][0], math.pi / 100)


def test_openpulse_states_what_is_known(tmp_path):
    named = flip(channels=["I", "Q"], time_unit="us")
    text = tg.export(*named, tmp_path / "a.qasm", channels=[("Q", "I")]).path.read_text()
    assert "Sample time 10.0 us." in text and "Port d0 plays Q (rad/us) and I (rad/us)" in text
    assert text == tg.export(*named, tmp_path / "b.qasm", channels=np.array([(1, 0)])).path.read_text()
    plain = tg.export(*flip(), tmp_path / "c.qasm").path.read_text()
    assert "Sample time 10.0, in the problem's unit of time." in plain and "Port" not in plain


@pytest.mark.parametrize("bits", [8, 14])
def test_rounding_keeps_a_complex_sample_within_full_scale(tmp_path, bits):
    problem, controls = flip()
    text = tg.export(problem, 0 * controls + 1, tmp_path / "a.qasm", channels=[(0, 1)], bits=bits).path.read_text()
    sizes = np.hypot(*np.array(re.findall(r"([\d.]+) - ([\d.]+)im", text), float).T)
    assert len(sizes) == 10 and 1 - 2.0 ** (3 - bits) < sizes.min() <= sizes.max() <= 1


@pytest.mark.parametrize("channels", [[("I", "Q")], [("I", 1)], ["I"], "I"])
def test_channels_by_name(tmp_path, channels):
    named = flip(channels=["I", "Q"], time_unit="us")
    assert tg.export(*named, tmp_path / "shape", channels=channels).peak_hz == pytest.approx(5e3)
    with pytest.raises(ValueError, match="names 'I', but the problem names none"):
        tg.export(*flip(time_unit="us"), tmp_path / "shape", channels=channels)


def test_the_command_takes_channels_by_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("named.py").write_text(
        "import torchgpm as tg\nfrom torchgpm.operators import X, Y, Z\n"
        "system, grid = tg.ClosedSystem(Z, [Z, Y, X]), tg.Grid(1, 2, 'constant')\n"
        "problem = tg.Problem(system, grid, tg.GateInfidelity(X), channels=['flux', 'qubit Q', 'qubit I'])\n"
    )
    tg.save_pulse("in.csv", [[1, 1], [0.25, 0], [0.5, 0]], tg.Grid(1, 2, "constant"))
    command = ["export", "named.py", "in.csv", "out.qasm", "--channels"]
    for channels in (["qubit I,qubit Q", "flux"], ["qubit I, 1", "0"]):
        assert main([*command, *channels]) == 0
        assert "wave0 = {\n        0.5 - 0.25im," in Path("out.qasm").read_text()
    assert main([*command, "I,Q", "flux"]) == 2
    assert "names 'I', but the problem's are ['flux', 'qubit Q', 'qubit I']" in capsys.readouterr().err


@pytest.mark.parametrize(("drive", "is_warned"), [(1.0, True), (0.01, False)])
def test_the_cut_off_is_warned_of(tmp_path, drive, is_warned):
    system = tg.ClosedSystem(0 * destroy(3), [destroy(3) + destroy(3).T])
    problem = tg.Problem(system, tg.Grid(1, 2), tg.StateInfidelity(basis(3, 0), basis(3, 1)), modes=3)
    assert ("rely on the cut-off" in repr(tg.export(problem, problem.zeros() + drive, tmp_path / "a.csv"))) == is_warned
