"""Loops over a scan or a state that every estimate runs: loading, checking and reading out."""

import numpy as np

from fastse_kernels.equations import PARAMETER, VOLTAGE, wrap
from fastse_kernels.jit import Flags, Floats, Indices, Integers, kernel
from fastse_kernels.views import flat, unsigned

_ODD = 0x5851F42D4C957F2D  # the multiplier of Knuth's MMIX generator


@kernel
def load_readings(values: Floats, floor: Floats, scale: Floats, row: Indices, measured: Floats) -> bool:
    """Write each meter's value, in per unit, to its row of `measured`.

    False unless the scan is ordinary: every value finite and above its `floor`, or NaN where that is NaN.
    """
    ordinary, rows = True, unsigned(row)
    for meter in range(values.size):
        value, read = values[meter], not np.isnan(floor[meter])
        ordinary &= (floor[meter] < value) & (value < np.inf) if read else np.isnan(value)
        measured[rows[meter]] = value * scale[meter] if read else 0.0
    return ordinary


@kernel
def polar_voltages(state: Floats, known: Flags, linear: bool, per_radian: float, voltage: Floats) -> None:
    """Fill `voltage` (2, buses) with angles and magnitudes. Angles are wrapped unless the model is linear.

    A barely determined magnitude may end below zero, and is then given as the same phasor turned by 180°.
    """
    for bus in range(known.size):
        angle, magnitude = state[bus, 0], np.nan
        if not linear:
            angle, magnitude = wrap(angle + np.pi * (state[bus, 1] < 0.0)), abs(state[bus, 1])
        voltage[0, bus], voltage[1, bus] = (angle * per_radian, magnitude) if known[bus] else (np.nan, np.nan)


@kernel
def count_outside(state: Floats, estimated: Flags, low: float, high: float) -> int:
    """The number of estimated buses whose magnitude is not between these limits."""
    count, x = 0, flat(state)
    for bus in range(estimated.size):
        count += estimated[bus] & ~((low <= x[2 * bus + 1]) & (x[2 * bus + 1] <= high))
    return count


@kernel
def clamp_magnitudes(state: Floats, levels: Floats) -> bool:
    """Keep magnitudes within a factor of five of their `levels`. False if the state is not finite."""
    total = 0.0
    for variable in range(len(state)):
        total += state[variable, 0] + state[variable, 1]
        if variable < levels.size:
            state[variable, 1] = min(max(state[variable, 1], 0.2 * levels[variable]), 5.0 * levels[variable])
    return abs(total) < np.inf


@kernel
def variance_range(
    quantity: Indices, variance: Floats, used: Flags, admittance: float
) -> tuple[float, float]:
    """The least and the greatest variance among the inexact rows in use, expressed as variances of flows.

    A voltage is converted to the flow that it drives through `admittance`, and counts only towards the least.
    """
    least, most = np.inf, 0.0
    for site in range(quantity.size):
        scale, counts = (admittance**2, 0.0) if quantity[site] == VOLTAGE else (1.0, 1.0)
        for row in range(2 * site, 2 * site + 2):
            if used[row] and variance[row] > 0.0 and quantity[site] != PARAMETER:
                least, most = min(least, scale * variance[row]), max(most, counts * variance[row])
    return least, most


@kernel
def add_checksums(words: Integers, checksum: Integers) -> None:
    """For each row of `words`, mix their bits with their positions and add them up. It vectorizes."""
    for row in range(len(words)):
        total = checksum[row] * _ODD
        for position in range(words.shape[1]):
            word = words[row, position] + position * _ODD
            total += (word ^ (word >> 29)) * _ODD ^ (word >> 47)
        checksum[row] = total
