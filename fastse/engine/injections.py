"""The uncertainty of estimated injections, which involves each bus's neighbours' covariances too."""

import numpy as np

from fastse.columns import Floats, Indices
from fastse.engine.arrays import first_of_each
from fastse.engine.covariance import Covariance
from fastse.engine.solution import Solution
from fastse_kernels.equations import POWER
from fastse_kernels.sites import couplings

_CANCELLED = 1e-6  # less than this share of R is not to be had by subtraction


def active_variances(solution: Solution, buses: Indices) -> Floats:
    """Of the active injection at these buses, in per unit.

    Where a row measures it that is R - R²V. The rest need a wider inverse subset, and a factorization for it.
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
        injections = places.sites(places.injection[rest])
        wide = setup.with_links(couplings(injections, np.full(rest.size, -1), np.ones(rest.size, bool)))
        layout = wide.tableau.layout
        problem = solution.problem._replace(slots=layout.slots, diagonal=layout.diagonal(setup.analysis.held))
        covariance = Covariance(wide, problem, solution.state, solution.multiplier)
        variance[rest] = covariance.of_sites(injections)[:, 0, 0]
    return variance[buses].clip(0)
