"""The coestimation of a series: the statuses of its last scan, on the evidence of every scan that has
them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastse.base.arrays import where
from fastse.base.columns import Flags
from fastse.base.text import counting
from fastse.coestimation.scan import coestimate_scan
from fastse.engine.plan import Settings
from fastse.hypotheses.limits import FEW, sampled
from fastse.hypotheses.tracking import Tracked
from fastse.model.element_names import ElementNames
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.series import Series
from fastse.results.assessment import Assessment


def coestimate_series(
    network: Network, series: Series, settings: Settings, threshold: float | None, identify: str
) -> Assessment:
    scans = series.scans()

    def coestimated(scan: Measurements, on: Network = network) -> Assessment:
        return coestimate_scan(on, scan, settings, threshold, identify)

    last = coestimated(scans[-1])
    if last.misreadings or not last.solution.converged:
        return last
    bad = np.isin(last.plan.rows.of_meter, [row.row for row in last.bad_rows if row.removed])
    tracked = Tracked(last.solution, series, bad, last.threshold)
    if not (alike := tracked.alike).any():
        return last
    sample = where(alike)[sampled(int(alike.sum()))]
    pooled = coestimated(tracked.mean_scan(sample, np.zeros_like(bad))[0])
    if pooled.misreadings or not pooled.solution.converged:
        return last
    closed = pooled.plan.network.switches.closed
    if not np.array_equal(closed, last.plan.network.switches.closed, equal_nan=True):
        certain = network.switches.replace(closed=closed, confidence=np.where(np.isnan(closed), np.nan, 1.0))
        last = coestimated(scans[-1], network.replace(switches=certain))

    def earlier_statuses() -> Iterator[str]:
        for first, end in _runs(~alike)[:FEW]:
            other = coestimated(scans[(first + end) // 2])
            differs = other.solution.converged & (other.plan.network.switches.closed == 1 - closed)
            span = f"From {series.time[first]} to {series.time[end - 1]} ({counting(end - first, 'scan')})"
            if differs.any():
                switches = ElementNames(network).several("switch", differs)
                yield f"{span}, the readings fit the other status of {switches}."

    note = f"The estimate is of the last of {len(series):,} scans. The statuses rest on {sample.size:,}."
    review = replace(pooled.review, messages=(note, *earlier_statuses(), *pooled.review.messages))
    return Assessment(last.solution, last.values, last.threshold, last.bad_rows, review, ())


def _runs(marked: Flags) -> list[tuple[int, int]]:
    """Where each run of marks starts and where it has ended, the longest first."""
    edges = np.flatnonzero(np.diff(np.pad(marked, 1))).reshape(-1, 2).tolist()
    return sorted(((first, end) for first, end in edges), key=lambda run: run[0] - run[1])
