"""Ready-made plans of where the meters are."""

import numpy as np

from fastse.columns import Flags, Indices
from fastse.engine.arrays import flags
from fastse.engine.meters import Meters
from fastse.engine.names import meters_at
from fastse.engine.places import Places
from fastse.engine.topology import Topology
from fastse.measurements import Measurements
from fastse.network import Network
from fastse.observability.pmus import pmu_channels

# Plan -> whether it meters injections, and the branch ends that it meters, 0 for from and 1 for to.
PLANS = {
    "standard": (True, (0,)),
    "full": (True, (0, 1)),
    "flows": (False, (0,)),
    "injections": (True, ()),
    "feeder": (True, ()),  # and the flows at the head
}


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
    network: Network, plan: str, model: str, switches: Flags, vm_std_pu: float, power_std_mw: float
) -> Measurements:
    """Meters without values. In AC every bus has a voltmeter, and powers come as P and Q."""
    injections, ends = PLANS[plan]
    topology = Topology(network)
    places, on = Places(topology), topology.branch_on
    flows = [places.branch_end[on, end] for end in ends]
    if plan == "feeder":
        at_head = network.buses.reference[network._branch_ends] & on[:, None]
        flows = [places.branch_end[at_head[:, end], end] for end in range(2)]
    powers = [places.injection[~topology.passive & injections], *flows, places.switch_end[switches, 0]]
    blocks = [(places.voltage, 1)] * (model == "ac")
    blocks += [(place, part) for place in powers for part in range(1 + (model == "ac"))]
    place = np.concatenate([place for place, _ in blocks])
    meters = meters_at(network, places, place, np.concatenate([np.full(p.size, part) for p, part in blocks]))
    return meters.replace(std_dev=np.where(meters.kind == "vm", vm_std_pu, power_std_mw))
