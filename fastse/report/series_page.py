"""The report of the estimates of a series."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import special

from fastse.base.result_tables import Columns
from fastse.base.rounding import fixed
from fastse.base.significance import FALSE_ALARM, chi2_limit, critical_value
from fastse.base.text import counting
from fastse.report.maps import Colouring, Map
from fastse.report.marks import finding_marks
from fastse.report.overview import Overview, Recurrence
from fastse.report.page import Page, Part, Plot, Section, Tone, size_fact
from fastse.report.style import CALM, CAUTION, FAULT, SOFT, graded, new_figure

_MOST_POINTS = 800


def compose(overview: Overview) -> Page:
    plan, scans, found = overview.plan, overview.scans(), _beyond_chance(overview)
    timed = not np.isnat(scans["time"]).all()
    when = scans["time"] if timed else np.arange(overview.count)

    def name(scan: int) -> str:
        return np.datetime_as_string(when[scan], "s").replace("T", " ") if timed else f"scan {scan}"

    def told(seen: Recurrence) -> str:
        if seen.count == 1:
            return f"{seen.strongest} Seen once: {name(seen.first)}."
        return f"{seen.strongest} The worst of {seen.count:,} scans, {name(seen.first)} to {name(seen.last)}."

    notes = [f"{message} First seen: {name(scan)}." for message, scan in overview.messages.items()]
    converged, failed = scans["converged"].sum(), (scans["converged"] & ~scans["chi2_passed"]).sum()
    facts = [
        size_fact(plan.network),
        ("Scans estimated", f"{converged:,}", f"of {overview.count:,}"),
        ("χ² test failed", f"{failed:,}", f"noise gives about {FALSE_ALARM * converged:,.1f}"),
    ]
    title = f"{plan.settings.model.upper()} estimates of {plan.network.name or 'the network'}"
    verdict = _verdict(scans, len(found))
    return Page(
        title, *verdict, list(map(told, found)), notes, facts, _sections(overview, scans, when, found)
    )


def _beyond_chance(overview: Overview) -> list[Recurrence]:
    """The findings that are too strong or too frequent for noise, which gives one in 1% of scans."""
    limit = critical_value(len(overview.plan.meters.scan) * overview.count)
    often = max(3, FALSE_ALARM * overview.count)
    found = [s for s in overview.recurrences.values() if s.strongest.statistic > limit or s.count >= often]
    return sorted(found, key=lambda seen: (-seen.count, -seen.strongest.statistic))


def _verdict(scans: Columns, findings: int) -> tuple[Tone, str, str]:
    count, converged = scans["converged"].size, int(scans["converged"].sum())
    failed, incomplete = converged - int(scans["chi2_passed"].sum()), count - int(scans["complete"].sum())
    if not converged:
        return "bad", "No estimate", "No scan gives one."
    fit = f"The χ² test fails in {failed:,} of {counting(converged, 'estimate')}"
    gaps = f" In {counting(incomplete, 'scan')}, some or all of the estimate is missing." * bool(incomplete)
    if failed and special.bdtrc(failed - 1, converged, FALSE_ALARM) < FALSE_ALARM:
        return "bad", "The series does not fit the model", f"{fit}, more than noise explains.{gaps}"
    if findings:
        return "warning", f"{counting(findings, 'problem')} found", f"{fit}.{gaps}"
    if incomplete:
        return "warning", "Some estimates are incomplete", f"Nothing was found wrong.{gaps}"
    return "good", "Nothing was found wrong", f"{fit}, which noise explains."


def _sections(
    overview: Overview, scans: Columns, when: NDArray[Any], found: list[Recurrence]
) -> list[Section]:
    plan, lowest = overview.plan, overview.lowest_by_bus
    if np.isnan(lowest).all():
        return []
    quantity = "angle, degrees" if plan.dc else "voltage, pu"
    marks = finding_marks(plan, [seen.strongest for seen in found])
    chart = Map(plan.topology, marks, np.argsort(lowest)[:1])
    scale = graded(lowest[chart.buses] if np.isfinite(lowest[chart.buses]).any() else lowest, 0.005)
    colouring = Colouring(
        f"Lowest {quantity}", scale, lowest, lambda bus: fixed(lowest[bus], 4), priority=-lowest
    )
    draw = partial(chart.draw, colouring, unobservable=plan.topology.live & np.isnan(lowest))
    extent = chart.extent("the findings" if marks else "the lowest")
    grouped = " Each point is the worst of several scans." * (overview.count > _MOST_POINTS)
    over_time: list[Part] = [
        Plot("fit", f"Each scan's objective against its χ² limit.{grouped}", partial(_draw_fit, scans, when)),
        Plot(
            "range",
            f"The range over the estimated buses.{grouped}",
            partial(_draw_range, scans, when, quantity),
        ),
    ]
    network = Plot("voltages", f"The lowest that each bus reaches in the series.{extent}", draw)
    return [Section("Over time", over_time), Section("Network", [network])]


def _starts(count: int) -> NDArray[Any]:
    return np.arange(0, count, -(-count // _MOST_POINTS))


def _draw_fit(scans: Columns, when: NDArray[Any]) -> Figure:
    dofs, of_scan = np.unique(scans["dof"], return_inverse=True)
    limits = np.array([chi2_limit(dof) for dof in dofs])[of_scan]
    starts = _starts(when.size)
    ratio = np.fmax.reduceat(np.where(scans["converged"], scans["objective"] / limits, np.nan), starts)
    figure = new_figure(2.6)
    axes = figure.subplots()
    for name, chosen, colour in (("fits", ratio <= 1, CALM), ("fails", ratio > 1, FAULT)):
        axes.plot(when[starts][chosen], ratio[chosen], "o", ms=3, color=colour, label=name)
    if (gaps := when[starts][~np.logical_and.reduceat(scans["complete"], starts)]).size:
        at_foot = axes.get_xaxis_transform()
        axes.plot(gaps, np.full(gaps.size, 0.03), "|", color=CAUTION, transform=at_foot, label="incomplete")
    axes.axhline(1, color=SOFT, lw=1, ls="--")
    if np.nanmax(ratio) > 10:
        axes.set_yscale("symlog", linthresh=1)
        axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.set(ylabel="Objective over limit", ylim=(0, None))
    figure.legend(loc="outside upper right", ncols=3)
    return figure


def _draw_range(scans: Columns, when: NDArray[Any], quantity: str) -> Figure:
    starts = _starts(when.size)
    low, high = np.fmin.reduceat(scans["low"], starts), np.fmax.reduceat(scans["high"], starts)
    figure = new_figure(2.4)
    axes = figure.subplots()
    axes.fill_between(when[starts], low, high, color=CALM, alpha=0.18, lw=0)
    axes.plot(when[starts], np.column_stack([low, high]), color=CALM, lw=1.3, marker="." * (starts.size < 50))
    axes.set_ylabel(quantity.capitalize())
    axes.grid(axis="y")
    return figure
