"""Reading quantities off a solution, with NaN for whatever it does not determine."""

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.engine.places import evaluate_sites, touching
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse_kernels.equations import Sites
from fastse_kernels.scans import polar_voltages

_ROUNDING = 1e-8  # pu²; a variance more negative than this shows a failed factorization, not rounding


def wrapped(angles: Floats) -> Floats:
    """Within half a turn of zero."""
    return angles - 2 * np.pi * np.rint(angles / (2 * np.pi))


def _blank(solution: Solution, sites: Sites, pairs: Floats) -> Floats:
    """`pairs` (sites, 2), with NaN for each quantity that the solution does not determine."""
    unknown = solution.setup.analysis.undetermined(sites).reshape(-1, 2) | (not solution.converged)
    setup, plan = solution.setup, solution.setup.plan
    unknown[:, 1] |= plan.dc
    if plan.pmu:  # a known current is no known power without a voltage
        no_voltage = setup.analysis.unobservable[plan.network.switch_ends].all(1) & ~plan.topology.open
        unknown[touching(sites, flags(len(solution.state), plan.topology.size + where(no_voltage)))] = True
    return np.where(unknown, np.nan, pairs)


def _dead(solution: Solution, places: Indices) -> Flags:
    plan = solution.setup.plan
    return np.asarray(~plan.topology.live[plan.places.home[places]][:, None])


def values(solution: Solution, places: Indices, current: Flags | bool = False) -> Floats:
    """(places, 2) in per unit. Nothing flows at a dead bus."""
    plan = solution.setup.plan
    sites = plan.places.sites(places, current)
    value, _ = evaluate_sites(solution.problem.grid, sites, solution.state)
    return _blank(solution, sites, np.where(_dead(solution, places), 0.0, value.reshape(-1, 2)))


def deviations(solution: Solution, places: Indices) -> Floats:
    """(places, 2) in per unit, for places at one bus's voltage, one branch or one switch."""
    if not solution.converged:
        return np.full((places.size, 2), np.nan)
    sites = solution.setup.plan.places.sites(places)
    variance = solution.covariance.of_sites(sites).reshape(-1, 4)[:, ::3]
    return _blank(solution, sites, np.sqrt(np.where(variance > -_ROUNDING, variance.clip(0), np.nan)))


def voltages(solution: Solution, per_radian: float = 1.0) -> Floats:
    """(buses, 2): angle and magnitude. AC angles are within half a turn of zero."""
    voltage = voltages_at(solution.state, solution.setup, per_radian)
    return voltage if solution.converged else np.full_like(voltage, np.nan)


def voltages_at(state: Floats, setup: Setup, per_radian: float) -> Floats:
    voltage = np.empty((2, setup.estimated.size))
    polar_voltages(state, setup.estimated, setup.plan.dc, per_radian, voltage)
    if (arbitrary := setup.plan.topology.arbitrary).size:
        voltage[0, arbitrary] = np.nan
    return voltage.T


def meter_residuals(solution: Solution) -> Floats:
    """Reading less estimate in per unit, for every meter that the model can represent."""
    setup = solution.setup
    rows = setup.plan.rows
    known = rows.representable & ~setup.analysis.undetermined(rows.sites) & solution.converged
    return np.where(known, solution.residual, np.nan)[rows.of_meter]


def voltage_between(solution: Solution, first: int, second: int) -> tuple[Floats, Floats]:
    """The difference in (θ, V) of two buses, and its deviations; NaN unless both are estimated in one
    island."""
    plan, buses = solution.setup.plan, np.array([first, second])
    island = plan.topology.island
    if not (solution.converged and solution.setup.estimated[buses].all() and island[first] == island[second]):
        return np.full(2, np.nan), np.full(2, np.nan)
    value, covariance = solution.covariance.joint(plan.places.sites(plan.places.voltage[buses]))
    difference = np.hstack([np.eye(2), -np.eye(2)])
    return wrapped(difference @ value), np.sqrt(np.abs((difference @ covariance @ difference.T).diagonal()))
