"""Suspect substations, with each switch's reported and estimated status."""

import numpy as np

from fastse.base.arrays import components, flags
from fastse.base.columns import Flags, Indices
from fastse.base.ids import locate
from fastse.base.result_tables import Columns
from fastse.base.rounding import decimals_for, fixed
from fastse.hypotheses.verdicts import Review
from fastse.model.element_names import ElementNames
from fastse.model.network import Network
from fastse.report import layout
from fastse.report.page import Listing, Part, Plot, Section
from fastse.report.single_line import SingleLine, status_words
from fastse.results.assessment import Assessment
from fastse.results.tables import Tables

_MOST_STATIONS, _MOST_SECTIONS, _MOST_UNFOLDED = 4, 24, 12


def section(assessment: Assessment, tables: Tables) -> Section | None:
    network, review = assessment.plan.network, assessment.review
    switches, names = network.switches, ElementNames(network)
    if not (len(switches) and assessment.solution.converged):
        return None
    numbers = {
        int(locate(switches.id, [finding.element])[0]): number
        for number, finding in enumerate(assessment.in_reading_order, 1)
        if finding.element_type == "switch"
    }
    alternatives = [
        other.element
        for f in assessment.findings
        for other in f.alternatives
        if other.element_type == "switch"
    ]
    contradicted = [k for k in np.argsort(review.evidence).tolist() if review.verdict[k] is None]
    suspects = np.array([*numbers, *locate(switches.id, alternatives), *contradicted[:1]], int)
    if not suspects.size:
        return None
    station = components(len(network.buses), network.switch_ends)
    of_switch, suspect = station[network.switch_ends[:, 0]], flags(len(switches), suspects)
    stations = list(dict.fromkeys(of_switch[suspects].tolist()))
    parts: list[Part] = []
    for count, chosen in enumerate(stations[:_MOST_STATIONS], 1):
        seeds = network.switch_ends[suspect & (of_switch == chosen)][:3].ravel()
        whole = np.flatnonzero(station == chosen)
        sections: Indices = whole
        if whole.size > _MOST_SECTIONS:
            sections = layout.nearest(station.size, network.switch_ends, seeds, _MOST_SECTIONS + 8)
        own = np.flatnonzero(np.isin(network.switch_ends, sections).all(1))
        part = "" if sections is whole else f", near the suspects ({sections.size} of {whole.size} sections)"
        caption = f"The substation of {names.one('bus', whole[0])}{part}. Bars and dots are its bus sections."
        draw = SingleLine(network, review, sections, own, suspect, numbers).draw
        parts.append(Plot("substation" + f"_{count}" * (count > 1), caption, draw))
        parts += _listings(network, review, tables.switches, own, suspect)
    if len(stations) > _MOST_STATIONS:
        others = suspect & np.isin(of_switch, stations[_MOST_STATIONS:])
        parts.append(f"Suspects in other substations: {names.listed('switch', others, 30)}.")
    return Section("Suspect substations", parts)


def _listings(
    network: Network, review: Review, columns: Columns, own: Indices, suspect: Flags
) -> list[Listing]:
    """The suspects come first. In a large substation the other switches are folded away."""
    names = ElementNames(network)
    own = own[names.own("switch")[own] | suspect[own]]
    own = own[np.argsort(~suspect[own], kind="stable")]
    flows = np.column_stack([columns["p_mw"][own], columns["q_mvar"][own]])
    decimals = max(1, decimals_for(np.nanmax(np.abs(flows), initial=0) / 10))
    statuses = (status_words(closed[own]) for closed in (review.reported, review.closed))
    rows = [
        (
            names.short("switch", k),
            " to ".join(names.one("bus", bus).removeprefix("bus ") for bus in network.switch_ends[k]),
            *words,
            review.verdict[k] or "contradicted",
            *(fixed(power, decimals) for power in flow),
        )
        for k, flow, *words in zip(own.tolist(), flows, *statuses, strict=True)
    ]
    headings = ("Switch", "Sections", "Reported", "In the estimate", "Verdict", ">MW", ">Mvar")
    shown = own.size if own.size <= _MOST_UNFOLDED else int(suspect[own].sum())
    others = [Listing(headings, rows[shown:], folded="The other switches")] * (shown < own.size)
    return [Listing(headings, rows[:shown], suspect[own[:shown]].tolist()), *others]
