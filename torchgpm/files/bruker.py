"""Bruker shapes: a JCAMP-DX header, then an amplitude in percent and a phase in degrees on each line."""

import dataclasses
import math
import re

import numpy as np

from torchgpm.files.headings import Heading
from torchgpm.files.labels import quadratures
from torchgpm.files.lines import Line, numbered_lines
from torchgpm.files.numerals import number_at, with_point
from torchgpm.files.reading import Columns, Reading
from torchgpm.files.units import known_unit

_MARK = re.compile(r"^\W{0,2}## ?(XYPOINTS|NPOINTS|JCAMP-DX|\$SHAPE_\w+) ?=", re.IGNORECASE | re.MULTILINE)
_LABEL = re.compile(r"##([^=]*)=?(.*)")
_NUMBER = r"\d+(?:\.\d+)?(?:e[+-]\d{1,2})?"
# The comments that `export` writes.
_OWN_SETTINGS = re.compile(rf"\$\$ In the problem's units: duration ({_NUMBER}), full scale ({_NUMBER})\.")
_OWN_FIELD = re.compile(rf"\$\$ Peak power: (100% is an RF field of {_NUMBER} Hz)")
_OWN_MICROSECONDS = re.compile(rf"\$\$ Duration: ({_NUMBER}) us\.")
_OWN_ROWS = re.compile(r"\$\$ I is row (\d{1,9}) and Q is row (\d{1,9})\.")
_OWN_MIRROR = "$$ The phase is that of I - iQ."
_FULL_SCALE = 100.0
_ROUNDING = 1e-3


def is_shape(text: str) -> bool:
    return _MARK.search(text.replace("\r", "\n")) is not None


def with_settings(text: str, reading: Reading) -> Reading:
    """For a problem, the peak and the duration that were not given are those that `export` noted, if it did."""
    if reading.problem is None:
        return reading
    own, peak, duration = _OWN_SETTINGS.search(text), reading.peak, reading.duration
    stretch = _unit_of_export(text, float(own[1]), reading.problem.time_unit) if own else 1.0
    if stretch != 1 and None in (peak, duration):
        reading.assume(f"was written in another unit of time, so its settings were put in {reading.problem.time_unit}")
    if peak is None:
        peak = float(own[2]) / stretch if own else reading.default_peak
        source = _source_of_peak(text, is_noted=own is not None)
        reading.assume(f"is in percent, and 100% was read as {peak:.6g}{source}. peak= or --peak sets that")
    if duration is None and own:
        duration = float(own[1]) * stretch
    return dataclasses.replace(reading, peak=peak, duration=duration)


def _source_of_peak(text: str, *, is_noted: bool) -> str:
    """The end of the sentence that says what 100% was read as."""
    field = _OWN_FIELD.search(text)
    if is_noted:
        in_hertz = f". With the operators that it was written for, {field[1]}" if field else ""
        return f", the full scale of its export{in_hertz}"
    return f", but its comments say that {field[1]}, which export reported as 'Full scale'" if field else ""


def _unit_of_export(text: str, duration: float, time_unit: str | None) -> float:
    """How many of `time_unit` make the unit in which `duration` was noted. It is 1 if either is unknown."""
    microseconds, unit = _OWN_MICROSECONDS.search(text), known_unit(time_unit)
    if not (microseconds and unit and duration and float(microseconds[1])):
        return 1.0
    # Units of time differ by powers of ten, and the microseconds are rounded.
    return 10.0 ** round(math.log10(float(microseconds[1]) * 1e-6 / unit.size / duration))


