"""The fused engine's route through BLAS, for large dense systems and for gradients of the operators."""

from torch import Tensor

from torchgpm.dynamics.marching import MarchingSolver
from torchgpm.dynamics.schedule import Schedule
from torchgpm.dynamics.series import Series, step_error
from torchgpm.dynamics.solver import Solver
from torchgpm.dynamics.stepwise import PropagatorSolver
from torchgpm.systems.generator import Action, Generator, MatrixGenerator

_MOST_LEVELS = 64  # beyond this the long steps of states beat a batch of propagators, even for a gate


def taylor_reach(varying: bool) -> float:
    """Longer steps need fewer products in all, but lose digits to cancellation."""
    return 1.5 if varying else 3.0


class TaylorSolver(MarchingSolver):
    """Marches the states, but hands a small system to `TaylorPropagators`."""

    @property
    def _has_few_levels(self) -> bool:
        return isinstance(self.generator, MatrixGenerator) and self.generator.tensors[0].shape[-1] <= _MOST_LEVELS

    def reach(self, action: float, varying: bool) -> float:
        return taylor_reach(varying) if self._has_few_levels else super().reach(action, varying)

    def for_schedule(self, schedule: Schedule, initial: Tensor) -> tuple[Solver, Schedule]:
        if self._has_few_levels and PropagatorSolver.is_small(self.generator, initial):
            return TaylorPropagators(self.generator, self.error, self.path), schedule
        return self, schedule


class TaylorPropagators(PropagatorSolver):
    """The series on many steps at once."""

    def reach(self, action: float, varying: bool) -> float:
        return taylor_reach(varying)

    def _series(self, polynomials: Tensor) -> Series:
        angles = (polynomials.abs() * self.generator.norms[:, None, :, None]).sum(2).amax((0, 1)).tolist()
        return Series.taylor(angles, step_error(self.error, len(self.durations)))

    def _propagate(self, polynomials: Tensor) -> Tensor:
        series, start = self._series(polynomials), self._identities(polynomials)
        return series.total(series.terms(_actions(self.generator, polynomials, start), start))

    def integrals(self, polynomials: Tensor, states: Tensor, costates: Tensor, operators: bool) -> list[Tensor]:
        series = self._series(polynomials)
        terms = series.terms(_actions(self.generator, polynomials, states), states[:, :-1])
        adjoints, _ = series.adjoint_terms(_actions(self.generator.adjoint, polynomials, costates), costates)
        return series.gradients(self.generator, polynomials, terms, adjoints, operators)


def _actions(generator: Generator, polynomials: Tensor, states: Tensor) -> list[Action]:
    return [generator.action(coefficients, states.shape[-2]) for coefficients in polynomials.unbind(-1)]
