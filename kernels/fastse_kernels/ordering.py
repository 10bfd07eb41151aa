"""A fill-reducing order of elimination: Rothberg and Eisenstat's approximate minimum fill.

Eliminating a node joins its neighbours into a clique. Each step takes the node that would add the fewest
edges, counting as already joined only its neighbours in its latest clique. Power networks have so little fill
that the elimination graph is stored explicitly, with no quotient graph.
"""

import numpy as np

from fastse_kernels.jit import Indices, allocating_kernel, index, inlined

_AFTER, _BEFORE = 0, 1


@inlined
def _insert(buckets: Indices, node: int, degree: int, joined: int) -> int:
    """Put a node first in the bucket of its score, which is 0 only if it would add no edge."""
    score = int(np.ceil(np.sqrt(degree * (degree - 1.0) - joined * (joined - 1.0))))
    head = len(buckets) // 2 + score
    buckets[node, _AFTER], buckets[node, _BEFORE] = buckets[head, _AFTER], head
    buckets[buckets[head, _AFTER], _BEFORE] = buckets[head, _AFTER] = node
    return score


@inlined
def _remove(buckets: Indices, node: int) -> None:
    after, before = buckets[node, _AFTER], buckets[node, _BEFORE]
    buckets[after, _BEFORE], buckets[before, _AFTER] = before, after


@allocating_kernel
def _enlarged(array: Indices, size: int) -> Indices:
    larger = np.empty(size, np.int32)
    for p in range(array.size):
        larger[p] = array[p]
    return larger


@allocating_kernel
def minimum_fill(start: Indices, neighbour: Indices) -> Indices:
    """Each node's rank, for a graph with its edges both ways and no loops."""
    n = start.size - 1
    # A node's neighbours, eliminated ones included, lie from `first` to `end` in the pool, with room up to
    # `limit`.
    pool, used = _enlarged(neighbour, 4 * neighbour.size), neighbour.size
    first, end, limit = _enlarged(start[:-1], n), _enlarged(start[1:], n), _enlarged(start[1:], n)
    degree, rank, mark = np.empty(n, np.int32), np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    buckets = np.empty((2 * n, 2), np.int32)  # circular lists: the nodes, then a head for each score
    for head in range(n, 2 * n):
        buckets[head, _AFTER] = buckets[head, _BEFORE] = head
    for node in range(n):
        degree[node] = end[node] - first[node]
        _insert(buckets, node, degree[node], 0)

    least = 0
    for step in range(n):
        while buckets[n + least, _AFTER] >= n:
            least += 1
        node, adds_edges = buckets[n + least, _AFTER], least > 0
        _remove(buckets, node)
        rank[node] = step
        for p in range(first[node], end[node]):
            other = pool[p]
            if rank[other] >= 0:
                continue
            degree[other] -= 1
            if adds_edges:
                old, need = first[other], degree[other] + degree[node]
                if old + need > limit[other]:
                    if used + 2 * need > pool.size:
                        pool = _enlarged(pool, 2 * (used + need))
                    first[other], limit[other], used = used, used + 2 * need, used + 2 * need
                mark[other], count = other, first[other]
                for q in range(old, end[other]):
                    pool[count] = known = pool[q]
                    mark[index(known)] = other
                    count += rank[index(known)] < 0
                for q in range(first[node], end[node]):
                    pool[count] = new = pool[q]
                    count += (mark[index(new)] != other) & (rank[index(new)] < 0)
                end[other], degree[other] = count, count - first[other]
            _remove(buckets, other)
            least = min(least, _insert(buckets, other, degree[other], degree[node] - 1))
    return rank
