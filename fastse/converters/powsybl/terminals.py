"""Where the terminals of a CGMES model are in the network, and the equipment that pypowsybl has skipped."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fastse.base.ids import listing
from fastse.converters.powsybl.cim import Cim, is_true, number
from fastse.converters.powsybl.convert import Parts
from fastse.converters.records import warn

# These become part of a bus or of a boundary line, and so may rightly lose their ids.
_ABSORBED = ("BusbarSection", "Junction", "EquivalentInjection")
_SWITCH = re.compile(r".*(Switch|Breaker|Disconnector)|Jumper|Fuse|Recloser|Sectionaliser")
_SIDES = {"CGMES.Terminal1": 0, "CGMES.Terminal2": 1, "CGMES.Terminal3": 2, "CGMES.Terminal_Boundary": 1}


class Place(NamedTuple):
    """`on` and `position` are as in `Readings`."""

    on: str
    position: int
    bus: int
    at_to_end: bool = False  # of a switch


class Terminals:
    def __init__(self, cim: Cim, parts: Parts) -> None:
        self._cim, self._parts = cim, parts
        self.of: dict[str, list[str]] = defaultdict(list)  # by equipment
        for name in cim.all("Terminal"):
            self.of[self.equipment(name)].append(name)
        self._places = self._imported()
        self._node_bus = {
            self.node(name): place.bus for name, place in self._places.items() if self._is_connected(name)
        }
        names = cim.all("TopologicalNode")
        found = parts.nodes.called(names).tolist()
        self._node_bus |= {name: bus for name, bus in zip(names, found, strict=True) if bus >= 0}
        self._node_bus.pop("", None)

    def equipment(self, terminal: str) -> str:
        return self._cim[terminal].get("ConductingEquipment", "")

    def node(self, terminal: str) -> str:
        return self._cim[terminal].get("ConnectivityNode") or self._cim[terminal].get("TopologicalNode", "")

    def _is_connected(self, terminal: str) -> bool:
        return is_true(self._cim[terminal].get("connected", "true"))

    def place(self, terminal: str) -> Place | None:
        """A terminal of something that has become part of a bus, such as a busbar, is at that bus."""
        if terminal in self._places:
            return self._places[terminal]
        return self.at_node(self.node(terminal)) or self.at_node(
            self._cim[terminal].get("TopologicalNode", "")
        )

    def at_node(self, node: str) -> Place | None:
        bus = self._node_bus.get(node, self._node_bus.get(self._cim[node].get("TopologicalNode", "")))
        return None if bus is None else Place("bus", bus, bus)

    def _imported(self) -> dict[str, Place]:
        """The place of each imported terminal. pypowsybl keeps its id as an alias of its equipment."""
        model, nodes, ends, assembly, appliances, *_ = self._parts
        sides: dict[str, list[Place]] = {}
        for ids, positions in ends:
            for name, own in zip(ids.astype(str).tolist(), positions.T.tolist(), strict=True):
                sides[name] = [Place("branch", end, int(assembly.ends[end])) for end in own]
        switches, bars = assembly.switches, model["busbar_sections"]
        for k, name in enumerate(model["switches"].id.astype(str).tolist()):
            start, end = int(switches.start[k]), int(switches.end[k])
            sides[name] = [Place("switch", k, start), Place("switch", k, end, at_to_end=True)]
        for name, bus in zip(bars.id.astype(str).tolist(), nodes.of(bars).tolist(), strict=True):
            sides[name] = [Place("bus", bus, bus)]
        for k, name in enumerate(appliances.label.tolist()):
            sides.setdefault(name, [Place("appliance", k, int(appliances.bus[k]))])

        aliases, halves = model["aliases"], model["boundary_lines"]
        boundary, places = set(halves.id.astype(str).tolist()), {}
        for name, alias, kind in zip(
            aliases.id.astype(str).tolist(), aliases.texts("alias"), aliases.texts("alias_type"), strict=True
        ):
            side = _SIDES.get(kind, 3)
            if name in boundary and kind == "CGMES.Terminal2":
                side = 0
            if side < len(sides.get(name, ())):
                places[alias.lstrip("_")] = sides[name][side]
        for name, terminal in zip(
            halves.id.astype(str), halves.texts("CGMES.EquivalentInjectionTerminal"), strict=True
        ):
            if terminal and f"{name}:boundary" in sides:
                places[terminal.lstrip("_")] = sides[f"{name}:boundary"][0]
        return places

    def add_skipped(self) -> None:
        """Add the equipment that pypowsybl has skipped, so that its bus is not taken for a zero injection."""
        model, classes = self._parts.model, self._cim.classes
        ids = [*model["identifiables"].id.astype(str), *model["aliases"].texts("alias")]
        known = {name.lstrip("_") for name in ids}
        lost = [
            name
            for name in self.of
            if name in classes and name not in known and classes[name] not in _ABSORBED
        ]
        lost = [name for name in lost if not (_SWITCH.fullmatch(classes[name]) and self._add_switch(name))]
        placed = {name: self._add_injections(name) for name in lost}
        for found, outcome in ((True, "an unknown injection stands for it"), (False, "it is left out")):
            if names := [f"{classes[name]} {name}" for name in lost if placed[name] == found]:
                cause = "not supported by pypowsybl or not complete"
                warn(f"{model.name}: {listing(names, 5)}: {cause}; {outcome}")

    def _add_switch(self, equipment: str) -> bool:
        terminals, own = self.of[equipment], self._cim[equipment]
        buses = [place.bus for terminal in terminals if (place := self.place(terminal))]
        if len(buses) != 2:
            return False
        if buses[0] != buses[1]:
            is_open = is_true(own.get("open", own.get("normalOpen", "")))
            closed = not is_open and all(map(self._is_connected, terminals))
            row = self._parts.assembly.switches.add(
                id=[equipment], start=buses[0], end=buses[1], closed=closed
            )
            for k, terminal in enumerate(terminals):
                self._places[terminal] = Place("switch", int(row[0]), buses[k], at_to_end=k == 1)
        return True

    def _add_injections(self, equipment: str) -> bool:
        own, appliances = self._cim[equipment], self._parts.appliances
        drawn = np.nan_to_num(complex(number(own.get("p", "")), number(own.get("q", ""))))
        places = {terminal: place for terminal in self.of[equipment] if (place := self.place(terminal))}
        for k, (terminal, place) in enumerate(places.items()):
            label, bus = np.array([f"{equipment}:{k + 1}" if k else equipment]), np.array([place.bus])
            row = appliances.add_generators(label, bus, -drawn, self._is_connected(terminal))
            self._places[terminal] = Place("appliance", int(row[0]), place.bus)
        return bool(places)

    def apply_in_service(self) -> None:
        """Take out the equipment that is not in service. pypowsybl reads only its terminals' status."""
        assembly, appliances = self._parts.assembly, self._parts.appliances
        for terminal, place in self._places.items():
            if is_true(self._cim[self.equipment(terminal)].get("inService", "true")):
                continue
            if place.on == "branch":
                assembly.branches.on[place.position // 2] = False
            elif place.on == "switch":
                assembly.switches.closed[place.position] = False
            elif place.on == "appliance":
                appliances.on[place.position] = False
