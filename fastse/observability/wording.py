"""An observability analysis in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastse import messages
from fastse.ids import listing
from fastse.messages import counting, naming
from fastse.observability.placement import Placement

if TYPE_CHECKING:
    from fastse.observation import Observability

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


def explain(found: Observability) -> list[str]:
    plan = found._plan
    notes = [*messages.coverage(found._structure.setup), *messages.not_phasors(plan, found._reading)]
    if found._tuples.cut_short:
        notes.append(
            f"{found._tuples.cut_short}. The lists are complete up to size {found.complete_up_to}, "
            "and hold nothing larger."
        )
    return notes


def summarize(found: Observability) -> str:
    lines = [messages.heading(found._plan, "observability")]
    islands, missing = found.islands, found.missing_meters
    lines.append(
        f"{'Observable' if found.observable else 'NOT observable'}, in {counting(len(islands), 'island')}."
    )
    if len(islands) > 1:
        lines += _items([naming("bus", np.array(buses)) for buses in sorted(islands, key=len, reverse=True)])
    for element_type, ids in (
        ("branch", found.unobservable_branches),
        ("switch", found.unobservable_switches),
    ):
        lines += [f"The flow is not determined in {naming(element_type, np.array(ids))}."] * bool(ids)
    if len(missing):
        lines.append(
            f"{counting(len(missing), 'more meter')} would make it observable: {listing(missing.id)}."
        )
    lines += found.messages

    if found._limits.max_k and found._structure.counted.any():
        lines.append(f"Critical measurements: {listing(found.critical_measurements) or 'none'}.")
        sets = found.critical_sets
        lines += [f"Critical sets: {len(sets) or 'none'}.", *_items([listing(ids) for ids in sets])]
        counts = (f"{len(rows):,} of size {rows.shape[1]}" for rows in found._tuples.by_size)
        lines.append(
            f"Critical tuples, those with constraints included: {', '.join(counts) or 'not listed'}."
        )
        lines.append(f"They hold for {MODELS[found._plan.settings.model]}.")
    groups = found._group_columns
    blinding = [
        f"{name}: {naming('bus', np.array(buses))}"
        for name, buses in zip(groups["id"], groups["blinded_buses"], strict=True)
        if buses
    ]
    if groups["id"].size:
        lines += [f"Groups whose loss blinds a bus: {len(blinding) or 'none'}.", *_items(blinding)]
    if found.placement and found._place:
        lines.append(describe_placement(found.placement, *PLACEMENTS[found._place]))
    return messages.paragraphs(lines)


def describe_placement(placement: Placement, device: str, aim: str) -> str:
    where = placement.buses if device == "PMU" else placement.meters.id.tolist()
    text = f"{counting(placement.count, 'more ' + device)} would {aim}"
    text += f": {'at buses ' * (device == 'PMU')}{listing(where, 40)}." if where else "."
    return text if placement.optimal else f"{text} As few as {placement.lower_bound:,} might do."


def _items(texts: list[str]) -> list[str]:
    rest = len(texts) - _SHOWN
    return [f"  - {text}" for text in texts[:_SHOWN]] + [f"  and {rest:,} more."] * (rest > 0)
