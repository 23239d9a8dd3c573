"""The names and units under which controls, times and frequencies are shown. They never change a stored number."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from torchgpm.core.inputs import as_choice

Channel = str | tuple[str, str] | None  # a name, a name and the unit of its numbers, or no name

# For each unit of time, the unit in which frequencies are shown, and how many of it make one cycle per unit of time.
_FREQUENCY_UNITS = {
    "s": ("Hz", 1.0),
    "ms": ("kHz", 1.0),
    "us": ("MHz", 1.0),
    "µs": ("MHz", 1.0),  # the micro sign
    "μs": ("MHz", 1.0),  # the Greek letter
    "ns": ("MHz", 1000.0),
    "ps": ("GHz", 1000.0),
    "fs": ("THz", 1000.0),
}
_ENDS_IN_BRACKETS = re.compile(r"\s[(\[][^()\[\]]*[)\]]$|[(\[/]\s*[kMGT]?Hz[)\]]?$")


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def _in_cycles(time_unit: str) -> tuple[str, float]:
    """The unit of frequency that is shown, and the factor to it from radians per `time_unit`."""
    unit, cycles = _FREQUENCY_UNITS[time_unit]
    return unit, cycles / math.tau


@dataclass(frozen=True)
class Naming:
    """`channels` has, for the first rows, None or the name and the unit of the stored numbers, which may be empty."""

    channels: tuple[tuple[str, str] | None, ...] = ()
    time_unit: str | None = None

    @classmethod
    def of(cls, channels: Sequence[Channel], time_unit: str | None, drives: int) -> "Naming":
        """Only a drive is known to be an angular frequency. The row of a term or a bath may be anything."""
        named = []
        for row, channel in enumerate(channels):
            unit = f"rad/{time_unit}" if time_unit and row < drives else ""
            named.append((channel, unit) if isinstance(channel, str) else channel)
        return cls(tuple(named), time_unit)

    def _channel(self, row: int) -> tuple[str, str]:
        return (self.channels[row] if row < len(self.channels) else None) or ("", "")

    def name(self, row: int) -> str:
        """Empty if the row has none."""
        return self._channel(row)[0]

    def stored_unit(self, row: int) -> str:
        return self._channel(row)[1]

    def shown_unit(self, row: int) -> tuple[str, float]:
        """The unit in which a row is shown, and the factor that takes its stored numbers there."""
        unit = self.stored_unit(row)
        angle, _, time_unit = unit.partition("/")
        return _in_cycles(time_unit) if angle == "rad" and time_unit in _FREQUENCY_UNITS else (unit, 1.0)

    def label(self, row: int) -> str:
        """For numbers in the `shown_unit`."""
        return with_unit(self.name(row), self.shown_unit(row)[0])

    def time_label(self, quantity: str = "time") -> str:
        return with_unit(quantity, "µs" if self.time_unit == "us" else self.time_unit)

    def frequency_unit(self) -> tuple[str, float]:
        """As `shown_unit`, for the problem's angular frequencies. It is empty without a unit of time."""
        return ("", 1.0) if self.time_unit is None else _in_cycles(self.time_unit)


def as_time_unit(time_unit: object) -> str | None:
    return None if time_unit is None else as_choice("time_unit", time_unit, tuple(_FREQUENCY_UNITS))


def as_channels(channels: object, drives: int, rows: int) -> tuple[Channel, ...]:
    """One for each of the `rows`, or for the `drives` alone."""
    if channels is None:
        return ()
    if isinstance(channels, str) or not isinstance(channels, Sequence):
        raise TypeError(f"channels must be a list of names, such as ['qubit I', 'qubit Q'], but is {channels!r}")
    if len(channels) not in (0, drives, rows):
        raise ValueError(
            f"channels must have an entry for each of the {rows} rows of the controls, but has {len(channels)}. "
            "None leaves a row without a name"
        )
    checked = tuple(_as_channel(f"channels[{row}]", channel) for row, channel in enumerate(channels))
    names = [channel if isinstance(channel, str) else channel[0] for channel in checked if channel]
    if len(set(names)) < len(names):
        raise ValueError(f"channels must have different names, but has {names}")
    return checked


def _as_channel(argument: str, channel: object) -> Channel:
    if channel is None:
        return None
    is_pair = isinstance(channel, tuple | list) and len(channel) == 2
    parts = list(channel) if isinstance(channel, tuple | list) and is_pair else [channel]
    texts = [str(part).strip() for part in parts if isinstance(part, str)]
    if len(texts) < len(parts):
        raise TypeError(f"{argument} must be a name, a pair such as ('flux', 'Φ0'), or None, but is {channel!r}")
    if not any(map(str.isalnum, texts[0])) or not "".join(texts).isprintable():
        raise ValueError(f"{argument} must be one line of text with a letter or a digit, but is {channel!r}")
    if is_pair:
        return texts[0], texts[1]
    if _ENDS_IN_BRACKETS.search(texts[0]):
        # "I (MHz)" could ask for a conversion, or say that none is needed.
        raise ValueError(
            f"{argument} is {channel!r}, which seems to end in a unit. For an angular frequency give the name alone, "
            "and time_unit: it is then converted and labelled. For numbers that are in another unit already, give "
            "a pair such as ('flux', 'Φ0')"
        )
    return texts[0]
