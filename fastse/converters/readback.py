"""An estimate's values, looked up by the ids that a converter gave."""

from typing import Any, NamedTuple

import numpy as np

from fastse import options
from fastse.columns import Flags, Floats, Indices
from fastse.engine.grid import Values
from fastse.errors import InputError
from fastse.ids import Ids, locate
from fastse.result import Result


class Terminals(NamedTuple):
    power: Values  # MVA into the element
    current_ka: Floats
    vm_pu: Floats
    va_deg: Floats


class Readback:
    def __init__(self, result: Result) -> None:
        options.require(result, Result)
        self.result, self.network = result, result.network
        self.live: Flags = (result.buses["status"] != "dead").to_numpy()
        branches, switches = result.branches, result.switches
        # MVA into each element, (elements, from and to).
        self._into_branch = np.column_stack([_power(branches, side) for side in ("_from", "_to")])
        self._into_switch = np.column_stack([_power(switches), -_power(switches)])

    def find(self, table: str, ids: Ids) -> Indices:
        found = locate(getattr(self.network, table).id, ids)
        if (found < 0).any():
            raise InputError(
                f"the result is of another network: {ids[found.argmin()]} is not among its {table}"
            )
        return found

    def branch_ends(self, ids: Ids, side: str) -> Terminals:
        end = self.find("branches", ids), int(side == "to")
        return self._terminals(self._into_branch[end], self.network._branch_ends[end])

    def switch_ends(self, ids: Ids, side: str) -> Terminals:
        end = self.find("switches", ids), int(side == "to")
        return self._terminals(self._into_switch[end], self.network._switch_ends[end])

    def _terminals(self, power: Values, buses: Indices) -> Terminals:
        vm, va = self.result.vm_pu[buses], self.result.va_deg[buses]
        current = np.abs(power) / (np.sqrt(3) * vm * self.network.buses.base_kv[buses])
        return Terminals(power, np.where(power == 0, 0.0, current), vm, va)

    def drawn_by_shunts(self, nominal: Values, buses: Indices, on: Flags) -> Values:
        """From the MVA that each draws at 1 pu, and the position of its bus."""
        return np.where(on & self.live[buses], nominal * self.result.vm_pu[buses] ** 2, 0)

    def supplied(self, bus_ids: Ids, switch_ids: Ids) -> Values:
        """The MVA that each bus's appliances supply, shunts included. The ids are all the source's own."""
        network = self.network
        # Appliances that moved to sections of their own feed the bus through switches that were added.
        added = locate(switch_ids, network.switches.id) < 0
        added &= ~np.isin(network._switch_ends[:, 0], network._branch_ends)
        shunt = network.buses.shunt_mw - 1j * network.buses.shunt_mvar

        inward = _power(self.result.buses) - shunt * np.nan_to_num(self.result.vm_pu) ** 2
        np.subtract.at(inward, network._switch_ends[added], self._into_switch[added])
        # How the power divides among those may be unknown, while its sum is not.
        outward = np.zeros_like(inward)
        np.add.at(outward, network._branch_ends, self._into_branch)
        np.add.at(outward, network._switch_ends[~added], self._into_switch[~added])
        return np.where(np.isnan(inward), outward, inward)[self.find("buses", bus_ids)]


def _power(table: Any, side: str = "") -> Values:
    """With a NaN in one part alone, as the DC model gives, the other stays."""
    return np.ascontiguousarray(table[[f"p{side}_mw", f"q{side}_mvar"]], float).view(complex)[:, 0]
