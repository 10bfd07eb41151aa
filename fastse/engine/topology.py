"""What is connected to what: islands, their angle references, and the trees of closed switches."""

import numpy as np

from fastse.columns import Flags, Floats, Indices
from fastse.engine.arrays import components, first_of_each, flags, spanning_forest
from fastse.network import Network


class Topology:
    """The network's connections under its switch statuses.

    A switch that is unknown, or whose status is `in_doubt`, may be energising the buses behind it, so they
    are not dead. It gives them no angle, though, and so does not join islands.
    """

    def __init__(self, network: Network, in_doubt: Flags | bool = False) -> None:
        buses, generators = network.buses, network.generators
        self.network = network
        self.size = size = len(buses)
        self.branch_on: Flags = network.branches.in_service & np.logical_and(
            *buses.in_service[network._branch_ends.T]
        )
        usable = buses.in_service[network._switch_ends].all(1)
        self.closed: Flags = usable & (network.switches.closed == 1)
        self.open: Flags = ~usable | (network.switches.closed == 0)
        self.in_doubt: Flags = usable & in_doubt

        lines = network._branch_ends[self.branch_on]
        self.neighbours: Indices = np.concatenate([lines, network._switch_ends])
        self._links = np.concatenate([lines, network._switch_ends[self.closed]])
        self.island = components(size, self._links)
        reach = components(size, np.concatenate([lines, network._switch_ends[~self.open | self.in_doubt]]))

        by_output = np.argsort(-generators.p_mw, kind="stable")
        generating = network._generator_bus[by_output[generators.in_service[by_output]]]
        declared = first_of_each(self.island, np.flatnonzero(buses.reference & buses.in_service))
        sources = np.concatenate([declared, generating[buses.in_service[generating]]])
        self.live: Flags = np.isin(reach, reach[sources])
        # An island that declares no reference takes its largest generator's bus.
        self.references: Indices = np.union1d(declared, first_of_each(reach, sources))

        loaded = (buses.load_mw != 0) | (buses.load_mvar != 0)
        self.passive: Flags = ~(loaded | buses.reference | flags(size, generating))

        # Closed switches join sections into nodes. Each node is spanned by a tree from its root.
        closed = np.flatnonzero(self.closed)
        node = components(size, network._switch_ends[closed])
        roots = first_of_each(node, np.concatenate([self.references, np.arange(size)]))
        self.root: Indices = roots[node]
        self.parent_switch: Indices = np.append(closed, -1)[
            spanning_forest(size, network._switch_ends[closed], roots)[1]
        ]
        self.closes_loop: Flags = self.closed & ~flags(
            self.closed.size, self.parent_switch[self.parent_switch >= 0]
        )

    def no_load_angles(self, anchors: Indices) -> tuple[Indices, Floats]:
        """Each bus's nearest anchor, and its angle from there by the transformers' shifts alone."""
        shifts = np.zeros(len(self._links) + 1)
        shifts[: self.branch_on.sum()] = np.radians(self.network.branches.shift_deg[self.branch_on])
        anchor, edge = spanning_forest(self.size, self._links, anchors)
        leads = np.append(self._links[:, 0], -1)[edge] == np.arange(self.size)
        angle = np.where(leads, shifts[edge], -shifts[edge])
        while not np.array_equal(anchor, anchor[anchor]):  # each pass doubles the length of path summed
            angle, anchor = angle + angle[anchor], anchor[anchor]
        return anchor, angle
