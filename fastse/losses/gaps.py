"""A series' clock, and stand-ins for missing readings, so that a gap costs no scan its balance of power."""

import numpy as np

from fastse.base.columns import Floats
from fastse.base.significance import SENSELESS, robust_spread
from fastse.model.series import Series

ENOUGH_FOR_A_SPREAD = 24  # samples, from which a deviation is known to a seventh of itself
ENOUGH_FOR_A_MEDIAN = 5  # samples, so that two may be outliers
DWARFED = 8.0  # times smaller than a load or a theft beside it, a power is within that one's own error


def fill_gaps(series: Series) -> tuple[Floats, Floats]:
    """Values and variances, (scans, meters). A meter that never reads stays NaN.

    A gap is bridged by a straight line. Its errors may all have one sign, so each stand-in's variance is
    multiplied by the gap's length: the gap as a whole then weighs no more than one reading.
    """
    missing = ~np.isfinite(series.value + series.std_dev)
    value, variance = np.where(missing, np.nan, series.value), series.std_dev**2
    clock = _clock(series)
    for meter in np.flatnonzero(missing.any(0) & ~missing.all(0)):
        gap = missing[:, meter]
        when, known = clock[~gap], value[~gap, meter]
        value[gap, meter] = np.interp(clock[gap], when, known)
        if known.size < ENOUGH_FOR_A_SPREAD:
            variance[gap, meter] += clock.size * SENSELESS * np.abs(known).max() ** 2
            continue
        after = np.searchsorted(when, clock[gap])
        length = np.diff(when, prepend=-1, append=clock[-1] + 1)[after]
        step = robust_spread(np.diff(known) / np.sqrt(np.diff(when))) ** 2
        swing = 2 * robust_spread(known - np.median(known)) ** 2
        variance[gap, meter] += length * np.minimum(length * step / 2, swing)
    return value, variance


def _scan_step(series: Series) -> np.timedelta64:
    """The usual time from one scan to the next."""
    return np.sort(np.diff(series.time))[(len(series) - 2) // 2]


def _clock(series: Series) -> Floats:
    """Each scan's time since the first, in usual steps."""
    return (series.time - series.time[0]) / _scan_step(series) if len(series) > 1 else np.zeros(1)


def series_hours(series: Series) -> float:
    """The time that a series stands for, its gaps included; NaN for one scan."""
    if len(series) == 1:
        return np.nan
    return float((series.time[-1] - series.time[0] + _scan_step(series)) / np.timedelta64(1, "h"))
