"""Picking, over the whole network, the few branches, buses and meters that deserve an exact test."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import largest
from fastse.base.columns import Floats, Indices
from fastse.engine.covariance import Covariance
from fastse.engine.rows import both_rows
from fastse.hypotheses.columns import Terminals, ThroughFlows
from fastse.hypotheses.corrected import CorrectedEstimate
from fastse.hypotheses.evidence import RANK_TOLERANCE, Evidence
from fastse.hypotheses.limits import SEVERAL, SHORTLIST
from fastse.model.element_names import ElementNames

# Random vectors, in all scans together, from which the variances are estimated. With so many, a true
# statistic is all but never taken for less than half of itself.
_SAMPLES = 16


class Shortlist(NamedTuple):
    branches: Indices  # with every feeder of the `junctions`
    buses: Indices  # whose injection misfits
    meters: Indices  # with the other half of each one's pair
    junctions: Indices  # buses that may be split


def shortlist(estimate: CorrectedEstimate) -> Shortlist:
    """Each quick statistic must reach half the critical value, and a tenth of the largest."""
    plan, case, site = estimate.plan, estimate.case, estimate.plan.rows.of_meter // 2
    by_branch, by_bus, by_meter = statistics = _quick_statistics(estimate)
    least = max(case.critical(1) / 2, *(each.max(initial=0) / 10 for each in statistics))
    branches = largest(by_branch, SHORTLIST, least)
    meters = np.flatnonzero(np.isin(site, site[largest(by_meter, SEVERAL, least)]) & (by_meter > 0))
    metered = plan.meters.bus[meters[plan.meters.is_injection[meters]]]
    buses = np.union1d(largest(by_bus, SEVERAL, least), metered)
    if case.is_series or by_branch.max(initial=0) <= case.critical(2):
        return Shortlist(branches, buses, meters, np.zeros(0, int))

    # A split shows on several of its bus's branches. Where there are switches, they stand for it.
    ends, size = plan.network.branch_ends, plan.topology.size
    total = np.bincount(ends[branches].ravel(), by_branch[branches].repeat(2), size).astype(float)
    total[np.bincount(plan.topology.lines.ravel(), minlength=size) <= 2] = 0
    total[plan.network.switch_ends] = 0
    junctions = largest(total * ElementNames(plan.network).own("bus"), SEVERAL)  # no star points
    feeders = np.flatnonzero(np.isin(ends, junctions).any(1) & plan.topology.branch_on)
    return Shortlist(np.union1d(branches, feeders), buses, meters, junctions)


def _quick_statistics(estimate: CorrectedEstimate) -> tuple[Floats, Floats, Floats]:
    """The reduction from any flow through each branch, power at each passive bus, and error in each meter.

    Over a series, the flow is taken as constant or as a constant share of the branch's own.
    """
    plan, is_series, random = estimate.plan, estimate.case.is_series, np.random.default_rng(0)
    branches, samples = np.arange(len(plan.network.branches)), -(-_SAMPLES // len(estimate.solutions))
    shapes = np.ones((1 + is_series, branches.size), complex)
    by_branch = np.zeros((2, len(shapes), 2 * branches.size))  # the score and the information
    by_bus, by_meter = np.zeros((2, plan.topology.size, 2)), np.zeros((2, len(plan.meters.scan)))
    for covariance in estimate.covariances():
        if is_series:
            shapes[1] = Terminals(covariance, "branch", branches).powers()[:, :2] @ [1, -1j]
        flows = ThroughFlows(covariance)
        by_branch[0] += (shapes * flows.scores(covariance.multiplier)).view(float)
        for multiplier in _multipliers_of_noise(covariance, samples, random):
            by_branch[1] += (shapes * flows.scores(multiplier)).view(float) ** 2 / samples

        rows, critical = covariance.setup.plan.rows, covariance.setup.analysis.critical
        checked = ~critical & np.isfinite(covariance.multiplier_variance)
        own = np.where(checked, [covariance.multiplier, covariance.multiplier_variance], 0)
        by_meter += own.take(rows.of_meter, axis=1) * (rows.variance[rows.of_meter] > 0)
        by_bus[:, rows.zero_buses] += own[:, both_rows(rows.zero_sites)]

    by_branch[1] += RANK_TOLERANCE * plan.rows.power_weight  # for a branch that nothing checks
    through, at_bus, alone = (Evidence.of_each(*each).reduction for each in (by_branch, by_bus, by_meter))
    return (through[:, ::2] + through[:, 1::2]).max(0), at_bus[:, 0] + at_bus[:, 1], alone


def _multipliers_of_noise(
    covariance: Covariance, samples: int, random: np.random.Generator
) -> Iterator[Floats]:
    """The squares of their scores estimate AᵀVA for all branches at once. Uniform noise is the cheapest."""
    setup = covariance.setup
    width = np.sqrt(12 * np.where(setup.analysis.used, setup.plan.rows.variance, 0))
    noise = np.empty(width.size)
    for _ in range(samples):
        random.random(out=noise)
        noise -= 1 / 2
        noise *= width
        yield covariance.times(noise)
