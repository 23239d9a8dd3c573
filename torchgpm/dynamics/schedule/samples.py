"""The coefficients, sampled on a mesh: how far they turn the state, and what polynomials through them get wrong."""

import torch
from torch import Tensor

from torchgpm.core.limits import MemberError, check_action
from torchgpm.dynamics.schedule.carriers import Carriers
from torchgpm.dynamics.schedule.interpolation import POINTS, TAIL, tails
from torchgpm.dynamics.schedule.mesh import Mesh
from torchgpm.dynamics.schedule.survey import PEAKED

_ROUGH = 1e-3  # a tail beyond this share of the height means that a step does not resolve its carrier


class Samples:
    """The coefficients at the points of each step: `values` is (pulses, terms, steps, points)."""

    def __init__(self, mesh: Mesh, amplitudes: Tensor, carriers: Carriers | None, times: Tensor | None) -> None:
        self.values = amplitudes
        self._mesh, self._amplitudes, self._carriers = mesh, amplitudes.detach(), carriers
        if carriers and times is not None:
            waves = carriers.sample(times)
            self.values, self._waves = amplitudes * waves[: amplitudes.shape[1]], waves.detach()
            self._tails = tails(self._waves, mesh)

    def angles(self, norms: Tensor) -> Tensor:
        """A bound on ∫ ‖generator‖ dt over each step, (members, steps). `norms` is (pulses or 1, versions, terms)."""
        sizes = self.values.detach().abs().amax(-1)
        if self._carriers and (peaked := self._carriers.peaked):
            # A kick's height must not count for all of a long step. That step is cut for its roughness anyway.
            for i in peaked:
                sizes[:, self._carriers.owners[i]] *= self._tails[i, :, -TAIL] <= _ROUGH * self._waves[i].abs().amax(-1)
        return (norms[..., :1] + norms[..., 1:] @ sizes.double()).flatten(0, 1) * self._mesh.durations

    def checked(self, actions: Tensor) -> float:
        """The largest action. A NaN in it is blamed on a carrier, if one has it."""
        try:
            return check_action(actions)
        except MemberError:
            if self._carriers:
                self._carriers.refuse_nan(self._waves)
            raise

    def truncation_errors(self, norms: Tensor, is_linear: bool) -> Tensor:
        """errors[step, q]: what keeping only q Chebyshev terms on that step adds to the error of the final state."""
        errors = self._amplitudes.new_zeros(len(self._mesh), POINTS)
        if self._carriers:
            errors += (self._sensitivities(norms).unsqueeze(-1) * self._tails).sum(0)
        if self._amplitudes.shape[-1] > 1 and not is_linear:
            errors += (norms[..., None, None] * tails(self._amplitudes, self._mesh)).sum(1).amax(0)
        return errors * self._mesh.durations[:, None]

    def hidden_errors(self, carriers: Carriers, norms: Tensor) -> Tensor:
        """What features between the samples of each step may add to that error."""
        return (self._sensitivities(norms) * carriers.misses(self._waves, self._mesh)).sum(0) * self._mesh.durations

    def _sensitivities(self, norms: Tensor) -> Tensor:
        """The error of the state for an error of 1 in a carrier's integral, (terms, steps)."""
        strength = (norms[..., None] * self._amplitudes.abs().amax(-1)).amax(0)
        # The gradient needs the carrier even where its control is zero, and a kick's is as small as its area.
        heights = self._waves.abs().amax(-1)
        if self._carriers and (owners := self._carriers.owners[len(strength) :]):
            # A factor's error is relative to its height, as that of the amplitude which it is part of.
            factors = heights[len(strength) :].amax(1, keepdim=True).clamp(min=1e-100)
            strength = torch.cat(
                [strength, (strength[owners].amax(1, keepdim=True) / factors).expand(-1, len(self._mesh))]
            )
        areas = heights.amax(1) * self._mesh.grid.duration
        if self._carriers and (peaked := self._carriers.peaked):
            areas[peaked] = torch.minimum(areas[peaked], PEAKED * heights[peaked] @ self._mesh.durations)
        return strength + 1 / areas.clamp(min=1e-100)[:, None]
