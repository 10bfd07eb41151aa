"""Readings of taps, as ratios or positions. The state that they measure is the tap's relative error."""

import numpy as np

from fastse.base.arrays import where
from fastse.base.columns import Floats, Indices
from fastse.model.measurements import Measurements, rows_with
from fastse.model.network import Network
from fastse.model.taps import position_at, tap_at


class TapReadings:
    """`meters` are their rows in the scan, and `branches` what they read."""

    def __init__(self, network: Network, scan: Measurements, element: Indices) -> None:
        self._network, self.meters = network, where(rows_with(scan, "kind", "tap"))
        self.branches: Indices = element[self.meters]
        self._modelled = network.branches.tap[self.branches]
        self._as_position = rows_with(scan, "unit", "position")[self.meters]

    def scale(self, scan: Measurements) -> Floats:
        """The error that one unit of each reading makes, near the model's tap."""
        modelled = self.as_read(np.zeros(self.meters.size))
        scale = self.as_errors(modelled + 1 / 2) - self.as_errors(modelled - 1 / 2)
        stepless = np.isin(np.arange(len(scan)), self.meters[np.isnan(scale)])
        scan.refuse(
            stepless & np.isfinite(scan.std_dev),
            lambda row: (
                f"a position needs the tap steps of branch {scan.element[row]}, which the network lacks; "
                "add them, or give the ratio"
            ),
        )
        return scale

    def as_errors(self, readings: Floats) -> Floats:
        taps = np.where(self._as_position, tap_at(self._network, self.branches, readings), readings)
        return np.asarray(taps / self._modelled - 1)

    def as_read(self, errors: Floats) -> Floats:
        taps = self._modelled * (1 + errors)
        return np.where(self._as_position, position_at(self._network, self.branches, taps), taps)
