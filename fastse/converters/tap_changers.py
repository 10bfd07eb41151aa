"""The steps of another tool's tap changers, and the winding that each behaves as if it were on."""

from typing import NamedTuple

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.engine.grid import Values

_SAME_RATIO = 1e-9  # a phase shifter's ratios differ by rounding alone


class Steps(NamedTuple):
    """Positions, rising within each branch, and what moving there multiplies the branch's parameters by."""

    branch: Indices
    position: Floats
    tap_factor: Floats
    impedance_factor: Values  # NaN where it is not known

    def select(self, rows: Flags) -> "Steps":
        return Steps(
            self.branch[rows], self.position[rows], self.tap_factor[rows], self.impedance_factor[rows]
        )

    def of_ratio_changers(self) -> "Steps":
        """Only the changers whose position follows from the tap. An estimate can do without the others."""
        steps = self.select(np.isfinite(self.tap_factor) & (self.tap_factor > 0))
        size, within = steps.branch.max(initial=-1) + 1, np.diff(steps.branch) == 0
        branch, change = steps.branch[1:][within], np.diff(np.log(steps.tap_factor))[within]
        count = np.bincount(branch, minlength=size)
        one_way = np.abs(np.bincount(branch, np.sign(change) * (np.abs(change) > _SAME_RATIO), size)) == count
        return steps.select((one_way & (count > 0))[steps.branch])

    def at_to(self) -> Flags:
        """For each row, whether its branch's impedance is nearer to that with a changer on the to side."""
        off_from, off_to = (np.abs(self.impedance_factor - model) for model in (1, self.tap_factor**-2))
        return (np.bincount(self.branch, np.nan_to_num(off_from - off_to)) > 0)[self.branch]
