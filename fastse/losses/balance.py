"""The feeder's balance: what is delivered, metered, lost in the network and missing."""

import numpy as np

from fastse.base.arrays import first_of_each, flags
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.result_tables import Columns
from fastse.losses.gaps import series_hours
from fastse.losses.hypotheses import METER_FAULTS
from fastse.losses.investigation import Investigation
from fastse.losses.pool import Pool

_ITEMS = ("delivered", "metered", "estimated", "technical", "non_technical", "located")


def balance(found: Investigation | None, located_mw: float) -> Columns:
    """Mean powers. Readings count as given, but for the meters found at fault; they are not the estimates."""
    power, deviation = np.full((2, len(_ITEMS)), np.nan)
    hours = np.nan
    if found is not None and not found.pool.setup.analysis.unobservable.any():
        base, hours = found.pool.plan.network.base_mva, series_hours(found.pool.series)
        power[:-1], deviation[:-1] = (base * figures for figures in _powers(found))
        power[-1] = located_mw
    columns = {"item": np.array(_ITEMS), "power_mw": power, "power_std_mw": deviation}
    return columns | {"energy_mwh": power * hours, "energy_std_mwh": deviation * hours}


def _powers(found: Investigation) -> tuple[Floats, Floats]:
    """Every item but the last, and their deviations, in per unit."""
    pool, plan, topology = found.pool, found.pool.plan, found.pool.plan.topology
    source = plan.network.buses.reference | flags(topology.size, topology.references)
    counted = _counted_meters(pool, source)
    bus, row = plan.meters.bus[counted], plan.rows.of_meter[counted]
    reading, variance = (np.bincount(bus, by_row[row], topology.size) for by_row in _mean_readings(found))
    estimate = pool.values(found.estimates, plan.places.injection)[found.kept, ::2].mean(0) * topology.live
    read = flags(topology.size, bus)
    passive = flags(topology.size, plan.rows.zero_buses[pool.setup.present[2 * plan.rows.zero_sites]])

    delivered = np.where(read, reading, estimate)[source].sum()
    metered = -reading[~source].sum()
    estimated = -estimate[~(source | read | passive)].sum()
    technical = estimate.sum()
    powers = np.array([delivered, metered, estimated, technical, delivered - metered - estimated - technical])
    head, loads = variance[source].sum() if read[source].all() else np.nan, variance[~source].sum()
    return powers + 0.0, np.sqrt([head, loads, np.nan, np.nan, head + loads])  # no negative zeros


def _mean_readings(found: Investigation) -> tuple[Floats, Floats]:
    """Each row's mean, less the meter faults that were found, and the variance of that mean."""
    pool, test, kept = found.pool, found.test, found.kept
    reading = pool.measured.mean(0, where=kept[:, None])
    for suspect, amounts in test.fitted(found.suspects):
        if test.kind(suspect) in METER_FAULTS:
            rows, effect = test.effect(suspect, amounts)
            reading[found.rows.of_plan[rows]] -= (effect * test.pattern(suspect).on).mean(1, where=kept)
    variance = np.bincount(pool.group, kept) @ pool.variance / kept.sum() ** 2
    return reading, variance + (test.spreads.powers * reading) ** 2


def _counted_meters(pool: Pool, source: Flags) -> Indices:
    """One P meter for each injection. A source without one is read from its flows, if all have a meter."""
    plan, meters, size = pool.plan, pool.plan.meters, source.size
    in_use = pool.used[plan.rows.of_meter]
    active = first_of_each(meters.place, np.flatnonzero((meters.scan.kind == "p") & in_use))
    own = active[meters.is_injection[active]]
    flows = active[meters.scan.element_type[active] == "branch"]
    branches = np.bincount(plan.topology.lines.ravel(), minlength=size)
    by_flows = source & (np.bincount(meters.bus[flows], minlength=size) == branches)
    by_flows[meters.bus[own]] = by_flows[plan.network.switch_ends] = False
    return np.append(own, flows[by_flows[meters.bus[flows]]])
