"""A bus's shunt is not the model's, as when a capacitor bank has been switched."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats
from fastse.base.significance import ABOUT_AS_WELL, CLEAR, UNUSUAL, size_penalty
from fastse.engine.nominal import LOWEST
from fastse.hypotheses.corrected import CorrectedEstimate
from fastse.hypotheses.parameters import WrongParameter
from fastse.model.element_names import ElementNames


class WrongShunt(WrongParameter):
    kind, cause, element_type = "shunt", "a wrong shunt at", "bus"
    needs_new_plan = True  # a plan has terms only for the shunts that there are
    figures: ClassVar = {
        "shunt_mvar": ("a shunt", "Mvar"),
        "shunt_mw": ("a shunt loss or unlisted load", "MW"),
    }

    @classmethod
    def variants(cls, estimate: CorrectedEstimate) -> Iterator[tuple[str, int, Flags]]:
        plan, buses = estimate.plan, estimate.network.buses
        own = ElementNames(estimate.network).own("bus") | (buses.shunt_mvar != 0)
        own[len(estimate.case.network.buses) :] = False  # the other half of a split bus
        # Active power that no shunt in the model draws is put down to the bus's meter, if it has one.
        lossy = own & ((buses.shunt_mw != 0) | ~flags(own.size, plan.meters.bus[plan.meters.is_injection]))
        yield "conductance", 1, lossy
        if not plan.dc:
            yield "susceptance", 1, own
            yield "both", 2, lossy

    def adjusted(self, values: Floats, step: Floats) -> Floats:
        return (values.T + step * [self.variant != "conductance", self.variant != "susceptance"]).T

    def prior_for(self, estimate: CorrectedEstimate, modelled: Floats, fitted: Floats, std: Floats) -> float:
        """A wrong shunt reads exactly like an error in its bus's injection meter. Banks are switched every
        day, so the shunt is the likelier, unless its error is several times the bank in the model. If the
        model has none of a tenth of that size, the shunt is decisively less likely."""
        plan, error, size = estimate.plan, np.hypot(*(fitted - modelled)), np.hypot(*modelled)
        root = plan.topology.root
        feeders = np.abs(plan.grid.series[root[plan.network.branch_ends.ravel()] == root[self.element]]).sum()
        halves_the_voltage = error / plan.network.base_mva > (1 - LOWEST) * feeders
        if halves_the_voltage or fitted[1] + CLEAR * std[1] < min(modelled[1], 0):  # or gives out power
            return np.inf
        if error < 10 * size:
            return float(size_penalty(max(error / size, 1))) - UNUSUAL
        return ABOUT_AS_WELL + UNUSUAL
