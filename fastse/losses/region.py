"""A sparse screen that narrows a large network down to the buses worth a dense test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats
from fastse.base.significance import fall
from fastse.engine.covariance import Covariance
from fastse.losses.gaps import robust_spread
from fastse.losses.pool import Estimates, Pool

MOST_BUSES = 200
_SPOTS = 8  # places of misfit that the region is shared among


class Screen(NamedTuple):
    region: Flags
    deviation: Floats  # of a theft's size at each bus, in per unit
    complete: bool  # whether every misfit found is in the region


def screen(pool: Pool, first: Estimates, kept: Flags, gain_std: float | None, limit: float) -> Screen:
    """Test every site for an error that follows the total load. This changes the pool's weights.

    Only in the region is each voltmeter's gain an unknown. Elsewhere its variance is raised until the whole
    series weighs no more than one reading with that gain error.
    """
    plan, topology = pool.plan, pool.plan.topology
    factor = _allowance_for_gains(pool, first, kept, gain_std)
    pool.discount(factor)
    evidence = _SiteEvidence(pool, first, kept)
    injection = plan.rows.injection_sites(plan.places, pool.used)
    own = np.where(injection >= 0, evidence.information[injection, 0, 0], 0)
    deviation = np.divide(1, np.sqrt(own.clip(0)), out=np.full(topology.size, np.nan), where=own > 0)

    rank = np.full(topology.size, np.inf)  # each bus's best, over the spots
    statistic = fall(evidence.pull, evidence.information)
    for _ in range(_SPOTS):
        by_bus = np.zeros(topology.size)
        np.maximum.at(by_bus, plan.places.home[plan.rows.place], statistic)
        rank = np.minimum(rank, np.argsort(np.argsort(-by_bus, kind="stable")))
        evidence.explain(int(statistic.argmax()))
        statistic = fall(evidence.pull, evidence.information)
        if statistic.max() < limit:
            break

    # The lines of the best buses come with their other ends.
    rank[topology.references[:_SPOTS]] = 0
    near = rank.copy()
    np.minimum.at(near, topology.lines.ravel(), 2 * rank[topology.lines[:, ::-1].ravel()] + 8)
    region = flags(topology.size, np.argsort(near, kind="stable")[:MOST_BUSES])
    pool.discount(np.where(region[plan.meters.bus], 1, factor))
    return Screen(region, deviation, bool(statistic.max() < limit))


def _allowance_for_gains(pool: Pool, first: Estimates, kept: Flags, gain_std: float | None) -> Floats:
    """A factor on each meter's variance."""
    meters, of_meter = pool.plan.meters, pool.plan.rows.of_meter
    voltmeters = meters.voltmeters[pool.used[of_meter[meters.voltmeters]]]
    rows, factor = of_meter[voltmeters], np.ones(of_meter.size)
    noise = np.sqrt(np.median(pool.variance[:, rows], axis=0)) + 1e-30
    if gain_std is not None:
        factor[voltmeters] += kept.sum() * (gain_std / noise) ** 2
    elif voltmeters.size:
        lasting = first.residual[:, rows].mean(0, where=kept[:, None])
        factor[voltmeters] = max(kept.sum() * robust_spread(lasting / noise) ** 2, 1)
    return factor


class _SiteEvidence:
    """Each site's `pull` (2) and `information` (2, 2), for errors that follow the total load."""

    def __init__(self, pool: Pool, first: Estimates, kept: Flags) -> None:
        self._covariances = covariances = pool.covariances(first)
        members = [kept & (pool.group == k) for k in range(len(covariances))]
        total = (
            np.abs(pool.measured[:, pool.plan.rows.of_meter[pool.plan.meters.is_injection]]).sum(1) + 1e-30
        )
        counts = np.array([scans.sum() for scans in members])
        levels = np.array([total[scans].sum() for scans in members]) / counts.clip(1) / total[kept].mean()
        self._weights = counts * levels**2
        pulls = [
            level * covariance.times(first.residual[scans].sum(0) * pool.used)
            for level, covariance, scans in zip(levels, covariances, members, strict=True)
        ]
        self.pull: Floats = np.sum(pulls, axis=0).reshape(-1, 2)
        self._checked = checked = np.isfinite(covariances[0].multiplier_variance).reshape(-1, 2)
        self.information = self._pooled(lambda own: own.site_blocks) * checked[:, None] * checked[..., None]
        self._taken = np.zeros((len(checked), 2, 0))

    def _pooled(self, part: Callable[[Covariance], Floats]) -> Floats:
        weighted = [weight * part(own) for weight, own in zip(self._weights, self._covariances, strict=True)]
        return np.sum(weighted, axis=0)

    def explain(self, site: int) -> None:
        """Give a site an error of its own, and keep what is left."""
        columns = self._pooled(lambda own: np.stack([own.column(2 * site), own.column(2 * site + 1)], -1))
        between = columns.reshape(-1, 2, 2) * self._checked[site] - self._taken @ self._taken[site].T
        values, vectors = np.linalg.eigh(self.information[site])
        root = vectors / np.sqrt(np.where(values > 1e-9 * values.max(), values, np.inf))
        shared = between @ root * self._checked[..., None]
        self.pull = self.pull - shared @ (self.pull[site] @ root)
        self.information = self.information - shared @ shared.mT
        self._taken = np.concatenate([self._taken, shared], axis=2)
