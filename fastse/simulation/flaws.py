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
from fastse.simulation.conditions import Conditions
from fastse.simulation.scan import as_table
from fastse.simulation.times import Times

_SMALLEST_READING = 1e-5  # pu; below this a relative deviation stops shrinking


def calibration_errors(meters: Meters, conditions: Conditions, random: Generator) -> tuple[Floats, Floats]:
    """Each meter's gain, which is 1 for an angle, and its phase error in its own unit, 0 for the others."""
    draws, of_voltage = random.standard_normal(len(meters.scan)), np.isin(meters.scan.kind, ("vm", "va"))
    gain_std = np.where(of_voltage, conditions.gain_std, conditions.power_gain_std)
    phase_std = gain_std if conditions.phase_std_rad is None else conditions.phase_std_rad
    phase_error = np.where(meters.is_angle, phase_std * draws / meters.scale, 0.0)
    return 1 + gain_std * draws * ~meters.is_angle, phase_error


def stated_deviations(meters: Meters, reading: Floats, conditions: Conditions) -> Floats:
    """(scans, meters): the meters' own. A share of a power's reading replaces its own, or adds to it."""
    std_dev = np.tile(meters.scan.std_dev, (len(reading), 1))
    powers = np.isin(meters.scan.kind, ("p", "q")) & np.isfinite(meters.scan.std_dev)
    magnitude = np.fmax(np.abs(reading[:, powers]), _SMALLEST_READING / meters.scale[powers])
    if conditions.power_std_share is not None:
        std_dev[:, powers] = options.positive("power_std_share", conditions.power_std_share) * magnitude
    elif conditions.power_std_added:
        std_dev[:, powers] += conditions.power_std_added * magnitude
    return std_dev


def gross_errors(
    meters: Measurements, wanted: int | Sequence[Id], sigmas: float, candidates: Indices, random: Generator
) -> Floats:
    """Each meter's planted error, in stated deviations."""
    errors, bad = np.zeros(len(meters)), pick(wanted, meters.id, candidates, "measurement", random)
    errors[bad] = options.positive("bad_data_sigmas", sigmas) * random.choice([-1, 1], bad.size)
    return errors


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
