"""A .mat file shows no order, and may hold more than the pulse, or a step in place of times."""

import warnings

import numpy as np
import pytest
from scipy.io import savemat

import torchgpm as tg

T, A, B = np.arange(5) / 2, np.array([0, 0.3, 0.1, 0.7, 0]), np.array([0, 0.6, -0.1, 0.2, 0])


@pytest.mark.parametrize("names", [("ux", "uy"), ("drive2", "drive10"), ("Bx_MHz", "By_MHz"), ("uy1", "ux2")])
def test_like_names_are_sorted(tmp_path, names):
    path = tmp_path / "a.mat"
    savemat(path, {"t": [0, 1, 2], names[1]: [0, 2, 0], names[0]: [0, 1, 0]})
    assert tg.load_pulse(path)[0][:, 1].tolist() == [1, 2]
    assert tg.load_pulse(path, variables=["t", *reversed(names)])[0][:, 1].tolist() == [2, 1]


def test_a_step_in_place_of_times(tmp_path):
    savemat(tmp_path / "a.mat", {"rf": [1j, 2, 3, 1], "dt": 2.0})
    with pytest.raises(ValueError, match=r"'dt' is not read. Give duration=.* last 8"):
        tg.load_pulse(tmp_path / "a.mat")
    assert tg.load_pulse(tmp_path / "a.mat", duration=8)[1].step == 2


@pytest.fixture(params=["a.mat", "a.npz"])
def read(request, tmp_path):
    def read(content, **options):
        path = tmp_path / request.param
        savemat(path, content) if path.suffix == ".mat" else np.savez(path, **content)
        with warnings.catch_warnings(action="error"):
            return tg.load_pulse(path, **options)

    return read


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ({"u": A, "tau": T}, {"duration": 2}, "'tau' rises evenly"),
        ({"u": A, "tau": T}, {"duration": 2.5e-9}, "'tau' rises evenly"),
        ({"u": A, "tau": T}, {}, "no array named as times"),
        ({"t": T, "u": A, "tt": 1000 * T}, {}, "'tt' rises evenly"),
        ({"t": T, "u": A, "fidelity": B}, {}, "'fidelity' is as long"),
        ({"t": T, "u_init": B, "u": A}, {}, "'u_init' is as long"),
        ({"t": T, "I": A, "Q": B, "pop": [A, B]}, {}, "'pop' is as long"),
        ({"u": [A, B], "bounds": [-1, 1]}, {"duration": 2}, "differ in length"),
    ],
)
def test_other_variables_become_no_rows(read, content, options, cause):
    with pytest.raises(ValueError, match=f"{cause}.*variables="):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "rows"),
    [
        ({"u": A, "tau": T}, {"variables": ["tau", "u"]}, [A]),
        ({"u": A, "sweep": T}, {"variables": ["u", "sweep"], "duration": 2}, [A, T]),
        ({"u": A, "tvec": T}, {"duration": 2}, [A]),
        ({"t": T, "ux_init": A, "uy_init": B}, {}, [A, B]),
        ({"t": T, "I1": A, "I2": B, "Q1": B, "Q2": T, "marker": A > 0}, {}, [A, B, B, T, A > 0]),
        ({"t": T, "delta": B, "omega": A}, {"variables": ["t", "omega", "delta"]}, [A, B]),
    ],
)
def test_names_or_the_caller_settle_the_rows(read, content, options, rows):
    np.testing.assert_array_equal(read(content, **options)[0], rows)


@pytest.mark.parametrize(
    ("content", "rows", "assumption"),
    [
        ({"t": T, "omega": A, "delta": 3 * T}, [A, 3 * T], "the order 'omega', 'delta'"),
        ({"t": T, "u": A, "u0": B}, [A, B], "the order 'u', 'u0'"),
        ({"pulse": {"t": T, "b": B, "a": A}}, [B, A], "the order 'pulse.b', 'pulse.a'"),
        ({"delta": T, "omega": A}, [A], "the times from 'delta'"),
    ],
)
def test_an_order_that_was_assumed_is_told(tmp_path, content, rows, assumption):
    savemat(tmp_path / "a.mat", content)
    with pytest.warns(UserWarning, match=f"{assumption}.*variables="):
        np.testing.assert_array_equal(tg.load_pulse(tmp_path / "a.mat")[0], rows)


def test_times_under_another_name_in_a_struct(tmp_path):
    savemat(tmp_path / "a.mat", {"pulse": {"u": A, "tau": T}})
    with pytest.raises(ValueError, match=r"'pulse.tau' rises evenly"):
        tg.load_pulse(tmp_path / "a.mat", duration=2, variables="pulse")
