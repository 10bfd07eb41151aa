"""The Jacobian's structure with random admittances, modulo a prime.

Its rank is that of the decoupled model (P with θ, Q with V) for almost all impedances, whatever the weights.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from fastse.columns import Flags, Indices
from fastse.engine.arrays import offsets
from fastse.engine.places import site_of_entry
from fastse_kernels.equations import CURRENT, HOME, MINUS, Sites
from fastse_kernels.jit import Integers
from fastse_kernels.rank import PRIME, Echelon, Matrix, eliminate, restrict

_OTHER_SEEDS = 10  # the seeds from here up are not used for the matrix itself


def _random(seed: int, count: int) -> Integers:
    return _drawn(seed, 1 << int(count).bit_length())[:count].copy()


@lru_cache(maxsize=8)
def _drawn(seed: int, count: int) -> Integers:
    return np.random.default_rng(seed).integers(1, PRIME, count)


def generic_jacobian(sites: Sites, rank: Indices) -> sparse.csr_array:
    """Rows as in `sites`. Part c of variable v is column 2·rank[v] + c."""
    site, term = site_of_entry(sites), sites.term
    admittance = _random(0, term.max(initial=0) // 2 + 1)[term.clip(0) // 2] * (term >= 0)
    value = np.where(term >= 0, -admittance, np.where(term == MINUS, -1, 1))
    home = term <= HOME
    value[home] = np.bincount(site, admittance)[site[home]]

    current = sites.quantity[site] == CURRENT
    column, shape = 2 * rank[sites.variable], (2 * sites.quantity.size, 2 * rank.size)
    # A site's entries stand in its first row, and again in its second.
    length = np.diff(sites.start)
    first = np.arange(site.size) + sites.start[site]
    data, indices = np.empty((2, 2 * site.size), np.int64)
    for part, place in enumerate((first, first + length[site])):
        data[place], indices[place] = value * ~current, column + part
    matrix = modulo(sparse.csr_array((data, indices, offsets(length.repeat(2))), shape=shape))
    if not current.any():
        return matrix

    # A current's angle and magnitude are mixtures of P and Q, and its angle also turns with its bus.
    row, column, value, home = 2 * site[current], column[current], value[current] % PRIME, home[current]
    entries = [(row[home], column[home], np.ones(home.sum(), int))]
    for mixture in range(4):
        share = _random(2 + mixture, sites.quantity.size)[row // 2]
        entries.append((row + mixture // 2, column + mixture % 2, value * share % PRIME))
    row, column, value = (np.concatenate(parts) for parts in zip(*entries, strict=True))
    return modulo(matrix + sparse.csr_array((value, (row, column)), shape=shape))


def restricted(matrix: sparse.csr_array, rows: Flags, columns: Flags) -> sparse.csr_array:
    """A copy with the other rows and columns empty."""
    part = matrix.copy()
    part.data *= np.repeat(rows, np.diff(part.indptr)) & columns[part.indices]
    part.eliminate_zeros()
    return part


def modulo(matrix: sparse.csr_array) -> sparse.csr_array:
    """Bring a matrix of integers, in place, to the form that the elimination takes."""
    matrix.sum_duplicates()
    matrix.data %= PRIME
    matrix.eliminate_zeros()
    return matrix


def nonempty(matrix: sparse.csr_array) -> tuple[Indices, sparse.csr_array]:
    """The rows with any entry: their numbers, and themselves."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    return rows, matrix[rows]


def compressed(matrix: sparse.csr_array | sparse.csc_array) -> Matrix:
    return Matrix(np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64), matrix.data)


def _eliminate(
    matrix: sparse.csr_array, rows: Flags, columns: Flags, ready: Indices, due: Indices, weights: Integers
) -> Echelon:
    part = restrict(compressed(matrix), np.array(rows), np.array(columns))
    return eliminate(*part, ready.astype(np.int64), due.astype(np.int64), weights)


def echelon(matrix: sparse.csr_array, rows: Flags, columns: Flags, ready: Indices, due: Indices) -> Echelon:
    """Eliminate the part of `matrix` in these rows and columns. Indices stay those of the whole."""
    found = _eliminate(matrix, rows, columns, ready, due, _random(1, max(matrix.shape)))
    found.null[~columns] = 0
    return found


def null_vectors(matrix: sparse.csr_array, seed: int, only: Flags | bool = True) -> Echelon:
    """Eliminate with the sparsest pivots. The null vector moves `only` these of the free columns."""
    weights = _random(_OTHER_SEEDS + seed, max(matrix.shape))
    weights[: matrix.shape[1]] *= only
    rows, columns = (np.ones(size, bool) for size in matrix.shape)
    return _eliminate(matrix, rows, columns, np.full(rows.size, -1), np.zeros(columns.size, int), weights)


def moves_with(matrix: sparse.csr_array, null: Indices) -> Flags:
    """The rows that change along a null vector, and so are not determined."""
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    products = matrix.data * null[matrix.indices] % PRIME
    return np.asarray(np.bincount(row, products, matrix.shape[0]) % PRIME != 0)
