"""The base of every convex set."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchgpm._batch import Batched, broadcast
from torchgpm._inputs import ArrayLike, as_tensor, require
from torchgpm.grid import Grid, check_controls_shape


class ConvexSet(Batched, ABC):
    """A closed convex set of controls."""

    def project(self, controls: ArrayLike, grid: Grid) -> Tensor:
        """Return the admissible controls nearest to `controls`, (*batch, rows, samples), in the grid's norm."""
        controls = as_tensor("controls", controls, real=True)
        check_controls_shape("controls", controls, require("grid", grid, Grid))
        self._check(controls.shape[-2], grid)
        broadcast({"controls": controls.shape[:-2], "the constraint": self.batch_shape})
        return self._project(controls, grid)

    @abstractmethod
    def _check(self, rows: int, grid: Grid) -> None:
        """Raise if the set does not fit controls with this many rows."""

    @abstractmethod
    def _project(self, controls: Tensor, grid: Grid) -> Tensor:
        """`project` for checked input."""

    @abstractmethod
    def _envelope(self, like: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds on each sample, which broadcast against `like`, for plots and statistics."""
