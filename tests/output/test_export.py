import functools

import numpy as np
import openpulse
import pytest
import reference
import torch
from openpulse import ast

import torchgpm as tg
from torchgpm.operators import HADAMARD, X, Y, Z


@functools.cache
def solved(interpolation):
    grid = tg.Grid(4, 16, interpolation)
    limit = tg.Disc(tg.shapes.zero_ends(grid, amplitude=0.5)) & tg.Slew(0.7) & tg.Energy(0.55) & tg.Area(rows=1)
    limit &= tg.Box(-0.4, 0.33, rows=0)
    problem = tg.Problem(
        tg.ClosedSystem(Z, [X, Y]), grid, tg.GateInfidelity(HADAMARD), constraint=limit, engine="fused"
    )
    return problem, tg.optimize(problem, stop=tg.Stop(iterations=10))


def infidelity(controls, grid):
    return reference.gate_infidelity(HADAMARD, reference.propagator(Z, [X, Y], grid, controls))


@pytest.mark.parametrize("interpolation", ["linear", "constant"])
@pytest.mark.parametrize(("rate", "samples"), [(None, 16), (12, 48), (2.4, 10)])
@pytest.mark.parametrize("bits", [None, 7, 14])
def test_the_file_meets_the_limits_and_has_the_reported_cost(interpolation, rate, samples, bits, tmp_path):
    problem, result = solved(interpolation)
    written = tg.export(problem, result, tmp_path / "out.csv", sample_rate=rate, bits=bits)
    controls, grid = tg.load_pulse(tmp_path / "out.csv")
    assert (grid.samples, grid.step, grid.interpolation) == (samples, pytest.approx(1 / (rate or 4)), "constant")
    assert written.terminal == pytest.approx(infidelity(controls, grid), abs=1e-8)
    assert written.original_terminal == pytest.approx(result.terminal.item(), abs=1e-12)
    assert controls.norm(dim=0).max() <= 0.5
    assert -0.4 <= controls[0].min() <= controls[0].max() <= 0.33
    assert controls.diff().abs().max() <= 0.7 * grid.step
    assert controls.square().sum() * grid.step <= 0.55
    assert abs(controls[1].sum()) < 1e-13
    assert interpolation == "linear" or not controls[:, [0, -1]].any()
    if bits:
        codes = controls / 0.5 * (2 ** (bits - 1) - 1)
        assert torch.allclose(codes, codes.round(), rtol=0, atol=1e-9)


def test_its_own_rate_changes_nothing(tmp_path):
    problem, result = solved("constant")
    assert torch.equal(tg.export(problem, result, tmp_path / "out.npz").controls, result.controls)


def test_resampling_keeps_the_area_and_refining_restores_the_cost(tmp_path):
    problem = reference.qubit_problem(intervals=21, engine="fused", line=tg.ControlLine(response=[0.7, 0.3]))
    result = tg.optimize(problem)
    plain, refined = (tg.export(problem, result, tmp_path / "out.csv", sample_rate=4, refine=n) for n in (0, 30))
    assert (plain.controls @ plain.grid.weights).item() == pytest.approx((result.controls @ result.grid.weights).item())
    assert refined.terminal < 1e-10 < 1e-6 < plain.terminal
    assert tg.export(problem, result, tmp_path / "out.csv", sample_rate=21).terminal == pytest.approx(
        result.terminal.item(), abs=1e-9
    )
    assert tg.verify(refined.problem, refined.controls).passed


def number(node):
    if isinstance(node, ast.BinaryExpression):
        return number(node.lhs) + number(node.rhs) * (1 if node.op.name == "+" else -1)
    if isinstance(node, ast.UnaryExpression):
        return -number(node.expression)
    return node.value * (1j if isinstance(node, ast.ImaginaryLiteral) else 1)


