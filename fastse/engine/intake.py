"""From each scan's values to its setup and targets, at little cost when it has the same gaps as the last."""

from typing import NamedTuple

import numpy as np

from fastse.columns import Floats
from fastse.engine.arrays import narrow, or_else
from fastse.engine.changes import same_elements, same_structure
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.network import Network
from fastse_kernels.scans import take_readings

_SETUPS_KEPT = 3


class _Pattern(NamedTuple):
    setup: Setup
    floor: Floats | None  # see `take_readings`; None if the scan that made it was not ordinary


class Intake:
    """Remembers the latest few patterns of gaps, since a meter that drops out tends to come back."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self._row = plan, narrow(plan.rows.of_meter)
        self._scale = or_else(plan.meters.scale, 0.0)
        self._recent: list[_Pattern] = []

    def on(self, network: Network) -> "Intake | None":
        """The intake of the same meters on a changed network, or None if it has other elements."""
        planned = self.plan.topology.network
        if not same_elements(planned, network):
            return None
        if not (self._recent and same_structure(planned, network)):
            return Intake(self.plan.with_statuses(network))
        setup, floor = self._recent[0]
        setup = setup.with_parameters(network)
        intake = Intake(setup.plan)
        intake._recent = [_Pattern(setup, floor)]
        return intake

    def take(self, values: Floats) -> tuple[Setup, Floats]:
        plan, recent, target = self.plan, self._recent, self.plan.rows.fixed_target.copy()
        for setup, floor in recent[:1]:
            if floor is not None and take_readings(values, floor, self._scale, self._row, target):
                return setup, target

        plan.meters.scan.refuse(np.isinf(values), "the value is infinite; use NaN to mark it as missing")
        plan.meters.require_scales(values)
        present = plan.rows.present(values)
        known = (old.setup for old in recent if np.array_equal(old.setup.present, present))
        setup = next(known, None) or plan.setup(present)
        floor = plan.rows.ordinary_above(~np.isnan(values))
        ordinary = take_readings(values, floor, self._scale, self._row, target)
        others = [old for old in recent if old.setup is not setup]
        self._recent = [_Pattern(setup, floor if ordinary else None), *others][:_SETUPS_KEPT]
        return setup, target
