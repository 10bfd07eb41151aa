"""What each load, generator and shunt supplies, where an estimate knows only their sum at a bus."""

import numpy as np

from fastse.base.columns import Flags, Floats, Indices, Texts
from fastse.base.ids import Ids, locate
from fastse.converters.appliances import GENERATOR, SHUNT, Appliances
from fastse.converters.readback import Readback
from fastse.engine.grid import Values

FIXED = -1  # the rank of an element that takes no share


class Shares:
    """One row for each element, with columns for MW and Mvar.

    Each element supplies what is `expected` of it. The rest of its bus's estimate goes to the elements of the
    highest `rank` there, in proportion to their `weight`. If those have no weight, they supply equal parts.
    At first shunts are FIXED, all other ranks are 0, and the weights are the apparent powers.
    """

    def __init__(self, values: Readback, appliances: Appliances) -> None:
        self._values, parts = values, appliances
        self.labels, first, element = np.unique(parts.label, return_index=True, return_inverse=True)
        self.bus: Indices = parts.bus[first]
        self.running: Flags = parts.on[first] & values.live[self.bus]
        self.vm_pu = values.magnitude[self.bus]

        shunt = parts.role == SHUNT
        supply = np.where(parts.role == GENERATOR, parts.power, -parts.power)
        supply *= np.where(shunt, values.magnitude[parts.bus] ** 2, 1.0)
        self.expected = np.zeros((self.labels.size, 2))
        np.add.at(self.expected, element, pairs(supply))
        self.weight = np.hypot(*self.expected.T)[:, None].repeat(2, 1)
        self.rank = np.full(self.expected.shape, FIXED)
        self.rank[element[~shunt]] = 0

    def rows(self, labels: Texts) -> Indices:
        return locate(self.labels, labels)

    def supplied(self, meter_ids: Ids, metered: Indices) -> Floats:
        """The power that each element supplies. `metered` gives the row that each of these meters reads."""
        values, bus = self._values, self.bus
        own = np.full(self.expected.shape, np.nan)
        np.fmax.at(own, metered, values.behind_meters(meter_ids, bus[metered]))  # any that is not NaN
        own[~self.running] = 0.0
        known = ~np.isnan(own)
        expected, rank = np.where(known, own, self.expected), np.where(known, FIXED, self.rank)

        total = values.supplied()

        def at_bus(parts: Floats) -> Floats:
            sums = np.zeros_like(total)
            np.add.at(sums, bus, parts)
            return sums[bus]

        highest = np.zeros(total.shape, int)
        np.maximum.at(highest, bus, rank)
        takes = rank == highest[bus]
        weightless = at_bus(np.where(takes, self.weight, 0.0)) == 0
        weight = np.where(takes, np.where(weightless, 1.0, self.weight), 0.0)
        share = weight / np.where(takes, at_bus(weight), 1.0)
        given, base = np.where(takes, 0.0, expected), np.where(takes & ~weightless, expected, 0.0)
        # This order of operations avoids cancellation when one element with a large expectation takes all.
        supplied = np.where(
            takes, share * (total[bus] - at_bus(given)) + (base - share * at_bus(base)), given
        )
        if values.dc:
            supplied[:, 1] = np.nan
        return supplied


def pairs(power: Values) -> Floats:
    return np.column_stack([power.real, power.imag])
