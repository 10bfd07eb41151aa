"""A sparse screen that narrows a large network down to the buses worth a dense test."""

from typing import NamedTuple

import numpy as np

from fastse.columns import Flags, Floats
from fastse.engine.arrays import flags
from fastse.engine.significance import fall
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
    plan, meters = pool.plan, pool.plan.meters
    voltmeters = meters.voltmeters[pool.used[plan.rows.of_meter[meters.voltmeters]]]
    rows, factor = plan.rows.of_meter[voltmeters], np.ones(meters.bus.size)
    noise = np.sqrt(np.median(pool.variance[:, rows], axis=0)) + 1e-30
    if gain_std is not None:
        factor[voltmeters] += kept.sum() * (gain_std / noise) ** 2
    elif voltmeters.size:
        factor[voltmeters] = max(
            kept.sum() * robust_spread(first.residual[:, rows].mean(0, where=kept[:, None]) / noise) ** 2, 1
        )
    pool.discount(factor)

    covariances = pool.covariances(first)
    members = [kept & (pool.group == k) for k in range(len(covariances))]
    total = np.abs(pool.target[:, plan.rows.of_meter[meters.is_injection]]).sum(1) + 1e-30
    counts = np.array([scans.sum() for scans in members])
    level = np.array([total[scans].sum() for scans in members]) / counts.clip(1) / total[kept].mean()
    weights = counts * level**2
    pull = sum(
        k * c.times(first.residual[scans].sum(0) * pool.used)
        for k, c, scans in zip(level, covariances, members, strict=True)
    ).reshape(-1, 2)
    checked = np.isfinite(covariances[0].multiplier_variance).reshape(-1, 2)
    information = (
        sum(w * c.site_blocks for w, c in zip(weights, covariances, strict=True))
        * checked[:, None]
        * checked[..., None]
    )

    home, size = plan.places.home[plan.rows.place], plan.topology.size
    injection = plan.rows.injection_sites(plan.places, pool.used)
    own = np.where(injection >= 0, information[injection, 0, 0], 0)
    deviation = np.divide(1, np.sqrt(own.clip(0)), out=np.full(size, np.nan), where=own > 0)

    rank, taken = np.full(size, np.inf), np.zeros((home.size, 2, 0))
    for spot in range(_SPOTS + 1):
        statistic = fall(pull, information)
        worst = int(statistic.argmax())
        if spot == _SPOTS or (spot and statistic[worst] < limit):
            break
        by_bus = np.zeros(size)
        np.maximum.at(by_bus, home, statistic)
        rank = np.minimum(rank, np.argsort(np.argsort(-by_bus, kind="stable")))
        # Give the worst site an error of its own, and see what is left.
        columns = [
            sum(w * c.column(2 * worst + k) for w, c in zip(weights, covariances, strict=True))
            for k in (0, 1)
        ]
        between = np.stack(columns, -1).reshape(-1, 2, 2) * checked[worst] - taken @ taken[worst].T
        values, vectors = np.linalg.eigh(information[worst])
        root = vectors / np.sqrt(np.where(values > 1e-9 * values.max(), values, np.inf))
        shared = between @ root * checked[..., None]
        pull, information = pull - shared @ (pull[worst] @ root), information - shared @ shared.mT
        taken = np.concatenate([taken, shared], axis=2)

    # The lines of the best buses come with their other ends.
    rank[plan.topology.references[:_SPOTS]] = 0
    lines, near = plan.topology.lines, rank.copy()
    np.minimum.at(near, lines.ravel(), 2 * rank[lines[:, ::-1].ravel()] + 8)
    region = flags(size, np.argsort(near, kind="stable")[:MOST_BUSES])
    pool.discount(np.where(region[meters.bus], 1, factor))
    return Screen(region, deviation, bool(statistic[worst] < limit))
