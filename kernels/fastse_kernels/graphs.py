"""Graphs straight from lists of edges. A plan needs a dozen, and SciPy's sparse formats would cost more to
build than the walks through them."""

import numpy as np

from fastse_kernels.jit import Indices, allocating_kernel


@allocating_kernel
def group_by(key: Indices, size: int) -> tuple[Indices, Indices]:
    """A stable sort of keys below `size`: where each one's run starts, and the positions in order."""
    start, order = np.full(size + 2, 0, np.int32), np.full(key.size, 0, np.int32)
    for value in key:
        start[value + 2] += 1
    for value in range(size):
        start[value + 2] += start[value + 1]
    for position, value in enumerate(key):
        order[start[value + 1]] = position
        start[value + 1] += 1
    return start[:-1], order


@allocating_kernel
def adjacency(tail: Indices, head: Indices, size: int) -> tuple[Indices, Indices]:
    """Each node's distinct heads, in compressed rows."""
    start, neighbour = group_by(tail, size)
    last_seen, first, count = np.full(size, -1, np.int32), 0, 0
    for node in range(size):
        for p in range(first, start[node + 1]):
            other = head[neighbour[p]]
            if last_seen[other] != node:
                last_seen[other], neighbour[count] = node, other
                count += 1
        first, start[node + 1] = start[node + 1], count
    return start, neighbour[:count]


@allocating_kernel
def search(ends: Indices, roots: Indices, size: int, together: bool) -> tuple[Indices, Indices]:
    """Breadth first, from all roots `together`, or else from each in turn that is not yet reached.

    Edge k has the `ends` 2k and 2k + 1. Returns each node's tree, numbered as they are begun, and the end by
    which it was entered; -1 for none.
    """
    start, at = group_by(ends, size)
    tree, entered, queue = (
        np.full(size, -1, np.int32),
        np.full(size, -1, np.int32),
        np.full(size, 0, np.int32),
    )
    trees = queued = done = 0
    for index, root in enumerate(roots):
        if tree[root] < 0:
            tree[root], queue[queued] = trees, root
            trees, queued = trees + 1, queued + 1
        while done < queued and (not together or index == roots.size - 1):
            node, done = queue[done], done + 1
            for p in range(start[node], start[node + 1]):
                other = ends[at[p] ^ 1]
                if tree[other] < 0:
                    tree[other], entered[other], queue[queued] = tree[node], at[p] ^ 1, other
                    queued += 1
    return tree, entered
