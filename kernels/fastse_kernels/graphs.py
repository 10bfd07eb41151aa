"""Graph algorithms on plain lists of edges. A plan needs a dozen graphs, and building SciPy's sparse formats
would cost more than searching them."""

import numpy as np

from fastse_kernels.jit import Floats, Indices, allocating_kernel, index, kernel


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
def adjacency(ends: Indices, node: Indices, size: int, earlier: bool) -> tuple[Indices, Indices]:
    """Each node's distinct neighbours, or only the `earlier` ones, in compressed rows.

    Edge k joins the items ends[2k] and ends[2k + 1], and each item lies on a `node`.
    """
    start, neighbour = np.full(size + 2, 0, np.int32), np.empty(ends.size, np.int32)
    for filling in range(2):  # count first
        for end in range(0, ends.size, 2 if earlier else 1):
            here, there = node[index(ends[end])], node[index(ends[end ^ 1])]
            if earlier:
                here, there = max(here, there), min(here, there)
            if filling:
                neighbour[index(start[here + 1])] = there
            start[index(here + 2 - filling)] += 1
        for here in range(0 if filling else size):
            start[here + 2] += start[here + 1]
    last_seen, first, count = np.full(size, -1, np.int32), 0, 0
    for here in range(size):
        last_seen[here] = here
        for p in range(first, start[here + 1]):
            neighbour[count] = there = neighbour[p]
            count += last_seen[index(there)] != here
            last_seen[index(there)] = here
        first, start[here + 1] = start[here + 1], count
    return start[:-1], neighbour[:count]


@allocating_kernel
def search(ends: Indices, roots: Indices, size: int, together: bool) -> tuple[Indices, Indices, Indices]:
    """Breadth first, from all roots `together`, or else from each in turn that is not yet reached.

    Edge k has the `ends` 2k and 2k + 1. Returns each node's root and the end by which it was entered, with -1
    for none, and the nodes in the order reached.
    """
    start, at = group_by(ends, size)
    root, entered = np.full(size, -1, np.int32), np.full(size, -1, np.int32)
    queue, queued, done = np.empty(size, np.int32), 0, 0
    for turn, first in enumerate(roots):
        if root[first] < 0:
            root[first] = queue[queued] = first
            queued += 1
        while done < queued and (not together or turn == roots.size - 1):
            node, done = queue[done], done + 1
            for p in range(start[node], start[node + 1]):
                other = ends[at[p] ^ 1]
                if root[other] < 0:
                    root[other], entered[other], queue[queued] = root[node], at[p] ^ 1, other
                    queued += 1
    return root, entered, queue[:queued]


@kernel
def sum_paths(ends: Indices, entered: Indices, order: Indices, drop: Floats, level: Floats) -> None:
    """Carry the roots' `level` down the trees of a `search`. Edge k's second end is drop[k] lower."""
    for node in order:
        end = entered[node]
        if end >= 0:
            level[node] = level[ends[end ^ 1]] + (-drop[end >> 1] if end & 1 else drop[end >> 1])
