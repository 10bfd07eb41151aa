"""Which rows are near one another. A substation, with all its sections, counts as one node."""

from collections.abc import Iterator

import numpy as np

from fastse.base.arrays import as_int32, components, first_of_each, flags, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.engine.plan import Plan
from fastse.model.network import Network
from fastse_kernels import graphs

_NEAR = 2  # branches; an error may show undiminished this far away
_FAR = 8  # branches; beyond this it is not followed
_FADING = 1 / 4  # of a statistic with each branch in between: at most half a flow goes on by any one way


class Substations:
    """The network as a graph of nodes, each of which is the sections that switches could join."""

    def __init__(self, network: Network) -> None:
        self.of_bus = components(len(network.buses), network.switch_ends)
        self.size = int(self.of_bus.max()) + 1
        self.links: Indices = self.of_bus[network.branch_ends]

    def of(self, buses: Indices) -> Flags:
        return flags(self.size, self.of_bus[buses])

    def around(self, nodes: Flags) -> Flags:
        return nodes | flags(self.size, self.links[nodes[self.links].any(1)])


class Neighbourhoods(Substations):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.network)
        self.of_row: Indices = self.of_bus[plan.places.home[plan.rows.place]].repeat(2)

    def _widened(self, values: Floats) -> Floats:
        """The largest value at each node's neighbours."""
        largest = np.zeros(self.size)
        np.maximum.at(largest, self.links.ravel(), values[self.links[:, ::-1]].ravel())
        return largest

    def peaks(self, strength: Floats, *, fading: bool = True) -> Indices:
        """The rows of positive strength that no stronger one nearby could account for."""
        rows = where(strength > 0)
        rows = first_of_each(self.of_row, rows[np.argsort(-strength[rows], kind="stable")])
        if rows.size <= 1:
            return rows
        own = np.zeros(self.size)
        own[self.of_row[rows]] = strength[rows] * np.linspace(1, 1 + 1e-6, rows.size)  # no two are equal
        reach = own
        for hop in range(_FAR):
            reach = np.maximum(reach, self._widened(reach) * (_FADING if fading and hop >= _NEAR else 1))
        return rows[(reach == own)[self.of_row[rows]]]

    def regions(self, nodes: Flags, most: int) -> Iterator[Flags]:
        """Sets of buses that do not overlap: the nearest to each cluster of these nodes, up to so many
        nodes."""
        joined = self.around(nodes)
        label = components(self.size, self.links[joined[self.links].all(1)])
        nearest, _, order = graphs.search(
            as_int32(self.links).ravel(), as_int32(where(nodes)), self.size, True
        )
        order = order[: np.count_nonzero(nearest >= 0)]
        for cluster in np.unique(label[nodes]).tolist():
            own = order[label[nearest[order]] == cluster]
            yield flags(self.size, own[: max(most, int(joined[own].sum()))])[self.of_bus]

    def clusters(self, rows: Indices) -> Indices:
        """For each node, a label for the nearest cluster of these rows, or -1. A cluster is a chain of
        neighbours."""
        marked = flags(self.size, self.of_row[rows])
        label = components(self.size, self.links[marked[self.links].all(1)])
        nearest = graphs.search(as_int32(self.links).ravel(), as_int32(where(marked)), self.size, True)[0]
        return np.where(nearest >= 0, label[nearest], -1)
