"""The figures behind the findings: the balance of energy, what could have shown, and the evidence."""

import numpy as np

from fastse.columns import Floats
from fastse.engine.arrays import first_of_each, flags
from fastse.findings import Finding
from fastse.losses.forecast import FLAGGED, Dynamics
from fastse.losses.gaps import series_hours
from fastse.losses.hypotheses import CONNECTION, GAIN, OFFSET
from fastse.losses.inquiry import Inquiry
from fastse.losses.ranking import tested
from fastse.losses.traces import trace_of
from fastse.losses.wording import Case, Loss, true_position
from fastse.network import Network
from fastse.tabular import Columns

ITEMS = ("delivered", "metered", "estimated", "technical", "non_technical", "located")
_NINE_IN_TEN = 1.28  # deviations
_PERIODS = np.array([1, 5, 15, 30, 60, 180, 360, 720, 1440, 10080], "timedelta64[m]")
_MOST_PERIODS = 100


def balance(inquiry: Inquiry | None, findings: tuple[Finding, ...]) -> Columns:
    """Mean powers. Readings count as given, but for the meters found at fault; they are not the estimates."""
    power, deviation, hours = *np.full((2, len(ITEMS)), np.nan), np.nan
    if inquiry is not None and not inquiry.pool.setup.analysis.blind.any():
        base, hours = inquiry.pool.plan.network.base_mva, series_hours(inquiry.pool.series)
        power[:5], deviation[:5] = (base * figures for figures in _flows_of_power(inquiry))
        losses = [finding for finding in findings if isinstance(finding, Loss)]
        power[5] = sum(loss.size for loss in losses)
    columns = {"item": np.array(ITEMS), "power_mw": power, "power_std_mw": deviation}
    return columns | {"energy_mwh": power * hours, "energy_std_mwh": deviation * hours}


def _flows_of_power(inquiry: Inquiry) -> tuple[Floats, Floats]:
    pool, trial, kept = inquiry.pool, inquiry.trial, inquiry.kept
    plan, meters, topology = pool.plan, pool.plan.meters, pool.plan.topology
    reading = pool.target.mean(0, where=kept[:, None])
    for suspect, amounts in trial.fitted(inquiry.suspects):
        if trial.traits.kind[suspect.hypothesis] in (GAIN, OFFSET):
            rows, effect = trial.effect(suspect, amounts)
            reading[inquiry.catalogue.rows[rows]] -= (effect * trial.pattern(suspect).on).mean(1, where=kept)
    variance = np.bincount(pool.group, kept) @ pool.variance / kept.sum() ** 2
    variance += (inquiry.stated.powers * reading) ** 2

    active = first_of_each(
        meters.place, np.flatnonzero((meters.scan.kind == "p") & pool.used[plan.rows.of_meter])
    )
    estimate = pool.values(inquiry.estimates, plan.places.injection)[kept, ::2].mean(0) * topology.live
    source = plan.network.buses.reference | flags(topology.size, topology.references)
    own = active[meters.is_injection[active]]
    # A source without a meter of its own is read from the flows, if each of its branches has one.
    flows = active[
        (meters.scan.element_type[active] == "branch")
        & ~flags(topology.size, meters.bus[own])[meters.bus[active]]
    ]
    all_read = np.bincount(meters.bus[flows], minlength=topology.size) == np.bincount(
        topology.lines.ravel(), minlength=topology.size
    )
    all_read[plan.network._switch_ends] = False
    counted = np.append(own, flows[(source & all_read)[meters.bus[flows]]])
    read = flags(topology.size, meters.bus[counted])
    injection, spread = (
        np.bincount(meters.bus[counted], by_row[plan.rows.of_meter[counted]], topology.size)
        for by_row in (reading, variance)
    )

    passive = plan.rows.zero_buses[pool.setup.present[2 * plan.rows.zero_sites]]
    delivered = np.where(read, injection, estimate)[source].sum()
    metered, estimated = (
        -injection[~source].sum(),
        -estimate[~(source | read | flags(topology.size, passive))].sum(),
    )
    powers = [delivered, metered, estimated, estimate.sum(), delivered - metered - estimated - estimate.sum()]
    head, loads = spread[source].sum() if read[source].all() else np.nan, spread[~source].sum()
    return np.array(powers) + 0.0, np.sqrt([head, loads, np.nan, np.nan, head + loads])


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
    ends = network._branch_ends[first.traits.element[lines]]
    pull, information = ranker.given(())
    for chosen, position, buses in (
        (lines, 0, ends[:, 0]),
        (lines, 1, ends[:, 1]),
        (first.frauds, 0, first.traits.element[first.frauds]),
    ):
        deviation = tested(pull[chosen], information[chosen], np.full((chosen.size, 1), position))[2][:, 0]
        amount = deviation * (np.sqrt(ranker.cost(chosen, 6 * deviation)) + _NINE_IN_TEN)
        visible = deviation < 30 * first.traits.typical[chosen]
        least[buses] = np.where(visible, amount * first.traits.scale[chosen], np.nan)
    return least * network.base_mva


