"""The figures behind the findings: what could have shown, and the evidence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastse.base.arrays import first_of_each
from fastse.base.columns import Floats, Indices, Texts
from fastse.base.result_tables import Columns
from fastse.losses.forecast import FLAGGED, Dynamics
from fastse.losses.hypotheses import CONNECTION
from fastse.losses.inquiry import Inquiry
from fastse.losses.ranking import fit_at
from fastse.losses.traces import trace_of
from fastse.losses.wording import Case, Loss, true_position
from fastse.model.network import Network

_NINE_IN_TEN = 1.28  # deviations
_PERIODS = np.array([1, 5, 15, 30, 60, 180, 360, 720, 1440, 10080], "timedelta64[m]")
_MOST_PERIODS = 100


def detectable(inquiry: Inquiry) -> Floats:
    """For each bus, the MW of a lone theft that is noticed nine times in ten; NaN if none would be."""
    network, trial, ranker = inquiry.pool.plan.network, inquiry.trial, inquiry.ranker
    least = np.full(len(network.buses), np.nan)
    if inquiry.screen:
        least = inquiry.screen.deviation * (np.sqrt(inquiry.limit(2) + 4) + _NINE_IN_TEN)
    first = trial.sheets[0].hypotheses
    lines = first_of_each(
        first.traits.element, np.flatnonzero((first.traits.kind == CONNECTION) & (first.traits.cost == 0))
    )
    ends = network.branch_ends[first.traits.element[lines]]
    pull, information = ranker.given(())
    for chosen, position, buses in (
        (lines, 0, ends[:, 0]),
        (lines, 1, ends[:, 1]),
        (first.frauds, 0, first.traits.element[first.frauds]),
    ):
        deviation = fit_at(pull[chosen], information[chosen], np.full((chosen.size, 1), position))[2][:, 0]
        amount = deviation * (np.sqrt(ranker.cost(chosen, 6 * deviation)) + _NINE_IN_TEN)
        visible = deviation < 30 * first.traits.typical[chosen]
        least[buses] = np.where(visible, amount * first.traits.scale[chosen], np.nan)
    return least * network.base_mva


def along_lines(inquiry: Inquiry | None, cases: list[Case]) -> Columns:
    """For each connection found, the fall in the objective and the size with it placed along its line."""
    whole, real = np.zeros(0, int), np.zeros(0)
    empty = {"finding": whole, "branch": whole, "position": real, "statistic": real, "size_mw": real}
    parts = []
    for index, (finding, suspect, beside, _) in enumerate(cases):
        if inquiry and suspect and finding.kind == "illegal_connection":
            chosen, trial = [suspect.hypothesis], inquiry.trial
            pull, information = inquiry.ranker.given(beside)
            share = np.union1d(np.linspace(0, 1, 101), suspect.position)
            fallen, amount, _ = fit_at(pull[chosen], information[chosen], share[None])
            size = amount[0] * trial.traits.scale[chosen] * inquiry.pool.plan.network.base_mva
            position = true_position(inquiry, trial.element(suspect), share)
            parts.append(np.broadcast_arrays(index, finding.element, position, fallen[0], size))
    return _stacked(parts, empty)


def over_time(inquiry: Inquiry | None, cases: list[Case]) -> Columns:
    """For each theft found, its size as each period alone gives it, and as the finding has it."""
    empty: Columns = {"finding": np.zeros(0, int), "time": np.zeros(0, str)}
    empty |= dict.fromkeys(("size_mw", "size_std_mw", "fitted_mw"), np.zeros(0))
    if inquiry is None or len(inquiry.pool.series) == 1:
        return empty
    start, period = _periods(inquiry.pool.series.time)
    amounts, curve = dict(inquiry.trial.fitted(inquiry.suspects)), inquiry.catalogue.feeder_curve
    parts = []
    for index, (finding, suspect, *_) in enumerate(cases):
        if suspect and isinstance(finding, Loss):
            trace, fitted = trace_of(inquiry.trial, suspect, amounts[suspect], inquiry.residual, curve)
            pull, weight, fit, level, count = (
                np.bincount(period, by_scan * inquiry.kept)
                for by_scan in (trace.pull, trace.information, fitted, curve, 1)
            )
            seen = weight > 0
            unit = finding.size * level[seen] / count[seen] / weight[seen]
            figures = unit * pull[seen], np.abs(unit) * np.sqrt(weight[seen]), unit * fit[seen]
            parts.append(np.broadcast_arrays(index, start[seen], *figures))
    return _stacked(parts, empty)


def _periods(time: NDArray[np.datetime64]) -> tuple[Texts, Indices]:
    """Periods of a round length: when each starts, and which one each scan is in."""
    shortest = np.searchsorted(_PERIODS, (time[-1] - time[0]) / _MOST_PERIODS, "right")
    length, midnight = _PERIODS[min(shortest, _PERIODS.size - 1)], time[0].astype("datetime64[D]")
    numbers, period = np.unique((time - midnight) // length, return_inverse=True)
    return np.datetime_as_string(midnight + numbers * length, "m"), period


def innovations(network: Network, dynamics: Dynamics) -> Columns:
    """For each load with a forecast, its normalized innovations in brief."""
    table = dynamics.innovations()
    table[~dynamics.kept] = np.nan
    known = ~np.isnan(table).all(0)
    table = table[:, known]
    return {
        "bus": network.buses.id[dynamics.buses[known]],
        "mean": np.nanmean(table, axis=0),
        "largest": np.nanmax(table, axis=0),
        "flagged_scans": (np.abs(table) > FLAGGED).sum(0),
    }


def _stacked(parts: Sequence[Sequence[NDArray[Any]]], empty: Columns) -> Columns:
    """One table from the columns of each part, named as in `empty`."""
    return dict(zip(empty, map(np.concatenate, zip(*parts, strict=True)), strict=True)) if parts else empty
