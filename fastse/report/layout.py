"""Where to draw the nodes of a small graph. Neighbours end up about one unit apart."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from fastse.base.arrays import components
from fastse.base.columns import Floats, Indices

_STARTS, _STEPS = 6, 120
_ASPECT = 1.6
_NODE_ROOM, _EDGE_ROOM = 0.7, 0.3


def adjacency(size: int, edges: Indices) -> sparse.csr_array:
    one_way = sparse.csr_array((np.ones(len(edges)), tuple(edges.T.astype(np.int32))), shape=(size, size))
    return (one_way + one_way.T).astype(bool).astype(float)


def nearest(size: int, edges: Indices, seeds: Indices, count: int) -> Indices:
    """About `count` nodes, with an equal share of them around each seed."""
    graph, share = adjacency(size, edges), max(count // len(seeds), 1)
    return np.unique(np.concatenate([csgraph.breadth_first_order(graph, seed)[0][:share] for seed in seeds]))


def mesh(size: int, edges: Indices) -> Floats:
    """Lay out each connected part separately, and arrange the parts in rows, the largest first."""
    part, graph = components(size, edges), adjacency(size, edges)
    members = sorted((np.flatnonzero(part == k) for k in range(part.max() + 1)), key=len, reverse=True)
    shapes = [_least_stress(graph[nodes][:, nodes]) for nodes in members]
    boxes = np.array([np.ptp(shape, axis=0) + 1.5 for shape in shapes])
    room = max(boxes[:, 0].max(), 1.2 * np.sqrt(_ASPECT * boxes.prod(1).sum()))
    points, x, y, row_height = np.zeros((size, 2)), 0.0, 0.0, 0.0
    for nodes, shape, (width, height) in zip(members, shapes, boxes, strict=True):
        if x + width > room:
            x, y, row_height = 0.0, y - row_height, 0.0
        points[nodes] = shape - [shape[:, 0].min(), shape[:, 1].max()] + [x, y]
        x, row_height = x + width, max(row_height, height)
    return points


def _least_stress(graph: sparse.csr_array) -> Floats:
    """Stress majorization (Gansner, Koren and North, 2004): distances on paper follow those in the graph.

    Each random start has a third dimension, which shrinks to zero and lets folds open. The layout with the
    fewest crossings is kept.
    """
    size = graph.shape[0]
    if size == 1:
        return np.zeros((1, 2))
    hops = csgraph.shortest_path(graph, unweighted=True)
    weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(1)) - weight, hermitian=True)
    random, wanted = np.random.default_rng(0), weight * hops

    def settled(points: Floats) -> Floats:
        for step in range(_STEPS):
            squares = (points**2).sum(1)
            attraction = wanted / np.sqrt((squares[:, None] + squares - 2 * points @ points.T).clip(1e-9))
            points = inverse @ (attraction.sum(1)[:, None] * points - attraction @ points)
            if step == _STEPS // 3:
                points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
            points[:, 2] *= 0.8 if step > _STEPS // 3 else 1
        flat = points[:, :2]
        return flat @ np.linalg.eigh(flat.T @ flat)[1][:, ::-1]  # lying on its long side

    edges = np.column_stack(sparse.triu(graph).nonzero())
    tries = [settled(random.normal(size=(size, 3))) for _ in range(_STARTS)]
    return _spread(min(tries, key=lambda points: crossings(points, edges)), edges)


def _spread(points: Floats, edges: Indices) -> Floats:
    """Push apart the nodes that crowd, and push each off the edges that are not its own."""
    at, own = points[:, 0] + 1j * points[:, 1], (np.arange(len(points))[:, None, None] == edges).any(2)

    def push(away: NDArray[np.complex128], room: float) -> NDArray[np.complex128]:
        distance = np.abs(away).clip(1e-9)
        return away / distance * (room - distance).clip(0)

    for _ in range(40):
        start, end = at[edges.T]
        share = ((at[:, None] - start) / (end - start)).real.clip(0, 1)
        off_edge = push(at[:, None] - (start + share * (end - start)), _EDGE_ROOM) * ~own
        move = push(at[:, None] - at, _NODE_ROOM).sum(1) + off_edge.sum(1)
        np.subtract.at(move, edges.T, [(off_edge * (1 - share)).sum(0), (off_edge * share).sum(0)])
        at = at + 0.25 * move
    return np.column_stack([at.real, at.imag])


def crossings(points: Floats, edges: Indices) -> int:
    start, end = (points[:, 0] + 1j * points[:, 1])[edges.T]
    sides = [((tip - start[:, None]) * np.conj(end - start)[:, None]).imag for tip in (start, end)]
    straddles = sides[0] * sides[1] < -1e-9
    return int((straddles & straddles.T).sum() // 2)


def feeder(size: int, edges: Indices, root: int) -> Floats:
    """A tree as a feeder is drawn: distance from the root across, and each lateral on a row of its own."""
    order, parent = csgraph.breadth_first_order(adjacency(size, edges), root)
    reach, children = np.zeros(size), [list[int]() for _ in range(size)]
    for node in order[:0:-1]:
        reach[parent[node]] = max(reach[parent[node]], reach[node] + 1)
        children[parent[node]].append(node)
    points, rows_used = np.zeros((size, 2)), np.zeros(size + 1, int)  # by column
    waiting = [(root, 0, True)]
    while waiting:  # depth first, so that the way down to a lateral crosses nothing
        node, column, starts_row = waiting.pop()
        if starts_row:
            span = slice(max(column - 1, 0), column + int(reach[node]) + 1)
            rows_used[span] = row = rows_used[span].max() + 1
        points[node] = column, 1 - row
        longest_last = sorted(children[node], key=lambda child: reach[child])
        waiting += [(child, column + 1, child != longest_last[-1]) for child in longest_last]
    return points
