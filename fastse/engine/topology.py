"""What is connected to what: islands, their angle references, and the trees of closed switches."""

import numpy as np

from fastse.base.arrays import as_int32, components, first_of_each, flags, trees, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.model.network import Network
from fastse_kernels import graphs


def _either(marked: Flags, ends: Indices) -> Flags:
    at_ends = marked[ends]
    return at_ends[:, 0] | at_ends[:, 1]


def operable(network: Network) -> Flags:
    """The switches between buses that are in service."""
    in_service = network.buses.in_service
    return (
        np.ones(len(network.switches), bool)
        if in_service.all()
        else ~_either(~in_service, network.switch_ends)
    )


def sources(network: Network) -> Indices:
    """The buses that energise: the declared references, and then those of generators by falling output."""
    buses, generators = network.buses, network.generators
    by_output = (-generators.p_mw).argsort(kind="stable")
    generating = network.generator_bus[by_output[generators.in_service[by_output]]]
    return np.concatenate(
        [where(buses.reference & buses.in_service), generating[buses.in_service[generating]]]
    )


def passive_buses(network: Network) -> Flags:
    """Those with no load and no source."""
    buses = network.buses
    active = (buses.load_mw != 0) | (buses.load_mvar != 0) | buses.has_load | buses.reference
    active[network.generator_bus[network.generators.in_service]] = True
    return ~active


class Topology:
    """The network's connections under its switch statuses.

    A switch of unknown status may be energising the buses behind it, so they are not dead. It does not tie
    their angles, though, and so does not join islands.

    While statuses are being estimated the topology is *provisional*. Then `in_doubt` marks the statuses that
    may change, and whatever may be connected is one island, with one reference.

    A `stand_in` bus replaces its island's reference. That island's angles are then `arbitrary`: they are
    known only relative to each other.
    """

    def __init__(self, network: Network, in_doubt: Flags | None = None, stand_in: int | None = None) -> None:
        buses, switch_ends = network.buses, network.switch_ends
        self.network, self.provisional = network, in_doubt is not None
        self.size = size = len(buses)
        self.branch_on: Flags = network.branches.in_service & ~_either(~buses.in_service, network.branch_ends)
        self.operable = operable(network)
        self.closed: Flags = self.operable & (network.switches.closed == 1)
        self.open: Flags = ~self.operable | (network.switches.closed == 0)
        self.in_doubt: Flags = self.operable & (False if in_doubt is None else in_doubt)

        self.lines: Indices = network.branch_ends.compress(self.branch_on, 0)
        # Pairs of variables whose covariance a result needs: a switch's flow is variable size + switch.
        flows = np.array([switch_ends.ravel(), np.arange(size, size + len(switch_ends)).repeat(2)]).T
        self.neighbours: Indices = np.concatenate([self.lines, switch_ends, flows])
        possible = np.concatenate([self.lines, switch_ends[~self.open | self.in_doubt]])
        self._links = possible if self.provisional else np.concatenate([self.lines, switch_ends[self.closed]])
        self.island = components(size, self._links)
        reach = self.island if len(possible) == len(self._links) else components(size, possible)

        declared, self.sources = where(buses.reference & buses.in_service), sources(network)
        self.live: Flags = flags(size, reach[self.sources])[reach]
        # An island that declares no reference takes its largest generator's bus.
        chosen = np.concatenate([first_of_each(self.island, declared), first_of_each(reach, self.sources)])
        self.arbitrary: Indices = chosen[:0]
        if stand_in is not None:
            chosen = np.append(chosen[self.island[chosen] != self.island[stand_in]], stand_in)
            self.arbitrary = where(self.island == self.island[stand_in])
        self.references = where(flags(size, chosen))
        self.passive = passive_buses(network)

        # Closed switches join sections into nodes. Each node is spanned by a tree from its root.
        closed = where(self.closed)
        self.root, edge = trees(size, switch_ends[closed], np.concatenate([self.references, np.arange(size)]))
        self.parent_switch: Indices = np.concatenate([closed, [-1]])[edge]
        self.closes_loop: Flags = self.closed & ~flags(self.closed.size, closed[edge[edge >= 0]])

    def count_differences(self, other: "Topology") -> int:
        """The number of branches and switches whose status differs in a topology of the same elements."""
        switches = (self.closed != other.closed) | (self.open != other.open)
        return int(np.count_nonzero(self.branch_on != other.branch_on) + np.count_nonzero(switches))

    def no_load_angles(self, anchors: Indices, shifts: Floats) -> tuple[Indices, Floats]:
        """Each bus's nearest one of `anchors`, and its angle from there by the branches' `shifts` alone."""
        if anchors.size == 1 and not (shifts.any() or self.island.any()):
            return anchors.repeat(self.size), np.zeros(self.size)
        ends, shift = as_int32(self._links).ravel(), np.zeros(len(self._links))
        shift[: len(self.lines)] = shifts[self.branch_on]
        anchor, entered, order = graphs.search(ends, as_int32(anchors), self.size, True)
        angle = np.zeros(self.size)
        graphs.sum_paths(ends, entered, order, shift, angle)
        return np.where(anchor >= 0, anchor, np.arange(self.size)), angle
