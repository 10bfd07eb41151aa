"""Stage two: opening the suspect substations inside the relevant sub-network."""

from dataclasses import replace

import numpy as np

from fastse.base.arrays import components
from fastse.base.columns import Flags, Indices
from fastse.base.ids import locate
from fastse.base.significance import fall
from fastse.coestimation.identification import identify_statuses
from fastse.coestimation.trial import Inquiry
from fastse.diagnosis.cause import Cause
from fastse.diagnosis.fit import ABSURD_SCATTER, Candidate, Fit
from fastse.diagnosis.reduction import cut_out
from fastse.diagnosis.stage_one import stage_one
from fastse.hypotheses.findings import strongest_first
from fastse.hypotheses.switch_evidence import status_multipliers
from fastse.model.measurements import Measurements
from fastse.model.network import Network

_PROGRESS = 10.0  # the factor by which an absurd misfit must fall before statuses are sought again


class StatusSearch:
    """Looks for statuses to reverse, round after round."""

    def __init__(self, identify: str) -> None:
        self._identify = identify
        self._in_vain = np.inf  # the misfit at which it last found nothing better

    def candidate(self, fit: Fit, *, suspicious: bool) -> Candidate | None:
        """From the suspect substations of the strongest zone, if that mends it.

        An error outside the zone, or one that the bus-branch view cannot show, is left to the whole network.
        """
        solution, inquiry, identify = fit.solution, fit.inquiry, self._identify
        if not len(fit.network.switches) or inquiry.is_series:
            return None
        if fit.misfit > self._in_vain / _PROGRESS and fit.scatter > ABSURD_SCATTER:
            return None
        rejected = fall(*status_multipliers(solution.best_covariance)) > inquiry.limit(2)
        if solution.converged and not (suspicious or rejected.any()):
            return None
        found = _in_strongest_zone(fit, identify) or _candidate(fit, fit.network, inquiry.scans[0], identify)
        if not (found and found.fit.cost < fit.cost):
            self._in_vain = fit.misfit
        return found


def _in_strongest_zone(fit: Fit, identify: str) -> Candidate | None:
    network = fit.network
    view, anomalies = stage_one(fit.solution, fit.inquiry.threshold)
    if not anomalies:
        return None
    station = components(len(network.buses), network.switch_ends)

    def substations(buses: Flags | Indices) -> Flags:
        return np.isin(station, station[locate(network.buses.id, view.setup.plan.network.buses.id[buses])])

    region, suspect = substations(anomalies[0].relevant), substations(anomalies[0].buses)
    part, scan = cut_out(fit.solution, region)
    switches = part.switches
    held = ~suspect[locate(network.buses.id, switches.from_bus)] & ~np.isnan(switches.closed)
    part = part.replace(switches=switches.replace(confidence=np.where(held, 1.0, switches.confidence)))
    found = _candidate(fit, part, scan, identify)
    return found if found and found.fit.cost < fit.cost and _is_clean(found.fit, region) else None


def _candidate(fit: Fit, network: Network, scan: Measurements, identify: str) -> Candidate | None:
    """The wrong statuses in all or part of the network, and the whole estimate with those reversed."""
    inquiry, whole = fit.inquiry, fit.network
    settings = inquiry.settings
    if settings.zero_injection is not None:
        buses = locate(network.buses.id, whole.buses.id[settings.zero_injection])
        settings = replace(settings, zero_injection=np.setdiff1d(buses[buses >= 0], network.generator_bus))
    _, review = identify_statuses(Inquiry(network, scan, settings, inquiry.threshold), identify)
    if not (findings := strongest_first(review.findings)):
        return None
    switches = locate(whole.switches.id, [finding.element for finding in findings]).tolist()
    proven = locate(whole.switches.id, network.switches.id[review.verdict == "corrected"])
    cause = Cause(
        "switch_status",
        switches[0],
        len(switches) * inquiry.limit(0),
        switches=tuple(switches),
        withheld=tuple(np.setdiff1d(switches, proven).tolist()),
    )
    return Candidate(fit.including(cause), list(findings))


def _is_clean(fit: Fit, region: Flags) -> bool:
    """Whether nothing significant is left at these buses."""
    plan = fit.solution.setup.plan
    nearby = region[plan.places.home[plan.rows.place]].repeat(2)
    left = np.append(fit.solution.normalized[nearby] ** 2, fit.unexplained_readings[region[plan.meters.bus]])
    return fit.converged and not (left >= fit.inquiry.limit(1)).any()
