"""Hypotheses on the statuses, and what each costs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fastse.base.arrays import components, first_of_each, flags
from fastse.base.columns import Flags, Floats
from fastse.base.significance import critical_value, fall
from fastse.engine.covariance import Covariance
from fastse.engine.fitting import solve
from fastse.engine.meters import Meters
from fastse.engine.places import Places
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.engine.topology import Topology
from fastse.hypotheses.bad_data import Suspect, suspects
from fastse.hypotheses.switch_evidence import status_multipliers
from fastse.model.measurements import Measurements, rows_with
from fastse.model.network import Network
from fastse.model.prior import PriorStates

_USUAL_CONFIDENCE = 0.99
IDLE_FLOW = 5.0  # in deviations of a power meter; a flow below this may be none
_MOST_SUSPECTS = 20
_NEARLY_EXACT = 1e-4  # pu
DEAD_BELOW = 0.5  # pu


def status_limit(plan: Plan, threshold: float | None) -> float:
    """The fall in the objective that rejects one status, in a scan whose meters are all under test too."""
    return critical_value(len(plan.network.switches) + len(plan.meters.scan), 1 if plan.dc else 2, threshold)


def _softened(network: Network, scan: Measurements) -> Measurements:
    """An exact reading against a wrong status is a contradiction, and a very precise one is evidence."""
    scale = Meters(network, scan, Places(Topology(network))).scale
    return scan.replace(std_dev=np.where(scan.std_dev == 0, _NEARLY_EXACT / scale, scan.std_dev))


def _without_stopped_units(network: Network, scan: Measurements, settings: Settings) -> Network:
    """A generator energises nothing if, behind its switches, every voltmeter and power meter reads zero."""
    if settings.model == "dc" or not (rows_with(scan, "kind", "vm") & (scan.value < 10 * scan.std_dev)).any():
        return network
    topology = Topology(network)
    meters = Meters(network, scan, Places(topology))
    read, misfit = meters.against_zero(dc=False)
    part = components(topology.size, topology.lines)
    silent = np.setdiff1d(
        part[meters.bus[read & (scan.kind == "vm")]], part[meters.bus[misfit > IDLE_FLOW**2]]
    )
    running = network.generators.in_service & ~np.isin(part[network.generator_bus], silent)
    return network.replace(generators=network.generators.replace(in_service=running))


class Inquiry:
    """A scan on a network whose statuses are in question. Unknown ones start out as open."""

    def __init__(
        self, network: Network, scan: Measurements, settings: Settings, threshold: float | None
    ) -> None:
        self.settings, self.threshold = settings, threshold
        self.network = network = _without_stopped_units(network, scan, settings)
        self._measurements, self.has_exact_meters = scan, not scan.std_dev.all()
        scan = _softened(network, scan) if self.has_exact_meters else scan
        switches = network.switches
        self.unknown: Flags = np.isnan(switches.closed)
        self.reported: Flags = switches.closed == 1
        as_reported = self._with(self.reported) if self.unknown.any() else network
        self._reported_plan = plan = Plan(as_reported, scan, settings)
        self.meters, self.dc = plan.meters, plan.dc
        self.negotiable: Flags = plan.topology.operable & (switches.confidence != 1)

        # Rejecting a report costs what makes a false alarm rare, adjusted by the odds that it is right.
        stated = ~np.isnan(switches.confidence) & ~self.unknown
        confidence = np.where(stated, switches.confidence, _USUAL_CONFIDENCE)
        odds = special.logit(np.where(self.negotiable, confidence, 0.5)) - special.logit(_USUAL_CONFIDENCE)
        self.status_limit = status_limit(plan, threshold)
        self.status_penalty: Floats = np.maximum(self.status_limit + 2 * odds, 1.0)
        self.rival_margin = 1.5 * self.status_limit  # takes in rivals that need one error more
        self.meter_penalty = critical_value(len(scan), 1, threshold)

        speaks, self.against_zero = self.meters.against_zero(self.dc)
        is_vm = rows_with(scan, "kind", "vm")
        self.reads_dead: Flags = speaks & is_vm & (scan.value * self.meters.scale < DEAD_BELOW)
        self.on_switch: Flags = speaks & ~is_vm & rows_with(scan, "element_type", "switch")
        # A current phasor near zero has no angle to be judged by.
        nil = speaks & self.meters.is_current & (self.against_zero < IDLE_FLOW**2) & plan.pmu
        self.near_zero_phasor: Flags = self.whole(nil)
        # On a live bus a free injection soaks up the noise of two meters. A dead one gets that credit too,
        # tilted towards the report, since the noise varies.
        powers = np.flatnonzero(speaks & ~is_vm & ~plan.topology.passive[self.meters.bus])
        credited = first_of_each(2 * self.meters.bus + self.meters.part, powers)
        credit = np.where(plan.topology.live[self.meters.bus], 0.5, 1.5)
        self.misfit_if_dead: Floats = self.against_zero - credit * flags(len(scan), credited)
        # A voltmeter may be broken, but noise round exactly zero is a poor guess at what one would then read.
        self.false_zero_penalty = 2 * self.meter_penalty
        # Between equal explanations, a switch with meters is the breaker, and the likelier to have moved.
        self.status_penalty += 0.5 * ~flags(len(switches), self.meters.element[self.on_switch])
        self.power_deviation: float = plan.rows.power_weight**-0.5

    def _with(self, closed: Flags | Floats) -> Network:
        return self.network.replace(switches=self.network.switches.replace(closed=closed))

    def _plan(self, closed: Flags | Floats) -> Plan:
        if np.array_equal(closed, self.reported):
            return self._reported_plan
        return Plan(self._with(closed), self.meters, self.settings)

    def final_plan(self, closed: Floats) -> Plan:
        """With exact meters exact again."""
        return Plan(self._with(closed), self._measurements, self.settings)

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
        return Setup(plan, present), plan.rows.measured(values)

    def whole(self, meters: Flags) -> Flags:
        """In the PMU model a phasor is doubted, left out and paid for with both its halves."""
        site = self._reported_plan.rows.of_meter // 2
        return np.isin(site, site[meters]) if self._reported_plan.pmu else meters

    def as_reported(self) -> "Trial":
        return self.attempt(self.reported, np.zeros(len(self.meters.scan), bool))

    def attempt(self, closed: Flags, left_out: Flags, near: "Trial | None" = None) -> "Trial":
        left_out = self.whole(left_out)
        same = near is not None and np.array_equal(closed, near.closed)
        plan = near.solution.setup.plan if near and same else self._plan(closed)
        start = near.solution.state_for(plan) if near and same else None
        return Trial(self, closed, left_out, solve(*self.prepare(plan, left_out), start))


@dataclass(frozen=True, eq=False)
class Trial:
    """The least squares estimate under some statuses, with some meters left out."""

    inquiry: Inquiry
    closed: Flags
    left_out: Flags
    solution: Solution

    @cached_property
    def energising_misfit(self) -> Floats:
        """For each meter, the cost of reading something on a dead bus, or no voltage on a live one."""
        inquiry, plan = self.inquiry, self.solution.setup.plan
        live, in_service = plan.topology.live[plan.meters.bus], plan.network.buses.in_service[plan.meters.bus]
        cut_off = ~live & in_service & plan.rows.on_dead_part & ~self.left_out
        return inquiry.misfit_if_dead * cut_off + inquiry.false_zero_penalty * (inquiry.reads_dead & live)

    @cached_property
    def misfit(self) -> float:
        """The objective, extended to the meters that it omits, so that no hypothesis gains by losing some."""
        return self.solution.misfit + float(self.energising_misfit.sum())

    @cached_property
    def cost(self) -> float:
        """The misfit, and a penalty for each report or reading that is rejected."""
        inquiry = self.inquiry
        statuses = inquiry.status_penalty[self.closed != inquiry.reported].sum()
        return float(self.misfit + (statuses + inquiry.meter_penalty * self.left_out.sum()))

    @property
    def unobservable(self) -> int:
        return int(self.solution.setup.analysis.unobservable.sum())

    def improves_on(self, other: "Trial") -> bool:
        return self.cost < other.cost - 1e-3 or other.cost == np.inf

    @cached_property
    def metered_flow(self) -> Floats:
        """What each switch's own meters read, in deviations; NaN if it has none."""
        inquiry = self.inquiry
        rows = inquiry.on_switch & ~self.left_out
        reading = np.full(inquiry.reported.size, np.nan)
        np.fmax.at(reading, inquiry.meters.element[rows], np.sqrt(inquiry.against_zero[rows]))
        return reading

    @property
    def covariance(self) -> Covariance:
        return self.solution.best_covariance

    @cached_property
    def suspects(self) -> list[Suspect]:
        """The rows, meters and constraints alike, that are significantly off, without their echoes."""
        return suspects(self.covariance, self.inquiry.threshold, _MOST_SUSPECTS, constraints_too=True)

    @cached_property
    def rejected_statuses(self) -> Flags:
        """Where no one row is off: the statuses whose two rows are significant together."""
        if self.suspects:
            return np.zeros_like(self.closed)
        return fall(*status_multipliers(self.covariance)) > self.inquiry.status_penalty

    @property
    def dead_readings(self) -> Flags:
        """The meters that dispute whether their bus is energised."""
        return self.energising_misfit > self.inquiry.meter_penalty

    @property
    def clean(self) -> bool:
        """Whether nothing speaks against it."""
        return self.solution.converged and not (
            self.suspects or self.rejected_statuses.any() or self.dead_readings.any()
        )
