"""A least squares step that is accurate to the last digit, and shares no code with the engine."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fastse.base.columns import Floats
from fastse.profiling.conditioning import equilibrate

_REFINEMENTS = 25
_NEGLIGIBLE = 1e-20  # pu and radians


class Equations(NamedTuple):
    """H dx + R λ = s and Hᵀ λ = damping · dx."""

    jacobian: sparse.csr_array  # H
    variance: Floats  # R, with 0 for an exact row
    defect: Floats  # s
    damping: Floats  # zero, except in some cold starts


class Reference:
    """SuperLU on the full augmented matrix, with row exchanges, refined in twice the working precision.

    Refinement needs only the factor of a similar matrix, so the latest is tried before a new one.
    """

    def __init__(self) -> None:
        self._solve: Callable[[Floats], Floats] | None = None
        self._size = 0

    def step(self, equations: Equations, precision: float = 1e-17) -> Floats | None:
        """dx, to this share of its largest part; None if the refinement does not settle."""
        jacobian, variance, defect, damping = equations
        if not damping.size or not (np.isfinite(jacobian.data).all() and np.isfinite(defect).all()):
            return None
        matrix = sparse.block_array(
            [[sparse.diags_array(variance), jacobian], [jacobian.T, sparse.diags_array(-damping)]],
            format="csr",
        )
        matrix.eliminate_zeros()
        right = np.append(defect, np.zeros(damping.size))
        for fresh in (False, True):
            if fresh:
                self._solve = None  # never hold two factors
                self._solve, self._size = _factor(matrix), right.size
            if self._solve and self._size == right.size:
                step = _refine(matrix, right, self._solve, damping.size, precision)
                if step is not None:
                    return step
        return None


def _factor(matrix: sparse.csr_array) -> Callable[[Floats], Floats] | None:
    scale, scaled = equilibrate(matrix)
    try:
        factor = splu(sparse.csc_matrix(scaled))
    except (RuntimeError, MemoryError):  # singular, or too much fill
        return None
    return lambda vector: scale * factor.solve(scale * vector)


def _refine(
    matrix: sparse.csr_array, right: Floats, solve: Callable[[Floats], Floats], states: int, precision: float
) -> Floats | None:
    """The last `states` unknowns. The solution is carried as a sum of two numbers, `high` and `low`."""
    high, low, previous = solve(right), np.zeros(right.size), np.full(2, np.inf)
    for _ in range(_REFINEMENTS):
        correction = solve(residual(matrix, high, right) - matrix @ low)
        low += correction
        total = high + low
        high, low = total, low - (total - high)
        size = np.abs(correction[-states:]).max()
        if size <= precision * np.abs(high[-states:]).max() + _NEGLIGIBLE:
            return high[-states:]
        if not size < 0.25 * previous[0]:
            break
        previous[:] = previous[1], size
    return None


def residual(matrix: sparse.csr_array, vector: Floats, right: Floats) -> Floats:
    """right - matrix @ vector, as if computed with some 30 digits. `np.longdouble` has 16 on many machines.

    Dekker's splitting gives each product's rounding error. Each row's terms are then rounded to a common
    grid, on which they add without error, and what that cuts off is added with the errors.
    """
    row = np.repeat(np.arange(right.size), np.diff(matrix.indptr))
    factor = -vector[matrix.indices]
    product = matrix.data * factor
    (a, a_low), (b, b_low) = _halves(matrix.data), _halves(factor)
    error = a_low * b_low - (((product - a * b) - a_low * b) - a * b_low)

    def by_row(terms: Floats) -> Floats:
        return np.asarray(np.bincount(row, terms, right.size), float)

    grid = np.ldexp(2.0, np.frexp(by_row(np.abs(product)) + np.abs(right))[1])
    coarse, coarse_right = (product + grid[row]) - grid[row], (right + grid) - grid
    return (by_row(coarse) + coarse_right) + (by_row(product - coarse + error) + (right - coarse_right))


def _halves(numbers: Floats) -> tuple[Floats, Floats]:
    """Two parts of 26 bits each, whose products are exact."""
    spread = numbers * (2.0**27 + 1)
    high = spread - (spread - numbers)
    return high, numbers - high
