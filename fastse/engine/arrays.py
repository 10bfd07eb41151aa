"""Small array and graph idioms that the engine's modules share."""

import numpy as np
from numpy.typing import ArrayLike

from fastse.columns import Flags, Indices
from fastse_kernels import graphs, jit


def narrow(indices: ArrayLike) -> jit.Indices:
    """Indices as the kernels take them."""
    return np.array(indices, dtype=np.int32, order="C")


def offsets(counts: Indices) -> Indices:
    """Where each run of these lengths starts, and where the last ends."""
    starts = np.zeros(len(counts) + 1, int)
    np.cumsum(counts, out=starts[1:])
    return starts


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


def components(size: int, edges: Indices) -> Indices:
    """A label for each node's connected component. `edges` is (edges, 2)."""
    return graphs.search(narrow(edges).ravel(), np.arange(size, dtype=np.int32), int(size), False)[0]


def spanning_forest(size: int, edges: Indices, roots: Indices) -> tuple[Indices, Indices]:
    """Breadth-first trees: each node's parent and the edge to it, or (itself, -1) if it has none."""
    ends = narrow(edges).ravel()
    entered = graphs.search(ends, narrow(roots), int(size), True)[1]
    parent = np.arange(size)
    parent[entered >= 0] = ends[entered[entered >= 0] ^ 1]
    return parent, entered >> 1


def stable_order(key: Indices, size: int) -> Indices:
    """The argsort of whole numbers below `size`, in linear time."""
    return graphs.group_by(narrow(key), int(size))[1]
