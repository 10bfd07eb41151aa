"""Shapes in time, taken from the readings."""

import numpy as np

from fastse.base.arrays import quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.hypotheses.evidence import RANK_TOLERANCE
from fastse.losses.gaps import ENOUGH_FOR_A_SPREAD

COMPONENTS = 4  # the main ways in which loads move: with the day, the week, the weather and the sun


def common_curves(curves: Floats, kept: Flags) -> Floats:
    """A constant and the principal components of some curves (curves, scans), the weakest first."""
    curves = curves * kept
    curves = quotient(curves, np.linalg.norm(curves, axis=1, keepdims=True))
    return np.vstack([np.ones(kept.size), np.linalg.eigh(curves @ curves.T)[1].T[-COMPONENTS:] @ curves])


def denoised(
    readings: Floats, noise: Floats, pairs: Indices, basis: Floats, kept: Flags
) -> tuple[Floats, Floats]:
    """The expected true values behind pairs of readings, and their derivatives (pairs, 2, 2) by these.

    A theft is a share of the true load. With the reading in its place, a second suspect could gain by
    cancelling the noise. So what the `basis` leaves of each pair goes through a Wiener filter, I - R C⁻¹.
    `noise` is R, and a pair may name one reading twice.
    """
    if kept.sum() < ENOUGH_FOR_A_SPREAD + len(basis):
        return readings, np.zeros((len(pairs), 2, 2))  # nor does the noise add up to anything
    own, shapes = readings[pairs], readings.copy()
    common = (own @ np.linalg.pinv(basis * kept, rtol=RANK_TOLERANCE)) @ basis
    deviation = np.sqrt(noise[pairs])[..., None]
    rest = (own - common) / deviation
    rest[pairs[:, 0] == pairs[:, 1], 1] = 0
    values, vectors = np.linalg.eigh((rest * kept) @ rest.mT / (kept.sum() - len(basis)))
    passed = (vectors * (1 - 1 / values.clip(1))[:, None]) @ vectors.mT
    filtered = common + deviation * (passed @ rest)
    shapes[pairs[:, 1]] = filtered[:, 1]
    shapes[pairs[:, 0]] = filtered[:, 0]  # last, for a reading that is named twice
    return shapes, deviation * passed / deviation.mT
