"""The dynamic method: loads that read less than they were expected to."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import first_of_each
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.errors import InputError
from fastse.base.ids import locate
from fastse.engine.meters import Meters
from fastse.losses.gaps import robust_spread
from fastse.losses.hypotheses import UNDER_METERING, Hypotheses, Opinion, Pattern
from fastse.losses.pool import Pool
from fastse.losses.traces import Trace, segment, switched
from fastse.model.measurements import Measurements
from fastse.model.series import Series

FLAGGED = 4.0  # the published limit on a normalized innovation
_SHORT = 2.0  # deviations below its forecast, from which a load's shortfall counts as evidence
_AS_FORECAST = 3.0  # the cost of blaming a meter that agrees with a forecast; the theft may be the older
_MANY = 8  # loads, to tell what their errors have in common
_HISTORY = np.timedelta64(7, "D")


class Expected(NamedTuple):
    """Consumption and its deviation, (scans, loads) in per unit; NaN where there is no forecast."""

    value: Floats
    std_dev: Floats


class Dynamics:
    """The active power of each metered load, against the given forecast or else the series' own history."""

    def __init__(self, pool: Pool, forecast: Measurements | None) -> None:
        meters, series, network = pool.plan.meters, pool.series, pool.plan.network
        drawing = _active_injections(meters) & ~network.buses.reference[meters.bus] & ~(meters.scan.value > 0)
        loads = first_of_each(meters.bus, np.flatnonzero(drawing & pool.used[pool.plan.rows.of_meter]))
        self.buses: Indices = meters.bus[loads]
        self._deviation = series.std_dev[:, loads] * meters.scale[loads]
        self._read = np.where(
            np.isfinite(self._deviation), -series.value[:, loads] * meters.scale[loads], np.nan
        )
        self._time = series.time
        self._given = None if forecast is None else self._aligned(pool, forecast)
        self.kept: Flags = np.ones(len(series), bool)

    def _aligned(self, pool: Pool, forecast: Measurements) -> Expected:
        series, name = Series(forecast), forecast.origin.name
        meters = Meters(pool.plan.network, series.plan, pool.plan.places)
        rows = first_of_each(meters.bus, np.flatnonzero(_active_injections(meters)))
        column = locate(meters.bus[rows], self.buses)
        scan = locate(series.time.astype(int), self._time.astype(int))
        if len(series) == self._time.size == 1 and np.isnat([series.time[0], self._time[0]]).any():
            scan[:] = 0
        if (column < 0).all():
            raise InputError(
                f"{name}: the forecast has the active power (kind p) of no bus with a metered load"
            )
        if (scan < 0).all():
            raise InputError(f"{name}: the forecast has none of the times of the measurements")
        value, std_dev = (
            (table[np.ix_(scan, rows[column])] * meters.scale[rows[column]])
            for table in (-series.value, series.std_dev)
        )
        value[(scan < 0)[:, None] | (column < 0) | ~np.isfinite(std_dev)] = np.nan
        if np.nansum(np.sign(value * self._read)) < 0:
            raise InputError(
                f"{name}: the forecast's signs are opposite to the readings'; a load is negative"
            )
        return Expected(value, std_dev)

    def _from_history(self, history: Flags) -> Expected:
        """The mean at the same hour of the same kind of day, with the relative error that this had then."""
        value, std_dev = np.full((2, *self._read.shape), np.nan)
        if history.sum() < 2:
            return Expected(value, std_dev)
        day = self._time.astype("datetime64[D]")
        slot = 2 * ((self._time - day) // np.timedelta64(1, "h")) + np.is_busday(day)
        known = ~np.isnan(self._read) & (history & self.kept)[:, None]
        for k in np.unique(slot[history]):
            if np.unique(day[history & (slot == k)]).size > 1:
                value[slot == k] = _mean(self._read[slot == k], known[slot == k])
        size = np.abs(value) + 0.1 * _mean(np.abs(self._read), known) + 1e-30
        error = np.sqrt(_mean(((self._read - value) / size) ** 2, known & ~np.isnan(value)))
        value[history] = np.nan
        return Expected(value, error * size)

    def innovations(self) -> Floats:
        """(scans, loads): the shortfall over the sum of the two deviations, as published.

        The built-in forecast learns from the first week, or the first half of a shorter series.
        """
        expected = self._given
        if expected is None:
            since = self._time - self._time[:1]
            expected = self._from_history((since < _HISTORY) & (2 * since < since[-1:]))
        return (expected.value - self._read) / (expected.std_dev + self._deviation + 1e-30)

    def _shortfall(self, on: Flags) -> tuple[Floats, Floats]:
        """Each load's mean shortfall over these scans, and its deviation; NaN without a forecast.

        Half of a forecast's variance is taken to be a bias that no number of scans removes.
        """
        expected = self._given or self._from_history(~on)
        valid = ~np.isnan(expected.value + self._read) & (on & self.kept)[:, None]
        level, short = _mean(expected.value, valid), _mean(expected.value - self._read, valid)
        variance = _mean(expected.std_dev**2 + self._deviation**2, valid)
        deviation = np.sqrt(variance * (0.5 + 0.5 / valid.sum(0).clip(1))) + 1e-30
        if (known := level > 0).sum() >= _MANY:  # the weather moves all loads, and a stated σ may be hopeful
            short = short - level * np.median(short[known] / level[known])
            deviation = deviation * max(float(robust_spread((short / deviation)[known])), 1)
        return short, deviation

    def opinion(self, hypotheses: Hypotheses) -> Opinion:
        """A shortfall is one more measurement of the size of any under-metering at its bus."""
        traits, on = hypotheses.traits, hypotheses.pattern.on
        opinion, load = Opinion(*np.zeros((3, traits.kind.size))), locate(self.buses, traits.element)
        chosen = np.flatnonzero((traits.kind == UNDER_METERING) & (load >= 0))
        short, deviation = (figure[load[chosen]] for figure in self._shortfall(on))
        while_on = traits.scale[chosen] / max(on[self.kept].mean(), 1e-9)
        counts = short > _SHORT * deviation
        opinion.pull[chosen] = np.where(counts, while_on * short / deviation**2, 0)
        opinion.information[chosen] = np.where(counts, (while_on / deviation) ** 2, 0)
        if self._given:
            would_show = while_on * traits.typical[chosen] > 2 * _SHORT * deviation
            opinion.cost[chosen] = _AS_FORECAST * (would_show & ~counts)
        return opinion

    def patterns(self) -> Iterator[Pattern]:
        """When the loads that a given forecast flags most often are short. A lone scan proves nothing."""
        if self._given is None:
            return
        innovations = self.innovations()
        counted = ~np.isnan(innovations) & self.kept[:, None]
        innovations = np.where(counted, innovations, 0)
        flagged = (innovations > FLAGGED).sum(0)
        for load in np.argsort(-flagged)[: min((flagged >= 3).sum(), 3)]:
            yield switched(segment(Trace(innovations[:, load], counted[:, load].astype(float))))


def _active_injections(meters: Meters) -> Flags:
    return meters.is_injection & (meters.scan.kind == "p")


def _mean(values: Floats, counted: Flags) -> Floats:
    count = counted.sum(0)
    return np.divide(values.sum(0, where=counted), count, out=np.full(count.size, np.nan), where=count > 0)
