"""Replaying a pulse with SciPy's integrator, which shares no code with the engines."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from torchgpm.core.inputs import ArrayLike
from torchgpm.core.modes import full_precision
from torchgpm.output.arguments import member_of
from torchgpm.output.margins import Margin, measure_margin
from torchgpm.output.replay import replayed_costs
from torchgpm.output.rounded import level_of
from torchgpm.output.top_levels import replayed_top_populations
from torchgpm.problem import Problem
from torchgpm.problem.truncation import CUT_OFF_WARNING, HIGH_POPULATION
from torchgpm.training import Result

_MOST_INTERVALS = 10_000_000  # each is a call of the integrator


@dataclass(frozen=True, repr=False)
class Verification:
    """`costs` come from the replay, and `reported` from the result or the engine. Both hold each term by name.

    `top_populations` are those of a problem with `modes`, from a replay too. A high one is warned of in the text, and
    leaves `passed` as it is: the replay has the same cut-off.
    """

    costs: dict[str, float]
    reported: dict[str, float]
    margins: list[Margin]
    allowed: float
    _level: float = 0.0  # of the converter that the pulse was rounded to
    top_populations: dict[str, float] = field(default_factory=dict)

    @property
    def terminal(self) -> float:
        return self.costs["terminal"]

    @property
    def difference(self) -> float:
        """The largest one of any term."""
        return float(np.max([abs(self.costs[name] - value) for name, value in self.reported.items()]))

    @property
    def passed(self) -> bool:
        """Whether the costs agree to `allowed`, and every constraint holds."""
        return self.difference <= self.allowed and all(margin.holds for margin in self.margins)

    def __repr__(self) -> str:
        lines = [
            f"Replay with SciPy: {'passed' if self.passed else 'FAILED'}. Terminal cost {self.terminal:.3e}, total "
            f"{self.costs['total']:.3e}, off the reported costs by {self.difference:.1e}."
        ]
        for margin in self.margins:
            between = "" if margin.between_samples is None else f", {margin.between_samples + 0:.2g} between them"
            verdict = "holds" if margin.holds else "IS VIOLATED"
            if margin.holds and margin.at_samples < 0 and self._level:
                verdict += f" as closely as levels of {self._level:.2g} allow"
            lines.append(f"  {margin.constraint} {verdict}: margin {margin.at_samples + 0:.2g} at the samples{between}")
        lines += [f"  {name} reaches {value:.2e}" for name, value in self.top_populations.items()]
        if any(value > HIGH_POPULATION for value in self.top_populations.values()):
            lines.append(CUT_OFF_WARNING)
        return "\n".join(lines)


@torch.no_grad()
@full_precision()
def verify(problem: Problem, pulse: Result | ArrayLike, *, member: int = 0) -> Verification:
    """Replay a result or controls, and measure each constraint's margin. `member` counts in the flattened batch."""
    one, controls = member_of(problem, pulse, member)
    _check_size(one)
    engine_costs = one.evaluate(controls)  # it also refuses what would take hours
    reported = {name: value.item() for name, value in engine_costs.items()}
    if isinstance(pulse, Result):
        reported = {name: pulse.costs[name].flatten()[member].item() for name in reported if name in pulse.costs}
    costs = {name: value.item() for name, value in replayed_costs(one, controls).items()}
    sets = one.constraint.basic_sets if one.constraint else ()
    # A float32 pulse meets an equality to float32's rounding, in whatever precision it has been kept since.
    stored = controls.float() if torch.equal(controls.float().double(), controls) else controls
    margins = [measure_margin(part, stored, one) for part in sets]
    allowed = (20 * problem.tolerance + 1e-9) * (one.objective.unit + abs(costs["total"]))
    return Verification(costs, reported, margins, allowed, level_of(problem), replayed_top_populations(one, controls))


def _check_size(problem: Problem) -> None:
    versions, intervals = math.prod(problem.system.batch_shape), problem.pipeline.simulator.grid.intervals
    if versions * intervals > _MOST_INTERVALS:
        raise ValueError(
            f"verify would replay {versions:,} versions of {intervals:,} intervals one by one, past the limit of "
            f"{_MOST_INTERVALS:,} intervals in all. Verify the pulse on an ensemble of fewer versions"
        )
