import numpy as np
from hypothesis import given
from numpy.linalg import matrix_rank
from numpy.testing import assert_array_equal
from scipy import sparse

from fastse.observability.matrices import compressed
from fastse_kernels.rank import PRIME, Part, eliminate
from tests.engine.builders import seeded, seeds


def random_matrix(random):
    """Small integers, so that the rank is the same over the reals, with rows that cancel."""
    shape = random.integers(1, 9, 2)
    matrix = random.integers(-2, 3, shape) * (random.random(shape) < random.uniform(0.2, 0.7))
    mixtures = random.integers(-1, 2, (random.integers(3), len(matrix)))
    return random.permutation(np.vstack([matrix, mixtures @ matrix]))


def echelon(matrix, random, ready=None):
    rows, columns = matrix.shape
    ready = random.integers(-4, 8, rows) if ready is None else ready
    part = Part(np.ones(rows, bool), np.ones(columns, bool), ready, np.arange(columns))
    weights = random.integers(1, PRIME, columns), random.integers(1, PRIME, rows)
    return eliminate(compressed(sparse.csr_array(matrix % PRIME)), part, *weights)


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


def test_rows_that_outgrow_their_pool_many_times_keep_their_null_vectors():
    random = np.random.default_rng(0)
    matrix = random.integers(-2, 3, (70, 70)) * (random.random((70, 70)) < 0.08)
    matrix[-3:], matrix[:, -3:] = matrix[:3] + matrix[3:6], 0
    found = echelon(matrix, random)
    assert (found.pivot >= 0).sum() == matrix_rank(matrix)
    assert not (matrix @ found.null % PRIME).any()
    assert not (found.left_null @ matrix % PRIME).any()
    assert_array_equal(found.left_null == 0, essential_rows(matrix))
