"""The report of a search for non-technical losses."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from fastse.base.columns import Flags, Floats
from fastse.base.result_tables import Columns
from fastse.base.rounding import decimals_for, fixed, kilowatts
from fastse.base.significance import ABOUT_AS_WELL
from fastse.base.text import counting
from fastse.hypotheses.findings import claim_of
from fastse.losses.result import LossAssessment, Losses, loss_assessment_of
from fastse.losses.wording import Loss
from fastse.model.element_names import ElementNames
from fastse.model.network import Network
from fastse.report import estimate_page
from fastse.report.maps import Colouring, Map
from fastse.report.marks import Zone, finding_marks
from fastse.report.page import Fact, Listing, Page, Part, Plot, Section, Tone, size_fact
from fastse.report.style import CALM, FAULT, SOFT, ZONE, graded, label, new_figure
from fastse.report.voltages import Voltages
from fastse.results.result import tables_of
from fastse.results.tables import Tables

_MOST_THEFTS, _MOST_BARS = 6, 10
_ITEMS = {
    "delivered": "Delivered",
    "metered": "Metered at the loads",
    "estimated": "Estimated at loads without meters",
    "technical": "Lost in the network",
    "non_technical": "Unaccounted for",
    "located": "Located by the findings",
}
_OBSTACLES = {
    "units": ("Readings seem to be in the wrong unit", "Until that is put right, theft cannot be sought."),
    "signs": ("The signs look reversed", "Until that is put right, theft cannot be sought."),
    "no estimate": ("Theft could not be sought", "No scan gives a usable estimate."),
    "status": ("The network must be corrected first", "Until then, theft cannot be told from its errors."),
    "misfit": ("The readings do not fit the model", "Treat any finding as a lead, and no more."),
}


def compose(result: Losses) -> Page:
    assessment, tables = loss_assessment_of(result), tables_of(result)
    title = f"Non-technical losses in {result.network.name or 'the network'}"
    findings = [finding.text for finding in result.findings]
    sections = _sections(assessment, tables) if result.converged else estimate_page.sections(result)
    return Page(title, *_verdict(assessment), findings, result.messages, _facts(assessment), sections)


def _verdict(assessment: LossAssessment) -> tuple[Tone, str, str]:
    if obstacle := assessment.obstacle:
        return "bad", *_OBSTACLES[obstacle]
    if assessment.scans == 1 and not assessment.chi2_passed:
        return "bad", *_OBSTACLES["misfit"]
    if thefts := assessment.thefts:
        verdict = f"{kilowatts(sum(theft.size for theft in thefts), 2)} kW of unmetered consumption"
        alternatives = [other for theft in thefts for other in theft.alternatives]
        if not all(isinstance(other, Loss) for other in alternatives):
            return "warning", f"Possibly {verdict}", "An honest fault could explain some of it as well."
        doubt = "; the data leave some doubt about where" * bool(alternatives)
        return "warning", f"About {verdict}", f"It is drawn at {counting(len(thefts), 'place')}{doubt}."
    if np.isnan(assessment.detectable).all():
        return "warning", "No theft could show", "The meters do not check one another."
    best, worst = kilowatts(np.nanmin(assessment.detectable)), kilowatts(np.nanmax(assessment.detectable))
    least = f"The smallest that would show is {best} kW at the best watched bus, and {worst} kW at the worst."
    if others := len(assessment.findings):
        return "warning", f"No theft was found, but {counting(others, 'other problem')}", least
    return "good", "No theft was found", least


def _facts(assessment: LossAssessment) -> list[Fact]:
    balance = assessment.tables["balance"]
    facts = [
        size_fact(assessment.plan.network),
        ("Scans in use", f"{assessment.scans_used:,}", f"of {assessment.scans:,}"),
    ]
    delivered = balance["power_mw"][0]
    for item, power, deviation in zip(
        balance["item"], balance["power_mw"], balance["power_std_mw"], strict=True
    ):
        if delivered > 0 and item in ("delivered", "technical", "non_technical"):
            remarks = [f"± {kilowatts(deviation, 2)} kW"] * bool(np.isfinite(deviation))
            remarks += [f"{power / delivered:.2%} of delivery"] * (item != "delivered")
            facts.append((_ITEMS[item], f"{kilowatts(power)} kW", *remarks))
    return facts


def _sections(assessment: LossAssessment, tables: Tables) -> list[Section]:
    plan, detectable = assessment.plan, assessment.detectable
    topology, voltages = plan.topology, Voltages(tables.buses, plan)
    marks = finding_marks(plan, assessment.findings)
    alternatives = [other for finding in assessment.findings for other in finding.alternatives]
    zone = Zone("fits about as well", finding_marks(plan, alternatives, most=None))
    chart = Map(topology, marks, voltages.known[:1])
    draw = partial(chart.draw, unobservable=topology.live & ~assessment.setup.estimated, zone=zone)
    extent = chart.extent("the findings" if marks else "the lowest voltage")
    when = " in one scan" * (assessment.scans > 1)
    caption = f"The network, coloured by its voltages{when}.{extent}"
    network = Plot("voltages", caption, lambda: draw(voltages.colouring(chart.buses)))
    sections = [Section("Where" if marks else "Network", [network])]
    thefts = [(index, found) for index, found in enumerate(assessment.findings) if isinstance(found, Loss)]
    sections += [_evidence(assessment, index, theft) for index, theft in thefts[:_MOST_THEFTS]]
    sections.append(Section("Balance", _balance(assessment)))

    if (innovations := assessment.tables["innovations"])["bus"].size:
        caption = "The loads that read furthest below their forecasts."
        plot = Plot("forecast", caption, partial(_draw_forecast, innovations))
        sections.append(Section("Forecast", [plot]))
    if np.isfinite(detectable[chart.buses]).any():
        colouring = _by_smallest_theft(detectable, chart.buses)
        caption = f"A lone theft of this size would be noticed nine times in ten.{extent}"
        plot = Plot("detectable", caption, lambda: draw(colouring, zone=None))
        sections.append(Section("What could be missed", [plot]))
    return [section for section in sections if section.parts]


def _by_smallest_theft(least_mw: Floats, shown: Flags) -> Colouring:
    def tip(bus: int) -> str:
        return "no theft would show" if np.isnan(least_mw[bus]) else f"{kilowatts(least_mw[bus])} kW"

    scale = graded(1e3 * least_mw[shown], 1e-3, dark_is_low=False)
    return Colouring("Smallest theft that would show, kW", scale, 1e3 * least_mw, tip)


def _evidence(assessment: LossAssessment, index: int, theft: Loss) -> Section:
    along, over = (
        {name: column[table["finding"] == index] for name, column in table.items()}
        for table in (assessment.tables["along_lines"], assessment.tables["over_time"])
    )
    parts: list[Part] = []
    if along["position"].size:
        caption = "How much better the readings fit with the connection at each point of the line."
        draw = partial(_draw_line, assessment.plan.network, theft, along)
        parts.append(Plot(f"along_line_{index + 1}", caption, draw))
    if over["time"].size:
        caption = (
            "The unmetered power as each period alone gives it, with two deviations, and as fitted to all."
        )
        parts.append(Plot(f"over_time_{index + 1}", caption, partial(_draw_time, theft, over)))
    return Section(f"Evidence for finding {index + 1}, at {claim_of(theft).subject}", parts)


def _draw_line(network: Network, theft: Loss, along: Columns) -> Figure:
    k = network.branches.id.tolist().index(theft.element)
    figure = new_figure(2.6)
    axes = figure.subplots()
    axes.plot(along["position"], along["statistic"], color=CALM, lw=2)
    if theft.position_interval and theft.position is not None:
        axes.axvspan(*theft.position_interval, color=ZONE, lw=0, zorder=0, label="95% interval")
        axes.axvline(theft.position, color=FAULT, lw=1.5, label=f"best fit, at {theft.position:.0%}")
    start, end = (label(end, 32) for end in ElementNames(network).ends(k))
    axes.set_xticks(np.linspace(0, 1, 5), [start, "25%", "50%", "75%", end])
    best, worst = along["statistic"].max(), along["statistic"].min()
    depth = max(best - worst, 2 * ABOUT_AS_WELL)  # so that an insignificant curve looks flat
    axes.set(xlim=(0, 1), ylim=(best - 1.05 * depth, best + 0.1 * depth), ylabel="Fall in the objective")
    axes.grid(axis="y")
    figure.legend(loc="outside upper right", ncols=2)
    return figure


def _draw_time(theft: Loss, over: Columns) -> Figure:
    figure = new_figure(2.8)
    axes, time = figure.subplots(), over["time"].astype("datetime64[m]")
    start = time[0]
    if time.size > 1:
        time = time + np.diff(time).min() // 2  # the middle of each period
    size, deviation, fitted = (1e3 * over[name] for name in ("size_mw", "size_std_mw", "fitted_mw"))
    axes.errorbar(time, size, 2 * deviation, fmt="o", ms=3, color=CALM, ecolor="#b5cde4", label="each period")
    axes.plot(time, fitted, color=FAULT, lw=1.8, marker="_" * (time.size == 1), label="the finding", zorder=3)
    axes.axhline(0, color=SOFT, lw=0.8)
    if theft.began and np.datetime64(theft.began) > start:
        began = f"began {theft.began.replace('T', ' ')}"
        axes.axvline(np.datetime64(theft.began), color=SOFT, lw=1, ls="--", label=began)  # type: ignore[arg-type]
    axes.set_ylabel("kW")
    axes.grid(axis="y")
    figure.legend(loc="outside upper right", ncols=3)
    return figure


def _draw_forecast(innovations: Columns) -> Figure:
    lowest = np.argsort(-innovations["mean"], kind="stable")[:_MOST_BARS]
    figure = new_figure(0.7 + 0.22 * lowest.size)
    axes, rows = figure.subplots(), np.arange(lowest.size)
    axes.barh(rows, innovations["mean"][lowest], 0.7, color=CALM)
    axes.set_yticks(rows, [f"bus {label(bus)}" for bus in innovations["bus"][lowest]])
    axes.set(xlabel="Mean shortfall, in standard deviations", ylim=(lowest.size - 0.4, -0.6))
    axes.grid(axis="x")
    return figure


def _balance(assessment: LossAssessment) -> list[Part]:
    table = assessment.tables["balance"]
    if np.isnan(table["power_mw"]).all():
        return []
    by_unit = {"kW": (1e3 * table["power_mw"], 1e3 * table["power_std_mw"])}
    if assessment.scans > 1:
        by_unit["MWh"] = table["energy_mwh"], table["energy_std_mwh"]
    shown = (table["item"] != "estimated") | (table["power_mw"] != 0)
    columns = {"": [_ITEMS[item] for item in table["item"][shown]]}
    for unit, (amounts, deviations) in by_unit.items():
        decimals = decimals_for(abs(amounts[0]) / 2000)
        columns[f">{unit}"] = [fixed(amount, decimals) for amount in amounts[shown]]
        columns[f">± {unit}"] = [fixed(deviation, decimals) for deviation in deviations[shown]]
    return [Listing(list(columns), list(zip(*columns.values(), strict=True)))]
