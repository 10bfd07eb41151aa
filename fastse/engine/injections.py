"""The uncertainty of estimated injections, which involves each bus's neighbours' covariances too."""

import numpy as np

from fastse.base.arrays import first_of_each
from fastse.base.columns import Floats, Indices
from fastse.engine.solution import Solution
from fastse_kernels.equations import POWER

_CANCELLED = 1e-6  # a variance below this share of R would lose its digits in R - R²V


def active_variances(solution: Solution, buses: Indices) -> Floats:
    """The variance of the estimated active injection at these buses, in per unit.

    Where a row measures the injection, that is R - R²V. The others take a partial solve each.
    """
    setup, variance = solution.setup, np.full(solution.setup.estimated.size, np.nan)
    places, rows = setup.plan.places, setup.plan.rows
    bus = places.home[rows.place]
    measuring = (
        (rows.place == places.injection[bus]) & (rows.sites.quantity == POWER) & setup.analysis.used[::2]
    )
    sites: Indices = np.flatnonzero(measuring)
    sites = first_of_each(bus, sites[np.argsort(rows.variance[2 * sites])])
    own = rows.variance[2 * sites]
    left = 1 - own * solution.covariance.site_blocks[sites, 0, 0]
    variance[bus[sites]] = np.where(left > _CANCELLED, own * left, np.nan)

    if (rest := buses[np.isnan(variance[buses])]).size:
        variance[rest] = solution.covariance.of_rows(
            places.sites(places.injection[rest]), 2 * np.arange(rest.size)
        )
    return variance[buses].clip(0)
