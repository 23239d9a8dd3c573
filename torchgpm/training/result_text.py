"""A result as it is printed."""

import collections
from collections.abc import Sequence

from torch import Tensor

from torchgpm.core.naming import Naming
from torchgpm.training.stop import ZERO_COST, Status

_FEW_NUMBERS = 8  # of a parameter, which are then all shown


def status_text(statuses: Sequence[Status], single: bool) -> str:
    if single:
        return statuses[0]
    return ", ".join(f"{count} {status}" for status, count in collections.Counter(statuses).most_common())


def figure_text(name: str, values: Tensor, single: bool) -> str:
    form = "d" if not values.is_floating_point() else ".9f" if "fidelity" in name else ".3e"
    return f"{values:{form}}" if single else _spread_text(values, form)


def parameter_text(values: Tensor, single: bool) -> str:
    if single and values.ndim == 0:
        return f"{values:.9g}"
    if single and values.numel() <= _FEW_NUMBERS:
        return ", ".join(f"{value:.6g}" for value in values.flatten().tolist())
    return _spread_text(values, ".6g")


def range_text(controls: Tensor, naming: Naming, row: int) -> str:
    """Of one channel, in the unit that it is shown in."""
    factor = naming.shown_unit(row)[1]
    lowest, highest = (float(value) * factor + 0.0 for value in _known(controls[..., row, :]).aminmax())  # no −0
    return f"from {lowest:.4g} to {highest:.4g}"


def optimizer_text(names: Sequence[str]) -> str:
    counts = collections.Counter(filter(None, names))
    if len(counts) == 1:
        return next(iter(counts))
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())


def advice_lines(statuses: Sequence[Status], texts: Sequence[str]) -> list[str]:
    """Each text once, but for the usual ones of a success."""
    usual, members = (Status.REACHED.advice, ZERO_COST), zip(statuses, texts, strict=True)
    return list(dict.fromkeys(text for status, text in members if status is not Status.REACHED or text not in usual))


def _spread_text(values: Tensor, form: str) -> str:
    known = _known(values)
    return f"median {known.median():{form}}, from {known.min():{form}} to {known.max():{form}}"


def _known(values: Tensor) -> Tensor:
    """Without NaN, unless there is nothing else."""
    is_number = ~values.isnan()
    return values[is_number] if is_number.any() else values
