"""Tables as labs save them give the right numbers, or a refusal with the true cause and a remedy that works."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgpm as tg

FIRST = np.array([0.1 + 0.05j, -0.2 + 0.3j, -0.15 - 0.25j, 0.4 - 0.1j, 0.02 + 0.01j])
SECOND = 0.7j * FIRST[::-1] + 0.03
GRID = tg.Grid(2, 4)
COLUMNS = {
    "t": np.arange(5) / 2,
    "seconds": np.arange(5) / 2e9,
    "dt": np.full(5, 0.5),
    "n": np.arange(5),
    "n1": np.arange(1, 6),
    "ramp": np.arange(5) / 4,
    "marker": np.array([0, 1, 1, 1, 0]),
    "flux": np.array([0.3, 0.1, 0.4, 0.1, 0.5]),
    "i": FIRST.real,
    "q": FIRST.imag,
    "r": abs(FIRST),
    "rad": np.angle(FIRST),
    "deg": np.angle(FIRST, deg=True) % 360,
    "pi": np.angle(FIRST) / np.pi,
    "turns": np.angle(FIRST) / (2 * np.pi),
    "i2": SECOND.real,
    "q2": SECOND.imag,
    "r2": abs(SECOND),
    "deg2": np.angle(SECOND, deg=True),
    "zero": np.zeros(5),
}


def table(header, columns, delimiter=","):
    rows = zip(*(COLUMNS[name].tolist() for name in columns.split()), strict=True)
    return "\n".join([header, *(delimiter.join(map(repr, row)) for row in rows)]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "pulse.csv").write_text(text, encoding="utf-8")
        return tg.load_pulse(tmp_path / "pulse.csv", **options)

    return read


def assert_holds(loaded, rows):
    np.testing.assert_allclose(loaded[0], [COLUMNS[name] for name in rows.split()], rtol=0, atol=1e-15)
    assert loaded[1] == GRID


@pytest.mark.parametrize(
    ("header", "columns", "rows"),
    [
        ("time,re,im", "t i q", "i q"),
        ("time,im,re", "t q i", "i q"),
        ("t (ns),imag,real", "t q i", "i q"),
        ("Imaginary part,Real part,Time", "q i t", "i q"),
        ("t,Im(Ω),Re(Ω)", "t q i", "i q"),
        ("t,Im[u] (MHz),Re[u] (MHz)", "t q i", "i q"),
        ("tlist,pulse.imag,pulse.real", "t q i", "i q"),
        ("Zeit,Imaginärteil,Realteil", "t q i", "i q"),
        ("time,Quadrature,In-phase", "t q i", "i q"),
        ("time,quadrature phase,in phase", "t q i", "i q"),
        ("time,Quadrature (Q),InPhase (I)", "t q i", "i q"),
        ("time,Q quadrature,I quadrature", "t q i", "i q"),
        ("time,Q amplitude,I amplitude", "t q i", "i q"),
        ("time,Qdata,Idata", "t q i", "i q"),
        ("time,uQ,uI", "t q i", "i q"),
        ("time,Q/2π (MHz),I/2π (MHz)", "t q i", "i q"),
        ("time,Q_mV,I_mV", "t q i", "i q"),
        ("time,Q,I,marker", "t q i marker", "i q marker"),
        ("time,Marker 1,Q,I", "t marker q i", "i q marker"),
        ("time,Q,trigger,I", "t q marker i", "i q marker"),
        ("time,flux,Q,I", "t flux q i", "flux i q"),
        ("time,Q,flux,I", "t q flux i", "i q flux"),
        ("time,u1,u0,marker", "t q i marker", "i q marker"),
        ("time,u2,u1", "t q i", "i q"),
        ("time,Q1,I1,Q2,I2", "t q i q2 i2", "i q i2 q2"),
        ("time,I1,I2,Q1,Q2", "t i i2 q q2", "i q i2 q2"),
        ("time,I2,Q2,I1,Q1", "t i2 q2 i q", "i q i2 q2"),
        ("time,q0_Q,q0_I,q1_Q,q1_I", "t q i q2 i2", "i q i2 q2"),
        ("time,Q_q1,I_q1,q1_flux", "t q i flux", "i q flux"),
        ("time,qubit Q,cavity Q,qubit I,cavity I", "t q q2 i i2", "i q i2 q2"),
        ("time,ch1_imag,ch1_real,ch2_imag,ch2_real", "t q i q2 i2", "i q i2 q2"),
        ("time,Q,I,Q,I", "t q i q2 i2", "i q i2 q2"),
        ("time,Q,I,Q.1,I.1", "t q i q2 i2", "i q i2 q2"),
        ("time,Q1,Q2", "t i q", "i q"),
        ("time,Z,X", "t flux i", "flux i"),
        ("time,Magnitude,Phase (deg)", "t r deg", "i q"),
        ("time,phase_rad,amp", "t rad r", "i q"),
        ("time,Amplitude (%),Phase [°]", "t r deg", "i q"),
        ("time,|Ω| (rad/s),arg(Ω) in degrees", "t r deg", "i q"),
        ("time,abs,phase/π", "t r pi", "i q"),
        ("time,mag,phase/2pi", "t r turns", "i q"),
        ("time,mag,phase (0 to 2pi)", "t r rad", "i q"),
        ("time,|u|,∠u (°)", "t r deg", "i q"),
        ("time,amp,deg", "t r deg", "i q"),
        ("tau (a.u.),Q,I", "t q i", "i q"),
        ("", "t n n1", "n n1"),
        ("time,ch1,ch1,ch2,ch2\n,Q,I,Q,I", "t q i q2 i2", "i q i2 q2"),
        ("index,Q,I,t\N{FULLWIDTH LEFT PARENTHESIS}ns\N{FULLWIDTH RIGHT PARENTHESIS}", "n q i t", "i q"),
        ("time,R,Theta (deg)", "t r deg", "i q"),
        ("time,amplitude,detuning,phase (rad)", "t r flux rad", "i q flux"),
        ("time,amp1,amp2,phase1 (rad),phase2 (deg)", "t r r2 rad deg2", "i q i2 q2"),
        ("time,I1,Q1,amp2,phase2 (deg)", "t i q r2 deg2", "i q i2 q2"),
        ("Time,Amplitude,Phase\nns,V,deg", "t r deg", "i q"),
        ("time,amplitude,phase", "t r zero", "r zero"),
        ("time,phase", "t rad", "rad"),
        ("time,drive,phi", "t i flux", "i flux"),
        ("sample,time,Q,I", "n t q i", "i q"),
        ("time,sample,I,Q", "t n1 i q", "i q"),
        ("i,t,I,Q", "n t i q", "i q"),
        ("#,time,I,Q", "n1 t i q", "i q"),
        ("I,Q,time", "n q t", "n q"),
        ("amplitude,time", "ramp t", "ramp"),
        ("time,I,time,Q", "t i t q", "i q"),
        ("time,dt,I,Q", "t dt i q", "i q"),
        ("time,u,n", "t i n", "i n"),
        (",I,Q", "t i q", "i q"),
        ("delay (ns),I,Q", "t i q", "i q"),
        ("# time imag real", "t q i", "i q"),
        ("# amplitude vs time", "t i q", "i q"),
    ],
)
def test_headings_are_obeyed(read, header, columns, rows):
    assert_holds(read(table(header, columns)), rows)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("# time, imag, real", "t q i"),
        ("t (ns) Magnitude (V) Phase (deg)", "t r deg"),
        ("% Time    Imaginary part    Real part", "t q i"),
        ("# amplitude vs time", "t i q"),
    ],
)
def test_headings_over_columns_that_spaces_separate(read, header, columns):
    assert_holds(read(table(header, columns, " ")), "i q")


TIMED = ("time,I,Q", "t i q")


@pytest.mark.parametrize(
    ("header", "columns", "cause", "mended", "rows"),
    [
        ("sample,I,Q", "n i q", "'sample' counts the samples", ("time,sample,I,Q", "t n i q"), "i q"),
        ("Point #,I,Q", "n1 i q", "counts the samples", TIMED, "i q"),
        ("time step,I,Q", "n i q", "counts the samples", TIMED, "i q"),
        ("Sample index (from 0),I,Q", "n i q", "counts the samples", TIMED, "i q"),
        ("# sample, I, Q\n# scaled to 1", "n i q", "counts the samples", TIMED, "i q"),
        ("Idata,Qdata", "ramp q", "'Idata' is a control", TIMED, "i q"),
        ("A,phase", "ramp zero", "'A' is a control", TIMED, "i q"),
        ("k,I,Q", "n i q", "counts the samples", TIMED, "i q"),
        (",I,Q", "n i q", "counts the samples", TIMED, "i q"),
        ("", "n t i", "may count the samples", ("index,time,u", "n t i"), "i"),
        ("I,Q", "ramp q", "'I' is a control", ("I,Q,time", "ramp q t"), "ramp q"),
        ("real,imag", "i q", "'real' is a control", TIMED, "i q"),
        ("Amplitude,Phase\nV,deg", "ramp zero", r"'Amplitude \(V\)' is a control", TIMED, "i q"),
        ("flux,detuning", "ramp i", "'flux' is a control", ("time,flux,detuning", "t ramp i"), "ramp i"),
        ("B1 (kHz),offset", "ramp i", "is a control", TIMED, "i q"),
        ("duration,I,Q", "dt i q", "lengths of steps", ("time,duration,I,Q", "t dt i q"), "i q"),
        ("", "i q", "first column was taken for the times", TIMED, "i q"),
        ("amplitude", "r", "single number", ("time,amplitude", "t r"), "r"),
        ("time,mag,phase", "t r deg", "degrees or radians", ("time,mag,phase (deg)", "t r deg"), "i q"),
        ("time,mag,phase", "t r rad", "degrees or radians", ("time,mag,phase (rad)", "t r rad"), "i q"),
        ("time,mag,phi", "t r flux", "degrees or radians", ("time,u0,u1", "t r flux"), "r flux"),
        ("time,power,phase (deg)", "t r deg", "no magnitude", ("time,magnitude,phase (deg)", "t r deg"), "i q"),
        ("time,mag (dB),phase (deg)", "t r deg", "decibels", ("time,mag,phase (deg)", "t r deg"), "i q"),
        ("time,I,Q,abs,phase (deg)", "t i q r deg", "one channel twice", TIMED, "i q"),
        ("t,I_a,I_b,Q_c,Q_d", "t i i2 q q2", "belong together", ("t,I1,I2,Q1,Q2", "t i i2 q q2"), "i q i2 q2"),
        ("t (ns),t (s),I,Q", "t seconds i q", "two time columns", TIMED, "i q"),
        (
            "##TITLE= ramp\n##JCAMP-DX= 5.00 Bruker JCAMP library\n##NPOINTS= 5\n##XYPOINTS= (XY..XY)",
            "ramp deg",
            "Bruker shape.* no time or duration",
            ("time, amplitude, phase (deg)", "t r deg"),
            "i q",
        ),
    ],
)
def test_a_refusal_names_the_cause_and_its_remedy_works(read, header, columns, cause, mended, rows):
    with pytest.raises(ValueError, match=cause):
        read(table(header, columns))
    assert_holds(read(table(*mended)), rows)


STAMP = "# torchgpm pulse version=1 duration=2.0 intervals=2 interpolation=linear\n"
CLEAN = "t,u\n0,5\n1,6\n2,7\n"


@pytest.mark.parametrize(
    ("text", "options", "cause", "mended", "mended_options"),
    [
        ("t u\nabout 0 5\n1 6\n2 7\n", {}, "line 2 has text before", CLEAN, {}),
        ("time,0,1,2\nu,5,6,7\n", {}, "Transpose", CLEAN, {}),
        ("0,1,2,3\n5,6,7,8\n", {}, "Transpose", CLEAN, {}),
        ("t,u\n5,5\n6,6\n7,7\n", {}, "Shift the times", CLEAN, {}),
        ("t,u\n0,5\n1,6\n3,7\n4,7\n", {}, "missing row", CLEAN, {}),
        (STAMP + "t,u\n0,5\n1,6\n", {}, "remove that line", CLEAN, {}),
        (STAMP + CLEAN, {"interpolation": "constant"}, "Leave that option out", STAMP + CLEAN, {}),
        ("t,u\n1,5\n3,6\n5,7\n", {"interpolation": "linear"}, "Leave that option out", "t,u\n1,5\n3,6\n5,7\n", {}),
        ("0\t5,000\n1\t6\n2\t7\n", {}, "decimal=", "0\t5,000\n1\t6\n2\t7\n", {"decimal": ","}),
        ("0;5,000\n1;6,0\n2;7.0\n", {}, "one decimal mark", "0;5,000\n1;6,0\n2;7,0\n", {}),
    ],
)
def test_other_remedies_work(read, text, options, cause, mended, mended_options):
    with pytest.raises(ValueError, match=cause):
        read(text, **options)
    assert read(mended, **mended_options)[0][0].tolist() == [5, 6, 7]


@pytest.mark.parametrize("stamp", ["", STAMP])
@pytest.mark.parametrize(
    ("cell", "cause"),
    [("NaN", "is NaN"), ("Infinity", "is infinite"), ("n/a", "'n/a'"), ("#DIV/0!", "'#DIV"), ("about 0", "'about 0'")],
)
def test_a_damaged_first_time_is_not_taken_for_a_title(read, stamp, cell, cause):
    with pytest.raises(ValueError, match=f"line {3 if stamp else 2}, column 1 .*{cause}"):
        read(stamp + CLEAN.replace("\n0,", f"\n{cell},"))


@pytest.mark.parametrize("note", ["69 ℃", "<b>x</b>", "ok\0", '"two\nlines"', "", "12"])
def test_notes_may_hold_anything_and_stand_anywhere(read, note):
    assert read(f"t,u,Note\n0,5,{note}\n1,6,\n2,7,\n")[0].tolist() == [[5, 6, 7]]
    assert read(f"Note,u,t\n{note},5,0\nb,6,1\nc,7,2\n")[0].tolist() == [[5, 6, 7]]


NAMES = ["imag", "real", "Q", "I", "q1_Q", "q1_I", "magnitude", "phase", "Phase (deg)", "marker", "note", "sample"]
NAMES += ["index", "t", "T", "dt", "Time", "n", "i", "1", "2.5", "u2", "u1", "vs", "a;b", "x|y", "a b"]


@settings(max_examples=100)
@given(names=st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
def test_names_in_our_own_files_are_labels(names, tmp_path):
    controls = torch.arange(5.0, dtype=torch.float64) + torch.arange(len(names))[:, None]
    try:
        tg.save_pulse(tmp_path / "own.csv", controls, GRID, names=names)
    except ValueError as error:
        assert "another order" in str(error)
    else:
        assert torch.equal(tg.load_pulse(tmp_path / "own.csv")[0], controls)


@pytest.mark.parametrize("name", ["B1", "B1 (Hz)", "B1 (µT)", "w1", "omega1", "nutation frequency", "γB1", "rho"])
def test_a_symbol_beside_a_phase_is_its_magnitude(read, name):
    assert_holds(read(table(f"t,{name},Phase (deg)", "t r deg")), "i q")
    assert_holds(read(table(f"t,{name},phi", "t r deg"), phase_unit="deg"), "i q")
    assert_holds(read(table(f"t,{name},phi", "t r rad"), phase_unit="rad"), "i q")
    with pytest.raises(ValueError, match=r"degrees or radians.*phase_unit"):
        read(table(f"t,{name},phi", "t r deg"))


def test_numbered_fields_are_plain_controls(read):
    assert_holds(read(table("t,B1,B2", "t i q")), "i q")
    assert_holds(read(table("t,B1,B2,phi", "t i q flux")), "i q flux")


@pytest.mark.parametrize(("header", "cause"), [("t,amp,phase_deg", "but phase_unit is"), ("t,a,b", "no such pair")])
def test_a_phase_unit_is_never_dropped(read, header, cause):
    with pytest.raises(ValueError, match=cause):
        read(table(header, "t r deg"), phase_unit="rad")


@pytest.mark.parametrize(
    ("header", "columns", "rows"),
    [
        ("0,1,2", "t i q", "i q"),
        (",0,1,2", "n t i q", "i q"),
        (",0,1", "t i q", "i q"),
        (",0,1", "n i q", "i q"),
        ("0,1", "i zero", "i zero"),
    ],
)
def test_the_numbers_of_pandas_columns_are_no_sample(read, header, columns, rows):
    options = {} if "t" in columns else {"duration": 2, "interpolation": "linear"}
    assert_holds(read(table(header, columns), **options), rows)


def test_a_sample_that_looks_like_those_numbers_is_kept_if_times_confirm_it(read):
    assert read("0,1\n0.5,2.0\n1.0,3.0\n")[0].tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("text", "options", "remedy"),
    [
        (table("0,1", "i q"), {"duration": 2}, "pandas.*remove it"),
        (table("0", "i"), {"duration": 2}, "pandas.*remove it"),
        ("t,I\n0,1,,gain,1.2\n1,2\n2,3\n", {}, "'gain' starts a note"),
        ("x-axis,1,2\nsecond,Volt,Volt\n-2E-09,,\n-1E-09,1,2\n0,3,4\n1E-09,3,4\n", {}, "line 3.*remove that row"),
        ("# Pulseq sequence file\n\n[VERSION]\nmajor 1\nminor 5\n", {}, "Pulseq is written only"),
        ('{"version": "1", "operations": []}', {}, "Pulser sequence, is written only"),
    ],
)
def test_a_refusal_has_a_remedy(read, text, options, remedy):
    with pytest.raises(ValueError, match=remedy):
        read(text, **options)
