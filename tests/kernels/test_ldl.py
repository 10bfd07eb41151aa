import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag

from fastse_kernels import ldl
from fastse_kernels.layout import place_items
from fastse_kernels.pivots import invert_symmetric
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
        self.blocks = np.zeros((ldl.factor_length(self.pattern), 4, 4))
        self.blocks[: self.column.size] = self.on_pattern(np.tril(self.matrix))
        self.parts = (self.blocks, np.zeros_like(self.blocks))[: 1 + seed % 2]  # every other, extended

    def on_pattern(self, matrix):
        return matrix.reshape(self.size, 4, self.size, 4)[self.pattern.row, :, self.column]

    def factorize(self):
        return ldl.factorize(self.pattern, self.parts, np.empty(self.size, np.int32))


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
    size, first = factor.size, factor.column.size + 2
    decoupled = factor.blocks[first + size :].ravel()[:size, None, None]
    back = block_diag(*np.linalg.inv(np.where(decoupled, factor.blocks[first : first + size], np.eye(4))))
    stored = np.zeros((size, 4, size, 4))
    stored[factor.pattern.row, :, factor.column] = factor.blocks[: factor.column.size]
    stored = stored.reshape(factor.matrix.shape)
    d_inverse = stored * np.kron(np.eye(size), np.ones((4, 4)))
    lower = back @ np.linalg.inv(d_inverse) + stored - d_inverse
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
    inverse = np.zeros((factor.column.size, 4, 4))
    ldl.invert_subset(factor.pattern, factor.blocks, inverse, np.empty((factor.size, 4, 4)))
    assert_allclose(inverse, factor.on_pattern(np.linalg.inv(factor.matrix)), atol=1e-12)


@seeded(40)
@given(seeds)
def test_quadratic_forms_match_the_dense_inverse(seed):
    factor, random = Factor(seed), np.random.default_rng(seed)
    factor.factorize()
    columns = sparse.random_array((4 * factor.size, 5), density=0.2, format="csc", rng=random)
    expected = columns.T @ np.linalg.solve(factor.matrix, columns.toarray())
    start, position = columns.indptr.astype(np.int32), columns.indices.astype(np.int32)

    form, column = np.zeros((5, 5)), np.arange(5, dtype=np.int32).repeat(np.diff(start))
    ldl.quadratic_form(factor.pattern, factor.blocks, position, column, columns.data, form)
    diagonal = ldl.quadratic_diagonal(factor.pattern, factor.blocks, start, position, columns.data)

    assert_allclose(form, expected, atol=1e-12)
    assert_allclose(diagonal, expected.diagonal(), atol=1e-12)


@seeded(40)
@given(seeds)
def test_a_heavy_row_across_two_blocks_costs_only_the_digits_that_it_must(seed):
    """The gain is I + w h hᵀ, so a vector across h is its own solution. Explicit inverses would lose w²."""
    random, graph = np.random.default_rng(seed), np.tri(2, k=-1, dtype=bool)
    pattern = factor_pattern(*by_rows(graph), elimination_tree(*by_rows(graph)))
    h, across = random.integers(1, 9, 8).astype(float), random.normal(size=8)
    across -= h * (h @ across) / (h @ h)
    for parts, weight, error in (
        (1, 2.0**27, 1e-4),
        (2, 2.0**44, 1e-11),
    ):  # powers of two keep the sums exact
        gain, blocks = (
            np.eye(8) + weight * np.outer(h, h),
            np.zeros((parts, ldl.factor_length(pattern), 4, 4)),
        )
        blocks[0, :3] = gain[:4, :4], gain[4:, :4], gain[4:, 4:]
        solved = across.copy()

        assert ldl.factorize(pattern, tuple(blocks), np.empty(2, np.int32))
        ldl.substitute(pattern, blocks[0], solved)

        assert_allclose(solved, across, atol=error)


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
    assert invert_symmetric(blocks, 0, 1e16)
    assert_allclose(blocks[0] @ (lower + lower.T), np.eye(4), atol=1e-9)
