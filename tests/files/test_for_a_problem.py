"""A file that is read for a problem gives that problem's rows in that problem's units, or is refused."""

import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchgpm as tg
from torchgpm.cli import main
from torchgpm.files.saving import save_named_pulse
from torchgpm.operators import X, Y, Z

GRID = tg.Grid(2, 2, "constant")
PROBLEM = """
import torchgpm as tg
from torchgpm.operators import X, Y, Z

system, grid = tg.ClosedSystem(0 * Z, [X / 2, Y / 2]), tg.Grid(2, 2, "constant")
problem = tg.Problem(system, grid, tg.GateInfidelity(X), constraint=tg.Disc(9), channels=["x", "y"], time_unit="us")
"""


def problem_with(channels, rows=None):
    system = tg.ClosedSystem(0.3 * Z, [X / 2, Y / 2, Z / 2, X + Z][: rows or len(channels)])
    return tg.Problem(system, GRID, tg.GateInfidelity(X), channels=channels, time_unit="us")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own.py").write_text(PROBLEM)


def read(header, channels, cells="1,2"):
    Path("pulse.csv").write_text(f"{header}\n0.5,{cells}\n1.5,{cells}\n", encoding="utf-8")
    return tg.load_pulse("pulse.csv", problem=channels and problem_with(channels))[0][:, 0].tolist()


@pytest.mark.parametrize(
    ("header", "channels", "cells", "rows"),
    [
        ("time (µs),detuning (rad/µs),drive (rad/µs)", ["drive", "detuning"], "1,2", [2, 1]),
        ("t,Detuning,DRIVE_rad_us", ["drive", "detuning"], "1,2", [2, 1]),
        ("t,δ,Δ", ["Δ", "δ"], "1,2", [2, 1]),
        ("t,I,Q", ["Q", "I"], "1,2", [2, 1]),
        ("t,re,im", ["Q", "I"], "1,2", [2, 1]),
        ("t,I,Q", ["spin y", "spin x"], "1,2", [2, 1]),
        ("t,uy,ux", ["x", "y"], "1,2", [2, 1]),
        ("t,detuning,amplitude,phase (deg)", ["x", "y", "detuning"], "1,2,0", [2, 0, 1]),
        ("t,b,c,a", ["a", "b", "c"], "1,2,3", [3, 1, 2]),
        ("t,other,b,a", ["a", "b", None], "1,2,3", [3, 2, 1]),
        ("t,phase,amplitude", ["amplitude", "phase"], "1,2", [2, 1]),
        ("t,cavity,qubit", ["qubit I", "qubit Q", "cavity I", "cavity Q"], "1+2j,3+4j", [3, 4, 1, 2]),
        ("# torchgpm pulse version=1\ntime,b,a", ["a", "b"], "1,2", [2, 1]),
    ],
)
def test_rows_are_ordered_by_name(header, channels, cells, rows):
    with pytest.warns(UserWarning, match="ordered by name"):
        assert read(header, channels, cells) == rows


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "channels",
    [["Q", "I"], ["u1", "u2"], ["u1", None], [("a", "mV"), ("b", "V")], [("I_MHz", ""), "Ω(t)"], ["amp", "phase"]],
)
def test_our_own_files_come_back_in_silence(channels):
    problem, controls = problem_with(channels), torch.tensor([[1.0, 2], [3, 4]], dtype=torch.float64)
    save_named_pulse("named.csv", controls, GRID, problem.naming)
    tg.save_pulse("plain.csv", controls, GRID)
    for path, given in (("named.csv", problem), ("named.csv", None), ("plain.csv", problem)):
        assert torch.equal(tg.load_pulse(path, problem=given)[0], controls)


@pytest.mark.parametrize(
    ("header", "channels", "cause"),
    [
        ("t,detuning,other", ["drive", "detuning"], "'detuning' would be row 0, but it names row 1"),
        ("t,I (MHz),Q (MHz)", ["I", "Q"], "is in MHz, .* in rad/us.* Multiply it by 6.28318531 "),
        ("t,a_khz,b", ["a", "b"], "Multiply it by 0.00628318531 "),
        ("t,a,b\nus,rad/us,rad/ns", ["a", "b"], "Multiply it by 1000 "),
        ("t,amplitude [GHz],phase (deg)", ["I", "Q"], "Multiply it by 6283.18531 "),
        ("t,I (1/ns),Q (1/ns)", ["I", "Q"], "Multiply it by 1000 "),
        ("t,a (rad ms^-1),b", ["a", "b"], "Multiply it by 0.001 "),
        ("t,a [s⁻¹],b", ["a", "b"], "Multiply it by 1e-06 "),
        ("t,amplitude,phase/π", ["amplitude", ("phase", "rad")], "Multiply it by 3.14159265 "),
        ("t,amplitude,phase (cycles)", ["amplitude", ("phase", "deg")], "Multiply it by 360 "),
        ("t,I,Q", ["amplitude", "phase"], "'phase' is a phase"),
        ("t,a (V),b", [("a", "mV"), "b"], "Multiply it by 1000 "),
        ("t,CH1 (V),CH2 (V)", ["I", "Q"], "Calibrate it"),
    ],
)
def test_other_names_and_units_are_refused(header, channels, cause):
    with pytest.raises(ValueError, match=cause):
        read(header, channels)


