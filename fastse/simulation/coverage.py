"""Thinning out a meter plan, so that what is left still determines the state."""

import numpy as np
from numpy.random import Generator

from fastse.base.arrays import first_of_each, flags, where
from fastse.base.columns import Flags, Indices
from fastse.engine.names import meters_at
from fastse.engine.places import Places
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import prepare
from fastse.engine.topology import Topology
from fastse.simulation.conditions import Conditions

_RESTORED_AT_ONCE = 0.1  # of the meters that would help; one at a time takes too many analyses


def thinned(
    topology: Topology,
    places: Places,
    planned: Flags,
    outside: Flags,
    conditions: Conditions,
    random: Generator,
) -> Flags:
    """The `planned` places that keep their meters. The buses `outside` have none."""
    planned, kept = planned.copy(), planned.copy()
    for of_kind, share in (
        (places.voltage, conditions.metered_voltages),
        (places.injection, conditions.metered_injections),
        (places.branch_end.ravel(), conditions.metered_flows),
    ):
        candidates = of_kind[planned[of_kind]]
        kept[candidates] = random.permutation(candidates.size) < share * candidates.size
        planned[candidates] = share > 0
    ends_outside = outside[topology.network.branch_ends]
    ties = ends_outside.any(1) & planned[places.branch_end].any(1)
    kept[places.branch_end[ties]] = True
    ours = ~outside[places.home]
    kept &= ours
    if (spare := planned & ours & ~kept).any():
        kept[_needed_voltmeters(topology, places, kept, spare)] = True
        kept[_needed_powers(topology, places, kept, spare, random)] = True
    return kept


def _needed_voltmeters(topology: Topology, places: Places, kept: Flags, spare: Flags) -> Indices:
    """One for each island that has none."""
    has_one = flags(topology.size, topology.island[kept[places.voltage]])[topology.island]
    return places.voltage[first_of_each(topology.island, where(spare[places.voltage] & ~has_one))]


def _needed_powers(
    topology: Topology, places: Places, kept: Flags, spare: Flags, random: Generator
) -> Indices:
    """Spare places to meter, until the others would add nothing. Q comes with P, so the DC model decides."""
    place = np.setdiff1d(where(kept | spare), places.voltage)
    present = kept[place]
    if present.all():
        return place
    meters = meters_at(topology.network, places, place, np.zeros_like(place)).replace(value=0.0, std_dev=1.0)
    plan, sites = Plan(topology.network, meters, Settings(model="dc")), places.sites(place)
    while True:
        setup, _ = prepare(plan, np.where(present, 0.0, np.nan))
        helpful = where(setup.analysis.undetermined(sites)[::2] & ~present & places.alive[place])
        if not helpful.size:
            return place[present]
        present[random.permutation(helpful)[: 1 + int(_RESTORED_AT_ONCE * helpful.size)]] = True
