"""Expanding buses into substations with bus sections and breakers."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np

from fastse.base.ids import Id
from fastse.base.table import concatenated
from fastse.engine import options
from fastse.engine.topology import Topology
from fastse.model.network import Buses, Network, Switches, find

# A layout takes the number k of feeders and lists its switches as (section, section, closed).
# Sections 0 to k - 1 are the feeders' terminals, and k and k + 1 the bus bars.
_Wiring = list[tuple[int, int, bool]]


def _ring(k: int) -> _Wiring:
    return [(feeder, (feeder + 1) % k, True) for feeder in range(k)] if k > 1 else []


def _breaker_and_a_half(k: int) -> _Wiring:
    wiring = []
    for first in range(0, k, 2):
        diameter = [k, *range(first, min(first + 2, k)), k + 1]
        wiring += [(diameter[i], diameter[i + 1], True) for i in range(len(diameter) - 1)]
    return wiring


def _double_bus(k: int) -> _Wiring:
    selectors = [(k + bar, feeder, feeder % 2 == bar) for feeder in range(k) for bar in range(2)]
    return [*selectors, (k, k + 1, True)]


LAYOUTS: dict[str, Callable[[int], _Wiring]] = {
    "ring": _ring,
    "breaker_and_a_half": _breaker_and_a_half,
    "double_bus": _double_bus,
}


def _last_section(wiring: _Wiring) -> int:
    return max((max(a, b) for a, b, _ in wiring), default=0)


def _with_disconnectors(wiring: _Wiring) -> _Wiring:
    """Each switch becomes three in series, with two more sections between them."""
    chains: _Wiring = []
    for inner, (a, b, closed) in zip(count(_last_section(wiring) + 1, 2), wiring):
        chains += [(a, inner, True), (inner, inner + 1, closed), (inner + 1, b, True)]
    return chains


def expand_substations(
    network: Network,
    buses: Sequence[Id] | None = None,
    layout: str = "breaker_and_a_half",
    *,
    disconnectors: bool = False,
) -> Network:
    """The same network, with these buses (by default all) as substations in detail.

    Each branch end becomes a feeder with a section of its own, and a bus's load, generators and shunt share
    one more. The first feeder keeps the bus's id; the other sections are numbered on from the highest bus
    number, or named "A/1", "A/2" for a bus "A". The switches of bus 15 are "S15-1", "S15-2" and so on.

    Args:
        layout: "ring"; "breaker_and_a_half", with two feeders to a diameter; or "double_bus", with the
            feeders on alternate bars and the coupler closed.
        disconnectors: put a closed one on each side of every new switch: "S15-1a" and "S15-1b" for "S15-1".
    """
    options.require(network, Network)
    wire = LAYOUTS[options.choice("layout", layout, tuple(LAYOUTS))]
    old, size = network.buses, len(network.buses)
    chosen = np.arange(size) if buses is None else np.unique(find(old.id, buses, "bus"))
    # Switches that are already there stay on the bus's own section, so they too need it to be a feeder.
    own_feeder = ~Topology(network).passive | (old.shunt_mw != 0) | (old.shunt_mvar != 0)
    own_feeder[network.switch_ends] = True

    ends = network.branch_ends.flatten()
    by_bus = np.argsort(ends, kind="stable")
    bounds = np.searchsorted(ends[by_bus], np.arange(size + 1))
    station, labels = list(range(size)), old.id.tolist()
    highest = max(labels) if old.id.dtype.kind == "i" else None
    added: list[tuple[str, Id, Id, bool]] = []
    for bus in chosen.tolist():
        lines = by_bus[bounds[bus] : bounds[bus + 1]]
        wiring = wire(lines.size + int(own_feeder[bus])) if lines.size else []
        numbers = [str(k + 1) for k in range(len(wiring))]
        if disconnectors:
            wiring, numbers = (
                _with_disconnectors(wiring),
                [k + side for k in numbers for side in ("a", "", "b")],
            )
        sections = [bus]
        for k in range(_last_section(wiring)):
            sections.append(len(station))
            labels.append(f"{labels[bus]}/{k + 1}" if highest is None else highest + 1 + len(station) - size)
            station.append(bus)
        ends[lines] = sections[int(own_feeder[bus]) :][: lines.size]
        added += [
            (f"S{labels[bus]}-{number}", labels[sections[a]], labels[sections[b]], closed)
            for number, (a, b, closed) in zip(numbers, wiring, strict=True)
        ]

    ids, is_old = np.array(labels), np.arange(len(station)) < size
    shared = ("base_kv", "in_service", "vm_pu", "va_deg")
    columns: dict[str, Any] = {
        name: column[station] * (True if name in shared else is_old)
        for name, column in old.columns().items()
        if name != "id"
    }
    new = Switches()
    if added:
        names, from_bus, to_bus, closed = zip(*added, strict=True)
        new = Switches(from_bus, to_bus, closed=closed, id=names)
    return network.replace(
        buses=Buses(ids, **columns),
        branches=network.branches.replace(from_bus=ids[ends[::2]], to_bus=ids[ends[1::2]]),
        switches=concatenated(network.switches, new),
    )
