"""The buses of bus-breaker voltage levels and the nodes of node-breaker ones, with the switches between."""

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.arrays import components, first_of_each
from fastse.base.columns import Indices, Texts
from fastse.base.ids import locate
from fastse.converters.assembly import Assembly
from fastse.converters.powsybl.tables import Model
from fastse.converters.records import Records


class Nodes:
    """Adds the buses and switches to an assembly, and then finds the bus of any terminal.

    Node 3 of voltage level VL is the bus "VL_3". Nodes with an internal connection are one bus, under the
    lowest number. pypowsybl names its buses by the same rule, so each of them has a namesake here.
    """

    def __init__(self, model: Model, assembly: Assembly) -> None:
        levels, view = model["voltage_levels"], model["bus_breaker_view_buses"]
        in_detail = levels.texts("topology_kind") == "NODE_BREAKER"
        plain = ~in_detail[view.positions("voltage_level_id", levels)]
        names, level = [view.id[plain].astype(str)], [view.positions("voltage_level_id", levels)[plain]]
        joints, held = [np.zeros((0, 2), str)], [np.full(names[0].size, "")]
        for k in np.flatnonzero(in_detail):
            topology, prefix = model.network.get_node_breaker_topology(str(levels.id[k])), f"{levels.id[k]}_"
            own = topology.nodes.sort_index()
            names.append(prefix + own.index.to_numpy().astype(str))
            held.append(own["connectable_id"].to_numpy(str))
            level.append(np.full(names[-1].size, k))
            joints.append(
                prefix + topology.internal_connections[["node1", "node2"]].to_numpy(int).astype(str)
            )
        self._names: Texts = np.strings.strip(np.concatenate(names))
        self._held: Texts = np.concatenate(held)
        self._bus = components(self._names.size, locate(self._names, np.concatenate(joints)))
        first = first_of_each(self._bus, np.arange(self._bus.size))
        assembly.buses.add(
            id=self._names[first], kv=levels.positive("nominal_v")[np.concatenate(level)[first]]
        )

        solved = self.named(view)
        assembly.buses.vm[solved] = view.numbers("v_mag", np.nan) / assembly.buses.kv[solved]
        assembly.buses.va[solved] = view.numbers("v_angle", np.nan)
        switches = model["switches"]
        start, end = (self._find(switches, "", side) for side in "12")
        assembly.switches.add(id=switches.id, start=start, end=end, closed=~switches.flags("open"))
        self._spread_voltages(assembly)

    def named(self, buses: Records) -> Indices:
        """The positions of the buses of pypowsybl's bus-breaker view."""
        return self._bus[locate(self._names, buses.id)]

    def called(self, names: ArrayLike) -> Indices:
        """The buses of these names, or -1."""
        return np.append(self._bus, -1)[locate(self._names, names)]

    def holding(self, element: str) -> Indices:
        """The buses of an element's terminals, if those are in node-breaker detail."""
        return self._bus[self._held == element]

    def of(self, elements: Records, side: str = "") -> Indices:
        return self._find(elements, side, side)

    def _find(self, elements: Records, level_side: str, side: str) -> Indices:
        node = elements.numbers(f"node{side}", -1).astype(int)
        in_detail = elements.texts(f"voltage_level{level_side}_id") + "_" + node.astype(str)
        found = locate(
            self._names, np.where(node >= 0, in_detail, elements.texts(f"bus_breaker_bus{side}_id"))
        )
        elements.refuse(found < 0, "it is at no bus")
        return self._bus[found]

    @staticmethod
    def _spread_voltages(assembly: Assembly) -> None:
        """Give the stored voltages to all the nodes that closed switches join."""
        buses, switches = assembly.buses, assembly.switches
        joined = components(buses.size, np.column_stack([switches.start, switches.end])[switches.closed])
        best = first_of_each(joined, np.argsort(np.isnan(buses.vm), kind="stable"))[joined]
        buses.vm, buses.va = buses.vm[best], buses.va[best]
