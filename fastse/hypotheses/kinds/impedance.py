"""A branch's series impedance is not the model's."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from fastse.base.columns import Flags, Floats
from fastse.base.significance import CLEAR
from fastse.engine.grid import STIFF
from fastse.hypotheses.corrected import CorrectedEstimate
from fastse.hypotheses.parameters import WrongParameter, divisor

_AS_IF_OPEN = 8.0  # times its impedance, a branch is far likelier to be open than misdescribed


class WrongImpedance(WrongParameter):
    kind, cause = "impedance", "a wrong impedance of"
    figures: ClassVar = {"x_pu": ("a reactance", "pu"), "r_pu": ("a resistance", "pu")}

    @classmethod
    def variants(cls, estimate: CorrectedEstimate) -> Iterator[tuple[str, int, Flags]]:
        on = estimate.plan.topology.branch_on
        yield "reactance", 1, on
        if not estimate.plan.dc:
            yield "length", 1, on & (estimate.network.branches.r_pu != 0)
            yield "both", 2, on

    def adjusted(self, values: Floats, step: Floats) -> Floats:
        reactance, resistance = values
        if self.variant == "reactance":
            return np.array([reactance / divisor(step[0]), resistance])
        impedance = (resistance + 1j * reactance) / (divisor(step[0]) - 1j * step[1:].clip(-1, 1).sum())
        return np.array([impedance.imag, impedance.real])

    def prior_for(self, estimate: CorrectedEstimate, modelled: Floats, fitted: Floats, std: Floats) -> float:
        """Any size is as likely as any other, within limits, but no branch gives out power."""
        most = STIFF if estimate.shown_flowing[self.element] else _AS_IF_OPEN
        absorbs_power = fitted[1] + CLEAR * std[1] >= min(modelled[1], 0)
        return 0.0 if absorbs_power and 1 / STIFF < np.hypot(*fitted) / np.hypot(*modelled) < most else np.inf
