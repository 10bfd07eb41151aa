"""An estimate's values, looked up by the ids that a converter gave."""

from typing import Any, NamedTuple

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.errors import InputError
from fastse.base.ids import Ids, locate
from fastse.engine import options
from fastse.engine.grid import Values
from fastse.results.result import Result, assessment_of


class Terminals(NamedTuple):
    power: Values  # MVA into the element
    current_ka: Floats
    vm_pu: Floats
    va_deg: Floats


class Readback:
    """`bus_ids` and `switch_ids` are the source's own. `live` and the voltages are of those buses.

    Powers at buses are pairs of MW and Mvar, as one of the two may be unknown.
    """

    def __init__(self, result: Result, bus_ids: Ids, switch_ids: Ids) -> None:
        options.require(result, Result)
        self.result, self.network = result, result.network
        self.dc = assessment_of(result).plan.settings.model == "dc"
        self.has_forecasts = bool(assessment_of(result).plan.is_pseudo.any())
        self._buses = own = self.find("buses", bus_ids)
        self._live = (result.buses["status"] != "dead").to_numpy()
        self.live: Flags = self._live[own]
        self.vm_pu, self.va_deg = result.vm_pu[own], result.va_deg[own]
        self._magnitude = np.where(self._live, 1.0 if self.dc else result.vm_pu, 0.0)
        self.magnitude: Floats = self._magnitude[own]  # what shunts and loads see

        branches, switches = result.branches, result.switches
        # Into each element: (elements, from and to, P and Q).
        self._into_branch = np.stack([_power(branches, side) for side in ("_from", "_to")], 1)
        self._into_switch = np.stack([_power(switches), -_power(switches)], 1)

        # Appliances that moved to sections of their own feed their bus through switches that were added.
        start, end = self.network.switch_ends.T
        self._added = locate(switch_ids, self.network.switches.id) < 0
        self._added &= ~flags(self._live.size, np.append(own, self.network.branch_ends))[start]
        parent, self._owner = np.arange(self._live.size), np.full(self._live.size, -1)
        parent[start[self._added]], self._owner[own] = end[self._added], np.arange(own.size)
        self._owner = self._owner[parent[parent]]  # a section may be behind that of a bus's meter

    def find(self, table: str, ids: Ids) -> Indices:
        found = locate(getattr(self.network, table).id, ids)
        if (found < 0).any():
            raise InputError(
                f"the result is of another network: {ids[found.argmin()]} is not among its {table}"
            )
        return found

    def branch_ends(self, ids: Ids, side: str) -> Terminals:
        end = self.find("branches", ids), int(side == "to")
        return self._terminals(self._into_branch[end], self.network.branch_ends[end])

    def switch_ends(self, ids: Ids, side: str) -> Terminals:
        end = self.find("switches", ids), int(side == "to")
        return self._terminals(self._into_switch[end], self.network.switch_ends[end])

    def _terminals(self, pairs: Floats, buses: Indices) -> Terminals:
        power = np.ascontiguousarray(pairs).view(complex)[:, 0]
        vm, va = self.result.vm_pu[buses], self.result.va_deg[buses]
        current = np.abs(power) / (np.sqrt(3) * vm * self.network.buses.base_kv[buses])
        return Terminals(power, np.where(power == 0, 0.0, current), vm, va)

    def supplied(self) -> Floats:
        """The power that all appliances of each bus supply together, shunts included."""
        network, added = self.network, self._added
        shunt = np.column_stack([network.buses.shunt_mw, -network.buses.shunt_mvar])
        inward = _power(self.result.buses) - np.where(shunt == 0, 0.0, shunt * self._magnitude[:, None] ** 2)
        np.subtract.at(inward, network.switch_ends[added], self._into_switch[added])
        # The appliances' separate powers may be unobservable while the flow out of their bus is known.
        outward = np.zeros_like(inward)
        np.add.at(outward, network.branch_ends, self._into_branch)
        np.add.at(outward, network.switch_ends[~added], self._into_switch[~added])
        return np.where(np.isnan(inward), outward, inward)[self._buses]

    def behind_meters(self, meter_ids: Ids, bus: Indices) -> Floats:
        """The power supplied by the appliance that each meter reads. NaN unless it has its own section."""
        scan = assessment_of(self.result).plan.meters.scan
        read = np.where(scan.element_type == "switch", locate(self.network.switches.id, scan.element), -1)
        switch = np.append(read, -1)[locate(scan.id, meter_ids)]
        feeds = np.append(np.where(self._added, self._owner[self.network.switch_ends[:, 0]], -1), -1)
        flows = np.vstack([self._into_switch[:, 0], [np.nan, np.nan]])
        return flows[np.where(feeds[switch] == bus, switch, -1)]


def _power(table: Any, side: str = "") -> Floats:
    return table[[f"p{side}_mw", f"q{side}_mvar"]].to_numpy(float)
