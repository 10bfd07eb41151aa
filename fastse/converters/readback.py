"""An estimate's values, looked up by the ids that a converter gave."""

from typing import NamedTuple

import numpy as np

from fastse import options
from fastse.columns import Floats, Ids, Indices, locate
from fastse.engine.grid import Values
from fastse.errors import InputError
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
        self._branches, self._switches = result.branches, result.switches

    def find(self, table: str, ids: Ids) -> Indices:
        found = locate(getattr(self.network, table).id, ids)
        if (found < 0).any():
            raise InputError(
                f"the result is of another network: {ids[found.argmin()]} is not among its {table}"
            )
        return found

    def branch_ends(self, ids: Ids, side: str) -> Terminals:
        rows = self.find("branches", ids)
        p, q = self._branches[[f"p_{side}_mw", f"q_{side}_mvar"]].to_numpy()[rows].T
        return self._terminals(p + 1j * q, self.network._branch_ends[rows, int(side == "to")])

    def switch_ends(self, ids: Ids, side: str) -> Terminals:
        rows = self.find("switches", ids)
        p, q = self._switches[["p_mw", "q_mvar"]].to_numpy()[rows].T * (1 if side == "from" else -1)
        return self._terminals(p + 1j * q, self.network._switch_ends[rows, int(side == "to")])

    def _terminals(self, power: Values, buses: Indices) -> Terminals:
        vm, va = self.result.vm_pu[buses], self.result.va_deg[buses]
        current = np.abs(power) / (np.sqrt(3) * vm * self.network.buses.base_kv[buses])
        return Terminals(power, np.where(power == 0, 0.0, current), vm, va)

    def supplied(self, bus_ids: Ids, switch_ids: Ids) -> Values:
        """The MVA that each bus's appliances supply, shunts included. The ids are all the source's own."""
        network, buses = self.network, self.result.buses
        p, q = self._switches[["p_mw", "q_mvar"]].to_numpy().T
        by_switch = (p + 1j * q)[:, None] * [1, -1]
        p, q = (self._branches[[f"{s}_from_{unit}", f"{s}_to_{unit}"]].to_numpy() for s, unit in _POWERS)
        # Appliances that moved to sections of their own feed the bus through switches that were added.
        added = locate(switch_ids, network.switches.id) < 0
        added &= ~np.isin(network._switch_ends[:, 0], network._branch_ends)
        shunt = network.buses.shunt_mw - 1j * network.buses.shunt_mvar

        inward = buses["p_mw"].to_numpy() + 1j * buses["q_mvar"].to_numpy()
        inward -= shunt * np.nan_to_num(self.result.vm_pu) ** 2
        np.subtract.at(inward, network._switch_ends[added], by_switch[added])
        # How the power divides among those may be unknown, while its sum is not.
        outward = np.zeros_like(inward)
        np.add.at(outward, network._branch_ends, p + 1j * q)
        np.add.at(outward, network._switch_ends[~added], by_switch[~added])
        return np.where(np.isnan(inward), outward, inward)[self.find("buses", bus_ids)]


_POWERS = (("p", "mw"), ("q", "mvar"))