@pytest.mark.parametrize(
    ("header", "channels", "warning"),
    [
        ("Time,Channel A,Channel B\n(ns),(mV),(V)\n", None, "1 V is 1000 mV"),
        ("Time,A,B\nsince trigger,mV,V", None, "1 V is 1000 mV"),
        ("time (ns),a,b", ["a", "b"], "times in ns.* by 0.001"),
        ("t,a (meV),b", ["a", "b"], "no known unit.* taken as rad/us"),
        ("t,a (MHz),b", [None, "b"], "states no known unit"),
    ],
)
def test_units_in_doubt_give_a_warning(header, channels, warning):
    with pytest.warns(UserWarning, match=warning):
        assert read(header, channels) == [1, 2]


@pytest.mark.parametrize(("rows", "options"), [(2, {}), (2, {"quadrature_sign": -1, "min_samples": 3}), (1, {})])
def test_our_bruker_shape_reads_as_it_was_written(rows, options):
    problem = problem_with(None, rows)
    written = tg.export(problem, [[0.3, -0.7], [0.2, 0.4]][:rows], "shape", **options)
    with pytest.warns(UserWarning) as warned:
        controls, grid = tg.load_pulse("shape", problem=problem)
    assert f"{written.full_scale:.6g}, the full scale of its export" in str(warned[0].message)
    assert grid == written.grid
    assert np.allclose(controls, written.controls, atol=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", ["t,a(t),b[1]", "t,u (real),u (imag)", "t,a (1/us),b (rad us^-1)", "t,ux,uy"])
def test_headings_that_agree_with_the_problem_give_no_warning(header):
    assert read(header, ["x", "y"]) == [1, 2]


@pytest.mark.filterwarnings("ignore:shape")
@pytest.mark.parametrize("channels", [None, ["Q", "I"], ["y", "x"], ["a", "b"]], ids=str)
@pytest.mark.parametrize(("time_unit", "stretch"), [("us", 1), ("ns", 1e3), ("s", 1e-6)])
def test_our_bruker_shape_keeps_its_rows_and_its_field_in_any_unit_of_time(channels, time_unit, stretch):
    def spin(time_unit, stretch):
        system, grid = tg.ClosedSystem(0.3 * Z / stretch, [Y / 2, X / 2]), tg.Grid(2 * stretch, 2, "constant")
        return tg.Problem(system, grid, tg.GateInfidelity(X), channels=channels, time_unit=time_unit)

    pulse = np.array([[0.3, -0.7], [0.9, 1.4]])
    tg.export(spin("us", 1), pulse, "shape", channels=[(1, 0)])
    controls, grid = tg.load_pulse("shape", problem=spin(time_unit, stretch))
    assert grid.duration == pytest.approx(2 * stretch)
    assert np.allclose(controls * stretch, pulse, atol=1e-5)


@pytest.mark.parametrize(
    "arguments",
    [
        ["own.py", "swapped.csv"],
        ["own.py", "shape"],
        ["own.py", "polar.npz", "--phase-unit", "deg", "--variables", "t", "amp", "phase"],
        ["--phase-unit", "deg", "--variables", "t, amp, phase", "own.py", "polar.npz"],
    ],
)
def test_verify_replays_the_right_rotation(arguments, capsys):
    Path("swapped.csv").write_text("t,y,x\n0.5,0,1\n1.5,0,1\n")
    np.savez("polar.npz", t=[0.5, 1.5], amp=[1, 1], phase=[180, 180], history=np.ones(7))
    assert main(["export", "own.py", "swapped.csv", "shape"]) == 0
    assert "ordered by name" in capsys.readouterr().err
    main(["verify", *arguments, "--json"])
    assert json.loads(capsys.readouterr().out)["costs"]["terminal"] == pytest.approx(math.cos(1) ** 2, abs=1e-6)
