"""A pulse as QuTiP's objects."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from torchgpm.core.batch import member_index
from torchgpm.core.inputs import ArrayLike
from torchgpm.output.arguments import member_of
from torchgpm.output.equation import Array, Equation
from torchgpm.problem import Problem
from torchgpm.training import Result


def to_qutip(
    problem: Problem, pulse: Result | ArrayLike, *, member: int = 0, version: int = 0, return_times: bool = False
) -> tuple[Any, ...]:
    """The Hamiltonian, a `QobjEvo`, and the collapse operators that replay a result or controls in QuTiP.

    They have the `dims` of the drift, if that was a `Qobj`, and are sparse if the system is large and sparse.
    With a control line they describe the field, which lasts as long as the grid of `problem.field`. A loss makes the
    Hamiltonian non-Hermitian: give QuTiP's solver the option `normalize_output=False`.

    Args:
        member: its index in the flattened batch.
        version: the same for an ensemble's versions.
        return_times: also return the times to give to QuTiP's solver: the nodes, and more around each short feature
            of a carrier. With the method "dop853", which stops at each one, it then steps over nothing.
    """
    try:
        import qutip
    except ImportError as error:
        raise ImportError("to_qutip needs QuTiP. Run pip install qutip") from error
    problem, controls = member_of(problem, pulse, member)
    (field, grid), shape = problem.field(controls), problem.system.batch_shape
    system = problem.system.select(shape, member_index("version", version, shape))
    equation = Equation.of(system, grid, field.detach()[0])

    def operator(matrix: Any) -> Any:
        return qutip.Qobj(scipy.sparse.csr_matrix(matrix) if system.is_sparse else matrix, dims=system.qutip_dims)

    parts = [operator(equation.operators[0])]
    for j, carrier in enumerate(system.carriers, 1):
        if not abs(equation.operators[j]).max():
            continue
        if carrier is None and (j <= len(system.drives) or (system.is_linear and not system.terms)):
            held, samples = grid.interpolation == "constant", equation.field[j - 1]
            samples = np.append(samples, samples[-1]) if held else samples
            coefficient = qutip.coefficient(samples, tlist=grid.nodes.numpy(), order=1 - held)
        else:
            coefficient = _Combination(equation, np.eye(len(equation.operators))[j]).value
        parts.append([operator(equation.operators[j]), coefficient])
    collapse = [
        qutip.QobjEvo([operator(jump), _Combination(equation, rates).root])
        if rates[1:].any()
        else math.sqrt(rates[0]) * operator(jump)
        for jump, rates in zip(equation.jumps, equation.rates.T, strict=True)
    ]
    hamiltonian = qutip.QobjEvo(parts)
    return (hamiltonian, collapse, equation.stops(problem.tolerance)) if return_times else (hamiltonian, collapse)


class _Combination:
    """Σⱼ weights[j] aⱼ(t), as methods that can be pickled."""

    def __init__(self, equation: Equation, weights: Array) -> None:
        self.equation, self.weights = equation, weights

    def value(self, t: float) -> float:
        return float(self.weights @ self.equation.amplitudes(t))

    def root(self, t: float) -> float:
        return math.sqrt(self.value(t))
