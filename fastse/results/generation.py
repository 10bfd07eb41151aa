"""Generation at each bus: its estimated injection and its known demand."""

from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats
from fastse.base.significance import critical_value
from fastse.engine.injections import active_variances
from fastse.engine.solution import Solution


class Generation(NamedTuple):
    """By bus, in MW."""

    injection_std: Floats
    power: Floats
    std: Floats
    unlisted: Flags  # significant, though the network has no source there


def generation(solution: Solution, injection_mw: Floats, threshold: float | None) -> Generation:
    plan = solution.setup.plan
    network, live, buses = plan.network, plan.topology.live, plan.network.buses
    known = np.flatnonzero(live & np.isfinite(injection_mw))
    injection_std = 0.0 * injection_mw
    if known.size:
        injection_std[known] = np.sqrt(active_variances(solution, known)) * network.base_mva
    unstated = buses.has_load & (buses.load_mw == 0)
    demand_std = np.where(unstated, np.nan, plan.settings.load_std * buses.load_mw) * live
    power, std = injection_mw + buses.load_mw * live, np.hypot(injection_std, demand_std)

    tested = (std > 0) & ~flags(live.size, plan.topology.sources)
    limit = np.sqrt(critical_value(int(tested.sum()), 1, threshold))
    rounding = plan.settings.tolerance * network.base_mva
    return Generation(injection_std, power, std, tested & (power > limit * std + rounding))
