"""A scan on a network whose switch statuses are in question, and what each set of statuses costs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from fastse.base.arrays import components, first_of_each, flags
from fastse.base.columns import Flags, Floats
from fastse.base.significance import DOUBLED, UNUSUAL, critical_value, plain_deviations
from fastse.engine.meters import Meters
from fastse.engine.places import Numbering
from fastse.engine.plan import Plan, Settings
from fastse.engine.rows import NO_VOLTAGE
from fastse.engine.setup import Setup
from fastse.engine.topology import Topology
from fastse.hypotheses.bad_data import BadRow, bad_rows
from fastse.hypotheses.corrected import Case, CorrectedEstimate, Hypothesis
from fastse.hypotheses.kinds.bad_measurement import BadMeters
from fastse.hypotheses.kinds.switch_status import WrongSwitchStatus
from fastse.hypotheses.limits import SEVERAL, SHORTLIST
from fastse.hypotheses.modes import FAVOURED
from fastse.hypotheses.search import search
from fastse.hypotheses.switch_evidence import FLOW_VARIANCE, status_evidence, status_limit
from fastse.model.conditions import Conditions
from fastse.model.measurements import Measurements, rows_with
from fastse.model.network import Network
from fastse.model.prior import PriorStates

_USUAL_CONFIDENCE = 0.99  # that a reported status is right
_NEARLY_EXACT = 1e-4  # pu; no real meter is more precise

Variances = tuple[float, float]  # of a prior, on each angle and each magnitude


class StatusCase(Case):
    """Unknown statuses start out as open in `network`. `given` is the network that still has them."""

    def __init__(
        self, network: Network, scan: Measurements, settings: Settings, threshold: float | None
    ) -> None:
        self.as_drawn = network
        self.given = network = _without_stopped_units(network, scan, settings)
        self.measurements, self.has_exact_meters = scan, not scan.std_dev.all()
        if self.has_exact_meters:  # against a wrong status they would be a contradiction, and not evidence
            scale = Meters(network, scan, Numbering(network)).scale
            scan = scan.replace(std_dev=np.where(scan.std_dev == 0, _NEARLY_EXACT / scale, scan.std_dev))
        switches = network.switches
        self.unknown: Flags = np.isnan(switches.closed)
        self.reported: Flags = switches.closed == 1
        as_reported = self.with_statuses(self.reported) if self.unknown.any() else network
        super().__init__(as_reported, [scan], settings, threshold)
        plan, meters = self.plan, self.plan.meters
        self.meters, self.power_deviation = meters, float(1 / np.sqrt(plan.rows.power_weight))
        self.may_change: Flags = plan.topology.operable & (switches.confidence != 1)
        self.meter_penalty = critical_value(len(scan), 1, threshold)
        self.idle = float(np.sqrt(critical_value(len(scan))))  # deviations within which a flow may be none

        read, self.against_zero = meters.against_zero(plan.dc)
        is_vm = rows_with(scan, "kind", "vm")
        # A voltage near zero is outside any linearization, so such readings count only as live or dead.
        self.unread = read & is_vm & (scan.value * meters.scale < NO_VOLTAGE)
        # A voltmeter may be broken, but noise round exactly zero is a poor guess at what one would then read.
        # In the field it is no rarer than any other failure.
        self.false_zero_penalty = self.meter_penalty * (1 + settings.conditions.is_ideal)
        self.on_switch: Flags = read & ~is_vm & rows_with(scan, "element_type", "switch")
        # A current phasor near zero has no angle to be judged by.
        near_zero = read & meters.is_current & (self.against_zero < self.idle**2)
        self.near_zero_phasor = self.whole(near_zero & plan.pmu)
        # A live bus's free injection absorbs the noise of one P and one Q. A dead bus is let off as much.
        powers = np.flatnonzero(read & ~is_vm & ~plan.topology.passive[meters.bus])
        credited = first_of_each(2 * meters.bus + meters.part, powers)
        self.misfit_if_dead = self.against_zero - flags(len(scan), credited)

        # Rejecting a report costs what makes a false alarm rare, adjusted by the odds that it is right.
        stated = self.may_change & ~np.isnan(switches.confidence) & ~self.unknown
        odds = np.where(stated, special.logit(switches.confidence) - special.logit(_USUAL_CONFIDENCE), 0)
        self.status_limit = status_limit(plan, threshold)
        self.status_penalty: Floats = np.maximum(self.status_limit + 2 * odds, 1.0)
        # A switch with meters is a breaker, and likelier to have moved than a disconnector.
        self.status_penalty += UNUSUAL * ~flags(len(switches), meters.element[self.on_switch])

    def with_statuses(self, closed: Flags | Floats) -> Network:
        return self.given.replace(switches=self.given.switches.replace(closed=closed))

    def provisional(
        self,
        closed: Flags | Floats,
        in_doubt: Flags,
        left_out: Flags,
        mean: Floats,
        variance: Variances,
        conditions: Conditions,
    ) -> tuple[Setup, Floats]:
        """A setup and its values, in which a prior holds up whatever the statuses leave unconnected."""
        spread = np.repeat([variance, [FLOW_VARIANCE] * 2], [len(self.network.buses), closed.size], axis=0)
        prior = PriorStates(np.broadcast_to(mean[: len(spread)], spread.shape), spread)
        plan = Plan(
            self.with_statuses(closed),
            self.meters,
            replace(self.settings, prior=prior, conditions=conditions),
            in_doubt,
        )
        present = plan.rows.present(self.meters.scan.value)
        present[plan.rows.of_meter[left_out | self.unread]] = False
        return Setup(plan, present), plan.rows.measured(self.meters.scan.value)

    def whole(self, meters: Flags) -> Flags:
        """In the PMU model a phasor is doubted, left out and paid for with both its halves."""
        site = self.plan.rows.of_meter // 2
        return np.isin(site, site[meters]) if self.plan.pmu else meters


def _without_stopped_units(network: Network, scan: Measurements, settings: Settings) -> Network:
    """A generator energises nothing if, behind its switches, every voltmeter and power meter reads zero."""
    plain = plain_deviations(len(scan))
    if settings.model == "dc" or not (scan.value < plain * scan.std_dev)[rows_with(scan, "kind", "vm")].any():
        return network
    topology = Topology(network)
    meters, part = Meters(network, scan, Numbering(network)), components(topology.size, topology.lines)
    read, misfit = meters.against_zero(dc=False)
    silent = np.setdiff1d(part[meters.bus[read & (scan.kind == "vm")]], part[meters.bus[misfit > plain**2]])
    running = network.generators.in_service & ~np.isin(part[network.generator_bus], silent)
    return network.replace(generators=network.generators.replace(in_service=running))


class StatusEstimate(CorrectedEstimate):
    """Under some statuses and without some meters."""

    case: StatusCase

    def __init__(
        self, case: StatusCase, closed: Flags, left_out: Flags | None = None, near: Self | None = None
    ) -> None:
        self.closed = closed
        corrections: list[Hypothesis] = []
        if switches := np.flatnonzero(self.closed != case.reported).tolist():
            # One operation may move several switches, so the margin for a change of topology is charged once.
            penalty = float(
                case.status_penalty[switches].sum() + case.topology_penalty * (not case.unknown.any())
            )
            corrections.append(WrongSwitchStatus(switches[0], penalty, switches=tuple(switches)))
        if left_out is not None and (meters := np.flatnonzero(case.whole(left_out)).tolist()):
            penalty, prior = case.meter_penalty * len(meters), FAVOURED * float(case.suspect[meters].sum())
            corrections.append(BadMeters(meters[0], penalty, tuple(meters), prior))
        near = near if near and np.array_equal(near.closed, closed) else None
        super().__init__(case, tuple(corrections), near)

    @cached_property
    def unused_misfit(self) -> Floats:
        """For each meter, the cost of reading something on a dead bus, or no voltage on a live one."""
        case, bus = self.case, self.plan.meters.bus
        live = self.plan.topology.live[bus]
        cut_off = ~live & self.network.buses.in_service[bus] & self.plan.rows.on_dead_part & ~self.left_out
        return case.misfit_if_dead * cut_off + case.false_zero_penalty * (case.unread & live)

    @property
    def unobservable(self) -> int:
        return int(self.solution.setup.analysis.unobservable.sum())

    @cached_property
    def metered_flow(self) -> Floats:
        """What each switch's own meters read, in deviations; NaN if it has none."""
        case, reading = self.case, np.full(self.closed.size, np.nan)
        meters = case.on_switch & ~self.left_out
        np.fmax.at(reading, case.meters.element[meters], np.sqrt(case.against_zero[meters]))
        return reading

    @cached_property
    def bad_rows(self) -> list[BadRow]:
        """The meters, constraints and parameters that are significantly off, without those that only echo
        them."""
        return bad_rows(self.solution.best_covariance, self.case.threshold, SHORTLIST, constraints_too=True)

    @cached_property
    def rejected_statuses(self) -> Flags:
        """Where no one row is off: the statuses whose two rows are significant together."""
        if self.bad_rows:
            return np.zeros_like(self.closed)
        return status_evidence(self.solution.best_covariance).reduction > self.case.status_penalty

    @property
    def dead_readings(self) -> Flags:
        """The meters that dispute whether their bus is energised."""
        return self.unused_misfit > self.case.meter_penalty

    @property
    def clean(self) -> bool:
        """Whether nothing speaks against it."""
        return self.converged and not (
            self.bad_rows or self.rejected_statuses.any() or self.dead_readings.any()
        )

    def without_evident_bad_meters(self) -> StatusEstimate:
        """Leave out meters whose errors are twice all the other misfit, where no status could do so too.

        A gross reading would otherwise drag the coestimation, and statuses would be bent to fit it.
        """

        def propose(last: StatusEstimate) -> list[StatusEstimate]:
            rows, excess = last.plan.rows, last.solution.best_covariance.objective - last.solution.setup.dof
            of_meters = (
                bad for bad in last.bad_rows if bad.row < 2 * rows.meter_sites and rows.variance[bad.row] > 0
            )
            evident = [bad for bad in of_meters if not bad.alternatives]
            explained = sum(bad.statistic for bad in evident)
            if not evident or explained < DOUBLED * (excess - explained):
                return []
            left_out = last.left_out | np.isin(rows.of_meter, [bad.row for bad in evident])
            return [StatusEstimate(self.case, self.closed, left_out, last)]

        return search(self, propose, patience=SEVERAL, rounds=SEVERAL)[0]
