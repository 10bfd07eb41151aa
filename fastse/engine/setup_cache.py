"""From a scan's values to its setup and per-unit vector, cheaply if it lacks the same meters as the last."""

from typing import NamedTuple

import numpy as np

from fastse.base.arrays import as_int32, fill_nan
from fastse.base.columns import Floats
from fastse.engine.changes import same_elements, same_structure
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.model.network import Network
from fastse_kernels.scans import load_readings

SETUPS_KEPT = 3  # more than one, since a meter that drops out tends to come back


class _Entry(NamedTuple):
    setup: Setup
    floor: Floats | None  # see `load_readings`; None if the scan that made it was not ordinary


class SetupCache:
    """Keeps the setups for the latest few sets of missing meters."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self._row = plan, as_int32(plan.rows.of_meter)
        self._scale = fill_nan(plan.meters.scale, 0.0)
        self._recent: list[_Entry] = []

    def on(self, network: Network) -> "SetupCache | None":
        """The cache for the same meters on a changed network, or None if it must be planned anew."""
        planned = self.plan.topology.network
        if self.plan.parameters or not same_elements(planned, network):
            return None
        if not (self._recent and same_structure(planned, network)):
            return SetupCache(self.plan.with_statuses(network))
        setup, floor = self._recent[0]
        setup = setup.with_parameters(network)
        setups = SetupCache(setup.plan)
        setups._recent = [_Entry(setup, floor)]
        return setups

    def take(self, values: Floats) -> tuple[Setup, Floats]:
        plan, recent, measured = self.plan, self._recent, self.plan.rows.fixed_values.copy()
        for setup, floor in recent[:1]:
            if floor is not None and load_readings(values, floor, self._scale, self._row, measured):
                return setup, measured

        plan.meters.scan.refuse(np.isinf(values), "the value is infinite; use NaN to mark it as missing")
        plan.meters.require_scales(values)
        present = plan.rows.present(values)
        known = (old.setup for old in recent if np.array_equal(old.setup.present, present))
        setup = next(known, None) or Setup(plan, present)
        floor = plan.rows.ordinary_above(~np.isnan(values))
        ordinary = load_readings(values, floor, self._scale, self._row, measured)
        if plan.meters.taps:  # which no scale alone brings to per unit
            ordinary, measured = False, plan.rows.measured(values)
        others = [old for old in recent if old.setup is not setup]
        self._recent = [_Entry(setup, floor if ordinary else None), *others][:SETUPS_KEPT]
        return setup, measured