def read_shape(text: str, reading: Reading) -> Columns:
    """100% becomes the reading's peak."""
    rows, peak = _points(text), reading.peak or reading.default_peak
    lines = [number for number, _ in rows]
    percent, degrees = np.array([pair for _, pair in rows]).T
    if (excess := np.abs(percent) > _FULL_SCALE + _ROUNDING).any():
        row = int(excess.argmax())
        raise ValueError(f"line {lines[row]} has the amplitude {percent[row]:g}, but a Bruker shape ends at 100%")
    if reading.problem is not None and _OWN_MIRROR in text:
        degrees = -degrees
        reading.assume("says that its phase is that of I - iQ, so Q was negated")
    field = percent / _FULL_SCALE * peak * np.exp(1j * np.radians(np.fmod(degrees, 360)))
    is_one_row = len(reading.names) == 1 and not np.fmod(degrees, 180).any()
    parts = {"u0": field.real} if is_one_row else {"I": field.real, "Q": field.imag}
    noted = _OWN_ROWS.search(text)
    if len(reading.names) == 2 and noted and int(noted[1]) > int(noted[2]) and not quadratures(reading.names):
        parts = {"u0": field.imag, "u1": field.real}
        reading.assume("says that its Q was written from an earlier row than its I, so Q was put first")
    subject = "it is a Bruker shape, which holds no time or duration"
    return Columns(list(map(Heading.of, parts)), list(parts.values()), lines, lambda _: [], subject, has_times=False)


def _points(text: str) -> list[tuple[int, list[float]]]:
    """The amplitudes and phases between ##XYPOINTS and ##END, once the header agrees with them."""
    labels: dict[str, Line] = {}
    rows: list[tuple[int, list[float]]] = []
    for number, whole in numbered_lines(text):
        line = whole.split("$$")[0].strip(" \t,;\"'`")
        if found := _LABEL.match(line):
            label = re.sub(r"[\s_/-]", "", found[1]).upper()  # as JCAMP-DX compares labels
            if label == "XYPOINTS" and label in labels:
                raise ValueError(f"line {number} starts a second shape. Give each shape a file of its own")
            if label != "END" or "XYPOINTS" in labels:
                labels[label] = (number, found[2].strip(" \t,;\"'"))
        elif line and "XYPOINTS" in labels and not line.startswith("#"):
            if "END" not in labels:
                rows.append((number, _pair(number, whole.split("$$")[0])))
            elif line[0] in "+-.0123456789":
                raise ValueError(f"line {number} holds numbers after ##END")
    if "XYPOINTS" not in labels:
        raise ValueError(
            "it is a JCAMP-DX file with no line ##XYPOINTS, so it is truncated, or a gradient or a spectrum and no "
            "RF shape. To read a gradient, keep only its numbers"
        )
    if "NPOINTS" in labels:
        number, stated = labels["NPOINTS"]
        if not re.fullmatch(rf"0*{len(rows)}(\.0*)?", stated):
            raise ValueError(
                f"line {number} says NPOINTS= {stated[:20]}, but the Bruker shape has {len(rows)} points. "
                "Restore the rows, or correct NPOINTS"
            )
    if not rows:
        raise ValueError(f"no points follow line {labels['XYPOINTS'][0]}")
    if "END" not in labels and not ("NPOINTS" in labels and text.endswith(("\n", "\r"))):
        raise ValueError(f"no ##END follows line {rows[-1][0]}, so it may be truncated. If it is whole, add ##END=")
    return rows


def _pair(number: int, line: str) -> list[float]:
    line = line.strip(" ").rstrip(" \t,;")
    # The bare comma comes late, since it may be a decimal mark.
    separator = next((mark for mark in (";", r'" *, *"', r",\s", "\t", ",") if re.search(mark, line)), " +")
    cells = [cell.strip(" \t\"'") for cell in re.split(separator, line)]
    if len(cells) > 2:
        raise ValueError(f"line {number} has {len(cells)} cells, but a Bruker shape has an amplitude and a phase")
    pair = [float(with_point(number_at(number, cells, column, real=True), None)) for column in range(2)]
    if not np.isfinite(pair).all():
        raise ValueError(f"line {number} has a number that is too large")
    return pair
