"""An observability analysis in words."""

from collections.abc import Sequence

import numpy as np

from fastse.base.columns import Flags, Indices
from fastse.base.ids import Id, listing
from fastse.base.text import counting, paragraphs
from fastse.engine.names import heading
from fastse.engine.rows import both_rows
from fastse.model.element_names import ElementNames
from fastse.model.network import Network
from fastse.observability.analysis import ObservabilityAnalysis
from fastse.observability.coverage import coverage, not_phasors
from fastse.observability.placement import Placement

_GENERIC = "at any admittances that are unrelated to one another"
MODELS = {
    "dc": f"the DC model, {_GENERIC}",
    "ac": f"the decoupled model without shunts (P with angles, Q with magnitudes), {_GENERIC}",
    "pmu": f"the linear model without shunts (each phasor named by its magnitude), {_GENERIC}",
}
# The device that each placement counts, and what it achieves.
PLACEMENTS = {
    "pmus": ("PMU", "make every bus observable"),
    "redundant-pmus": ("PMU", "keep every bus observable after the loss of any one PMU or meter"),
    "meters": ("meter", "leave no measurement critical"),
}
_SHOWN = 5


def explain(analysis: ObservabilityAnalysis) -> list[str]:
    plan = analysis.plan
    notes = [*coverage(analysis.structure.setup), *not_phasors(plan, analysis.reading)]
    if analysis.tuples.cut_short:
        notes.append(
            f"{analysis.tuples.cut_short}. The lists are complete up to size {analysis.complete_up_to}, "
            "and hold nothing larger."
        )
    return notes


def summarize(analysis: ObservabilityAnalysis, messages: Sequence[str]) -> str:
    lines = [heading(analysis.plan, "observability")]
    names, islands, missing = ElementNames(analysis.network), own_islands(analysis), analysis.missing_meters
    verdict = "Observable" if analysis.islands.observable else "NOT observable"
    lines.append(f"{verdict}, in {counting(len(islands), 'island')}.")
    if len(islands) > 1:
        lines += _items([names.several("bus", buses) for buses in islands])
    for element_type, unobservable in unobservable_flows(analysis).items():
        lines.append(f"The flow is not determined in {names.several(element_type, unobservable)}.")
    if len(missing):
        meters = names.further_meters(missing)
        lines.append(f"{counting(len(missing), 'more meter')} would make it observable: {meters}.")
    lines += messages

    if analysis.limits.max_k and analysis.structure.counted.any():
        lines.append(f"Critical measurements: {listing(analysis.critical_measurements()) or 'none'}.")
        sets = own_critical_sets(analysis)
        lines += [f"Critical sets: {len(sets) or 'none'}.", *_items([listing(ids) for ids in sets])]
        counts = (f"{len(rows):,} of size {rows.shape[1]}" for rows in analysis.tuples.by_size)
        lines.append(
            f"Critical tuples, those with constraints included: {', '.join(counts) or 'not listed'}."
        )
        lines.append(f"They hold for {MODELS[analysis.plan.settings.model]}.")
    groups = analysis.group_table
    critical_groups = [
        f"{name}: {names.several('bus', names.find('bus', buses))}"
        for name, buses in zip(groups["id"], groups["blinded_buses"], strict=True)
        if buses
    ]
    if groups["id"].size:
        lines += [
            f"Groups whose loss blinds a bus: {len(critical_groups) or 'none'}.",
            *_items(critical_groups),
        ]
    if analysis.placement and analysis.place:
        lines.append(describe_placement(analysis.network, analysis.placement, *PLACEMENTS[analysis.place]))
    return paragraphs(lines)


def own_islands(analysis: ObservabilityAnalysis) -> list[Indices]:
    """The observable islands, largest first, without those that hold only inner buses."""
    own = ElementNames(analysis.network).own("bus")
    islands = (buses[own[buses]] for buses in analysis.islands.members)
    return sorted((buses for buses in islands if buses.size), key=len, reverse=True)


def unobservable_flows(analysis: ObservabilityAnalysis) -> dict[str, Flags]:
    """The branches and the switches whose flows are unobservable. A type with none is left out."""
    unobservable = {
        "branch": analysis.islands.unobservable_branches,
        "switch": analysis.islands.unobservable_switches,
    }
    return {element_type: marked for element_type, marked in unobservable.items() if marked.any()}


def own_critical_sets(analysis: ObservabilityAnalysis) -> list[list[Id]]:
    """The critical sets without the constraints of inner buses and switches.

    Those constraints are part of the user's elements, and cannot be lost.
    """
    rows, names, sets = analysis.plan.rows, ElementNames(analysis.network), analysis.critical_sets()
    sites = [
        rows.zero_sites[~names.own("bus")[rows.zero_buses]],
        rows.status_sites[~names.own("switch")[rows.known_switches]],
    ]
    inner = set(analysis.row_ids[both_rows(np.concatenate(sites))].ravel().tolist())
    if not inner:
        return sets
    kept = ([name for name in members if name not in inner] for members in sets)
    return [members for members in kept if len(members) > 1]


def describe_placement(network: Network, placement: Placement, device: str, aim: str) -> str:
    names = ElementNames(network)
    text = f"{counting(placement.count, 'more ' + device)} would {aim}"
    if not placement.count:
        text += "."
    elif device == "PMU":
        text += f": at {names.several('bus', names.find('bus', placement.buses), 40, inner=True)}."
    else:
        text += f": {names.further_meters(placement.meters, 40)}."
    return text if placement.optimal else f"{text} As few as {placement.lower_bound:,} might do."


def _items(texts: list[str]) -> list[str]:
    rest = len(texts) - _SHOWN
    return [f"  - {text}" for text in texts[:_SHOWN]] + [f"  and {rest:,} more."] * (rest > 0)
