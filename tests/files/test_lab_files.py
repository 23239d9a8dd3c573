"""Each kind of file, written by its own library or to its own layout, gives the clean numbers or the true cause."""

import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgpm as tg

U = np.array([0.125 + 0.05j, -0.2 + 0.3j, -0.15 - 0.25j, 0.4 - 0.1j, 0.02 + 0.01j])
ROWS = np.array([U.real, U.imag])
TIMES = np.arange(5) / 2
LINEAR, HELD = tg.Grid(2, 4), tg.Grid(2, 5, "constant")
SIGNALS = st.integers(0, 999).map(lambda seed: np.random.default_rng(seed).normal(size=(3 + seed % 7, 2)) @ [1, 1j])


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "pulse").write_bytes(text.encode())
        return tg.load_pulse(tmp_path / "pulse", **options)

    return read


def assert_pulse(loaded, rows, grid):
    np.testing.assert_allclose(loaded[0], rows, rtol=1e-13, atol=1e-14)
    assert loaded[1] == grid


def table(header, *columns, delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def shape(points, separator=", "):
    header = "##TITLE= a, 1\n##JCAMP-DX= 5.00 $$ Bruker JCAMP library\n##$SHAPE_MODE= 1\n"
    header += f"##NPOINTS= {len(points)}\n##XYPOINTS= (XY..XY)"
    return table(header, *zip(*points, strict=True), delimiter=separator) + "##END=\n"


def test_a_bruker_shape_is_a_share_of_the_peak(read):
    text = shape([(100, 0), (50, 90), (25, 180), (10, 270)])
    rows = np.array([[1, 0, -0.25, 0], [0, 0.5, 0, -0.1]])
    assert_pulse(read(text, duration=3), rows, tg.Grid(3, 4, "constant"))
    assert_pulse(read(text, duration=3, peak=40), 40 * rows, tg.Grid(3, 4, "constant"))


@settings(max_examples=30)
@given(u=SIGNALS, separator=st.sampled_from([", ", ",", " ", "\t", ";", ",\t"]), end=st.sampled_from(["\n", "\r\n"]))
def test_any_bruker_shape(read, u, separator, end):
    peak = abs(u).max()
    text = shape([(f"{100 * abs(z) / peak:.16E}", f"{np.angle(z, deg=True) % 360:.16E}") for z in u], separator)
    assert_pulse(read(text.replace("\n", end), duration=1, peak=peak), [u.real, u.imag], tg.Grid(1, len(u), "constant"))


@settings(max_examples=60)
@given(st.data())
def test_a_cut_bruker_shape_is_never_misread(read, data):
    text = shape([(100.25, 10.5), (50.5, 90.5), (25.5, 180.5)]).replace("100.25", "99.25")
    cut = data.draw(st.integers(0, text.index("\n##END")))
    with pytest.raises(ValueError, match="cannot read"):
        read(text[:cut], duration=1)


SHAPE = shape([(100, 0), (50, 90), (25, 180)])
COMPLEX = {
    "numpy": lambda z: f" ({z.real:.18e}{z.imag:+.18e}j)",
    "old numpy": lambda z: f"({z.real}+{z.imag}j)",
    "matlab": lambda z: f"{z.real}{z.imag:+}i",
    "julia": lambda z: f"{z.real} {'-' if z.imag < 0 else '+'} {abs(z.imag)}im",
}


@settings(max_examples=60)
@given(
    u=SIGNALS,
    style=st.sampled_from(list(COMPLEX)),
    delimiter=st.sampled_from(",;\t "),
    has_header=st.booleans(),
    times=st.sampled_from([None, "real", "complex"]),
)
def test_complex_columns(read, u, style, delimiter, has_header, times):
    cells = list(map(COMPLEX[style], u))
    if times is None:
        loaded, grid = read(table("u" * has_header, cells), duration=2), tg.Grid(2, len(u), "constant")
    else:
        clock = [COMPLEX[style](complex(t)) if times == "complex" else t for t in range(len(u))]
        loaded = read(table(f"t{delimiter}u" * has_header, clock, cells, delimiter=delimiter))
        grid = tg.Grid(len(u) - 1, len(u) - 1)
    assert_pulse(loaded, [u.real, u.imag], grid)


def scope_file(style, start, step, a, b):
    count = len(a)
    times = [f"{start + step * index:.8e}" for index in range(count)]
    settings = [f"Record Length,{count},Points", f"Sample Interval,{step},s", "Source,CH1,", *[",,"] * count][:count]
    lecroy = f"LECROYHDO4034,1,Waveform\nSegments,1,SegmentSize,{count}\nSegment,TrigTime,TimeSinceSegment1\n"
    return {
        "tektronix": table(f"Model,MSO54\nRecord Length,{count}\nSample Interval,{step}\n\nTIME,CH1,CH2", times, a, b),
        "tektronix, settings beside": table("", settings, times, a, [""] * count, settings, times, b),
        "keysight": table("x-axis,1,2\nsecond,Volt,Volt", times, a, b),
        "rigol": table(f"X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,{start},{step}", range(count), a, b),
        "rigol, no counter": table(f"CH1V,CH2V,t0 ={start}, tInc = {step},", a, b),
        "lecroy": table(lecroy + "#1,01-Jan-2020 12:00:00,0\nTime,Ampl,Ampl1", times, a, b),
    }[style]


@pytest.mark.parametrize(
    "style", ["tektronix", "tektronix, settings beside", "keysight", "rigol", "rigol, no counter", "lecroy"]
)
@settings(max_examples=12)
@given(u=SIGNALS, start=st.sampled_from([-250, -2.37, -1, 0, 0.3, 1, 4000.2]), step=st.sampled_from([4e-10, 2e-6]))
def test_a_trace_may_start_anywhere(read, style, u, start, step):
    grid = tg.Grid(float(f"{step * (len(u) - 1):.6e}"), len(u) - 1)
    assert_pulse(read(scope_file(style, start * step, step, u.real, u.imag)), [u.real, u.imag], grid)


@pytest.mark.parametrize("style", ["tektronix", "tektronix, settings beside", "keysight", "rigol", "lecroy"])
def test_a_trace_that_lost_a_row_is_refused(read, style):
    lines = scope_file(style, -1e-6, 1e-7, *ROWS).splitlines()
    del lines[-2]
    with pytest.raises(ValueError, match=r"uneven|record length"):
        read("\n".join(lines))


@pytest.mark.parametrize("header", ["x-axis,1\nsecond,Volt", "Model,A\nSample Interval,0.5", "Time,CH1\n(us),(V)"])
@pytest.mark.parametrize("start", [-1.5, -0.5, 0])
@pytest.mark.parametrize("blank", [[0], [0, 1], [2], [4]])
def test_a_blank_time_is_named(read, header, start, blank):
    times = ["" if row in blank else time for row, time in enumerate(start + TIMES)]
    with pytest.raises(ValueError, match=f"line {3 + blank[0]}, column 1 is missing a value"):
        read(table(header, times, U.real))


GATE = [0, 1, 1, 1, 0]


@pytest.mark.parametrize(
    ("text", "options", "rows", "grid"),
    [
        (table("Q,I", U.imag, U.real), {"duration": 2}, ROWS, HELD),
        (table("", *ROWS), {"duration": 2, "interpolation": "linear"}, ROWS, LINEAR),
        (table("", *ROWS.T), {"duration": 2}, ROWS, HELD),
        (table("", *U[:3, None]).strip(), {"duration": 3}, ROWS[:, :3], tg.Grid(3, 3, "constant")),
        (table("Time (s),CH1 (V),CH2 (V)", TIMES + 0.5, *ROWS), {}, ROWS, LINEAR),
        (table("Time (s),CH2 (V),CH1 (V)", TIMES, *ROWS), {}, ROWS, LINEAR),
        (table(",0", TIMES, U.real), {}, ROWS[:1], LINEAR),
        (table("Time,12:30\nModel,A\nsecond,Volt,Volt", TIMES - 1, *ROWS), {}, ROWS, LINEAR),
        (table("amplitude,Remarks", U.real, ["checked"] * 5), {"duration": 2}, ROWS[:1], HELD),
        (table("sample,I,Q", range(1, 6), *ROWS), {"duration": 2}, ROWS, HELD),
        (table(",I,Q", range(5), *ROWS), {"duration": 2}, ROWS, HELD),
        (table("I,Q", TIMES, U.imag), {"duration": 2}, [TIMES, U.imag], HELD),
        (table("amplitude", U.real), {"duration": 2}, ROWS[:1], HELD),
        ("0,5\n0,7\n0,1\n", {"duration": 3, "decimal": ","}, [[0.5, 0.7, 0.1]], tg.Grid(3, 3, "constant")),
        (table("t,I,Q", TIMES, *ROWS), {"duration": 2}, ROWS, LINEAR),
        (table("t,I,Q", TIMES - 0.7, *ROWS), {}, ROWS, LINEAR),
        (table("t,I,Q", TIMES + 100, *ROWS), {}, ROWS, LINEAR),
        (table("t,I,Q", *np.array([TIMES, *ROWS], complex)), {}, ROWS, LINEAR),
        (table("t,u2,u1", TIMES, 2 * U, U), {}, [*ROWS, *(2 * ROWS)], LINEAR),
        (table("t,A,phi_rad", TIMES, abs(U), np.angle(U)), {}, ROWS, LINEAR),
        (table("t,M1,Q,I", TIMES, GATE, U.imag, U.real), {}, [*ROWS, GATE], LINEAR),
        (table("t,gate,Q,I", TIMES, GATE, U.imag, U.real), {}, [*ROWS, GATE], LINEAR),
        (table("t,gate1,flux", TIMES, *ROWS), {}, ROWS, LINEAR),
        (table("t,control,Q,I", TIMES, abs(U), U.imag, U.real), {}, [abs(U), *ROWS], LINEAR),
        (table("t,I_err,I,Q", TIMES, abs(U), *ROWS), {}, ROWS, LINEAR),
        (table("t,drive-Q (mV),drive - I (mV)", TIMES, U.imag, U.real), {}, ROWS, LINEAR),
    ],
)
def test_tables(read, text, options, rows, grid):
    assert_pulse(read(text, **options), rows, grid)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (table("t,A,phi", TIMES, *ROWS), {}, "degrees or radians"),
        (table("t,M1,Q,I", TIMES, abs(U), *ROWS), {}, "marker or a control"),
        (table("t,gate,flux", TIMES, GATE, U.real), {}, "marker or a control"),
        (table("t,I,-Q", TIMES, *ROWS), {}, "'-Q' with a minus sign"),
        (table("t,Q (mV),I (V)", TIMES, *ROWS), {}, "different units"),
        (table("t,I,Q,magnitude", TIMES, *ROWS, abs(U)), {}, "their magnitude"),
        (table("t,I,Q", TIMES, U, U), {}, "complex numbers 'I'"),
        (table("t,I,Q", TIMES, *ROWS), {"duration": 7}, "own times last 2"),
        (table("t,I,Q", TIMES, *ROWS), {"peak": 7}, "peak is for a Bruker shape"),
        (table("", TIMES, *ROWS), {"duration": 2}, "column 1 rises evenly"),
        (table("sample,u", [0, 1, 3, 4, 5], U.real), {"duration": 2}, "uneven at line 4"),
        (table("dt,u", [1, 1, 2, 1, 1], U.real), {"duration": 6}, "uneven at line 4"),
        (table("delta,omega", TIMES - 1, U.real), {}, "duration="),
        ("I,Q\n,0.3\n0.1,0.2\n0.4,0.1\n", {"duration": 2}, "line 2, column 1 is missing"),
        ("u\n0.1\n\n0.2\n0.3\n", {"duration": 2}, "line 3 is empty"),
        ("u\n\n0.1\n0.2\n0.3\n", {"duration": 2}, "line 2 is empty"),
        ("u\nabout 0.1\n0.2\n0.3\n", {"duration": 2}, "line 2 may be a damaged sample"),
        ("I,Q\n0.1,\n0.2,\n0.4,\n", {"duration": 2}, "column 2, .Q., is empty"),
        ("second,Volt\n,0.1\n-2,0.2\n-1,0.4\n", {}, "line 2, column 1 is missing"),
        ("second,Volt\n,0\n0,0.2\n1,0.4\n", {}, "line 2 may be a damaged sample"),
        ("CH1V,t0 =0, tInc = 1,\n", {}, "settings, but no samples"),
        ("CH1V,t0 =0, tInc = 1,\n0.1,\n,\n0.3,\n0.2,\n", {}, "line 3 is empty"),
        ("CH1V,CH2V,t0 =0, tInc = 1,\n0.1,0.2,\n,0.4,\n0.3,0.1,\n", {}, "line 3, column 1 is missing"),
        ("Record Length,4,,,0.1\nSample Interval,1,,,0.2\n,,,2,0.3\n,,,3,0.1\n", {}, "line 1, column 4 is missing"),
        ("0,0.1\n1,0.2\n2,0.4\n3\n", {"duration": 3}, "line 4, column 2 is missing"),
        ("u\nnan\n0.2\n0.3\n", {"duration": 2}, "line 2, column 1 is NaN"),
        ("0,5\n0,7\n0,1\n", {"duration": 2}, "decimals or separate"),
        ("# name: t\n# type: matrix\n0\n1\n# name: u\n# type: matrix\n3\n4\n", {"duration": 2}, "Octave"),
        ("I,Q\n0,1,0,2\n0,3,0,1\n", {"duration": 2}, "line 1 names 2 columns, but line 2 has 4"),
        ("a,b\n0,1,0,2\n0,3,0,1\n", {"duration": 2}, "line 1 names 2 columns, but line 2 has 4"),
        (SHAPE, {}, "Bruker shape.*Give duration="),
        (SHAPE.replace("50, 90\n", ""), {"duration": 1}, "NPOINTS= 3, but .* 2 points"),
        (SHAPE.replace("50, 90", "150, 90"), {"duration": 1}, "line 7 has the amplitude 150"),
        (SHAPE.replace("50, 90", "50"), {"duration": 1}, "line 7, column 2 is missing"),
        (SHAPE + SHAPE, {"duration": 1}, "second shape"),
    ],
)
def test_refusals(read, text, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, **options)


