"""Stage two: opening the suspect substations inside the relevant sub-network."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastse.causes.cause import Cause
from fastse.causes.fit import Fit
from fastse.causes.reduction import cut_out, merged
from fastse.causes.stage_one import Anomaly, find_anomalies
from fastse.coestimation import coestimate_with
from fastse.columns import Flags, locate
from fastse.engine.arrays import components
from fastse.engine.plan import Plan
from fastse.engine.significance import fall
from fastse.engine.solution import Solution, solve
from fastse.findings import Finding
from fastse.measurements import Measurements
from fastse.network import Network
from fastse.statuses.evidence import status_multipliers


def stage_one(solution: Solution, threshold: float | None) -> tuple[Solution, list[Anomaly]]:
    """The estimate of the bus-branch view, and its anomalies."""
    plan = solution.setup.plan
    if len(plan.network.switches):
        view, scan = merged(solution)
        settings = plan.settings
        if settings.zero_injection is not None:
            held = np.isin(np.arange(plan.topology.size), settings.zero_injection)
            roots = np.setdiff1d(plan.topology.root, plan.topology.root[~held])
            settings = replace(settings, zero_injection=locate(view.buses.id, plan.network.buses.id[roots]))
        plan = Plan(view, scan, settings)
        solution = solve(*plan.prepare(scan.value))
    return solution, find_anomalies(solution.best_covariance, threshold)


def switch_causes(fit: Fit, identify: str, *, suspicious: bool) -> Iterator[tuple[Cause, list[Finding]]]:
    """Sets of statuses to reverse: from the suspect substations of the strongest zone, if that mends it.

    An error that the bus-branch view cannot show, or that is outside the zone, is left to the whole network.
    """
    solution, network, inquiry = fit.solution, fit.network, fit.inquiry
    if not len(network.switches) or len(fit.solutions) > 1:
        return
    rejected = fall(*status_multipliers(solution.best_covariance)) > inquiry.limit(2)
    if solution.converged and not (suspicious or rejected.any()):
        return

    view, anomalies = stage_one(solution, inquiry.threshold)
    station = components(len(network.buses), network._switch_ends)

    def substations(buses: np.ndarray) -> Flags:
        return np.isin(station, station[locate(network.buses.id, view.setup.plan.network.buses.id[buses])])

    for anomaly in anomalies[:1]:
        part, scan = cut_out(solution, substations(anomaly.relevant))
        opened = substations(anomaly.buses)[locate(network.buses.id, part.switches.from_bus)]
        held = ~opened & ~np.isnan(part.switches.closed)
        part = part.replace(
            switches=part.switches.replace(confidence=np.where(held, 1.0, part.switches.confidence))
        )
        proposal = _proposal(fit, part, scan, identify)
        if proposal and _mends(fit, proposal[0], substations(anomaly.relevant)):
            yield proposal
            return
    if proposal := _proposal(fit, network, inquiry.scans[0], identify):
        yield proposal


def _proposal(
    fit: Fit, network: Network, scan: Measurements, identify: str
) -> tuple[Cause, list[Finding]] | None:
    inquiry, whole = fit.inquiry, fit.network
    settings = inquiry.settings
    if settings.zero_injection is not None:
        buses = locate(network.buses.id, whole.buses.id[settings.zero_injection])
        settings = replace(settings, zero_injection=np.setdiff1d(buses[buses >= 0], network._generator_bus))
    result = coestimate_with(network, scan, settings, identify, inquiry.threshold)
    findings = [finding for finding in result.findings if finding.kind == "switch_status"]
    if not findings:
        return None
    switches = locate(whole.switches.id, [finding.element for finding in findings]).tolist()
    penalty = len(switches) * inquiry.limit(0)
    proven = locate(whole.switches.id, network.switches.id[result._review.verdict == "corrected"])
    withheld = tuple(np.setdiff1d(switches, proven).tolist())
    return Cause("switch_status", switches[0], penalty, switches=tuple(switches), withheld=withheld), findings


def _mends(fit: Fit, cause: Cause, region: Flags) -> bool:
    """Whether, on the whole network, the correction leaves nothing significant in the region."""
    after = fit.including(cause)
    if not (after.converged and after.cost < fit.cost):
        return False
    plan = after.solution.setup.plan
    nearby = region[plan.places.home[plan.rows.place]].repeat(2)
    worst = np.nan_to_num(after.solution.covariance.normalized[nearby] ** 2).max(initial=0)
    return bool(
        max(worst, after.unexplained_readings[region[plan.meters.bus]].max(initial=0)) < fit.inquiry.limit(1)
    )