@pytest.mark.parametrize("channels", [None, [[0], [1]]])
def test_openpulse_parses_back_to_the_same_samples(channels, tmp_path):
    written = tg.export(*solved("linear"), tmp_path / "out.qasm", sample_rate=8, bits=12, channels=channels)
    _, calibration, definition = openpulse.parse(written.path.read_text()).statements
    waves = [line.init_expression.values for line in calibration.body if isinstance(line.type, ast.WaveformType)]
    samples = written.full_scale * np.array([list(map(number, wave)) for wave in waves])
    controls = samples if channels else np.array([samples[0].real, samples[0].imag])
    assert len(definition.body) == len(waves) == (2 if channels else 1)
    assert written.terminal == pytest.approx(infidelity(controls, written.grid), abs=1e-8)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.txt", {}, "suffix of path must be one of"),
        ("out.csv", {"sample_rate": 2.4e9}, "2.4 GS/s is 2.4"),
        ("out.csv", {"full_scale": 0.01}, "full_scale is 0.01, but the pulse reaches"),
        ("out.qasm", {"channels": [[0]]}, "channels must list each"),
    ],
)
def test_bad_input_writes_nothing(name, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        tg.export(*solved("linear"), tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_bounds_with_no_level_between_them(tmp_path):
    problem = reference.qubit_problem(constraint=tg.Box(0.4, 0.45))
    with pytest.raises(ValueError, match="more bits"):
        tg.export(problem, problem.guess(), tmp_path / "out.csv", bits=3, full_scale=1)


def test_a_marked_loss_names_its_cause(tmp_path):
    grid, path = tg.Grid(2, 4, "constant"), tmp_path / "out.csv"
    problem = tg.Problem(tg.ClosedSystem(Z, [X]), grid, tg.GateInfidelity(HADAMARD), constraint=tg.Slew(4))
    pulse = torch.tensor([[1.0, -0.9, 0.93, -0.0]], dtype=torch.float64)
    problem = problem.replace(objective=tg.GateInfidelity(reference.propagator(Z, [X], grid, pulse)))
    assert tg.export(problem, pulse, path).advice == ""
    assert "-0.0" not in path.read_text()
    assert tg.export(problem, pulse, path, sample_rate=8).advice.startswith("Meeting Slew(4)")
    assert "refine" in repr(tg.export(problem, pulse, path, sample_rate=1.5))
    assert tg.export(problem, pulse, path, bits=3).advice.startswith("Rounding")
    assert tg.export(problem, pulse, path, sample_rate=8, refine=50).advice == ""


@pytest.mark.parametrize("rate", [0.64, 1.25, 2.4])
def test_a_scaled_duration_keeps_the_area(rate, tmp_path):
    problem = tg.Problem(tg.ClosedSystem(0 * Z, [X / 2]), tg.Grid(10, 20, "constant"), tg.GateInfidelity(X))
    assert tg.export(problem, np.full((1, 20), np.pi / 10), tmp_path / "out.csv", sample_rate=rate).terminal < 1e-14


@pytest.mark.parametrize("rate", [0.75, 1.25, 3, 4, 7])
@pytest.mark.parametrize("sign", [1, -1])
def test_held_bounds_hold_at_every_instant(rate, sign, tmp_path):
    grid, limit, times = tg.Grid(4, 8, "constant"), np.array([0, 1, 0.7, 0, 0, 1, 0.5, 1]), np.arange(1e-4, 4, 1e-3)
    problem = tg.Problem(tg.ClosedSystem(Z, [X]), grid, tg.GateInfidelity(X), constraint=tg.Box(-limit, limit))
    played = tg.export(problem, sign * limit[None], tmp_path / "out.csv", sample_rate=rate).controls[0].numpy()
    assert played.any() and (abs(played[(times * rate).astype(int)]) <= limit[(times * 2).astype(int)]).all()


def test_a_sample_that_spans_exclusive_bounds(tmp_path):
    problem = reference.qubit_problem(intervals=2, constraint=tg.Box([0, 2], [1, 3]))
    with pytest.raises(ValueError, match="no one value meets"):
        tg.export(problem, [[0.5, 2.5]], tmp_path / "out.csv", sample_rate=1)


@pytest.mark.parametrize("equality", [tg.Area(1.234), tg.Bandwidth(5)])
def test_verify_allows_an_equality_its_rounding_and_no_more(equality, tmp_path):
    problem = reference.qubit_problem(constraint=tg.Box(-1, 1) & equality)
    single = problem.constraint.project(problem.guess().float(), problem.grid)
    assert tg.verify(problem, single.double()).passed
    written = tg.export(problem, single, tmp_path / "out.csv", bits=12)
    assert tg.verify(written.problem, written.controls).passed
    assert not tg.verify(problem, written.controls).passed
    assert not tg.verify(written.problem, written.controls - 0.05 * (torch.arange(20) == 3)).passed
