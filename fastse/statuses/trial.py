"""Hypotheses on the statuses, and what each costs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fastse.columns import Flags, Floats
from fastse.engine.bad_data import Suspect, suspects
from fastse.engine.covariance import Covariance
from fastse.engine.plan import Plan, Settings, Setup
from fastse.engine.rows import PriorStates
from fastse.engine.significance import least_fall
from fastse.engine.solution import Solution, linear_fit, solve
from fastse.measurements import Measurements
from fastse.network import Network

USUAL_CONFIDENCE = 0.99
IDLE_FLOW = 5.0  # in deviations of a power meter; a flow below this may be none
_MOST_SUSPECTS = 20
_DEAD_BELOW = 0.5  # pu


def status_limit(plan: Plan, threshold: float | None) -> float:
    """The fall in the objective that rejects one status, in a scan whose meters are all under test too."""
    return least_fall(len(plan.network.switches) + len(plan.meters.scan), 1 if plan.dc else 2, threshold)


class Scan:
    """A scan on a network whose statuses are in question. Unknown ones start out as open."""

    def __init__(
        self, network: Network, scan: Measurements, settings: Settings, threshold: float | None
    ) -> None:
        self.network, self.settings, self.threshold = network, settings, threshold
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

        value, deviation = scan.value * self.meters.scale, scan.std_dev * self.meters.scale
        speaks = np.isfinite(value + deviation) & ~self.meters.is_angle & ((scan.kind == "p") | (not self.dc))
        deviation = np.where(speaks, np.maximum(deviation, 1e-6), np.inf)
        self.reads_dead: Flags = speaks & (scan.kind == "vm") & (value < _DEAD_BELOW)
        self.on_switch: Flags = speaks & (scan.kind != "vm") & (scan.element_type == "switch")
        self.against_zero: Floats = np.nan_to_num(value / deviation) ** 2  # the misfit if nothing is there
        # A voltmeter may be broken, but noise round exactly zero is a poor guess at what one would then read.
        self.false_zero_penalty = 2 * self.meter_penalty
        self.power_deviation: float = plan.rows.power_weight**-0.5

    def _with(self, closed: Flags | Floats) -> Network:
        return self.network.replace(switches=self.network.switches.replace(closed=closed))

    def plan(self, closed: Flags | Floats) -> Plan:
        if np.array_equal(closed, self.reported):
            return self.reported_plan
        return Plan(self._with(closed), self.meters, self.settings)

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

    def attempt(self, closed: Flags, left_out: Flags, near: "Trial | None" = None) -> "Trial":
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
        return scan.against_zero * cut_off + scan.false_zero_penalty * (scan.reads_dead & live)

    @cached_property
    def misfit(self) -> float:
        """The objective, extended to the meters that it omits, so that no hypothesis gains by losing some."""
        if not self.solution.converged:
            return np.inf
        setup = self.solution.setup
        on_blind_buses = (setup.present & ~setup.analysis.used)[setup.plan.rows.of_meter].sum()
        return float(self.solution.objective + self.energising_misfit.sum() + on_blind_buses)

    @cached_property
    def cost(self) -> float:
        """The misfit, and a penalty for each report or reading that is rejected."""
        scan = self.scan
        rejected = (
            scan.status_penalty[self.closed != scan.reported].sum() + scan.meter_penalty * self.left_out.sum()
        )
        return float(self.misfit + rejected)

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

    @cached_property
    def covariance(self) -> Covariance:
        """Of the estimate or, if that has not converged, of the linear model."""
        solution = self.solution
        return (
            solution.covariance if solution.converged else linear_fit(solution.setup, solution.problem.target)
        )

    @cached_property
    def suspects(self) -> list[Suspect]:
        """The rows, meters and constraints alike, that are significantly off, without their echoes."""
        return suspects(self.covariance, self.scan.threshold, _MOST_SUSPECTS, constraints_too=True)
