"""How strongly an estimate speaks for each of its switch statuses."""

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import critical_value
from fastse.engine import readout
from fastse.engine.covariance import Covariance
from fastse.engine.plan import Plan
from fastse.engine.solution import Solution
from fastse.hypotheses.evidence import EXACT_VARIANCE, Evidence

FLOW_VARIANCE = 100.0  # pu²; of what a released status leaves free, as few switches carry over 10 pu


def status_limit(plan: Plan, threshold: float | None) -> float:
    """The reduction that rejects one status, in a scan whose meters are all under test too."""
    return critical_value(len(plan.network.switches) + len(plan.meters.scan), 1 if plan.dc else 2, threshold)


def status_evidence(covariance: Covariance) -> Evidence:
    """For an error in the two rows of each status; none if it is unknown, critical or implied."""
    rows, count = covariance.setup.plan.rows, covariance.setup.plan.topology.closed.size
    checked = np.isfinite(covariance.multiplier_variance).reshape(-1, 2)[rows.status_sites]
    score, information = np.zeros((count, 2)), np.zeros((count, 2, 2))
    score[rows.known_switches] = np.where(checked, covariance.multiplier.reshape(-1, 2)[rows.status_sites], 0)
    both = checked[:, :, None] & checked[:, None, :]
    information[rows.known_switches] = np.where(both, covariance.site_blocks[rows.status_sites], 0)
    return Evidence(score, information)


def free_quantity(solution: Solution) -> tuple[Floats, Floats]:
    """What each status leaves free, and its covariance: a closed switch's flow, an open one's voltage drop.

    NaN where the estimate does not determine it.
    """
    plan = solution.setup.plan
    topology, ends = plan.topology, plan.network.switch_ends
    places = np.where(topology.open, plan.places.switch_drop, plan.places.switch_end[:, 0])
    value = readout.values(solution, places)
    value[topology.open, 0] = readout.wrapped(value[topology.open, 0])
    value[topology.open & ~topology.live[ends].all(1)] = np.nan
    value[topology.open & (topology.island[ends[:, 0]] != topology.island[ends[:, 1]]), 0] = np.nan
    return value, solution.covariance.of_sites(plan.places.sites(places))


def reversal_evidence(solution: Solution, free: tuple[Floats, Floats] | None = None) -> Floats:
    """How far the objective would rise if each switch alone had the other status.

    Releasing a status lowers it by λᵀV⁻¹λ, and moves the free quantity y by -B V⁻¹ λ, with B the sensitivity
    of y to the status. Setting the result to zero then raises it by yᵀ (Σ + B V⁻¹ Bᵀ)⁻¹ y. `free` is y and Σ,
    if they are at hand.
    """
    setup, covariance = solution.setup, solution.covariance
    plan, rows, release = setup.plan, setup.plan.rows, status_evidence(covariance)
    value, spread = free or free_quantity(solution)

    in_force = setup.analysis.used.reshape(-1, 2)[rows.status_sites].any(1)
    links, switches = rows.status_links[in_force.repeat(3)], rows.known_switches[in_force]
    response = covariance.sensitivity(links[:, 1], links[:, 0]) * ~setup.analysis.held[links[:, 1], :, None]
    at_from, at_to, flow = response.reshape(-1, 3, 2, 2).transpose(1, 0, 2, 3)
    sensitivity = np.zeros_like(release.information)
    sensitivity[switches] = np.where(plan.topology.open[switches, None, None], at_from - at_to, flow)

    gain = sensitivity @ np.linalg.inv(release.information + np.eye(2) / FLOW_VARIANCE)
    rise = _against_zero(value - np.einsum("sij,sj->si", gain, release.score), spread + gain @ sensitivity.mT)
    return np.where(plan.topology.closed | plan.topology.open, rise - release.reduction, 0.0)


def flow_and_drop_against_zero(solution: Solution, switches: Indices) -> Floats:
    """The χ² of each switch's flow and of the voltage across it, (2, switches)."""
    places = solution.setup.plan.places
    place = np.append(places.switch_end[switches, 0], places.switch_drop[switches])
    value = readout.values(solution, place)
    value[switches.size :, 0] = readout.wrapped(value[switches.size :, 0])
    return _against_zero(value, solution.covariance.of_sites(places.sites(place))).reshape(2, -1)


def _against_zero(value: Floats, covariance: Floats) -> Floats:
    """yᵀΣ⁻¹y over the parts that are determined."""
    known = ~np.isnan(value[..., None] + value[:, None])
    return Evidence(value, (covariance + EXACT_VARIANCE * np.eye(2)) * known).reduction


def isolating(solution: Solution, reads_dead: Flags) -> Flags:
    """Open switches whose closing would energise a voltmeter that reads nothing."""
    plan = solution.setup.plan
    topology, ends = plan.topology, plan.network.switch_ends
    seen_dead = np.isin(topology.island, topology.island[plan.meters.bus[reads_dead]]) & ~topology.live
    return topology.open & seen_dead[ends].any(1) & topology.live[ends].any(1)
