import numpy as np
import pytest
from hypothesis import given
from scipy import sparse
from scipy.sparse.linalg import splu

from fastse.base.arrays import as_int32
from fastse_kernels.graphs import adjacency
from fastse_kernels.ordering import minimum_fill
from fastse_kernels.symbolic import elimination_tree, factor_pattern
from tests.engine.builders import case, seeded, seeds


def ranks(size, edges):
    return minimum_fill(*adjacency(as_int32(edges).ravel(), as_int32(np.arange(size)), size, False))


def entries_in_factor(edges, rank):
    graph = adjacency(as_int32(edges).ravel(), as_int32(rank), rank.size, True)
    return factor_pattern(*graph, elimination_tree(*graph)).row.size


@seeded(100)
@given(seeds)
def test_any_graph_gets_a_permutation(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 60))
    edges = random.integers(size, size=(random.integers(size * size // 3 + 1), 2))  # with loops and repeats
    assert sorted(ranks(size, edges)) == list(range(size))


@seeded(50)
@given(seeds)
def test_a_tree_has_no_fill(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 200))
    children = np.arange(1, size)
    edges = random.permutation(size)[np.column_stack([children, random.integers(children)])]
    assert entries_in_factor(edges, ranks(size, edges)) == 2 * size - 1


def lattice(side):
    node = np.arange(side * side).reshape(side, side)
    pairs = [np.column_stack([nodes[:-1].ravel(), nodes[1:].ravel()]) for nodes in (node, node.T)]
    return node.size, np.concatenate(pairs)


@pytest.mark.parametrize("name", ["ieee118", "case1354pegase", "lattice"])
def test_fill_is_about_that_of_superlu_with_minimum_degree(name):
    size, edges = lattice(40) if name == "lattice" else (len(case(name).buses), case(name).branch_ends)
    graph = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(size, size))
    matrix = sparse.csc_matrix(graph + graph.T + size * sparse.eye_array(size))
    peer = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert entries_in_factor(edges, ranks(size, edges)) < 1.1 * entries_in_factor(edges, peer.perm_c)
