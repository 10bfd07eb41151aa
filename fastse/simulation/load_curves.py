"""Daily load curves for three kinds of customer. They are our own, drawn to look plausible."""

import numpy as np
from numpy.random import Generator

from fastse.base.columns import Floats
from fastse.simulation.times import Times

# For each kind: its base load, its peaks as (hour, height, width in hours), and the factor on the peaks at
# weekends.
_CUSTOMERS = {
    "household": (0.30, [(7.5, 0.25, 1.2), (13.0, 0.20, 3.0), (20.0, 0.68, 2.2)], 1.05),
    "small household": (0.25, [(6.0, 0.20, 1.0), (12.0, 0.10, 2.0), (19.0, 0.75, 1.4)], 1.0),
    "business": (0.25, [(10.0, 0.62, 2.0), (15.0, 0.70, 2.4)], 0.45),
}
_COMMON_DRIFT = 0.05, 24.0  # the spread that all customers share, and its correlation time in hours
_OWN_DRIFT = 0.10, 1.0  # the same for each customer alone


def load_factors(time: Times, count: int, for_kinds: Generator, random: Generator) -> Floats:
    """(scans, customers): the share of its rated load that each draws. Each is of a random kind."""
    day = time.astype("datetime64[D]")
    hour, weekend = (time - day) / np.timedelta64(1, "h"), ~np.is_busday(day)

    def bell(peak: float, height: float, width: float) -> Floats:
        return height * np.exp(-0.5 * (((hour - peak + 12) % 24 - 12) / width) ** 2)

    curves = [
        night + np.where(weekend, at_weekend, 1) * sum(bell(*own) for own in peaks)
        for night, peaks, at_weekend in _CUSTOMERS.values()
    ]
    step = float((time[1] - time[0]) / np.timedelta64(1, "h")) if time.size > 1 else 1.0

    def drift(spread: float, hours: float, columns: int) -> Floats:
        memory, level = np.exp(-step / hours), random.standard_normal((time.size, columns))
        for scan in range(1, time.size):
            level[scan] = memory * level[scan - 1] + np.sqrt(1 - memory**2) * level[scan]
        return spread * level

    kind = for_kinds.integers(len(curves), size=count)
    return np.array(curves).T[:, kind] * np.exp(drift(*_COMMON_DRIFT, 1) + drift(*_OWN_DRIFT, count))
