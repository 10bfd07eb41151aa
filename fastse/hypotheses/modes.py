"""How a meter fails. A reading is compared with an estimate that owes nothing to it."""

from typing import NamedTuple

import numpy as np

from fastse.base.arrays import quotient
from fastse.base.columns import Flags, Floats
from fastse.base.significance import ABOUT_AS_WELL, CLEAR, UNUSUAL

# The deviations within which a reading fits a mode. A real meter's noise has heavy tails, hence the margin.
FITS = CLEAR + 1
# An explanation that needs no fitted size, or a meter that is marked suspect, is decisively the likelier.
FAVOURED = -(ABOUT_AS_WELL + UNUSUAL)


class Misfit(NamedTuple):
    """Of some readings, in any one unit each. `std` is that of the `error`, and `noise` the meter's own."""

    reading: Floats
    error: Floats
    std: Floats
    noise: Floats

    @property
    def estimate(self) -> Floats:
        return self.reading - self.error

    @property
    def if_zero(self) -> Floats:
        """How many deviations the reading is from what that mode would give."""
        return quotient(np.abs(self.reading), self.noise, np.inf)

    @property
    def if_reversed(self) -> Floats:
        return quotient(np.abs(self.reading + self.estimate), self.std, np.inf)

    @property
    def fits_a_mode(self) -> Flags:
        return np.minimum(self.if_zero, self.if_reversed) < FITS
