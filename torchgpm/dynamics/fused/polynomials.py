"""The polynomials that stand in for exp(A), as tables for the kernels.

A row is (reach, c₀, 1, c₁/c₀, c₂/c₁, …) for Σ cₖ Aᵏ. Row 0 is Taylor's series. Any later row n is of order n, and
serves up to ‖A‖ = reach.
"""

import functools
import math

import numpy as np
import scipy.special
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

MAX_ORDER = 120
LEAST_ORDER = 3  # the gradient needs a few orders even where A vanishes
TAYLOR = np.concatenate([[0, 1, 1], 1 / np.arange(1, MAX_ORDER + 1)])[None]
_LONGEST_REACH = 3.0


@functools.lru_cache(maxsize=32)
def for_imaginary_spectrum(allowed: float) -> NDArray[np.float64]:
    """exp(iθx) = J₀(θ) + 2 Σ iᵏ Jₖ(θ) Tₖ(x) on [−1, 1], which needs a fifth fewer products than Taylor's series.

    Since |Jₖ(θ)| ≤ (θ/2)ᵏ / k!, the terms beyond n sum to less than 4 (θ/2)ⁿ⁺¹ / (n + 1)! for θ ≤ n + 2.
    """
    table = list(TAYLOR.repeat(LEAST_ORDER, 0))
    while table[-1][0] < _LONGEST_REACH:
        order, row = len(table), TAYLOR[0].copy()
        reach = 2 * (allowed / 4 * math.factorial(order + 1)) ** (1 / (order + 1))
        k = np.arange(order + 1)
        powers = chebyshev.cheb2poly((2 - (k == 0)) * 1j**k * scipy.special.jv(k, reach)) / (1j * reach) ** k
        row[:2], row[3 : 3 + order] = (reach, powers[0].real), powers.real[1:] / powers.real[:-1]
        table.append(row)
    return np.array(table)
