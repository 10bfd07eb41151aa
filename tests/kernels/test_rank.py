import numpy as np
from hypothesis import given
from numpy.linalg import matrix_rank
from numpy.testing import assert_array_equal
from scipy import sparse

from fastse_kernels.rank import PRIME, Matrix, eliminate
from tests.engine.builders import seeded, seeds


def random_matrix(random):
    """Small integers, so that the rank is the same over the reals, with rows that cancel."""
    shape = random.integers(1, 9, 2)
    matrix = random.integers(-2, 3, shape) * (random.random(shape) < random.uniform(0.2, 0.7))
    mixtures = random.integers(-1, 2, (random.integers(3), len(matrix)))
    return random.permutation(np.vstack([matrix, mixtures @ matrix]))


def compressed(matrix):
    rows = sparse.csr_array(matrix % PRIME)
    return Matrix(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)


def echelon(matrix, random, ready=None):
    ready = random.integers(-4, 8, len(matrix)) if ready is None else ready
    due, weights = np.arange(matrix.shape[1]), random.integers(1, PRIME, max(matrix.shape))
    return eliminate(compressed(matrix), compressed(matrix.T), ready, due, weights)


def essential_rows(matrix):
    return [matrix_rank(np.delete(matrix, k, 0)) < matrix_rank(matrix) for k in range(len(matrix))]


@seeded(150)
@given(seeds)
def test_pivots_are_a_basis(seed):
    random = np.random.default_rng(seed)
    matrix = random_matrix(random)
    pivot = echelon(matrix, random).pivot
    square = matrix[pivot[pivot >= 0]][:, pivot >= 0]
    assert len(square) == matrix_rank(square) == matrix_rank(matrix)


@seeded(150)
@given(seeds)
def test_null_vectors_vanish_exactly_at_determined_columns_and_critical_rows(seed):
    random = np.random.default_rng(seed)
    matrix = random_matrix(random)
    found = echelon(matrix, random)
    assert not (matrix @ found.null % PRIME).any()
    assert not (found.left_null @ matrix % PRIME).any()
    assert_array_equal(found.null == 0, essential_rows(matrix.T))
    assert_array_equal(found.left_null == 0, essential_rows(matrix))


@seeded(150)
@given(seeds)
def test_a_late_row_is_a_pivot_only_if_earlier_rows_do_not_imply_it(seed):
    random = np.random.default_rng(seed)
    matrix = random_matrix(random)
    pivot = echelon(matrix, random, ready=100 + np.arange(len(matrix))).pivot
    new = [k for k in range(len(matrix)) if matrix_rank(matrix[: k + 1]) > matrix_rank(matrix[:k])]
    assert sorted(pivot[pivot >= 0]) == new