def along_lines(inquiry: Inquiry | None, cases: list[Case]) -> Columns:
    """For each connection found, the fall in the objective and the size with it placed along its line."""
    parts = [(np.zeros(0, int), np.zeros(0, int), *np.zeros((3, 0)))]
    for index, (finding, suspect, beside, _) in enumerate(cases):
        if inquiry and suspect and finding.kind == "illegal_connection":
            chosen, traits = [suspect.hypothesis], inquiry.trial.traits
            pull, information = inquiry.ranker.given(beside)
            share = np.union1d(np.linspace(0, 1, 101), suspect.position)
            fallen, amount, _ = tested(pull[chosen], information[chosen], share[None])
            size = amount[0] * traits.scale[chosen] * inquiry.pool.plan.network.base_mva
            position = true_position(inquiry, traits.element[suspect.hypothesis], share)
            parts.append(np.broadcast_arrays(index, finding.element, position, fallen[0], size))
    return _joined(("finding", "branch", "position", "statistic", "size_mw"), parts)


def over_time(inquiry: Inquiry | None, cases: list[Case]) -> Columns:
    """For each theft found, its size as each period alone gives it, and as the finding has it."""
    parts = [(np.zeros(0, int), np.zeros(0, str), *np.zeros((3, 0)))]
    thefts = [
        (index, suspect, finding)
        for index, (finding, suspect, *_) in enumerate(cases)
        if suspect and isinstance(finding, Loss)
    ]
    if inquiry is not None and thefts and len(time := inquiry.pool.series.time) > 1:
        length = _PERIODS[
            min(np.searchsorted(_PERIODS, (time[-1] - time[0]) / _MOST_PERIODS, "right"), _PERIODS.size - 1)
        ]
        origin = time[0].astype("datetime64[D]")
        numbers, period = np.unique((time - origin) // length, return_inverse=True)
        amounts, curve = (
            dict(inquiry.trial.fitted(inquiry.suspects)),
            inquiry.catalogue.feeder_curve,
        )
        for index, suspect, finding in thefts:
            trace, fitted = trace_of(inquiry.trial, suspect, amounts[suspect], inquiry.residual, curve)
            pull, weight, fit, level, count = (
                np.bincount(period, a * inquiry.kept) for a in (*trace[:2], fitted, curve, 1)
            )
            seen = weight > 0
            unit, start = (
                finding.size * level[seen] / count[seen] / weight[seen],
                origin + numbers[seen] * length,
            )
            deviation = np.abs(unit) * np.sqrt(weight[seen])
            parts.append(
                np.broadcast_arrays(
                    index, np.datetime_as_string(start, "m"), unit * pull[seen], deviation, unit * fit[seen]
                )
            )
    return _joined(("finding", "time", "size_mw", "size_std_mw", "fitted_mw"), parts)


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


def _joined(names: tuple[str, ...], parts: list) -> Columns:  # type: ignore[type-arg]
    return dict(zip(names, map(np.concatenate, zip(*parts[1:] or parts, strict=True)), strict=True))
