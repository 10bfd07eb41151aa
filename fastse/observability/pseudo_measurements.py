"""Pseudo-measurements from the network's loads, generation and set points, where a scan has no meters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Flags, Floats
from fastse.base.significance import chi2_limit
from fastse.base.table import concatenated
from fastse.engine.continuation import FEW_STEPS
from fastse.engine.fitting import better, solve
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup, prepare
from fastse.engine.solution import Solution
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.observability.restoration import as_meters, missing_rows
from fastse_kernels.equations import POWER

FORECAST_STD = 0.3  # of a load, where the user states none
_PSEUDO_VOLTAGE_STD, _SET_POINT_STD = 0.05, 0.02  # pu
_LEVEL_STD = 1.0  # of the factor that all loads share
_LEVEL_STEPS, _SETTLED = 4, 0.01  # the second is the least reduction of the objective worth a step
_LEAST_PART = 0.2  # of the apparent power, so that a P or Q of zero is not taken as exact


class Restorer:
    """Completes scans with pseudo-measurements. It caches the latest setup, as the same gaps tend to recur.

    With a `forecast_std`, which is one share or one for each bus, every unmetered load and generator becomes
    a forecast. Without it, only those are added that observability needs.
    """

    def __init__(self, forecast_std: float | Floats | None = None) -> None:
        self.forecast_std = forecast_std
        self._latest: tuple[Setup, Setup] | None = None

    def restore(self, setup: Setup, values: Floats) -> tuple[Setup, Floats]:
        """The setup and values of the scan with the pseudo-measurements after its own rows."""
        if self.forecast_std is None and not setup.analysis.unobservable.any():
            return setup, values
        latest = self._latest
        if latest is None or latest[0] is not setup:
            whole = setup
            if self.forecast_std is not None:
                whole = _with_pseudo_rows(whole, values, _forecasts(whole, self.forecast_std))
            if whole.analysis.unobservable.any():
                whole = _with_pseudo_rows(whole, values, _restoring_measurements(whole))
            latest = self._latest = setup, whole
        return latest[1], _with_pseudo_values(latest[1].plan, values)


def at_load_level(solution: Solution, values: Floats) -> tuple[Solution, Floats]:
    """Scale all load forecasts by one common factor, if the meters show a significant need for it.

    Loads rise and fall together. If their errors were taken as independent, many forecasts would outweigh a
    few good meters.
    """
    plan, level, least = solution.setup.plan, 1.0, chi2_limit(1)
    if not solution.setup.any_estimated or (solution.converged and solution.objective < least):
        return solution, values
    meters, planned, std_dev = plan.meters, values, plan.meters.scan.std_dev
    load = _Schedule.of(plan.network).load[meters.bus, meters.part] * (plan.is_pseudo & meters.is_injection)
    for _ in range(_LEVEL_STEPS):
        covariance, rows = solution.best_covariance, solution.setup.plan.rows
        by_level = rows.measured(-load) - rows.fixed_values
        score, information = by_level @ covariance.multiplier, by_level @ covariance.times(by_level)
        step = float(-score / (information + _LEVEL_STD**-2))
        if not -step * score > least:
            break
        level, least = level + step, _SETTLED
        values = planned - (level - 1) * load
        setup = solution.setup.with_deviations(np.where(load, max(level, 1.0), 1.0) * std_dev)
        later = solve(setup, setup.plan.rows.measured(values), solution.state_for(setup.plan))
        solution = replace(later, iterations=solution.iterations + later.iterations)
    return solution, values


def with_scheduled_start(cold: Solution, metered: Setup, values: Floats) -> Solution:
    """The better of a `cold` estimate from a scan with gaps, and one that starts from the network's schedule.

    Such a scan may determine a flow only through its losses, which are about the same in both directions. The
    forecasts then give the right direction. They serve only as the start, and have no part in the estimate.
    """
    setup = cold.setup
    if not (cold.iterations > FEW_STEPS + 1 and setup.low_redundancy and metered.analysis.unobservable.any()):
        return cold
    if setup.plan.settings.model != "ac" or setup.plan.settings.fail_fast or not setup.any_estimated:
        return cold
    whole, values = Restorer(FORECAST_STD).restore(metered, values)
    forecast = solve(whole, whole.plan.rows.measured(values)).without_implausible()
    if (start := forecast.state_for(setup.plan)) is None:
        return cold
    other = solve(setup, cold.problem.measured, start)
    return replace(better(cold, other), iterations=cold.iterations + forecast.iterations + other.iterations)


def _with_pseudo_values(plan: Plan, values: Floats) -> Floats:
    return np.append(values, plan.meters.scan.value[values.size :])


def _with_pseudo_rows(setup: Setup, values: Floats, pseudo: Measurements) -> Setup:
    plan, scan = setup.plan, setup.plan.meters.scan
    if not len(pseudo):
        return setup
    numbered = scan.id.dtype.kind == "i"
    ids = (
        scan.id.max(initial=0) + 1 + np.arange(len(pseudo)) if numbered else "pseudo_" + pseudo.id.astype(str)
    )
    pseudo = pseudo.replace(id=ids, time=scan.time[0] if len(scan) else "NaT")
    settings = replace(plan.settings, pseudo_count=plan.settings.pseudo_count + len(pseudo))
    plan = Plan(plan.network, concatenated(scan, pseudo), settings)
    return prepare(plan, _with_pseudo_values(plan, values))[0]


class _Schedule(NamedTuple):
    """What the network says of each bus. Powers are (buses, 2), in MW and Mvar."""

    load: Floats
    supply: Floats
    set_point: Floats  # pu, or NaN where no generator holds the voltage
    usual_load: float  # MVA

    @classmethod
    def of(cls, network: Network) -> "_Schedule":
        buses, generators, size = network.buses, network.generators, len(network.buses)
        on, at = generators.in_service, network.generator_bus
        supply = [np.bincount(at, output * on, size) for output in (generators.p_mw, generators.q_mvar)]
        set_point, holding = np.full(size, np.nan), on & (generators.vm_pu > 0)
        set_point[at[holding]] = generators.vm_pu[holding]
        demand = np.hypot(buses.load_mw, buses.load_mvar)
        usual = demand[demand > 0].mean() if demand.any() else network.base_mva
        return cls(
            np.column_stack([buses.load_mw, buses.load_mvar]), np.column_stack(supply), set_point, usual
        )


def _restoring_measurements(setup: Setup) -> Measurements:
    """Pseudo-measurements for those missing meters whose values the network's data can supply.

    A power's deviation is half of what the bus generates and consumes, plus half the mean load.
    """
    plan, (load, supply, set_point, usual) = setup.plan, _Schedule.of(setup.plan.network)
    place, part = missing_rows(setup)
    bus = plan.places.home[place]
    injection = place == plan.places.injection[bus]
    known = injection | ((place == plan.places.voltage[bus]) & (part == 1))
    place, part, bus, injection = place[known], part[known], bus[known], injection[known]

    demand = np.hypot(*load.T)
    # A reference bus may have to supply the whole load.
    balance = demand.sum() * flags(demand.size, plan.topology.references)
    spread = (demand + np.hypot(*supply.T) + usual + balance) / 2
    return as_meters(plan, place, part).replace(
        value=np.where(injection, (supply - load)[bus, part], np.nan_to_num(set_point, nan=1.0)[bus]),
        std_dev=np.where(injection, spread[bus], _PSEUDO_VOLTAGE_STD),
    )


def _forecasts(setup: Setup, share: float | Floats) -> Measurements:
    """The injection of each bus with an unmetered load or generator.

    A reference supplies whatever the rest needs, and so has no forecast. Neither has the Q of a generator
    that holds its voltage: its set point takes that place.
    """
    plan, (load, supply, set_point, usual) = setup.plan, _Schedule.of(setup.plan.network)
    topology, places = plan.topology, plan.places
    balancing = plan.network.buses.reference | flags(topology.size, topology.references)
    candidate = topology.live & ~topology.passive & ~balancing
    unmetered = candidate[:, None] & ~_metered(setup) & [True, not plan.dc]
    regulating = unmetered[:, 1] & np.isfinite(set_point)
    unmetered[regulating, 1] = False
    voltmeters = plan.meters.voltmeters[setup.present[plan.rows.of_meter[plan.meters.voltmeters]]]
    held = where(
        regulating & ~flags(topology.size, topology.root[plan.meters.bus[voltmeters]])[topology.root]
    )

    sizes = [np.maximum(np.abs(power), _LEAST_PART * np.hypot(*power.T)[:, None]) for power in (load, supply)]
    size = np.hypot(*sizes)
    spread = np.where(size > 0, size * np.reshape(share, (-1, 1)), usual)  # a load of no stated size
    bus, part = unmetered.nonzero()
    place, parts = np.append(places.injection[bus], places.voltage[held]), np.append(part, np.ones_like(held))
    return as_meters(plan, place, parts).replace(
        value=np.append((supply - load)[bus, part], set_point[held]),
        std_dev=np.append(spread[bus, part], np.full(held.size, _SET_POINT_STD)),
    )


def _metered(setup: Setup) -> Flags:
    """Which injections (buses, 2) are measured, either at the bus or on the only switch that connects it."""
    plan, places, network = setup.plan, setup.plan.places, setup.plan.network
    read = np.zeros((places.home.size, 2), bool)
    rows = where(setup.present & (plan.rows.quantity == POWER) & ~plan.rows.is_prior)
    read[plan.rows.place[rows // 2], rows % 2] = True
    metered, ends, size = read[places.injection], network.switch_ends, plan.topology.size
    alone = np.bincount(np.append(ends, plan.topology.lines), minlength=size) == 1
    switch, side = alone[ends].nonzero()
    metered[ends[switch, side]] |= read[places.switch_end[switch]].any(1)
    return metered
