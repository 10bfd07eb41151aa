"""How strongly an estimate speaks for each of its switch statuses."""

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import fall
from fastse.engine import readout
from fastse.engine.covariance import Covariance
from fastse.engine.solution import Solution

_FREEDOM = 0.01  # the weight of a released row, so that a critical one moves far but not without end
_EXACT = 1e-12  # the variance of what is imposed


def status_multipliers(covariance: Covariance) -> tuple[Floats, Floats]:
    """λ (switches, 2) and V (switches, 2, 2) of each status; zero if unknown, critical or implied."""
    rows, count = covariance.setup.plan.rows, covariance.setup.plan.topology.closed.size
    sites = rows.status_sites
    checked = np.isfinite(covariance.multiplier_variance).reshape(-1, 2)[sites]
    multiplier, variance = np.zeros((count, 2)), np.zeros((count, 2, 2))
    multiplier[rows.known_switches] = np.where(checked, covariance.multiplier.reshape(-1, 2)[sites], 0)
    both = checked[:, :, None] & checked[:, None, :]
    variance[rows.known_switches] = np.where(both, covariance.site_blocks[sites], 0)
    return multiplier, variance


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


def flip_evidence(solution: Solution, free: tuple[Floats, Floats] | None = None) -> Floats:
    """How far the objective would rise if each switch alone had the other status.

    Releasing a status lowers it by λᵀV⁻¹λ, and moves the free quantity y by -B V⁻¹ λ, with B the sensitivity
    of y to the status. Setting the result to zero then raises it by yᵀ (Σ + B V⁻¹ Bᵀ)⁻¹ y. `free` is y and Σ,
    if they are at hand.
    """
    setup, covariance = solution.setup, solution.covariance
    plan, rows = setup.plan, setup.plan.rows
    multiplier, variance = status_multipliers(covariance)
    value, spread = free or free_quantity(solution)

    in_force = setup.analysis.used.reshape(-1, 2)[rows.status_sites]
    links = rows.status_links[in_force.any(1).repeat(3)]
    switches = rows.known_switches[in_force.any(1)]
    response = covariance.sensitivity(links[:, 1], links[:, 0]) * ~setup.analysis.held[links[:, 1], :, None]
    at_from, at_to, flow = response.reshape(-1, 3, 2, 2).transpose(1, 0, 2, 3)
    sensitivity = np.zeros_like(variance)
    sensitivity[switches] = np.where(plan.topology.open[switches, None, None], at_from - at_to, flow)

    gain = sensitivity @ np.linalg.inv(variance + _FREEDOM * np.eye(2))
    value = value - np.einsum("sij,sj->si", gain, multiplier)
    spread = spread + gain @ sensitivity.transpose(0, 2, 1) + _EXACT * np.eye(2)
    known = ~np.isnan(value)
    rise = fall(value, spread * known[:, :, None] * known[:, None, :])
    return np.where(plan.topology.closed | plan.topology.open, rise - fall(multiplier, variance), 0.0)


def against_zero(solution: Solution, switches: Indices) -> Floats:
    """The χ² of each switch's flow and of the voltage across it, (2, switches); 0 where undetermined."""
    places = solution.setup.plan.places
    place = np.append(places.switch_end[switches, 0], places.switch_drop[switches])
    value = readout.values(solution, place)
    value[switches.size :, 0] = readout.wrapped(value[switches.size :, 0])
    return fall(value, solution.covariance.of_sites(places.sites(place)) + _EXACT * np.eye(2)).reshape(2, -1)


def isolating(solution: Solution, reads_dead: Flags) -> Flags:
    """Open switches whose closing would energise a voltmeter that reads nothing."""
    plan = solution.setup.plan
    topology, ends = plan.topology, plan.network.switch_ends
    seen_dead = np.isin(topology.island, topology.island[plan.meters.bus[reads_dead]]) & ~topology.live
    return topology.open & seen_dead[ends].any(1) & topology.live[ends].any(1)
