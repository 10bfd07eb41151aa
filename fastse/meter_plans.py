"""Ready-made plans of where the meters are."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastse.columns import Ids, Indices
from fastse.engine.arrays import flags
from fastse.engine.meters import Meters
from fastse.engine.places import Places
from fastse.engine.topology import Topology
from fastse.measurements import Measurements
from fastse.network import Network
from fastse.observability.pmus import pmu_channels

# Plan -> whether it meters injections, and the branch ends that it meters.
PLANS = {
    "standard": (True, ("from",)),
    "full": (True, ("from", "to")),
    "flows": (False, ("from",)),
    "injections": (True, ()),
    "feeder": (True, ()),  # and the flows at the head
}

Group = tuple[Any, ...]


def group(kind: str, element_type: str, elements: Ids, side: str, value: ArrayLike, std_dev: float) -> Group:
    """The columns of one kind of meter at many elements."""
    return tuple(np.broadcast_arrays(kind, element_type, elements.astype(str), side, value, std_dev))


def table(groups: list[Group]) -> Measurements:
    kind, element_type, element, side, value, std_dev = (np.concatenate(c) for c in zip(*groups, strict=True))
    return Measurements(kind, element_type, element, side=side, value=value, std_dev=std_dev)


def pmu_plan(network: Network, buses: Indices, std_pu: float, std_rad: float) -> Measurements:
    """Meters without values, in a group for each PMU."""
    topology = Topology(network)
    places = Places(topology)
    meters = pmu_channels(topology, places, flags(topology.size, buses))
    located = Meters(network, meters, places)
    return meters.replace(
        std_dev=np.where(located.is_angle, std_rad, std_pu) / located.scale,
        group="pmu" + network.buses.id[located.bus].astype(str),
    )


def meter_plan(
    network: Network, plan: str, model: str, switches: Ids, vm_std_pu: float, power_std_mw: float
) -> Measurements:
    """Meters without values. In AC every bus has a voltmeter, and powers come as P and Q."""
    injections, sides = PLANS[plan]
    topology, buses = Topology(network), network.buses.id
    places = [("branch", network.branches.id[topology.branch_on], side) for side in sides]
    if plan == "feeder":
        at_head = network.buses.reference[network._branch_ends] & topology.branch_on[:, None]
        places = [
            ("branch", network.branches.id[at_head[:, end]], side) for end, side in enumerate(("from", "to"))
        ]
    places = [("bus", buses[~topology.passive], "")] * injections + places + [("switch", switches, "from")]
    groups = [group("vm", "bus", buses, "", np.nan, vm_std_pu)] * (model == "ac")
    groups += [
        group(kind, *place, np.nan, power_std_mw)
        for place in places
        for kind in ("pq" if model == "ac" else "p")
    ]
    meters = table(groups)
    # Ids such as p_branch7_from say what a meter is wherever a finding names it.
    side = np.where(meters.element_type == "branch", "_" + meters.side, "")
    return meters.replace(id=meters.kind + "_" + meters.element_type + meters.element.astype(str) + side)
