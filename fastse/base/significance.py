"""What is significant, and how explanations are weighed.

The objective is -2 ln(likelihood), so odds of k to 1 are worth 2 ln k of it. Every margin is in that unit.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from fastse.base.columns import Floats

FALSE_ALARM = 0.01  # the chance of any false alarm in a scan
DECISIVE_ODDS = 20.0  # by which one explanation must beat another to exclude it
ABOUT_AS_WELL = 2 * float(np.log(DECISIVE_ODDS))
UNUSUAL = 2 * float(np.log(2))  # each unusual feature of an explanation halves its prior odds
CLEAR = float(-special.ndtri(FALSE_ALARM / 2))  # the deviations that are significant in a single test
FEWEST = 3  # readings or scans that make a pattern; two may agree by chance
DOUBLED = 4.0  # times the due objective, when errors are twice their stated deviations
SENSELESS = 100.0  # the same at ten times, which no meter in working order has
# An error of a thousand deviations is ten times a flow for a meter of 1%, so there nothing is linear. The
# second-order effect of an error of e deviations is then about e²/1000, which is one at the LINEAR limit.
GROSS, LINEAR = 1e6, 1e3  # as objectives, e²


@lru_cache
def chi2_limit(dof: int) -> float:
    """The objective that a clean scan stays below. With nothing to spare, only rounding is allowed."""
    return float(special.chdtri(dof, FALSE_ALARM)) if dof > 0 else 1e-3


@lru_cache
def critical_value(tests: int, unknowns: int = 1, threshold: float | None = None) -> float:
    """The objective reduction that is significant for one of so many tests (Šidák's correction).

    A `threshold` on the normalized residual sets the chance for each test instead.
    """
    if threshold is None:
        chance = -np.expm1(np.log1p(-FALSE_ALARM) / max(tests, 1))
    elif unknowns == 1:
        return float(threshold) ** 2
    else:
        chance = max(special.erfc(threshold / np.sqrt(2)), np.finfo(float).tiny)
    return float(special.chdtri(unknowns, chance))


def plain_deviations(tests: int) -> float:
    """The size, in deviations, that all but always is significant among so many tests."""
    return float(np.sqrt(critical_value(tests))) + CLEAR


def size_penalty(ratio: Floats | float) -> Floats:
    """For an error of `ratio` times the quantity that it is in.

    Every share from 0 to 1 of their sum is taken as equally likely, which gives ln(ratio) the density
    ratio/(1 + ratio)². Size alone never excludes an explanation.
    """
    share = 1 / (1 + np.abs(ratio))
    return -2 * np.log(np.maximum(4 * share * (1 - share), 1 / DECISIVE_ODDS))


def robust_spread(deviations: Floats) -> Floats:
    """The standard deviation about zero along the first axis, whatever a few outliers do."""
    return np.median(np.abs(deviations), axis=0) / np.sqrt(special.chdtri(1, 1 / 2))
