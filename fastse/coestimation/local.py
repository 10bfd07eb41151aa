"""Coestimating a large network on merged sections, with only the substations in question in detail."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags
from fastse.coestimation.case import StatusCase, StatusEstimate
from fastse.coestimation.scan import coestimate_case
from fastse.engine.fitting import solve
from fastse.engine.merging import Merged, Merger
from fastse.engine.plan import Plan, Settings
from fastse.engine.rows import NO_VOLTAGE
from fastse.engine.setup import prepare
from fastse.hypotheses.bad_data import leaving_out, renumbered
from fastse.hypotheses.limits import SEVERAL
from fastse.hypotheses.survey.neighbourhoods import Neighbourhoods, Substations
from fastse.hypotheses.switch_evidence import isolating, reversal_evidence, status_limit
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.results.assessment import Assessment
from fastse.results.outline import Outline, has_plain_findings, stands_for_the_whole

# A smaller network is searched whole, which finds the slightest errors too.
FEWEST_SWITCHES = 2000
_MOST_PLACES = 3 * SEVERAL  # that misfit; more are the conditions of the field, which need a survey


def coestimate_locally(
    network: Network, scan: Measurements, settings: Settings, threshold: float | None
) -> Outline | None:
    """None if that leaves any doubt, and the whole network must be searched."""
    if len(network.switches) < FEWEST_SWITCHES or np.isnan(network.switches.closed).any():
        return None
    merger, stations = Merger(network, scan, settings), Substations(network)
    opened = stations.of(network.switch_ends[merger.element[merger.at_switch], 0])
    if not (merged := merger.merged(network, opened[stations.of_bus])):
        return None
    reported = _as_reported(merged, threshold)
    if (troubled := _troubled_nodes(reported)).any():
        if np.count_nonzero(places := stations.of(merged.sections[troubled])) > _MOST_PLACES:
            return None
        opened |= stations.around(stations.around(places))
        if not (merged := merger.merged(network, opened[stations.of_bus])):
            return None
        reported = _as_reported(merged, threshold)
    found = coestimate_case(reported, "hypotheses")
    # A meter takes the blame only where every status round it was open to doubt.
    blamed = np.isin(found.plan.rows.of_meter, [bad.row for bad in found.bad_rows])
    is_tested = opened[stations.around(stations.of(merged.sections[found.plan.meters.bus[blamed]]))].all()
    is_sound = found.chi2_passed or not (troubled.any() or found.findings)
    if found.survey or not (
        is_tested and is_sound and stands_for_the_whole(found) and has_plain_findings(found, merged)
    ):
        return None
    if troubled.any():
        closed = network.switches.closed.copy()
        closed[merged.switches] = found.plan.network.switches.closed
        merged = merged.on(network.replace(switches=network.switches.replace(closed=closed)))
    return Outline(found, merged, partial(_in_detail, found, merged, network))


def _as_reported(merged: Merged, threshold: float | None) -> StatusEstimate:
    case = StatusCase(merged.network, merged.meters.scan, merged.settings, threshold)
    return StatusEstimate(case, case.reported)


def _troubled_nodes(estimate: StatusEstimate) -> Flags:
    """Those where a misfit is at its worst, or a reading disputes what is energised."""
    plan, case = estimate.plan, estimate.case
    excess = np.nan_to_num(estimate.solution.best_covariance.normalized**2) - case.meter_penalty
    peaks = Neighbourhoods(plan).peaks(excess) if (excess > 0).any() else np.zeros(0, int)
    disputed = case.meters.bus[estimate.dead_readings | case.unread]
    return flags(plan.topology.size, np.append(plan.places.home[plan.rows.place[peaks // 2]], disputed))


def _in_detail(found: Assessment, merged: Merged, given: Network) -> Assessment:
    """The switches that were merged or dropped get the verdicts that the final estimate gives."""
    scan, own = merged.merger.scan, found.review
    plan = Plan(merged.whole, scan, merged.merger.settings)
    setup, measured = prepare(plan, scan.value)
    bad = renumbered(found.bad_rows, found.plan, plan)
    if removed := [one for one in bad if one.removed]:
        setup = leaving_out(setup, removed)
    solution = solve(setup, measured, merged.state_for(found.solution, plan))
    evidence = reversal_evidence(solution) if solution.converged else np.full(len(given.switches), np.nan)
    reads_dead = flags(len(scan), plan.meters.voltmeters) & (scan.value * plan.meters.scale < NO_VOLTAGE)
    is_supported = (evidence > status_limit(plan, found.threshold)) | isolating(solution, reads_dead)
    columns: dict[str, Any] = {
        "closed": given.switches.closed.copy(),
        "verdict": np.where(is_supported, "confirmed", "untestable").astype(object),
        "evidence": evidence,
        "contested": np.zeros(evidence.size, bool),
    }
    for name, column in columns.items():
        column[merged.switches] = getattr(own, name)
    review = replace(own, reported=given.switches.closed, **columns)
    return Assessment(solution, scan.value, found.threshold, bad, review, ())
