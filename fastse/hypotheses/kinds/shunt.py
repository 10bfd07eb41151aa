"""A bus's shunt is not the model's, as when a capacitor bank has been switched."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats
from fastse.base.significance import ABOUT_AS_WELL, UNUSUAL, size_penalty
from fastse.hypotheses.corrected import CorrectedEstimate
from fastse.hypotheses.parameters import Figure, WrongParameter
from fastse.model.element_names import ElementNames


class WrongShunt(WrongParameter):
    kind, cause, element_type = "shunt", "a wrong shunt at", "bus"
    needs_new_plan = True  # a plan has terms only for the shunts that there are
    figures: ClassVar = {
        "shunt_mvar": Figure("a shunt", "Mvar"),
        "shunt_mw": Figure("a shunt loss or unlisted load", "MW"),
    }

    @classmethod
    def variants(cls, estimate: CorrectedEstimate) -> Iterator[tuple[str, int, Flags]]:
        plan, buses = estimate.plan, estimate.network.buses
        own = ElementNames(estimate.network).own("bus") | (buses.shunt_mvar != 0)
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
        day, so the shunt is the likelier, unless its error is many times the bank in the model. One
        that the model lacks is decisively less likely."""
        if not modelled.any():
            return ABOUT_AS_WELL + UNUSUAL
        return float(size_penalty(max(np.hypot(*(fitted - modelled)) / np.hypot(*modelled), 1))) - UNUSUAL
