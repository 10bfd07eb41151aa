"""Tests of significance, and the one test of hypotheses that all explanations are ranked by."""

from functools import lru_cache

import numpy as np
from scipy import special

from fastse.base.columns import Floats

FALSE_ALARM = 0.01  # the chance of any false alarm in a scan
ABOUT_AS_WELL = 6.0  # explanations this close in the objective are within odds of 20 to 1


@lru_cache
def chi2_limit(dof: int) -> float:
    """The objective that a clean scan stays below. With nothing to spare, only rounding is allowed."""
    return float(special.chdtri(dof, FALSE_ALARM)) if dof > 0 else 1e-3


def critical_value(tests: int, unknowns: int = 1, threshold: float | None = None) -> float:
    """The fall in the objective that is significant for one of so many tests (Šidák's correction).

    A `threshold` on the normalized residual sets the chance for each test instead.
    """
    if threshold is None:
        chance = -np.expm1(np.log1p(-FALSE_ALARM) / max(tests, 1))
    elif unknowns == 1:
        return float(threshold) ** 2
    else:
        chance = max(special.erfc(threshold / np.sqrt(2)), 1e-300)
    return float(special.chdtri(unknowns, chance))


def fall(multipliers: Floats, covariance: Floats) -> Floats:
    """λᵀV⁻¹λ: how far the objective falls if these rows are each given an unknown error.

    Takes stacks, (..., k) and (..., k, k). Rows that are critical or that repeat one another add nothing.
    """
    variance = np.diagonal(covariance, axis1=-2, axis2=-1)
    scale = np.divide(1, np.sqrt(variance.clip(0)), out=np.zeros_like(variance), where=variance > 0)
    correlation = np.nan_to_num(covariance) * scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(correlation)
    along = np.einsum("...ij,...i->...j", vectors, np.nan_to_num(multipliers) * scale)
    return np.asarray(np.divide(along**2, values, out=np.zeros_like(along), where=values > 1e-8).sum(-1))
