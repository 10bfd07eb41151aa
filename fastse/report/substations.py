"""Suspect substations, switch by switch: as reported, and as the scan has it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fastse.columns import Flags, Floats, Indices, listing, locate
from fastse.engine.arrays import components, first_of_each, flags
from fastse.network import Network
from fastse.report import layout
from fastse.report.bays import Bays
from fastse.report.canvas import FULL_WIDTH, Canvas
from fastse.report.page import Listing, Part, Plot, Section, fixed
from fastse.report.style import CALM, CAUTION, FAULT, INK, SOFT, WIRE, label
from fastse.result import Result

_MOST_STATIONS, _MOST_SECTIONS = 4, 24


def section(result: Result) -> Section | None:
    network, review = result.network, result._review
    switches = network.switches
    if not (len(switches) and result.converged):
        return None
    numbers = {
        int(locate(switches.id, [finding.element])[0]): number
        for number, finding in enumerate(result.findings, 1)
        if finding.element_type == "switch"
    }
    rivals = [
        other.element for f in result.findings for other in f.alternatives if other.element_type == "switch"
    ]
    contradicted = [k for k in np.argsort(review.evidence).tolist() if review.verdict[k] is None]
    suspects = np.array([*numbers, *locate(switches.id, rivals), *contradicted[:1]], int)
    if not suspects.size:
        return None
    station = components(len(network.buses), network._switch_ends)
    of_switch, suspect = station[network._switch_ends[:, 0]], flags(len(switches), suspects)
    stations = list(dict.fromkeys(of_switch[suspects].tolist()))
    parts: list[Part] = []
    for count, chosen in enumerate(stations[:_MOST_STATIONS], 1):
        seeds = network._switch_ends[suspect & (of_switch == chosen)][:3].ravel()
        whole = np.flatnonzero(station == chosen)
        sections: Indices = whole
        if whole.size > _MOST_SECTIONS:
            sections = layout.nearest(station.size, network._switch_ends, seeds, _MOST_SECTIONS + 8)
        own = np.flatnonzero(np.isin(network._switch_ends, sections).all(1))
        part = "" if sections is whole else f", near the suspects ({sections.size} of {whole.size} sections)"
        caption = (
            f"The substation of bus {network.buses.id[whole[0]]}{part}. Bars and dots are its bus sections."
        )
        draw = partial(_draw, result, sections, own, suspect, numbers)
        parts += [Plot("substation" + f"_{count}" * (count > 1), caption, draw), _table(result, own, suspect)]
    if len(stations) > _MOST_STATIONS:
        others = suspect & np.isin(of_switch, stations[_MOST_STATIONS:])
        parts.append(f"Suspects in other substations: {listing(switches.id[others], 30)}.")
    return Section("Suspect substations", parts)


def _word(closed: float) -> str:
    return "unknown" if np.isnan(closed) else "closed" if closed else "open"


def _table(result: Result, own: Indices, suspect: Flags) -> Listing:
    switches, review, columns = result.network.switches, result._review, result._switch_columns
    own = own[np.argsort(~suspect[own], kind="stable")]
    rows = [
        (
            switches.id[k],
            f"{switches.from_bus[k]} to {switches.to_bus[k]}",
            _word(review.reported[k]),
            _word(review.closed[k]),
            review.verdict[k] or "contradicted",
            fixed(columns["p_mw"][k], 1),
            fixed(columns["q_mvar"][k], 1),
        )
        for k in own.tolist()
    ]
    headings = ("Switch", "Sections", "Reported", "In the estimate", "Verdict", ">MW", ">Mvar")
    return Listing(headings, rows, suspect[own].tolist())


def _draw(
    result: Result, sections: Indices, own: Indices, suspect: Flags, numbers: Mapping[int, int]
) -> Figure:
    network, review, ids = result.network, result._review, result.network.buses.id
    bays = Bays(sections.size, np.searchsorted(sections, network._switch_ends[own]))
    views = {"Reported": review.reported}
    if not np.array_equal(review.reported[own], review.closed[own], equal_nan=True):
        views["Corrected"] = review.closed

    abreast = len(views) if bays.columns <= 4 else 1
    width, depth = FULL_WIDTH / abreast, -bays.routes[..., 1].min()
    step = np.array([min(90, (width - 70) / max(bays.columns, 1)), np.clip(330 / depth, 30, 46)])
    height = depth * step[1] + 62
    canvas = Canvas(height * (len(views) // abreast), top=0, bottom=24)
    for panel, (title, closed) in enumerate(views.items()):
        middle, top = (panel % abreast + 0.5) * width, height * (len(views) // abreast - panel // abreast)
        canvas.axes.text(middle, top - 18, title, ha="center", size=11, weight="bold")
        corner = np.array([middle - bays.columns * step[0] / 2, top - 42])
        at, routes = bays.points * step + corner, bays.routes * step + corner
        ends = at.copy()  # where a section's branches leave
        ends[bays.bars, 0] += bays.columns * step[0]
        canvas.lines(np.stack([at, ends], 1)[bays.bars], color=INK, lw=4, capstyle="butt")
        canvas.dots(np.delete(at, bays.bars, 0), 5.5, facecolors=INK, edgecolors=INK)
        leads = _leads(network, sections)
        tips = ends[list(leads)] + np.array([11, -5])
        canvas.lines(np.stack([ends[list(leads)], tips], 1), color=CALM, lw=1.4, zorder=1)
        symbols = _draw_switches(canvas, routes, closed[own], suspect[own])
        for text, point in zip(leads.values(), tips, strict=True):
            canvas.label(point, text, 2, prefer="right", color=CALM)
        for k, point in zip(own.tolist(), symbols, strict=True):
            look: dict[str, Any] = {"color": FAULT, "weight": "bold"} if suspect[k] else {}
            canvas.label(point, label(network.switches.id[k], 12), 9, 8.5, prefer="right", **look)
        for bus, point in zip(sections, at, strict=True):
            canvas.label(point, label(ids[bus], 10), 5, 8, prefer="left", color=SOFT)
        for k, point in zip(own.tolist(), symbols, strict=True):
            if k in numbers and not panel:
                canvas.badge(point, numbers[k])
    return canvas.finished(columns=7)


def _leads(network: Network, sections: Indices) -> dict[int, str]:
    """What hangs on each section, by position. Other substations are named as on the maps."""
    buses, leads = network.buses, {}
    station = components(len(buses), network._switch_ends)
    names = buses.id[first_of_each(station, np.arange(station.size))[station]]
    ends = network._branch_ends[network.branches.in_service]
    near, far = np.vstack([ends, ends[:, ::-1]]).T
    for k, bus in enumerate(sections):
        goals = np.unique(names[far[near == bus]])
        hanging = {
            f"to {listing(goals)}": goals.size,
            "gen.": bus in network._generator_bus,
            "load": buses.load_mw[bus] or buses.has_load[bus],
        }
        if text := ", ".join(name for name, present in hanging.items() if present):
            leads[k] = label(text, 16)
    return leads


def _draw_switches(canvas: Canvas, routes: Floats, closed: Floats, suspect: Flags) -> Floats:
    """Gives the places of their symbols."""
    canvas.lines(routes[closed == 1], color=INK, lw=1.5, zorder=1)
    canvas.lines(routes[closed != 1], color=WIRE, lw=1.2, ls=(0, (2, 2)), zorder=1)
    symbols, words = routes[:, 2:].mean(1), np.array([_word(status) for status in closed])
    for wrong, colour in ((False, INK), (True, FAULT)):
        for word, face in (("closed", colour), ("open", "white"), ("unknown", CAUTION)):
            look: dict[str, Any] = {"facecolors": face, "edgecolors": colour, "linewidths": 1.3 + wrong}
            key = f"suspect, {word}" if wrong else word
            canvas.dots(
                symbols[(suspect == wrong) & (words == word)], 10 + 2 * wrong, key, marker="s", **look
            )
    return symbols
