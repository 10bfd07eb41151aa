"""What is wrong with simulated readings and forecasts: deviations, gain errors and bad data."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.random import Generator

from fastse.base.columns import Floats, Indices
from fastse.base.errors import InputError
from fastse.base.ids import Id, Ids
from fastse.engine import options
from fastse.engine.meters import Meters
from fastse.model.measurements import Measurements
from fastse.model.network import find
from fastse.simulation.scan import as_table
from fastse.simulation.times import Times

_SMALLEST_READING = 1e-5  # pu; below this a relative deviation stops shrinking


def gains(meters: Measurements, gain_std: float, random: Generator) -> Floats:
    """A factor on each meter's readings. It is 1 except for the voltmeters."""
    return 1 + gain_std * random.standard_normal(len(meters)) * (meters.kind == "vm")


def deviations(meters: Meters, reading: Floats, power_std_share: float | None) -> Floats:
    """(scans, meters): the meters' own, or for the powers a share of each reading."""
    std_dev = np.tile(meters.scan.std_dev, (len(reading), 1))
    if power_std_share is not None:
        relative = np.isin(meters.scan.kind, ("p", "q")) & np.isfinite(meters.scan.std_dev)
        magnitude = np.fmax(np.abs(reading), _SMALLEST_READING / meters.scale)
        std_dev[:, relative] = options.positive("power_std_share", power_std_share) * magnitude[:, relative]
    return std_dev


def pick(
    wanted: int | Sequence[Id], ids: Ids, candidates: Indices, element_type: str, random: Generator
) -> Indices:
    """The positions at which to plant errors: the ids that are named, or that many random candidates."""
    if not isinstance(wanted, Integral):
        return np.unique(find(ids, wanted, element_type))
    if not 0 <= int(wanted) <= candidates.size:
        raise InputError(
            f"cannot plant {wanted} {element_type} errors; there is room for 0 to {candidates.size}"
        )
    return np.sort(random.choice(candidates, int(wanted), replace=False))


def forecast_of(meters: Meters, time: Times, exact: Floats, spread: float, random: Generator) -> Measurements:
    """The true power of each metered load, with errors of this relative `spread`."""
    loads = meters.is_injection & ~meters.is_current
    consuming = meters.bus[loads & (meters.scan.kind == "p") & (exact.mean(0) < 0)]
    loads &= np.isin(meters.bus, consuming)
    std_dev = options.positive("forecast_std", spread) * np.abs(exact[:, loads])
    value = exact[:, loads] + std_dev * random.standard_normal(std_dev.shape)
    return Measurements(**as_table(meters.scan.select(loads), time, value, std_dev))
