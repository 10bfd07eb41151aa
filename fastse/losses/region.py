"""A sparse screen that narrows a large network down to the buses worth a dense test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags, quotient
from fastse.base.columns import Flags, Floats
from fastse.base.significance import robust_spread
from fastse.engine.covariance import Covariance
from fastse.hypotheses.evidence import EXACT_VARIANCE, Evidence, RemainingEvidence
from fastse.hypotheses.limits import SEVERAL
from fastse.losses.nuisance import CLASS_1, Stated
from fastse.losses.pool import Estimates, Pool

MOST_BUSES = 200  # the dense test takes time as the cube of their number


class Region(NamedTuple):
    buses: Flags
    deviation: Floats  # of a theft's size at each bus, in per unit
    complete: bool  # whether every misfit found is in the region


def find_region(pool: Pool, first: Estimates, kept: Flags, stated: Stated, critical: float) -> Region:
    """Test every site for an error that follows the total load. This changes the pool's weights.

    Only in the region is each meter's gain an unknown. Elsewhere its variance is raised until the whole
    series weighs no more than one reading with that gain error.
    """
    plan, topology = pool.plan, pool.plan.topology
    factor = _allowance_for_gains(pool, first, kept, stated)
    pool.discount(factor)
    remaining, site = _site_evidence(pool, first, kept), plan.rows.injection_sites(plan.places, pool.used)
    deviation = np.sqrt(quotient(1, remaining.evidence.information[site, 0, 0] * (site >= 0), np.nan))

    rank, statistic = np.full(topology.size, np.inf), remaining.evidence.reduction  # each bus's best
    for _ in range(spots := SEVERAL):  # the places of misfit that the region is shared among
        by_bus = np.zeros(topology.size)
        np.maximum.at(by_bus, plan.places.home[plan.rows.place], statistic)
        rank = np.minimum(rank, np.argsort(np.argsort(-by_bus, kind="stable")))
        remaining.accept(int(statistic.argmax()))
        if (statistic := remaining.evidence.reduction).max() < critical:
            break

    # The lines of the best buses come with their other ends.
    rank[topology.references[:spots]] = 0
    near = rank.copy()
    np.minimum.at(near, topology.lines.ravel(), 2 * rank[topology.lines[:, ::-1].ravel()] + spots)
    region = flags(topology.size, np.argsort(near, kind="stable")[:MOST_BUSES])
    pool.discount(np.where(region[plan.meters.bus], 1, factor))
    return Region(region, deviation, bool(statistic.max() < critical))


def _allowance_for_gains(pool: Pool, first: Estimates, kept: Flags, stated: Stated) -> Floats:
    """A factor on each meter's variance."""
    meters, of_meter = pool.plan.meters, pool.plan.rows.of_meter
    voltmeters = meters.voltmeters[pool.used[of_meter[meters.voltmeters]]]
    rows, factor = of_meter[voltmeters], np.ones(of_meter.size)
    noise = np.sqrt(np.median(pool.variance[:, rows], axis=0) + EXACT_VARIANCE**2)
    if stated.voltmeters is not None:
        factor[voltmeters] += kept.sum() * (stated.voltmeters / noise) ** 2
    elif voltmeters.size:
        lasting = first.residual[:, rows].mean(0, where=kept[:, None])
        factor[voltmeters] = max(kept.sum() * robust_spread(lasting / noise) ** 2, 1)
    powers = np.isin(meters.scan.kind, ("p", "q"))
    rows, spread = of_meter[powers], CLASS_1 if stated.powers is None else stated.powers
    lasting = spread * pool.measured[:, rows].mean(0, where=kept[:, None])
    factor[powers] += kept.sum() * quotient(lasting**2, np.median(pool.variance[:, rows], axis=0))
    return factor


def _site_evidence(pool: Pool, first: Estimates, kept: Flags) -> RemainingEvidence:
    """For an error in each site's two rows that follows the total load."""
    covariances = pool.covariances(first)
    members = kept & (pool.group == np.arange(len(covariances))[:, None])
    total = np.abs(pool.measured[:, pool.plan.rows.of_meter[pool.plan.meters.is_injection]]).sum(1)
    levels = quotient(members @ total, members.sum(1) * total[kept].mean(), 1.0)
    checked = np.isfinite(covariances[0].multiplier_variance).reshape(-1, 2)

    def pooled(part: Callable[[Covariance], Floats], site: int | slice) -> Floats:
        whole = np.tensordot(members.sum(1) * levels**2, [part(own) for own in covariances], 1)
        return whole.reshape(-1, 2, 2) * checked[..., None] * checked[site, None]

    sums = members @ first.residual * pool.used
    scores = [own.times(residual) for own, residual in zip(covariances, sums, strict=True)]
    return RemainingEvidence(
        Evidence((levels @ scores).reshape(-1, 2), pooled(lambda own: own.site_blocks, slice(None))),
        lambda k: pooled(lambda own: np.column_stack([own.column(2 * k), own.column(2 * k + 1)]), k),
    )
