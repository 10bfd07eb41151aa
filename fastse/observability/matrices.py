"""Generic Jacobians as SciPy's sparse arrays, which can be stacked, sliced and multiplied."""

import numpy as np
from scipy import sparse

from fastse.base.arrays import as_int32
from fastse.base.columns import Flags, Indices
from fastse.engine.generic import OTHER_SEEDS, random_residues
from fastse_kernels.rank import PRIME, Echelon, Matrix, Part, eliminate


def as_sparse(matrix: Matrix, columns: int) -> sparse.csr_array:
    parts = matrix.value.astype(np.int64), matrix.column, matrix.start
    return sparse.csr_array(parts, shape=(matrix.start.size - 1, columns))


def compressed(matrix: sparse.csr_array | sparse.csc_array) -> Matrix:
    return Matrix(as_int32(matrix.indptr), as_int32(matrix.indices), as_int32(matrix.data))


def restricted(matrix: sparse.csr_array, rows: Flags, columns: Flags) -> sparse.csr_array:
    """A copy in which all other rows and columns are empty."""
    part = matrix.copy()
    part.data *= np.repeat(rows, np.diff(part.indptr)) & columns[part.indices]
    part.eliminate_zeros()
    return part


def modulo(matrix: sparse.csr_array) -> sparse.csr_array:
    """Reduce a matrix of integers modulo PRIME, in place, as the elimination requires."""
    matrix.sum_duplicates()
    matrix.data %= PRIME
    matrix.eliminate_zeros()
    return matrix


def nonempty(matrix: sparse.csr_array) -> tuple[Indices, sparse.csr_array]:
    """The numbers of the rows that have an entry, and the matrix of those rows."""
    rows = np.flatnonzero(np.diff(matrix.indptr))
    return rows, matrix[rows]


def null_vectors(matrix: sparse.csr_array, seed: int, only: Flags | bool = True) -> Echelon:
    """Find random null vectors by sparse elimination. `only` marks the free columns that may be nonzero."""
    rows, columns = matrix.shape
    whole = Part(np.ones(rows, bool), np.ones(columns, bool), np.full(rows, -1), np.zeros(columns, int))
    weights = random_residues(OTHER_SEEDS + seed, max(rows, columns))
    return eliminate(compressed(matrix), whole, weights[:columns] * only, weights[:rows])
