"""Small array and graph idioms that the engine's modules share."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from fastse.columns import Flags, Indices
from fastse_kernels import jit


def narrow(indices: ArrayLike) -> jit.Indices:
    """Indices as the kernels take them."""
    return np.array(indices, dtype=np.int32, order="C")


def offsets(counts: Indices) -> Indices:
    """Where each run of these lengths starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts)])


def expand(first: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """For ranges given by first and count: the range that each member is in, and the member."""
    owner = np.repeat(np.arange(counts.size), counts)
    return owner, np.arange(owner.size) + (first - offsets(counts)[:-1])[owner]


def flags(size: int, positions: Indices) -> Flags:
    marked = np.zeros(size, bool)
    marked[positions] = True
    return marked


def first_of_each(group: Indices, candidates: Indices) -> Indices:
    """The first of the candidates in each group."""
    return candidates[np.unique(group[candidates], return_index=True)[1]]


def _graph(size: int, edges: Indices) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(edges)), tuple(narrow(edges.T))), shape=(size, size))


def components(size: int, edges: Indices) -> Indices:
    """A label for each node's connected component. `edges` is (edges, 2)."""
    return np.asarray(csgraph.connected_components(_graph(size, edges), directed=False)[1])


def spanning_forest(size: int, edges: Indices, roots: Indices) -> tuple[Indices, Indices]:
    """Breadth-first trees: each node's parent and the edge to it, or (itself, -1) if it has none."""
    to_roots = np.column_stack([np.full(roots.size, size), roots])
    graph = _graph(size + 1, np.concatenate([edges, to_roots]))
    above = csgraph.breadth_first_order(graph, size, directed=False)[1][:size]
    parent = np.where((above < 0) | (above == size), np.arange(size), above)
    edge = np.full(size, -1)
    for child, other in (edges.T, edges.T[::-1]):
        leads_up = np.flatnonzero(parent[child] == other)[::-1]
        edge[child[leads_up]] = leads_up
    return parent, edge
