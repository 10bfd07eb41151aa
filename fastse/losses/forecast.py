"""The dynamic method: loads that read less than they were expected to."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import first_of_each, largest, quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.errors import InputError
from fastse.base.ids import locate
from fastse.base.significance import CLEAR, FEWEST, UNUSUAL, robust_spread
from fastse.engine.meters import Meters
from fastse.hypotheses.evidence import EXACT_VARIANCE
from fastse.hypotheses.limits import FEW
from fastse.losses.gaps import DWARFED, ENOUGH_FOR_A_MEDIAN
from fastse.losses.hypotheses import ForecastPrior, Hypotheses, Kind, Pattern
from fastse.losses.pool import Pool, of_customers
from fastse.losses.scan_evidence import ScanEvidence, segment, switched
from fastse.model.measurements import Measurements
from fastse.model.series import Series

FLAGGED = 4.0  # the published limit on a normalized innovation
_HISTORY = np.timedelta64(7, "D")  # the shortest span with every kind of day in it


class Expected(NamedTuple):
    """Consumption and its deviation, (scans, loads) in per unit; NaN where there is no forecast."""

    value: Floats
    std_dev: Floats


class Forecasts:
    """The active power of each metered load, against the given forecast or else the series' own history."""

    def __init__(self, pool: Pool, forecast: Measurements | None) -> None:
        meters, series = pool.plan.meters, pool.series
        drawing = _active_injections(meters) & of_customers(pool.plan) & ~(meters.scan.value > 0)
        loads = first_of_each(meters.bus, np.flatnonzero(drawing & pool.used[pool.plan.rows.of_meter]))
        self.buses: Indices = meters.bus[loads]
        self._deviation = series.std_dev[:, loads] * meters.scale[loads]
        consumption = -series.value[:, loads] * meters.scale[loads]
        self._read = np.where(np.isfinite(self._deviation), consumption, np.nan)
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
        size = np.abs(value) + _mean(np.abs(self._read), known) / DWARFED
        error = np.sqrt(_mean(quotient(self._read - value, size, np.nan) ** 2, known & ~np.isnan(value)))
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
        return (expected.value - self._read) / (expected.std_dev + self._deviation + EXACT_VARIANCE)

    def _shortfall(self, on: Flags) -> tuple[Floats, Floats]:
        """Each load's mean shortfall over these scans, and its deviation; NaN without a forecast.

        Half of a forecast's variance is taken to be a bias that no number of scans removes.
        """
        expected = self._given or self._from_history(~on)
        valid = ~np.isnan(expected.value + self._read) & (on & self.kept)[:, None]
        level, short = _mean(expected.value, valid), _mean(expected.value - self._read, valid)
        variance = _mean(expected.std_dev**2 + self._deviation**2, valid)
        deviation = np.sqrt(variance * (1 + 1 / valid.sum(0).clip(1)) / 2 + EXACT_VARIANCE**2)
        # The weather moves all loads, and a stated deviation may be too small.
        if (known := level > 0).sum() >= 2 * ENOUGH_FOR_A_MEDIAN:
            short = short - level * np.median(short[known] / level[known])
            deviation = deviation * max(float(robust_spread((short / deviation)[known])), 1)
        return short, deviation

    def prior(self, hypotheses: Hypotheses) -> ForecastPrior:
        """A shortfall is one more measurement of the size of any under-metering at its bus."""
        traits, on = hypotheses.traits, hypotheses.pattern.on
        prior, load = ForecastPrior(*np.zeros((3, traits.kind.size))), locate(self.buses, traits.element)
        chosen = np.flatnonzero((traits.kind == Kind.UNDER_METERING) & (load >= 0))
        short, deviation = (figure[load[chosen]] for figure in self._shortfall(on))
        while_on = quotient(traits.scale[chosen], on[self.kept].mean())
        counts = short > CLEAR * deviation
        prior.score[chosen] = np.where(counts, while_on * short / deviation**2, 0)
        prior.information[chosen] = np.where(counts, (while_on / deviation) ** 2, 0)
        if self._given:
            would_show = while_on * traits.usual[chosen] > (CLEAR + 1) * deviation
            # A meter that agrees with its forecast is not cleared, as the theft may be the older.
            prior.penalty[chosen] = 2 * UNUSUAL * (would_show & ~counts)
        return prior

    def patterns(self) -> Iterator[Pattern]:
        """When the loads that a given forecast flags most often are short. A lone scan proves nothing."""
        if self._given is None:
            return
        innovations = self.innovations()
        counted = ~np.isnan(innovations) & self.kept[:, None]
        innovations = np.where(counted, innovations, 0)
        flagged = (innovations > FLAGGED).sum(0)
        for load in largest(flagged, FEW, FEWEST - 1):
            yield switched(segment(ScanEvidence(innovations[:, load], counted[:, load].astype(float))))


def _active_injections(meters: Meters) -> Flags:
    return meters.is_injection & (meters.scan.kind == "p")


def _mean(values: Floats, counted: Flags) -> Floats:
    return quotient(values.sum(0, where=counted), counted.sum(0), np.nan)
