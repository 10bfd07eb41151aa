"""The *generic* Jacobian: the real one's structure with random admittances, modulo a prime.

Its rank is that of the decoupled model (P with θ, Q with V) for almost all impedances, whatever the weights.
"""

from functools import lru_cache

import numpy as np

from fastse.base.arrays import as_int32
from fastse.base.columns import Flags, Indices
from fastse_kernels.equations import CURRENT, Sites
from fastse_kernels.jit import Integers
from fastse_kernels.rank import PRIME, Echelon, Matrix, Part, eliminate
from fastse_kernels.sites import fill_generic

_ADMITTANCES, _WEIGHTS, _MIXTURES, OTHER_SEEDS = range(4)  # random seeds


def random_residues(seed: int, count: int) -> Integers:
    """The same for one seed, whatever the count. They are shared, and must not be changed."""
    return _drawn(seed, 1 << int(count).bit_length())[:count]


@lru_cache(maxsize=16)
def _drawn(seed: int, count: int) -> Integers:
    return np.random.default_rng(seed).integers(1, PRIME, count)


def generic_jacobian(sites: Sites, rank: Indices) -> Matrix:
    """Rows as in `sites`. Part c of variable v is column 2·rank[v] + c."""
    count, has_currents = sites.quantity.size, CURRENT in sites.quantity
    start = np.empty(2 * count + 1, np.int32)
    column, value = np.empty((2, (4 if has_currents else 2) * sites.term.size), np.int32)
    admittance = random_residues(_ADMITTANCES, int(sites.term.max(initial=0)) // 2 + 1)
    mixture = random_residues(_MIXTURES, 4 * count * has_currents)
    fill_generic(sites, as_int32(rank), admittance, mixture, Matrix(start, column, value))
    return Matrix(start, column[: start[-1]], value[: start[-1]])


def echelon(matrix: Matrix, part: Part, *, left_null: bool = False) -> Echelon:
    """Eliminate a part of the matrix. Indices stay those of the whole."""
    counts = part.columns.size, part.rows.size * left_null
    return eliminate(matrix, part, *(random_residues(_WEIGHTS, count) for count in counts))


def moves_with(matrix: Matrix, null: Indices) -> Flags:
    """The rows that change along a null vector, and so are not determined."""
    running = np.append(0, np.cumsum(matrix.value * null[matrix.column] % PRIME))
    return np.asarray(np.diff(running[matrix.start]) % PRIME != 0)
