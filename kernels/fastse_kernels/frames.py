"""Estimating a PMU frame with the weights of an earlier one, the *reference*.

A phasor's weights apply along and across its reading. The model is linear, so rotating all readings rotates
the state by the same angle. A frame is therefore rotated back until it lies along the reference's axes.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.equations import unit_phasor, wrap
from fastse_kernels.jit import Floats, Indices, kernel
from fastse_kernels.problem import effective_magnitude_squared
from fastse_kernels.views import unsigned

_NOISE_SIGMAS = 6.0  # standard deviations by which noise may separate two readings of one phasor
_MAX_RATIO = 1.5  # the factor by which one true variance may differ from the assumed one
_MAX_BIAS = 0.04  # the share by which all may differ, on average
_UNIT = 2**20  # fixed-point scale; integers can be summed in any order, which vectorizes


class Reference(NamedTuple):
    """Each is (phasors). A phasor that is not in use has a `per_radian` of 0."""

    angle: Floats
    magnitude: Floats
    angle_variance: Floats
    magnitude_variance: Floats
    per_radian: Floats  # 1 / m; see `effective_magnitude_squared`
    island: Indices
    near_zero_sigmas: float


@kernel
def divide_by_magnitudes(reference: Reference) -> None:
    """Complete `per_radian`, which comes in as 1 for each phasor in use and 0 for the others."""
    for site, magnitude in enumerate(reference.magnitude):
        variances = reference.angle_variance[site], reference.magnitude_variance[site]
        reference.per_radian[site] /= np.sqrt(
            effective_magnitude_squared(magnitude, variances[0], variances[1], reference.near_zero_sigmas)
        )


@kernel
def common_rotation(reference: Reference, voltages: Indices, measured: Floats, rotation: Floats) -> None:
    """Each island's mean rotation since the reference. `rotation` is (3, islands): that, and scratch."""
    mean, first, count = rotation[0], rotation[1], rotation[2]
    for site in unsigned(voltages):
        island, turned = reference.island[site], measured[2 * np.int64(site)] - reference.angle[site]
        if not count[island]:
            first[island] = turned
        mean[island] += wrap(turned - first[island])
        count[island] += 1.0
    for island in range(mean.size):
        mean[island] = first[island] + mean[island] / max(count[island], 1.0)


@kernel
def resolve_frame(reference: Reference, measured: Floats, rotation: Floats, change: Floats) -> None:
    """How far each phasor has moved across and along the reference's reading, as (phasors, 2) rows."""
    island = unsigned(reference.island)
    for site in range(island.size):
        change[2 * site] = rotation[island[site]]
    for site in range(island.size):
        moved, magnitude = (
            unit_phasor(measured[2 * site] - reference.angle[site] - change[2 * site]),
            measured[2 * site + 1],
        )
        change[2 * site] = magnitude * moved.imag * reference.per_radian[site]
        change[2 * site + 1] = magnitude * moved.real - reference.magnitude[site]


@kernel
def weights_hold(reference: Reference, measured: Floats, change: Floats) -> bool:
    """Whether this frame's variances are still close to the reference's, ignoring changes due to noise."""
    wrong = bias = count = 0
    for site in range(reference.magnitude.size):
        magnitude, old, per_radian = (
            measured[2 * site + 1],
            reference.magnitude[site],
            reference.per_radian[site],
        )
        angle_variance, magnitude_variance = (
            reference.angle_variance[site],
            reference.magnitude_variance[site],
        )
        noise = _NOISE_SIGMAS * np.sqrt(magnitude_variance)
        nearest = min(max(old, magnitude - noise), magnitude + noise)  # discounts a change by noise
        along = change[2 * site + 1] + old
        sin_squared = max(
            1.0 - along**2 / (magnitude**2 + 1e-24) - 2.0 * _NOISE_SIGMAS**2 * angle_variance, 0.0
        )
        across = angle_variance * effective_magnitude_squared(
            nearest, angle_variance, magnitude_variance, reference.near_zero_sigmas
        )
        mixed = sin_squared * (magnitude_variance - across)  # variance that turning moves between the axes
        now, assumed = (across + mixed) * per_radian**2, angle_variance
        off = (
            (now > _MAX_RATIO * assumed)
            | (_MAX_RATIO * now < assumed)
            | (-mixed > (_MAX_RATIO - 1.0) * magnitude_variance)
        )
        wrong += off & (per_radian > 0.0)
        clear = (per_radian > 0.0) & (old > noise)
        bias += int(np.int32(2.0 * _UNIT * (magnitude**2 - old**2) / (magnitude**2 + old**2))) if clear else 0
        count += clear
    return wrong == 0 and abs(bias) <= _MAX_BIAS * _UNIT * count
