"""When the scans of a simulation are."""

from contextlib import suppress
from datetime import datetime
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Floats
from fastse.base.errors import InputError
from fastse.engine import options

Times = NDArray[np.datetime64]
Time = str | datetime | np.datetime64


def as_time(name: str, time: Time) -> Times:
    with suppress(ValueError):
        if isinstance(time, Time) and not np.isnat(converted := np.array(time, "datetime64[us]")):
            return converted
    raise InputError(f"{name} must be a time such as '2024-01-15T08:00', not {time!r}")


def scan_times(days: float | None, step_minutes: float, start: Time) -> Times:
    """One scan, without a time, unless `days` is given."""
    if days is None:
        return np.array(["NaT"], "datetime64[us]")
    step = options.positive("step_minutes", step_minutes)
    count = max(round(options.positive("days", days) * 1440 / step), 1)
    return as_time("start", start) + (np.arange(count) * step * 6e7).astype("timedelta64[us]")


def frame_times(frames: int, frame_rate: float, start: Time) -> Times:
    seconds = np.arange(options.whole("frames", frames)) / options.positive("frame_rate", frame_rate)
    return as_time("start", start) + np.rint(seconds * 1e6).astype("timedelta64[us]")


def turned_by(off_nominal_hz: float, time: Times) -> Floats:
    """The angle that all phasors have gained at each time, in radians."""
    if not isinstance(off_nominal_hz, Real) or not np.isfinite(off_nominal_hz):
        raise InputError(f"off_nominal_hz must be a number, not {off_nominal_hz!r}")
    return 2 * np.pi * off_nominal_hz * np.nan_to_num((time - time[0]) / np.timedelta64(1, "s"))
