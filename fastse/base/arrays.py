"""Small array and graph idioms that the engine's modules share."""

from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.columns import Flags, Floats, Indices
from fastse_kernels import graphs, jit


def as_int32(indices: ArrayLike) -> jit.Indices:
    """Indices as the kernels take them."""
    return np.array(indices, dtype=np.int32, order="C")


def read_only(numbers: ArrayLike) -> Floats:
    """Contiguous floats that are copied only if they are not, and that a kernel is compiled once for."""
    view = np.ascontiguousarray(numbers, float).view()
    view.flags.writeable = False
    return view


def offsets(counts: Indices) -> Indices:
    """Where each run of these lengths starts, and where the last ends."""
    starts = np.zeros(len(counts) + 1, int)
    np.cumsum(counts, out=starts[1:])
    return starts


def numbered(sizes: list[int]) -> list[Indices]:
    """Consecutive numbers from 0, in groups of these sizes."""
    return [np.arange(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def where(marked: Flags | Floats) -> Indices:
    """`np.flatnonzero` of a flat array, with a third of its overhead, which matters on small networks."""
    return marked.nonzero()[0]


def fill_nan(numbers: Floats, default: float) -> Floats:
    """With the default for each NaN."""
    return np.where(np.isnan(numbers), default, numbers)


def middle(numbers: Floats, default: float) -> float:
    """The lower median."""
    rank = (numbers.size - 1) // 2
    return float(np.partition(numbers, rank)[rank]) if numbers.size else default


def inverse(permutation: Indices) -> Indices:
    position = np.empty(permutation.size, int)
    position[permutation] = np.arange(permutation.size)
    return position


def expand(first: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """For ranges given by first and count: the range that each member is in, and the member."""
    owner = np.repeat(np.arange(counts.size), counts)
    return owner, np.arange(owner.size) + (first - offsets(counts)[:-1])[owner]


def flags(size: int, positions: Indices) -> Flags:
    """A mask of this size that is True at these positions."""
    marked = np.zeros(size, bool)
    marked[positions] = True
    return marked


def first_of_each(group: Indices, candidates: Indices) -> Indices:
    """The first of the candidates in each group."""
    label = group[candidates]
    order = label.argsort(kind="stable")
    label, is_first = label[order], np.ones(label.size, bool)
    is_first[1:] = label[1:] != label[:-1]
    return candidates[order[is_first]]


def trees(size: int, edges: Indices, roots: Indices) -> tuple[Indices, Indices]:
    """A tree from the first of `roots` in each component: each node's root, and the edge towards it or -1."""
    root, entered, _ = graphs.search(as_int32(edges).ravel(), as_int32(roots), int(size), False)
    return root.astype(int), entered >> 1


def components(size: int, edges: Indices) -> Indices:
    """A label from 0 up for each node's connected component. `edges` is (edges, 2)."""
    root, edge = trees(size, edges, np.arange(size))
    return ((edge < 0).cumsum() - 1)[root]


def spanning_forest(size: int, edges: Indices, roots: Indices) -> tuple[Indices, Indices]:
    """Breadth-first trees: each node's parent and the edge to it, or (itself, -1) if it has none."""
    ends = as_int32(edges).ravel()
    entered = graphs.search(ends, as_int32(roots), int(size), True)[1]
    parent = np.arange(size)
    parent[entered >= 0] = ends[entered[entered >= 0] ^ 1]
    return parent, entered >> 1


def stable_order(key: Indices, size: int) -> jit.Indices:
    """The argsort of whole numbers below `size`, in linear time."""
    return graphs.group_by(as_int32(key), int(size))[1]


def largest(values: Floats, most: int, least: float = 0.0) -> Indices:
    """The positions of the `most` largest values above `least`, in falling order."""
    above = np.flatnonzero(values > least)
    return above[np.argsort(-values[above], kind="stable")[:most]]


def quotient(dividend: ArrayLike, divisor: ArrayLike, default: float = 0.0) -> Floats:
    """With the default wherever the divisor is not positive."""
    result = np.full(np.broadcast(dividend, divisor).shape, default, float)
    return np.divide(dividend, divisor, out=result, where=np.greater(divisor, 0))
