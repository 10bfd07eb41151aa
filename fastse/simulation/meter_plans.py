"""Ready-made plans of where the meters are."""

from collections.abc import Iterable, Sequence

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags
from fastse.base.ids import Id
from fastse.base.table import concatenated
from fastse.engine import options
from fastse.engine.meters import Meters
from fastse.engine.names import meters_at
from fastse.engine.places import Places
from fastse.engine.topology import Topology
from fastse.model.measurements import Measurements
from fastse.model.network import Network, find
from fastse.observability import no_measurements, observe
from fastse.observability.pmus import pmu_channels
from fastse.simulation.areas import substations_of
from fastse.simulation.conditions import Conditions
from fastse.simulation.coverage import thinned
from fastse.simulation.streams import Streams

# Plan -> whether it meters injections, and the branch ends that it meters, 0 for from and 1 for to.
PLANS = {
    "standard": (True, (0,)),
    "full": (True, (0, 1)),
    "flows": (False, (0,)),
    "injections": (True, ()),
    "feeder": (True, ()),  # and the flows at the head
}
_PLACING_SECONDS = 20.0


def installed_meters(
    network: Network,
    meters: str | Measurements,
    model: str,
    pmus: tuple[str | Sequence[Id] | None, float, float],
    outside: Flags,
    conditions: Conditions,
    random: Streams,
) -> Measurements:
    """A named plan or the user's own, and the `pmus` (buses and deviations), without any meter `outside`."""
    buses, std_pu, std_rad = pmus
    if model == "pmu" and isinstance(meters, str):
        meters, buses = no_measurements(), "all" if buses is None else buses
    elif isinstance(meters, str):
        meters = _named_plan(network, meters, model, outside, conditions, random)
    options.require(meters, Measurements)
    if buses is not None:
        meters = _with_pmus(network, meters, buses, std_pu, std_rad)
    if outside.any():
        meters = meters.select(~outside[Meters(network, meters, Places(Topology(network))).bus])
    return meters


def _named_plan(
    network: Network, name: str, model: str, outside: Flags, conditions: Conditions, random: Streams
) -> Measurements:
    """Meters without values. In AC there are voltmeters too, and powers come as P and Q."""
    name = options.choice("meters", name, tuple(PLANS))
    injections, ends = PLANS["full" if name == "standard" and conditions.both_ends else name]
    count = len(network.switches)
    switches = random.switch_meters.permutation(count) < conditions.metered_switches * count
    topology = Topology(network)
    places, on = Places(topology), topology.branch_on
    flows = [places.branch_end[on, end] for end in ends]
    if name == "feeder":
        at_head = network.buses.reference[network.branch_ends] & on[:, None]
        flows = [places.branch_end[at_head[:, end], end] for end in range(2)]
    powers = [places.injection[~topology.passive & injections], *flows, places.switch_end[switches, 0]]
    planned = flags(places.home.size, np.concatenate([places.voltage, *powers]))
    kept = thinned(topology, places, planned, outside, conditions, random.coverage)

    in_order = [places.injection, *places.branch_end.T, places.switch_end[:, 0]]
    blocks = [(places.voltage[kept[places.voltage]], 1)] * (model == "ac")
    blocks += [(place[kept[place]], part) for place in in_order for part in range(1 + (model == "ac"))]
    place = np.concatenate([place for place, _ in blocks])
    meters = meters_at(network, places, place, np.concatenate([np.full(p.size, part) for p, part in blocks]))
    vm_std = options.positive("vm_std_pu", conditions.vm_std_pu)
    columns = {"std_dev": np.where(meters.kind == "vm", vm_std, _power_std(network, conditions))}
    if conditions.grouped:
        columns["group"] = "rtu" + network.buses.id[substations_of(network)[places.home[place]]].astype(str)
    return meters.replace(**columns)


def _power_std(network: Network, conditions: Conditions) -> float:
    if conditions.power_std_mw is None:
        return network.base_mva / 100
    if conditions.power_std_added and conditions.power_std_mw == 0:
        return 0.0
    return options.positive("power_std_mw", conditions.power_std_mw)


def _with_pmus(
    network: Network, others: Measurements, pmus: str | Sequence[Id], std_pu: float, std_rad: float
) -> Measurements:
    """The other meters and the PMUs' channels, in a group for each PMU."""
    std_pu, std_rad = options.positive("pmu_std_pu", std_pu), options.positive("pmu_std_rad", std_rad)
    topology, buses = Topology(network), find(network.buses.id, _pmu_buses(network, pmus), "bus")
    if not buses.size:
        return others
    places = Places(topology)
    channels = pmu_channels(topology, places, flags(topology.size, buses))
    located = Meters(network, channels, places)
    channels = channels.replace(
        std_dev=np.where(located.is_angle, std_rad, std_pu) / located.scale,
        group="pmu" + network.buses.id[located.bus].astype(str),
    )
    # First, so that the PMU model pairs their angles with their own magnitudes.
    return concatenated(channels.replace(id="pmu_" + channels.id), others) if len(others) else channels


def _pmu_buses(network: Network, pmus: str | Sequence[Id]) -> list[Id]:
    if isinstance(pmus, Iterable) and not isinstance(pmus, str):
        return list(pmus)
    if options.choice("pmus, unless a list of buses,", pmus, ("all", "fewest")) == "all":
        return list(network.buses.id[network.buses.in_service].tolist())
    placement = observe(network, model="pmu", place="pmus", time_limit=_PLACING_SECONDS).placement
    return list(placement.buses if placement else ())
