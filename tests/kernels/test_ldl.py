import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from fastse_kernels import ldl
from fastse_kernels.blocks import invert_symmetric
from fastse_kernels.layout import place_items
from fastse_kernels.symbolic import elimination_tree, factor_pattern
from tests.engine.builders import seeded, seeds


def random_graph(random):
    """The strict lower triangle of an adjacency matrix; it need not be connected."""
    size = random.integers(1, 16)
    return np.tril(random.random((size, size)) < random.uniform(0.05, 0.4), -1)


def by_rows(graph):
    rows = sparse.csr_array(graph)
    return rows.indptr.astype(np.int32), rows.indices.astype(np.int32)


def filled(graph):
    """The lower triangle after eliminating each node in turn."""
    graph = graph | np.eye(len(graph), dtype=bool)
    for k in range(len(graph)):
        graph[k:, k:] |= np.tril(np.outer(graph[k:, k], graph[k:, k]))
    return graph


class Factor:
    """A random indefinite matrix on a graph, whose diagonal blocks need row exchanges."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        graph = random_graph(random)
        self.size = size = len(graph)
        lower = np.kron(graph, np.ones((4, 4))) * random.normal(size=(4 * size, 4 * size))
        saddle = np.array([[0, 0, 9, 2], [0, 0, -2, 9], [9, -2, 0, 0], [2, 9, 0, -1]])
        self.matrix = lower + lower.T + np.kron(np.diag(random.uniform(2, 4, size)), saddle)
        self.pattern = factor_pattern(*by_rows(graph), elimination_tree(*by_rows(graph)))
        self.column = np.repeat(np.arange(size), np.diff(self.pattern.column_start))
        self.blocks = np.concatenate([self.on_pattern(np.tril(self.matrix)), np.zeros((1, 4, 4))])

    def on_pattern(self, matrix):
        return matrix.reshape(self.size, 4, self.size, 4)[self.pattern.row, :, self.column]

    def factorize(self):
        return ldl.factorize(self.pattern, self.blocks, np.empty(self.size, np.int32))


@seeded(40)
@given(seeds)
def test_pattern_is_the_fill_of_elimination(seed):
    graph = random_graph(np.random.default_rng(seed))
    parent = elimination_tree(*by_rows(graph))
    pattern, expected = factor_pattern(*by_rows(graph), parent), sparse.csc_array(filled(graph))
    assert_array_equal(pattern.column_start, expected.indptr)
    assert_array_equal(pattern.row, expected.indices)
    columns = np.split(expected.indices, expected.indptr[1:-1])
    assert_array_equal(parent, [rows[1] if rows.size > 1 else -1 for rows in columns])


@seeded(40)
@given(seeds)
def test_postorder_puts_each_subtree_in_one_run_that_ends_at_its_root(seed):
    parent = elimination_tree(*by_rows(random_graph(np.random.default_rng(seed))))
    position = place_items(np.arange(parent.size, dtype=np.int32).repeat(2), parent)[::2] // 4
    subtree = [[node] for node in range(parent.size)]
    assert sorted(position) == list(range(parent.size))
    for node, above in enumerate(parent):
        assert sorted(position[node] - position[subtree[node]]) == list(range(len(subtree[node])))
        if above >= 0:
            subtree[above] += subtree[node]


@seeded(40)
@given(seeds)
def test_factor_multiplies_back_to_the_matrix(seed):
    factor = Factor(seed)
    assert factor.factorize()
    stored = np.zeros((factor.size, 4, factor.size, 4))
    stored[factor.pattern.row, :, factor.column] = factor.blocks[:-1]
    stored = stored.reshape(factor.matrix.shape)
    d_inverse = stored * np.kron(np.eye(factor.size), np.ones((4, 4)))
    lower = np.linalg.inv(d_inverse) + stored - d_inverse
    assert_allclose(lower @ d_inverse @ lower.T, factor.matrix, atol=1e-11)


@seeded(40)
@given(seeds)
def test_substitution_matches_a_dense_solve(seed):
    factor = Factor(seed)
    factor.factorize()
    vector = np.random.default_rng(seed).normal(size=4 * factor.size)
    expected = np.linalg.solve(factor.matrix, vector)
    ldl.substitute(factor.pattern, factor.blocks, vector)
    assert_allclose(vector, expected, atol=1e-12)


@seeded(40)
@given(seeds)
def test_inverse_subset_matches_the_dense_inverse(seed):
    factor = Factor(seed)
    factor.factorize()
    inverse = np.zeros_like(factor.blocks[:-1])
    ldl.invert_subset(factor.pattern, factor.blocks, inverse, np.empty((factor.size, 4, 4)))
    assert_allclose(inverse, factor.on_pattern(np.linalg.inv(factor.matrix)), atol=1e-12)


@pytest.mark.parametrize("entry", [0.0, np.nan, np.inf])
def test_factorization_refuses_a_pivot_block_that_is(entry):
    factor = Factor(1)
    factor.blocks[0] = entry
    assert not factor.factorize()


@seeded(40)
@given(seeds)
def test_block_inverse_reads_only_the_lower_triangle(seed):
    lower = np.tril(np.random.default_rng(seed).normal(size=(4, 4)), -1)
    blocks = (lower + np.triu(np.full((4, 4), np.nan), 1))[None]
    assert invert_symmetric(blocks, 0)
    assert_allclose(blocks[0] @ (lower + lower.T), np.eye(4), atol=1e-9)
