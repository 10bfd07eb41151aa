"""Leads from readings that the estimate does not use, and that so have no multiplier to speak for them."""

from collections.abc import Iterator

import numpy as np

from fastse.base.columns import Floats, Indices
from fastse.coestimation.trial import DEAD_BELOW
from fastse.diagnosis.cause import Cause, Lead
from fastse.diagnosis.fit import Fit
from fastse.diagnosis.shortlist import largest
from fastse.engine.plan import Plan

_METERS, _BRANCHES = 12, 4


def idle_leads(fit: Fit) -> Iterator[Lead]:
    """Something where nothing should be, or no voltage on a live bus."""
    limit, scans = fit.inquiry.limit, len(fit.solutions)
    readings = fit.unexplained_readings - (scans - 1)
    readings[readings <= limit(1) * np.sqrt(scans)] = 0.0
    for meter in largest(readings, _METERS).tolist():
        yield Lead(Cause("bad_measurement", meter, limit(1), meters=(meter,)), readings[meter])

    silent = _silent_voltmeters(fit)
    if not (readings.any() or silent.size):
        return
    plan = fit.solution.setup.plan
    gain = np.where(plan.topology.branch_on, _gain_if_opened(plan, silent), _gain_if_closed(plan, readings))
    for k in largest(gain * fit.may_change_status, _BRANCHES).tolist():
        yield Lead(Cause("branch_status", k, limit(0)), gain[k])


def _silent_voltmeters(fit: Fit) -> Indices:
    """Those that read no voltage on a live bus."""
    plan = fit.solution.setup.plan
    meters, each = plan.meters, plan.meters.voltmeters
    silent = meters.scan.value[each] * meters.scale[each] < DEAD_BELOW
    return each[silent & ~plan.rows.on_dead_part[each] & ~fit.left_out[each] & (not plan.dc)]


def _gain_if_closed(plan: Plan, readings: Floats) -> Floats:
    """The misfit of each branch's own meters, or of the dead island that it would energise."""
    meters, ends = plan.meters, plan.network.branch_ends
    island, live = plan.topology.island, plan.topology.live
    on_branch = meters.scan.element_type == "branch"
    own = np.bincount(meters.element[on_branch], readings[on_branch], len(ends))
    in_island = np.bincount(island[meters.bus], readings * ~live[meters.bus], island.size)
    return np.maximum(own, in_island[island[ends]].max(1) * live[ends].any(1))


def _gain_if_opened(plan: Plan, silent: Indices) -> Floats:
    """The misfit, at 1 pu, of the silent voltmeters at each branch's ends."""
    meters, rows = plan.meters, plan.rows
    weight = 1 / rows.variance[rows.of_meter[silent]].clip(1e-12)
    return np.bincount(meters.bus[silent], weight, plan.topology.size)[plan.network.branch_ends].sum(1)
