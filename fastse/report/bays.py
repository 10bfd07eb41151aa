"""A substation laid out as a single-line diagram: bus bars across, and bays hanging between them."""

import numpy as np
from scipy.sparse import csgraph

from fastse.base.arrays import components
from fastse.base.columns import Floats, Indices
from fastse.report import layout


class Bays:
    """`points` holds each section's position, which for a bar is its left end.

    `routes` has four points for each switch, whose symbol lies midway between the last two. The bars are
    `columns` long.
    """

    def __init__(self, size: int, links: Indices) -> None:
        self.bars = _bars(size, links)
        self.points, self.routes = np.zeros((size, 2)), np.zeros((len(links), 4, 2))
        self.columns = 0
        on_bar = np.isin(links, self.bars)
        inner = links[~on_bar.any(1)]
        bay, shapes = components(size, inner), []
        for label in np.unique(np.delete(bay, self.bars)):
            members = np.flatnonzero(bay == label)
            # The bay hangs from its section on the upper bar, if it has one.
            attached = [links[(links == bar).any(1)] for bar in self.bars]
            root = next((s for ends in attached for s in ends.ravel() if s in members), members[0])
            own = np.searchsorted(members, inner[bay[inner[:, 0]] == label])
            depth, column = layout.feeder(members.size, own, int(np.searchsorted(members, root))).T
            shapes.append((members, np.column_stack([-column, -1 - depth])))
        bottom = min((shape[:, 1].min() for _, shape in shapes), default=-0.5) - 1
        self.points[self.bars[1:], 1] = bottom
        for members, shape in shapes:
            self.points[members] = shape + np.array([self.columns + 0.5, 0])
            self.columns += int(shape[:, 0].max()) + 1
            for k in np.flatnonzero(np.isin(links, members).any(1) & on_bar.any(1)).tolist():
                self._route_to_bar(k, links[k][~on_bar[k]][0], links[k][on_bar[k]][0], members)
        for k in np.flatnonzero(on_bar.all(1)).tolist():
            self._route_aside(k, np.array([self.columns + 0.5, 0]), 0, bottom)
        seen: list[set[int]] = []
        for k in np.flatnonzero(~on_bar.any(1)).tolist():
            upper, lower = sorted(self.points[links[k]], key=lambda point: (-point[1], point[0]))
            corner = np.array([lower[0], upper[1]]) if upper[1] != lower[1] else upper
            shift = np.array([0.4 * seen.count(set(links[k])), 0])  # beside a switch in parallel
            self.routes[k] = upper, corner + shift, corner + shift, lower
            seen.append(set(links[k]))

    def _route_to_bar(self, k: int, section: int, bar: int, members: Indices) -> None:
        (x, y), level = self.points[section], self.points[bar, 1]
        others = self.points[members]
        in_the_way = ((others[:, 0] == x) & ((others[:, 1] - y) * (level - y) > 0)).any()
        if in_the_way or (self.routes[:, 2:] == [(x, y), (x, level)]).all((1, 2)).any():
            self._route_aside(k, self.points[section], y + 0.25 * np.sign(level - y), level)
        else:
            self.routes[k] = (x, y), (x, y), (x, y), (x, level)

    def _route_aside(self, k: int, start: Floats, turn: float, level: float) -> None:
        """Route the switch through a new column."""
        x = self.columns + 0.5
        self.routes[k] = start, (min(start[0] + 0.15, x), turn), (x, turn), (x, level)
        self.columns += 1


def _bars(size: int, links: Indices) -> Indices:
    """The one or two sections with the most switches. A ring is cut at two opposite sections."""
    degree = np.bincount(links.ravel(), minlength=size)
    order = np.argsort(-degree, kind="stable")
    if degree[order[0]] > 2:
        return order[: 1 + (degree[order[1]] > 2)]
    hops = csgraph.shortest_path(layout.adjacency(size, links), unweighted=True)
    return np.array(np.unravel_index(np.where(np.isfinite(hops), hops, 0).argmax(), hops.shape))
