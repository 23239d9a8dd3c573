"""The route for a large space: a series carries the states themselves across one step after the other.

Neighbouring steps form a block, which shares one series, and whose operators and gradients are each one batch. The
adjoint needs the series' terms. It keeps as many as a fixed budget allows, and finds the others again from checkpoints.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgpm.core.batch import Shape
from torchgpm.core.limits import check_memory
from torchgpm.dynamics.schedule import Schedule
from torchgpm.dynamics.series import Series, step_error
from torchgpm.dynamics.stepwise import TorchSolver, add_up
from torchgpm.systems.generator import Action

Crossing = Callable[[int, Tensor], Tensor]

_CHEBYSHEV_REACH = 40.0
_BLOCK_BYTES = {True: 2**21, False: 2**26}  # on a CPU, and elsewhere
_KEPT_BYTES = 2**26  # for the terms, and again for each level of checkpoints
_LEAST_CHECKPOINTS = 16


class MarchingSolver(TorchSolver):
    """States have the shape (members, 1, K, D). A stretch is a range of blocks."""

    _expects_adjoint = False

    def reach(self, action: float, varying: bool) -> float:
        if not varying and self.generator.is_unitary:
            return _CHEBYSHEV_REACH
        # Taylor's terms grow to exp(θ) before they cancel, which must leave the rounding below each step's error.
        rounding = torch.finfo(self.generator.tensors[0].dtype).eps
        longest = min(max(math.log(self.error / max(action, 10) / rounding), 2), 10)
        return max(1, longest / 3) if varying else longest

    def bytes_per_step(self, initial: Tensor) -> int:
        return min(32 * initial.nbytes, _KEPT_BYTES // 10)

    def march(self, cross: Crossing, start: Tensor, stops: Sequence[int]) -> Tensor:
        """Apply `cross` for the steps from stops[0] up to stops[-1], and stack the states at the rising `stops`."""
        states, state = start.new_empty(len(stops), *start.shape), start
        states[0] = start
        for i in range(1, len(stops)):
            for step in range(stops[i - 1], stops[i]):
                state = cross(step, state)
            states[i] = state
        return states

    def solve(self, schedule: Schedule, initial: Tensor, shape: Shape) -> Tensor:
        inputs = (schedule.coefficients, initial, *self.generator.tensors)
        self._expects_adjoint = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        return super().solve(schedule, initial, shape)

    def check_size(self, schedule: Schedule, initial: Tensor) -> None:
        self._plan(self._polynomials(schedule.coefficients, schedule.durations), initial)
        self._check_states(0, initial)

    def _check_states(self, kept: int, initial: Tensor) -> None:
        """For the terms of a step, and so many further states of each member."""
        held = 4 * self._most_terms + kept
        check_memory(held * initial.nbytes, f"keeping {len(initial):,} × {held:,} states")

    def forward(self, coefficients: Tensor, initial: Tensor) -> Tensor:
        self._plan(self._polynomials(coefficients, self.durations), initial)
        steps = len(self.durations)
        self._nodes: list[int] = self.nodes.tolist() if self.path else [steps]
        self._stretches = self._cut(range(len(self._series)))
        starts = [stretch.start * self._block_steps for stretch in self._stretches]
        stops = sorted({*starts, *self._nodes})
        self._check_states(2 * len(stops) + len(starts), initial)
        last = self._stretches[-1]
        kept = last if self._expects_adjoint and len(last) <= self._room else range(0)
        states, self._kept = self._advance(initial.unsqueeze(1), stops, kept)
        places = {stop: i for i, stop in enumerate(stops)}
        self._checkpoints = states[[places[start] for start in starts]]
        if self.path:
            return states[:, :, 0].transpose(0, 1)[:, [places[node] for node in self._nodes]].contiguous()
        return states[-1, :, 0].clone()

    def _plan(self, polynomials: Tensor, initial: Tensor) -> None:
        """Bound each step's spectrum, and choose the blocks and their series."""
        generator, (members, steps, _, powers) = self.generator, polynomials.shape
        centres, radii = (part.view(members, steps, powers) for part in generator.bounds(polynomials.mT.flatten(1, 2)))
        self._weights, self._rows = polynomials, initial.shape[1]
        self._centres = centres if initial.is_complex() else None
        turns = (centres / torch.arange(1, powers + 1, device=centres.device)).sum(-1)
        self._phases = torch.exp(1j * turns)[..., None, None].split(1, 1) if initial.is_complex() else ()

        def series_for(bounds: Tensor) -> Series:
            largest, allowed = bounds.amax(0).tolist(), step_error(self.error, steps)
            if powers == 1 and generator.is_unitary:
                return Series.chebyshev(largest[0], allowed)
            return Series.taylor(largest, allowed)

        radii = radii.amax(0).cpu()
        self._most_terms = series_for(radii).order + 1
        term_bytes = self._most_terms * initial.nbytes
        operator_bytes = members * powers * generator.tensors[0][0].nbytes
        self._block_steps = max(1, _BLOCK_BYTES[initial.is_cpu] // max(term_bytes, operator_bytes))
        self._series = [series_for(part) for part in radii.split(self._block_steps)]
        self._room = max(1, _KEPT_BYTES // (self._block_steps * term_bytes))
        self._most_checkpoints = max(_LEAST_CHECKPOINTS, _KEPT_BYTES // initial.nbytes)

    def _cut(self, stretch: range) -> list[range]:
        """Into parts whose terms fit the budget, unless their checkpoints would not. The last part is a whole one."""
        length = max(self._room, math.ceil(len(stretch) / self._most_checkpoints))
        return [stretch[max(0, end - length) : end] for end in range(len(stretch), 0, -length)][::-1]

    def _steps(self, block: int) -> slice:
        return slice(block * self._block_steps, min((block + 1) * self._block_steps, len(self.durations)))

    def _actions(self, block: int, adjoint: bool) -> list[tuple[Action, ...]]:
        """For each step of the block, one action for each power of s."""
        generator, sign = (self.generator.adjoint, -1) if adjoint else (self.generator, 1)
        steps, gain = self._steps(block), self._series[block].gain
        by_power = []
        for m, weights in enumerate(self._weights[:, steps].unbind(-1)):
            centres = None if self._centres is None else sign * gain * self._centres[:, steps, m]
            by_power.append(generator.actions(gain * weights, centres, self._rows))
        return list(zip(*by_power, strict=True))

    def _advance(self, start: Tensor, stops: Sequence[int], kept: range) -> tuple[Tensor, dict[int, list[Tensor]]]:
        """The states at `stops`, the first of which starts a block, and the terms of the `kept` blocks' steps."""
        actions: list[tuple[Action, ...]] = []
        found: dict[int, list[Tensor]] = {block: [] for block in kept}

        def cross(step: int, state: Tensor) -> Tensor:
            block, place = divmod(step, self._block_steps)
            if place == 0:
                actions[:] = self._actions(block, adjoint=False)
            terms = self._series[block].terms(actions[place], state)
            if block in kept:
                found[block].append(terms)
            state = self._series[block].total(terms)
            return state * self._phases[step] if self._phases else state

        return self.march(cross, start, stops), found

    def _adjoint(self, polynomials: Tensor, sources: Tensor, operators: bool) -> list[Tensor]:
        jumps = dict(zip(self._nodes, (sources if self.path else sources.unsqueeze(1)).split(1, 1), strict=True))
        gradients = [torch.empty_like(polynomials)]

        def note(block: int, terms: list[Tensor], adjoints: list[Tensor]) -> None:
            steps, stacks = self._steps(block), (_joined(terms), _joined(adjoints))
            found = self._series[block].gradients(self.generator, polynomials[:, steps], *stacks, operators)
            gradients[0][:, steps] = found[0]
            gradients[1:] = add_up(gradients[1:], found[1:])

        costate = jumps[len(self.durations)]
        pending = list(zip(self._stretches, self._checkpoints, strict=True))
        kept, self._kept = self._kept, {}
        while pending:
            stretch, start = pending.pop()
            if len(stretch) > self._room:
                parts = self._cut(stretch)
                starts, _ = self._advance(start, [part.start * self._block_steps for part in parts], range(0))
                pending += zip(parts, starts, strict=True)
                continue
            ends = [self._steps(stretch[0]).start, self._steps(stretch[-1]).stop]
            kept = kept or self._advance(start, ends, stretch)[1]
            costate = self._retreat(costate, range(*ends), kept, jumps, note)
        return [gradients[0], costate[:, 0], *gradients[1:]]

    def _retreat(
        self,
        costate: Tensor,
        steps: range,
        kept: dict[int, list[Tensor]],
        jumps: dict[int, Tensor],
        note: Callable[[int, list[Tensor], list[Tensor]], None],
    ) -> Tensor:
        """Carry χ back across `steps`. Each block's terms leave `kept`, and go to `note` with their adjoints."""
        actions: list[tuple[Action, ...]] = []
        adjoints: list[Tensor] = []

        def cross(count: int, costate: Tensor) -> Tensor:
            step = steps[-1 - count]
            block, place = divmod(step, self._block_steps)
            if not actions:
                actions[:] = self._actions(block, adjoint=True)
            if self._phases:
                costate = costate * self._phases[step].conj()
            terms, costate = self._series[block].adjoint_terms(actions.pop(), costate)
            adjoints.append(terms)
            if place == 0:
                note(block, kept.pop(block), adjoints[::-1])
                adjoints.clear()
            return costate + jumps[step] if step in jumps else costate

        return self.march(cross, costate, [0, len(steps)])[-1]


def _joined(steps: list[Tensor]) -> Tensor:
    return steps[0] if len(steps) == 1 else torch.cat(steps, 1)