def save_hdf5(path, variables):
    """MATLAB's layout for -v7.3: a header before the HDF5 file, reversed axes, and complex numbers as pairs."""

    def fill(group, content):
        for name, value in content.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
                kind = "struct"
            elif isinstance(value, str):
                group[name], kind = np.array([[ord(letter)] for letter in value], np.uint16), "char"
            else:
                array, kind = np.atleast_2d(value).T, "double"
                if np.iscomplexobj(array):
                    array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
                group.create_dataset(name, data=array, compression="gzip")
            group[name].attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "4.mat": lambda path, variables: scipy.io.savemat(path, variables, format="4"),
    "6.mat": scipy.io.savemat,
    "7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "73.mat": save_hdf5,
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
}


@pytest.fixture(params=list(WRITERS))
def read_named(request, tmp_path):
    def read(content, **options):
        WRITERS[request.param](tmp_path / request.param, content)
        return tg.load_pulse(tmp_path / request.param, **options)

    return read


def test_named_arrays(read_named):
    assert_pulse(read_named({"Q": U.imag, "I": U.real, "t": TIMES, "T": 2.0, "note": "run 3"}), ROWS, LINEAR)
    assert_pulse(read_named({"t": TIMES[:, None], "u": U}), ROWS, LINEAR)
    assert_pulse(read_named({"t": TIMES.astype(np.float32) / 5, "u": ROWS.T}), ROWS, tg.Grid(0.4, 4))
    assert_pulse(read_named({"tlist": np.linspace(0, 2, 6), "u": ROWS}), ROWS, HELD)
    assert_pulse(read_named({"data": np.array([TIMES, *ROWS]).T}), ROWS, LINEAR)
    assert_pulse(read_named({"amp": abs(U), "phase_deg": np.angle(U, deg=True)}, duration=2), ROWS, HELD)
    workspace = {"t": TIMES, "u": U, "history": np.ones(9)}
    assert_pulse(read_named(workspace, variables=["t", "u"]), ROWS, LINEAR)
    for content, options, cause in [
        (workspace, {}, "differ in length.*variables="),
        (workspace, {"variables": ["v"]}, "names 'v', but it holds"),
        ({"u": U}, {}, "duration="),
        ({"t": TIMES, "u": np.ones((5, 5))}, {}, "square"),
        ({"t": TIMES, "u": np.array([1, 2, np.nan, 4, 5])}, {}, "sample 3 of 'u' is NaN"),
        ({"t": np.array([0, 1, 2, 4, 5.0]), "u": U}, {}, "uneven: sample 4"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read_named(content, **options)


def test_packed_arrays_keep_the_limit(read_named, monkeypatch):
    monkeypatch.setattr("torchgpm.files.pulses.MAX_ARRAY_BYTES", 50_000)
    with pytest.raises(ValueError, match=r"(unpacks to|: it) is past the limit"):
        read_named({"u": np.zeros(100_000)}, duration=1)


@pytest.mark.parametrize("name", ["7.mat", "73.mat"])
def test_structs(name, tmp_path):
    WRITERS[name](tmp_path / name, {"pulse": {"t": TIMES, "Q": U.imag, "I": U.real}, "other": np.ones(3)})
    assert_pulse(tg.load_pulse(tmp_path / name, variables="pulse"), ROWS, LINEAR)


@pytest.mark.parametrize("name", [*WRITERS, "a.npy", "a.xlsx"])
def test_a_cut_file_is_called_damaged(name, tmp_path):
    path = tmp_path / name
    others = {"a.npy": lambda path, _: np.save(path, U), "a.xlsx": lambda path, _: workbook(path, a=TABLE)}
    (WRITERS | others)[name](path, {"t": TIMES, "u": U})
    whole = path.read_bytes()
    for size in (40, len(whole) // 2 + 3, len(whole) - 9):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged"):
            tg.load_pulse(path, duration=2)


def test_npy(tmp_path):
    def read(array, **options):
        np.save(tmp_path / "pulse.npy", array)
        return tg.load_pulse(tmp_path / "pulse.npy", **options)

    for array in (U, ROWS, ROWS.T, np.asfortranarray(ROWS).astype(">f8"), U[:, None]):
        assert_pulse(read(array, duration=2), ROWS, HELD)
    for array in (np.array([TIMES, U]).T, np.rec.fromarrays([U.imag, U.real, TIMES], names="Q,I,time")):
        assert_pulse(read(array), ROWS, LINEAR)
    for array, cause in [(ROWS, "duration="), (np.array([{}, {}]), "could run code"), (np.ones((2, 3, 4)), "two axes")]:
        with pytest.raises(ValueError, match=cause):
            read(array)


TABLE = [["Rabi, run 3"], [], ["Time (ns)", "Q", "I"], *zip(TIMES, U.imag, U.real, strict=True)]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    path = tmp_path / "pulse.xlsx"
    assert_pulse(tg.load_pulse(workbook(path, notes=[["qubit", 3], ["run", 4]], pulse=TABLE)), ROWS, LINEAR)
    assert tg.load_pulse(workbook(path, a=[[0, 1.234], [1, 5]]))[0].tolist() == [[1.234, 5]]
    with pytest.raises(ValueError, match=r"'a', 'b' all hold numbers.*sheet="):
        tg.load_pulse(workbook(path, a=[[0, 1], [1, 5]], b=TABLE))
    assert_pulse(tg.load_pulse(path, sheet="b"), ROWS, LINEAR)
    with pytest.raises(ValueError, match="row 9, column 2 is missing"):
        tg.load_pulse(workbook(path, a=[*TABLE, [2.5, None, 1]]))


@pytest.mark.parametrize(
    ("saved", "by_excel", "value"), [("", False, None), ("0", False, None), ("0", True, 0), ("6", True, 6)]
)
def test_a_formula_gives_only_a_value_that_was_computed(saved, by_excel, value, tmp_path):
    path = tmp_path / "pulse.xlsx"
    with (
        zipfile.ZipFile(workbook(tmp_path / "typed.xlsx", a=[["t", "u"], [0, 3], [1, "=2*B2"]])) as typed,
        zipfile.ZipFile(path, "w") as file,
    ):
        for name in typed.namelist():
            text = typed.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            text = text.replace("<v></v>", f"<v>{saved}</v>")
            file.writestr(name, text.replace('fullCalcOnLoad="1"', "") if by_excel else text)
    if value is None:
        with pytest.raises(ValueError, match="row 3, column 2 holds a formula that was never computed"):
            tg.load_pulse(path)
    else:
        assert tg.load_pulse(path)[0].tolist() == [[3, value]]


def test_a_workbook_keeps_the_limit(tmp_path, monkeypatch):
    path = workbook(tmp_path / "pulse.xlsx", a=[[0, "a" * 30_000 + str(row)] for row in range(5)])
    monkeypatch.setattr("torchgpm.files.pulses.MAX_TEXT_BYTES", 10 * path.stat().st_size)
    with pytest.raises(ValueError, match="unpacks to is past the limit"):
        tg.load_pulse(path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    save_hdf5(tmp_path / "pulse.mat", {"u": U})
    for library, path in {"h5py": tmp_path / "pulse.mat", "openpyxl": workbook(tmp_path / "a.xlsx", a=TABLE)}.items():
        monkeypatch.setitem(sys.modules, library, None)
        with pytest.raises(ImportError, match=f"pip install {library}"):
            tg.load_pulse(path)
