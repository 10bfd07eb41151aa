"""Hypotheses on the statuses, and what each costs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fastse.columns import Flags, Floats
from fastse.engine.arrays import components, first_of_each, flags
from fastse.engine.bad_data import Suspect, suspects
from fastse.engine.covariance import Covariance
from fastse.engine.meters import Meters
from fastse.engine.places import Places
from fastse.engine.plan import Plan, Settings
from fastse.engine.rows import PriorStates
from fastse.engine.setup import Setup
from fastse.engine.significance import least_fall
from fastse.engine.solution import Solution, solve
from fastse.engine.topology import Topology
from fastse.measurements import Measurements
from fastse.network import Network

USUAL_CONFIDENCE = 0.99
IDLE_FLOW = 5.0  # in deviations of a power meter; a flow below this may be none
_MOST_SUSPECTS = 20
_NEARLY_EXACT = 1e-4  # pu
_DEAD_BELOW = 0.5  # pu


def status_limit(plan: Plan, threshold: float | None) -> float:
    """The fall in the objective that rejects one status, in a scan whose meters are all under test too."""
    return least_fall(len(plan.network.switches) + len(plan.meters.scan), 1 if plan.dc else 2, threshold)


def _softened(network: Network, scan: Measurements) -> Measurements:
    """An exact reading against a wrong status is a contradiction, and a very precise one is evidence."""
    if scan.std_dev.all():
        return scan
    scale = Meters(network, scan, Places(Topology(network))).scale
    return scan.replace(std_dev=np.where(scan.std_dev == 0, _NEARLY_EXACT / scale, scan.std_dev))


def _without_stopped_units(network: Network, scan: Measurements, settings: Settings) -> Network:
    """A generator energises nothing if, behind its switches, every voltmeter and power meter reads zero."""
    if settings.model == "dc" or not ((scan.kind == "vm") & (scan.value < 10 * scan.std_dev)).any():
        return network
    topology = Topology(network)
    meters = Meters(network, scan, Places(topology))
    read, misfit = meters.against_zero(dc=False)
    part = components(topology.size, topology.lines)
    silent = np.setdiff1d(
        part[meters.bus[read & (scan.kind == "vm")]], part[meters.bus[misfit > IDLE_FLOW**2]]
    )
    running = network.generators.in_service & ~np.isin(part[network._generator_bus], silent)
    return network.replace(generators=network.generators.replace(in_service=running))


class Scan:
    """A scan on a network whose statuses are in question. Unknown ones start out as open."""

    def __init__(
        self, network: Network, scan: Measurements, settings: Settings, threshold: float | None
    ) -> None:
        self.settings, self.threshold = settings, threshold
        self.network = network = _without_stopped_units(network, scan, settings)
        self.measurements, scan = scan, _softened(network, scan)
        switches = network.switches
        self.unknown: Flags = np.isnan(switches.closed)
        self.reported: Flags = switches.closed == 1
        self.reported_plan = plan = Plan(self._with(self.reported), scan, settings)
        self.meters, self.dc = plan.meters, plan.dc
        self.negotiable: Flags = plan.topology.operable & (switches.confidence != 1)

        # Rejecting a report costs what makes a false alarm rare, adjusted by the odds that it is right.
        confidence = np.where(
            np.isnan(switches.confidence) | self.unknown, USUAL_CONFIDENCE, switches.confidence
        )
        odds = special.logit(np.where(self.negotiable, confidence, 0.5)) - special.logit(USUAL_CONFIDENCE)
        self.status_limit = status_limit(plan, threshold)
        self.status_penalty: Floats = np.maximum(self.status_limit + 2 * odds, 1.0)
        self.rival_margin = 1.5 * self.status_limit  # takes in rivals that need one error more
        self.meter_penalty = least_fall(len(scan), 1, threshold)

        speaks, self.against_zero = self.meters.against_zero(self.dc)
        self.reads_dead: Flags = speaks & (scan.kind == "vm") & (scan.value * self.meters.scale < _DEAD_BELOW)
        self.on_switch: Flags = speaks & (scan.kind != "vm") & (scan.element_type == "switch")
        # A current phasor near zero has no angle to be judged by.
        nil = speaks & self.meters.is_current & (self.against_zero < IDLE_FLOW**2) & plan.pmu
        self.faint: Flags = self.whole(nil)
        # On a live bus a free injection soaks up the noise of two meters. A dead one gets that credit too,
        # tilted towards the report, since the noise varies.
        powers = np.flatnonzero(speaks & (scan.kind != "vm") & ~plan.topology.passive[self.meters.bus])
        credited = first_of_each(2 * self.meters.bus + self.meters.part, powers)
        self.misfit_if_dead: Floats = self.against_zero - flags(len(scan), credited) * np.where(
            plan.topology.live[self.meters.bus], 0.5, 1.5
        )
        # A voltmeter may be broken, but noise round exactly zero is a poor guess at what one would then read.
        self.false_zero_penalty = 2 * self.meter_penalty
        # Between equal explanations, a switch with meters is the breaker, and the likelier to have moved.
        self.status_penalty += 0.5 * ~flags(len(switches), self.meters.element[self.on_switch])
        self.power_deviation: float = plan.rows.power_weight**-0.5

    def _with(self, closed: Flags | Floats) -> Network:
        return self.network.replace(switches=self.network.switches.replace(closed=closed))

    def plan(self, closed: Flags | Floats) -> Plan:
        if np.array_equal(closed, self.reported):
            return self.reported_plan
        return Plan(self._with(closed), self.meters, self.settings)

    def final_plan(self, closed: Floats) -> Plan:
        """With exact meters exact again."""
        return Plan(self._with(closed), self.measurements, self.settings)

    def provisional_plan(self, closed: Flags | Floats, in_doubt: Flags, prior: PriorStates) -> Plan:
        """A plan in which the prior holds up whatever the statuses leave unconnected."""
        return Plan(self._with(closed), self.meters, replace(self.settings, prior=prior), in_doubt)

    def prepare(self, plan: Plan, left_out: Flags) -> tuple[Setup, Floats]:
        """The plan without some meters, and its targets.

        A voltage near zero is outside any linearization, so such readings count only as live or dead.
        """
        values = self.meters.scan.value
        present = plan.rows.present(values)
        present[plan.rows.of_meter[left_out | self.reads_dead]] = False
        return plan.setup(present), plan.rows.targets(values)

    def whole(self, meters: Flags) -> Flags:
        """In the PMU model a phasor is doubted, left out and paid for with both its halves."""
        site = self.reported_plan.rows.of_meter // 2
        return np.isin(site, site[meters]) if self.reported_plan.pmu else meters

    def attempt(self, closed: Flags, left_out: Flags, near: "Trial | None" = None) -> "Trial":
        left_out = self.whole(left_out)
        same = near is not None and np.array_equal(closed, near.closed)
        plan = near.solution.setup.plan if near and same else self.plan(closed)
        start = near.solution.state_for(plan) if near and same else None
        return Trial(self, closed, left_out, solve(*self.prepare(plan, left_out), start))


@dataclass(frozen=True, eq=False)
class Trial:
    """The least squares estimate under some statuses, with some meters left out."""

    scan: Scan
    closed: Flags
    left_out: Flags
    solution: Solution

    @cached_property
    def energising_misfit(self) -> Floats:
        """For each meter, the cost of reading something on a dead bus, or no voltage on a live one."""
        scan, plan = self.scan, self.solution.setup.plan
        live, in_service = plan.topology.live[plan.meters.bus], plan.network.buses.in_service[plan.meters.bus]
        cut_off = ~live & in_service & plan.rows.on_dead_part & ~self.left_out
        return scan.misfit_if_dead * cut_off + scan.false_zero_penalty * (scan.reads_dead & live)

    @cached_property
    def misfit(self) -> float:
        """The objective, extended to the meters that it omits, so that no hypothesis gains by losing some."""
        return self.solution.misfit + float(self.energising_misfit.sum())

    @cached_property
    def cost(self) -> float:
        """The misfit, and a penalty for each report or reading that is rejected."""
        scan = self.scan
        rejected = (
            scan.status_penalty[self.closed != scan.reported].sum() + scan.meter_penalty * self.left_out.sum()
        )
        return float(self.misfit + rejected)

    @property
    def blind(self) -> int:
        return int(self.solution.setup.analysis.blind.sum())

    def improves_on(self, other: "Trial") -> bool:
        return self.cost < other.cost - 1e-3 or other.cost == np.inf

    @cached_property
    def metered_flow(self) -> Floats:
        """What each switch's own meters read, in deviations; NaN if it has none."""
        scan = self.scan
        rows = scan.on_switch & ~self.left_out
        reading = np.full(scan.reported.size, np.nan)
        np.fmax.at(reading, scan.meters.element[rows], np.sqrt(scan.against_zero[rows]))
        return reading

    @property
    def covariance(self) -> Covariance:
        return self.solution.best_covariance

    @cached_property
    def suspects(self) -> list[Suspect]:
        """The rows, meters and constraints alike, that are significantly off, without their echoes."""
        return suspects(self.covariance, self.scan.threshold, _MOST_SUSPECTS, constraints_too=True)
