"""Which buses belong together: in a substation, or in a neighbour's area."""

from bisect import bisect_left

import numpy as np
from numpy.random import Generator

from fastse.base.arrays import as_int32, components, flags, trees
from fastse.base.columns import Flags, Indices
from fastse.base.errors import InputError
from fastse.engine.topology import Topology
from fastse.model.network import Network
from fastse_kernels import graphs


def substations_of(network: Network) -> Indices:
    """For each bus, the first bus of its substation: of the sections that switches join, open or closed."""
    size = len(network.buses)
    return trees(size, network.switch_ends, np.arange(size))[0]


def neighbouring_area(network: Network, share: float, random: Generator) -> Flags:
    """The buses of about this share of the substations, grown from one that is far from the reference.

    The area takes in whatever it cuts off from the reference, so both it and the rest are connected.
    """
    size = len(network.buses)
    if not share:
        return np.zeros(size, bool)
    topology, substation = Topology(network), substations_of(network)
    lines, references = substation[topology.lines], substation[topology.references]
    is_reference = flags(size, references)
    outwards = _by_distance(size, lines, references)
    outwards = outwards[~is_reference[outwards]]
    if share == 1 or not outwards.size:
        raise InputError("unmetered_area must leave the reference's substation, and needs another one")
    centre = random.choice(outwards[-1 - outwards.size // 10 :], 1)
    growth = _by_distance(size, lines[~is_reference[lines].any(1)], centre)
    fed = flags(size, outwards)

    def area(count: int) -> Flags:
        part = components(size, lines[~flags(size, growth[:count])[lines].any(1)])
        return fed & ~np.isin(part, part[references])

    wanted = share * np.unique(substation).size
    enough = bisect_left(range(growth.size), wanted, lo=1, key=lambda count: area(count).sum())
    return min(area(max(enough - 1, 1)), area(enough), key=lambda buses: abs(buses.sum() - wanted))[
        substation
    ]


def _by_distance(size: int, lines: Indices, sources: Indices) -> Indices:
    """The buses that can be reached from the sources, the nearest first."""
    return graphs.search(as_int32(lines).ravel(), as_int32(sources), size, True)[2].astype(int)
