"""Picking, over the whole network, the few branches, meters and buses that deserve an exact test."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import or_else
from fastse.base.columns import Floats, Indices
from fastse.diagnosis.columns import BranchModel, ThroughFlows
from fastse.diagnosis.fit import Fit
from fastse.engine.covariance import Covariance
from fastse.model.element_names import ElementNames

_SAMPLES = 16  # noise vectors that gauge every branch's variance, in all scans together
_BRANCHES, _METERS, _BUSES = 24, 12, 8
_WORTH_A_LOOK = 0.1  # share of the largest statistic


class Shortlist(NamedTuple):
    branches: Indices  # with every feeder of `buses`
    meters: Indices  # with the other half of each one's pair
    buses: Indices  # that may be split


def shortlist(fit: Fit) -> Shortlist:
    plan, limit = fit.solution.setup.plan, fit.inquiry.limit
    through, alone = _rough_statistics(fit)
    least = max(limit(1) / 2, _WORTH_A_LOOK * max(through.max(initial=0), alone.max(initial=0)))
    branches, site = largest(through, _BRANCHES, least), plan.rows.of_meter // 2
    meters = np.flatnonzero(np.isin(site, site[largest(alone, _METERS, least)]) & (alone > 0))
    if fit.inquiry.is_series or through.max(initial=0) <= limit(2):
        return Shortlist(branches, meters, np.zeros(0, int))

    # A split shows on several of its bus's branches. Where there are switches, they stand for it.
    ends = plan.network.branch_ends
    score = np.bincount(ends[branches].ravel(), through[branches].repeat(2), plan.topology.size).astype(float)
    score[np.bincount(plan.topology.lines.ravel(), minlength=score.size) < 3] = 0
    score[plan.network.switch_ends] = 0
    score[~ElementNames(plan.network).own("bus")] = 0  # a star point has no bars
    buses = largest(score, _BUSES)
    feeders = np.flatnonzero(np.isin(ends, buses).any(1) & plan.topology.branch_on)
    return Shortlist(np.union1d(branches, feeders), meters, buses)


def largest(values: Floats, most: int, least: float = 0.0) -> Indices:
    """The positions of the `most` largest values above `least`, in falling order."""
    above = np.flatnonzero(values > least)
    return above[np.argsort(-values[above], kind="stable")[:most]]


def _rough_statistics(fit: Fit) -> tuple[Floats, Floats]:
    """For each branch the fall from any flow through it, and for each meter that from its own error.

    Over a series, the flow is taken as constant or as a constant share of the branch's own.
    """
    plan, random = fit.solution.setup.plan, np.random.default_rng(0)
    branches, samples = np.arange(len(plan.network.branches)), -(-_SAMPLES // len(fit.solutions))
    shapes = np.ones((1 + fit.inquiry.is_series, branches.size), complex)
    pull, variance = np.zeros((2, len(shapes), 2 * branches.size))  # P and Q in turn
    meter_pull, meter_variance = np.zeros((2, len(plan.meters.scan)))
    for covariance in fit.covariances():
        if fit.inquiry.is_series:
            shapes[1] = BranchModel(covariance, branches).flows[:, :2] @ [1, -1j]
        flows = ThroughFlows(covariance)
        pull += (shapes * flows.pulls(covariance.multiplier)).view(float)
        for multiplier in _multipliers_of_noise(covariance, samples, random):
            variance += (shapes * flows.pulls(multiplier)).view(float) ** 2

        rows, critical = covariance.setup.plan.rows, covariance.setup.analysis.critical
        removable = ~critical & (rows.variance > 0) & np.isfinite(covariance.multiplier_variance)
        meter_pull += np.where(removable, covariance.multiplier, 0)[rows.of_meter]
        meter_variance += np.where(removable, covariance.multiplier_variance, 0)[rows.of_meter]

    floor = 1e-9 * plan.rows.power_weight  # what rounding leaves on a branch that nothing checks
    parts = pull**2 / (variance / samples + floor)
    through = (parts[:, ::2] + parts[:, 1::2]).max(0)
    return or_else(through, 0.0), or_else(meter_pull**2 / np.maximum(meter_variance, 1e-300), 0.0)


def _multipliers_of_noise(
    covariance: Covariance, samples: int, random: np.random.Generator
) -> Iterator[Floats]:
    """These gauge the variance of Aᵀλ for all branches at once. Uniform noise is the cheapest to draw."""
    setup = covariance.setup
    width = np.sqrt(12 * np.where(setup.analysis.used, setup.plan.rows.variance, 0))
    noise = np.empty(width.size)
    for _ in range(samples):
        random.random(out=noise)
        noise -= 0.5
        noise *= width
        yield covariance.times(noise)
