"""The report of an observability analysis."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fastse.base.ids import listing, locate
from fastse.base.text import counting
from fastse.model.binding import bind
from fastse.model.element_names import ElementNames
from fastse.observability import wording
from fastse.observability.analysis import ObservabilityAnalysis
from fastse.observability.result import Observability, analysis_of
from fastse.report.maps import Colouring, Map
from fastse.report.marks import MOST_MARKS, Mark, Zone, meter_mark
from fastse.report.page import Fact, Listing, Page, Part, Plot, Section, Tone, size_fact
from fastse.report.style import CALM, CAUTION, FAULT, WIRE, new_figure

_LISTED = 20
_COLOURS = ["#cfe0f1", "#7fc8a9", "#f4d35e", "#e79ab8", "#6f9fd8", "#c7a27c", "#a9d162", "#56c1d1"]


def compose(found: Observability) -> Page:
    analysis = analysis_of(found)
    network, plan = analysis.network, analysis.plan
    title = f"{plan.settings.model.upper()} observability of {network.name or 'the network'}"
    tone, verdict, explanation = _verdict(analysis)
    advice, steps, marks = _additions(analysis)
    sections = [_map(analysis, marks[:MOST_MARKS]), _islands(analysis), *_weak_points(analysis)]
    return Page(
        title, tone, verdict, f"{explanation} {advice}", steps, found.messages, _facts(analysis), sections
    )


def _verdict(analysis: ObservabilityAnalysis) -> tuple[Tone, str, str]:
    if not analysis.islands.observable:
        islands = counting(len(wording.own_islands(analysis)), "island")
        return "bad", "Not observable", f"The meters leave it in {islands}."
    if critical := analysis.critical_measurements():
        verdict = f"Observable, but with {counting(len(critical), 'critical meter')}"
        return "warning", verdict, f"Nothing checks {listing(critical)}: an error there would go unnoticed."
    return "good", "Observable", "The meters determine every energised bus, even after the loss of any one."


def _additions(analysis: ObservabilityAnalysis) -> tuple[str, list[str], list[Mark]]:
    """The requested placement, or else the missing meters: as a sentence, as steps and as marks."""
    network, placement, meters = analysis.network, analysis.placement, analysis.missing_meters
    names = ElementNames(network)
    advice = f"{counting(len(meters), 'more meter')} would make it observable." * bool(len(meters))
    if placement and analysis.place:
        advice = wording.describe_placement(network, placement, *wording.PLACEMENTS[analysis.place])
        meters = placement.meters
        if analysis.place != "meters":
            marks = [Mark(k, bus) for k, bus in enumerate(locate(network.buses.id, placement.buses), 1)]
            return advice, [f"Put a PMU at {names.one('bus', mark.bus)}." for mark in marks], marks
    rows_at = defaultdict(list)
    for row, place in enumerate(zip(meters.element_type, meters.element, meters.side, strict=True)):
        rows_at[place].append(row)
    position, steps, marks = bind(network, meters)[1], [], []
    for number, rows in enumerate(rows_at.values(), 1):
        steps.append(f"Measure {' and '.join(meters.kind[rows])} at {names.place_of(meters, rows[0])}.")
        marks.append(meter_mark(network, meters, position, rows[0], number))
    return advice, steps, marks


def _facts(analysis: ObservabilityAnalysis) -> list[Fact]:
    status = analysis.measurement_table["status"]
    unobservable = analysis.islands.unobservable_buses & ElementNames(analysis.network).own("bus")
    return [
        size_fact(analysis.network),
        ("Meters in use", f"{(status != 'unused').sum():,}", f"of {status.size:,}"),
        (
            "Observable islands",
            f"{len(wording.own_islands(analysis)):,}",
            f"{counting(unobservable.sum(), 'bus')} unobservable",
        ),
        (
            "Critical meters",
            f"{len(analysis.critical_measurements()):,}",
            counting(len(wording.own_critical_sets(analysis)), "critical set"),
        ),
    ]


def _map(analysis: ObservabilityAnalysis, marks: list[Mark]) -> Section:
    islands, meters, zone = analysis.islands, analysis.plan.meters, Zone("", [])
    if analysis.islands.observable:
        smallest = analysis.measurement_table["smallest_tuple"]
        critical = analysis.measurement_table["status"] == "critical"
        name, weak = ("critical meter", critical) if critical.any() else ("in a critical set", smallest == 2)
        rows = np.flatnonzero(weak).tolist()
        zone = Zone(name, [meter_mark(analysis.network, meters.scan, meters.element, row) for row in rows])
    chart = Map(analysis.plan.topology, marks, np.array([spot.bus for spot in zone.spots[:3]], int))

    # Islands are numbered by size. The largest is pale, the others cycle through the colours, and an island
    # of one bus is white.
    sizes = np.array([len(buses) for buses in islands.members], int)
    number = np.append(np.argsort(np.argsort(-sizes, kind="stable")), np.nan)[islands.of_bus]
    shade = np.where(number == 0, 0, (number - 1) % (len(_COLOURS) - 1) + 1)
    shade[np.append(sizes, 1)[islands.of_bus] == 1] = np.nan
    scale = ScalarMappable(
        BoundaryNorm(np.arange(len(_COLOURS) + 1), len(_COLOURS)), ListedColormap(_COLOURS)
    )

    def tip(bus: int) -> str:
        return "dead" if np.isnan(number[bus]) else f"island {number[bus] + 1:.0f}"

    caption = "The network" + ", with a colour for each island of several buses" * (sizes.size > 1) + "."
    caption += chart.extent(
        "the first additions" if marks else "some weak meters" if zone.spots else "the first"
    )
    look: dict[str, Any] = {
        "unobservable": islands.unobservable_buses,
        "zone": zone,
        "unobservable_branches": islands.unobservable_branches,
    }
    return Section(
        "Network", [Plot("islands", caption, partial(chart.draw, Colouring("", scale, shade, tip), **look))]
    )


def _islands(analysis: ObservabilityAnalysis) -> Section:
    names, islands = ElementNames(analysis.network), wording.own_islands(analysis)
    if len(islands) == 1 and analysis.islands.observable:
        return Section("Islands", ["The energised buses are one observable island."])
    rows = [
        (str(k), f"{len(buses):,}", names.listed("bus", buses, 20))
        for k, buses in enumerate(islands[:_LISTED], 1)
    ]
    parts: list[Part] = [Listing(("Island", ">Size", "Buses"), rows, omitted=len(islands) - _LISTED)]
    for element_type, unobservable in wording.unobservable_flows(analysis).items():
        parts.append(f"The flow is not determined in {names.several(element_type, unobservable, 30)}.")
    return Section("Islands", parts)


def _weak_points(analysis: ObservabilityAnalysis) -> Iterator[Section]:
    if (analysis.measurement_table["status"] != "unused").any():
        parts: list[Part] = []
        if analysis.complete_up_to:
            caption = "Losing all of a critical tuple costs observability, so small ones are weak points."
            parts.append(Plot("tuples", caption, partial(_draw_tuples, analysis)))
        larger = [ids for ids in analysis.critical_tuples(only_meters=True) if len(ids) > 2]
        kinds = [("Critical set", wording.own_critical_sets(analysis)), ("Critical tuple", larger)]
        rows = [(kind, listing(ids, 20)) for kind, sets in kinds for ids in sets[:_LISTED]]
        omitted = sum(len(sets) for _, sets in kinds) - len(rows)
        if critical := analysis.critical_measurements():
            rows.insert(0, ("Each critical", listing(critical, 60)))
        parts.append(Listing(("Kind", "Members"), rows, omitted=omitted) if rows else "None was found.")
        yield Section("Critical meters, sets and tuples", parts)
    groups = analysis.group_table
    if groups["id"].size:
        names = ElementNames(analysis.network)
        critical_groups = [
            (name, f"{count:,}", names.listed("bus", names.find("bus", buses), 20))
            for name, count, buses in zip(
                groups["id"], groups["meters"], groups["blinded_buses"], strict=True
            )
            if buses
        ]
        table = Listing(
            ("Group", ">Meters", "Buses lost with it"),
            critical_groups[:_LISTED],
            omitted=len(critical_groups) - _LISTED,
        )
        yield Section("Groups of meters", [table if critical_groups else "Any one group can be lost."])


def _draw_tuples(analysis: ObservabilityAnalysis) -> Figure:
    columns, most = analysis.measurement_table, analysis.complete_up_to
    smallest = [size or most + 1 for size in columns["smallest_tuple"][columns["status"] != "unused"]]
    counts = np.bincount(smallest, minlength=most + 2)[1 : most + 2]
    figure = new_figure(0.7 + 0.28 * counts.size)
    axes = figure.subplots()
    names = ["1, critical", *map(str, range(2, most + 1)), f"over {most}"]
    colours = [*[FAULT, CAUTION, *[WIRE] * most][:most], CALM]
    axes.bar_label(axes.barh(names, counts, 0.7, color=colours), [f"{n:,}" for n in counts], padding=3)
    axes.set(xlabel="Meters, by the size of their smallest critical tuple", ylim=(most + 0.6, -0.6))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
