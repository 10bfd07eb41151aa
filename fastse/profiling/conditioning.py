"""The condition of a symmetric matrix, once the units of its unknowns are scaled away."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, onenormest

from fastse.base.columns import Floats

_PASSES = 30
_BALANCED = 1.1


def equilibrate(matrix: sparse.csr_array) -> tuple[Floats, sparse.csr_array]:
    """Ruiz's scaling: d, and D K D, in which the largest entry of every row and column is about 1."""
    scale, scaled = np.ones(matrix.shape[0]), matrix.copy()
    counts = np.diff(matrix.indptr)
    for _ in range(_PASSES):
        largest = np.ones(scale.size)
        largest[counts > 0] = np.maximum.reduceat(np.abs(scaled.data), matrix.indptr[:-1][counts > 0])
        if np.abs(np.log(largest)).max() < np.log(_BALANCED):
            break
        scale /= np.sqrt(largest)
        scaled.data = matrix.data * scale.repeat(counts) * scale[matrix.indices]
    return scale, scaled


def condition(matrix: sparse.csr_array, solve: Callable[[Floats], Floats]) -> float:
    """Hager's estimate, from below, of the 1-norm condition number of the equilibrated matrix."""
    scale, scaled = equilibrate(matrix)

    def scaled_solve(vector: Floats) -> Floats:
        return solve(vector.ravel() / scale) / scale

    inverse = LinearOperator(matrix.shape, scaled_solve, scaled_solve, dtype=float)
    # With more columns than one, SciPy would draw on NumPy's global random state.
    return float(abs(scaled).sum(axis=0).max() * onenormest(inverse, t=1))
