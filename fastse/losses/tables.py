"""The figures behind the findings: what could have shown, and the evidence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from fastse.base.arrays import first_of_each
from fastse.base.columns import Floats, Indices, Texts
from fastse.base.result_tables import Columns
from fastse.base.significance import ABOUT_AS_WELL, plain_deviations
from fastse.losses.findings import Reported
from fastse.losses.forecast import FLAGGED, Forecasts
from fastse.losses.hypotheses import Kind
from fastse.losses.investigation import Investigation
from fastse.losses.joint_test import FAR_FETCHED
from fastse.losses.ranking import fit_at
from fastse.losses.scan_evidence import evidence_by_scan
from fastse.losses.wording import Loss, true_position
from fastse.model.network import Network

_NINE_IN_TEN = float(special.ndtri(0.9))  # deviations
_PERIODS = np.array([1, 5, 15, 30, 60, 180, 360, 720, 1440, 10080], "timedelta64[m]")
_POINTS = 100  # the most periods in a table, and the steps along a line


def detectable(found: Investigation) -> Floats:
    """For each bus, the MW of a lone theft that is noticed nine times in ten; NaN if none would be."""
    network, test, ranker = found.pool.plan.network, found.test, found.ranker
    least = np.full(len(network.buses), np.nan)
    if found.region:
        least = found.region.deviation * (np.sqrt(found.critical(2) + ABOUT_AS_WELL) + _NINE_IN_TEN)
    first = test.families[0].hypotheses
    plain = (first.traits.kind == Kind.CONNECTION) & (first.traits.prior == 0)
    lines = first_of_each(first.traits.element, np.flatnonzero(plain))
    ends = network.branch_ends[first.traits.element[lines]]
    evidence = ranker.given(())
    for chosen, position, buses in (
        (lines, 0, ends[:, 0]),
        (lines, 1, ends[:, 1]),
        (first.frauds, 0, first.traits.element[first.frauds]),
    ):
        deviation = fit_at(evidence[chosen], np.full((chosen.size, 1), position))[2][:, 0]
        amount = deviation * (np.sqrt(ranker.penalty(chosen, plain_deviations(1) * deviation)) + _NINE_IN_TEN)
        visible = 2 * deviation < FAR_FETCHED * first.traits.usual[chosen]
        least[buses] = np.where(visible, amount * first.traits.scale[chosen], np.nan)
    return least * network.base_mva


def along_lines(found: Investigation | None, reported: list[Reported]) -> Columns:
    """For each connection found, the objective reduction and the size with it placed along its line."""
    whole, real = np.zeros(0, int), np.zeros(0)
    empty = {"finding": whole, "branch": whole, "position": real, "statistic": real, "size_mw": real}
    parts = []
    for index, (finding, suspect, beside) in enumerate(reported):
        if found and suspect and finding.kind == "illegal_connection":
            chosen, test = [suspect.hypothesis], found.test
            evidence = found.ranker.given(beside)
            share = np.union1d(np.linspace(0, 1, _POINTS + 1), suspect.position)
            reduction, amount, *_ = fit_at(evidence[chosen], share[None])
            size = amount[0] * test.traits.scale[chosen] * found.pool.plan.network.base_mva
            position = true_position(found, test.element(suspect), share)
            parts.append(np.broadcast_arrays(index, finding.element, position, reduction[0], size))
    return _stacked(parts, empty)


def over_time(found: Investigation | None, reported: list[Reported]) -> Columns:
    """For each theft found, its size as each period alone gives it, and as the finding has it."""
    empty: Columns = {"finding": np.zeros(0, int), "time": np.zeros(0, str)}
    empty |= dict.fromkeys(("size_mw", "size_std_mw", "fitted_mw"), np.zeros(0))
    if found is None or len(found.pool.series) == 1:
        return empty
    start, period = _periods(found.pool.series.time)
    amounts, curve = dict(found.test.fitted(found.suspects)), found.rows.feeder_curve
    parts = []
    for index, (finding, suspect, _) in enumerate(reported):
        if suspect and isinstance(finding, Loss):
            evidence, fitted = evidence_by_scan(found.test, suspect, amounts[suspect], found.residual, curve)
            score, weight, fit, level, count = (
                np.bincount(period, by_scan * found.kept)
                for by_scan in (evidence.score, evidence.information, fitted, curve, 1)
            )
            seen = weight > 0
            unit = finding.size * level[seen] / count[seen] / weight[seen]
            figures = unit * score[seen], np.abs(unit) * np.sqrt(weight[seen]), unit * fit[seen]
            parts.append(np.broadcast_arrays(index, start[seen], *figures))
    return _stacked(parts, empty)


def _periods(time: NDArray[np.datetime64]) -> tuple[Texts, Indices]:
    """Periods of a round length: when each starts, and which one each scan is in."""
    shortest = np.searchsorted(_PERIODS, (time[-1] - time[0]) / _POINTS, "right")
    length, midnight = _PERIODS[min(shortest, _PERIODS.size - 1)], time[0].astype("datetime64[D]")
    numbers, period = np.unique((time - midnight) // length, return_inverse=True)
    return np.datetime_as_string(midnight + numbers * length, "m"), period


def innovations(network: Network, forecasts: Forecasts) -> Columns:
    """For each load with a forecast, its normalized innovations in brief."""
    table = forecasts.innovations()
    table[~forecasts.kept] = np.nan
    known = ~np.isnan(table).all(0)
    table = table[:, known]
    return {
        "bus": network.buses.id[forecasts.buses[known]],
        "mean": np.nanmean(table, axis=0),
        "largest": np.nanmax(table, axis=0),
        "flagged_scans": (np.abs(table) > FLAGGED).sum(0),
    }


def _stacked(parts: Sequence[Sequence[NDArray[Any]]], empty: Columns) -> Columns:
    """One table from the columns of each part, named as in `empty`."""
    return dict(zip(empty, map(np.concatenate, zip(*parts, strict=True)), strict=True)) if parts else empty
