"""Readings that are out of step, as each substation is polled at its own moment while the loads move."""

import numpy as np
from numpy.random import Generator

from fastse.base.columns import Floats
from fastse.engine.meters import Meters
from fastse.model.network import Network
from fastse.simulation.areas import substations_of
from fastse.simulation.conditions import Conditions
from fastse.simulation.flows import Flows


def delays(network: Network, meters: Meters, skew_seconds: float, random: Generator) -> Floats:
    """The age of each meter's readings, in seconds. A phasor is stamped with its time, and has none."""
    quantity = 2 * meters.place + meters.is_current
    is_phasor = np.isin(quantity, quantity[meters.is_angle])
    of_substation = random.uniform(0, skew_seconds, len(network.buses))
    return np.where(is_phasor, 0.0, of_substation[substations_of(network)[meters.bus]])


def delayed(
    flows: Flows, meters: Meters, exact: Floats, delay: Floats, conditions: Conditions, random: Generator
) -> Floats:
    """(scans, meters): each reading on its way from an earlier power flow to the scan's own."""
    if not delay.any():
        return exact
    change = conditions.load_ramp_std * conditions.skew_seconds * random.standard_normal(flows.factors.shape)
    earlier = flows.with_loads(flows.factors * (1 - change)).readings(meters)
    return exact + delay / conditions.skew_seconds * (earlier - exact)
