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
from fastse.observability.result import Observability
from fastse.report.maps import Colouring, Map
from fastse.report.marks import MOST_MARKS, Mark, Zone, meter_mark
from fastse.report.page import Fact, Listing, Page, Part, Plot, Section, Tone, size_fact
from fastse.report.style import CALM, CAUTION, FAULT, WIRE, new_figure

_LISTED = 20
_COLOURS = ["#cfe0f1", "#7fc8a9", "#f4d35e", "#e79ab8", "#6f9fd8", "#c7a27c", "#a9d162", "#56c1d1"]


def compose(found: Observability) -> Page:
    network, plan = found.network, found._plan
    title = f"{plan.settings.model.upper()} observability of {network.name or 'the network'}"
    tone, verdict, explanation = _verdict(found)
    advice, steps, marks = _additions(found)
    sections = [_map(found, marks[:MOST_MARKS]), _islands(found), *_weak_points(found)]
    return Page(
        title, tone, verdict, f"{explanation} {advice}", steps, found.messages, _facts(found), sections
    )


def _verdict(found: Observability) -> tuple[Tone, str, str]:
    if not found.observable:
        return (
            "bad",
            "Not observable",
            f"The meters leave it in {counting(len(wording.own_islands(found)), 'island')}.",
        )
    if critical := found.critical_measurements:
        verdict = f"Observable, but with {counting(len(critical), 'critical meter')}"
        return "warning", verdict, f"Nothing checks {listing(critical)}: an error there would go unnoticed."
    return "good", "Observable", "The meters determine every energised bus, even after the loss of any one."


def _additions(found: Observability) -> tuple[str, list[str], list[Mark]]:
    """What was asked to be placed, or else what is missing: in a sentence, one by one, and on the map."""
    network, placement, meters = found.network, found.placement, found.missing_meters
    names = ElementNames(network)
    advice = f"{counting(len(meters), 'more meter')} would make it observable." * bool(len(meters))
    if placement and found._place:
        advice = wording.describe_placement(network, placement, *wording.PLACEMENTS[found._place])
        meters = placement.meters
        if found._place != "meters":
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


def _facts(found: Observability) -> list[Fact]:
    status = found._measurement_columns["status"]
    unobservable = found._islands.unobservable_buses & ElementNames(found.network).own("bus")
    return [
        size_fact(found.network),
        ("Meters in use", f"{(status != 'unused').sum():,}", f"of {status.size:,}"),
        (
            "Observable islands",
            f"{len(wording.own_islands(found)):,}",
            f"{counting(unobservable.sum(), 'bus')} unobservable",
        ),
        (
            "Critical meters",
            f"{len(found.critical_measurements):,}",
            counting(len(wording.without_inner_rows(found, found.critical_sets)), "critical set"),
        ),
    ]


def _map(found: Observability, marks: list[Mark]) -> Section:
    islands, meters, zone = found._islands, found._plan.meters, Zone("", [])
    if found.observable:
        smallest = found._measurement_columns["smallest_tuple"]
        critical = found._measurement_columns["status"] == "critical"
        name, weak = ("critical meter", critical) if critical.any() else ("in a critical set", smallest == 2)
        rows = np.flatnonzero(weak).tolist()
        zone = Zone(name, [meter_mark(found.network, meters.scan, meters.element, row) for row in rows])
    chart = Map(found._plan.topology, marks, np.array([spot.bus for spot in zone.spots[:3]], int))

    # Islands are numbered by size. The largest is pale, the next take turns, and a lone bus is white.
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
        "doubtful": islands.unobservable_branches,
    }
    return Section(
        "Network", [Plot("islands", caption, partial(chart.draw, Colouring("", scale, shade, tip), **look))]
    )


def _islands(found: Observability) -> Section:
    names, islands = ElementNames(found.network), wording.own_islands(found)
    if len(islands) == 1 and found.observable:
        return Section("Islands", ["The energised buses are one observable island."])
    rows = [
        (str(k), f"{len(buses):,}", names.listed("bus", buses, 20))
        for k, buses in enumerate(islands[:_LISTED], 1)
    ]
    parts: list[Part] = [Listing(("Island", ">Size", "Buses"), rows, omitted=len(islands) - _LISTED)]
    for element_type, unobservable in wording.unobservable_flows(found).items():
        parts.append(f"The flow is not determined in {names.several(element_type, unobservable, 30)}.")
    return Section("Islands", parts)


def _weak_points(found: Observability) -> Iterator[Section]:
    if (found._measurement_columns["status"] != "unused").any():
        parts: list[Part] = []
        if found.complete_up_to:
            caption = "Losing all of a critical tuple costs observability, so small ones are weak points."
            parts.append(Plot("tuples", caption, partial(_draw_tuples, found)))
        kinds = [("Critical set", wording.without_inner_rows(found, found.critical_sets))]
        kinds.append(("Critical tuple", [ids for ids in found.critical_tuples if len(ids) > 2]))
        rows = [(kind, listing(ids, 20)) for kind, sets in kinds for ids in sets[:_LISTED]]
        omitted = sum(len(sets) for _, sets in kinds) - len(rows)
        if critical := found.critical_measurements:
            rows.insert(0, ("Each critical", listing(critical, 60)))
        parts.append(Listing(("Kind", "Members"), rows, omitted=omitted) if rows else "None was found.")
        yield Section("Critical meters, sets and tuples", parts)
    groups = found._group_columns
    if groups["id"].size:
        names = ElementNames(found.network)
        blinding = [
            (name, f"{count:,}", names.listed("bus", names.find("bus", buses), 20))
            for name, count, buses in zip(
                groups["id"], groups["meters"], groups["blinded_buses"], strict=True
            )
            if buses
        ]
        table = Listing(
            ("Group", ">Meters", "Buses lost with it"), blinding[:_LISTED], omitted=len(blinding) - _LISTED
        )
        yield Section("Groups of meters", [table if blinding else "Any one group can be lost."])


def _draw_tuples(found: Observability) -> Figure:
    columns, most = found._measurement_columns, found.complete_up_to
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
