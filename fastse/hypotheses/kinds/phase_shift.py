"""A transformer's phase shift is not the model's."""

from collections.abc import Iterator
from typing import ClassVar

from fastse.base.columns import Flags, Floats
from fastse.base.significance import ABOUT_AS_WELL, UNUSUAL
from fastse.hypotheses.corrected import CorrectedEstimate
from fastse.hypotheses.parameters import WrongParameter
from fastse.model.elements import is_transformer

_CLOCK_HOUR = 30.0  # degrees; the shift of any vector group is a whole number of these


class WrongPhaseShift(WrongParameter):
    kind, cause = "phase_shift", "a wrong phase shift of"
    figures: ClassVar = {"shift_deg": ("a phase shift", "deg")}

    @classmethod
    def variants(cls, estimate: CorrectedEstimate) -> Iterator[tuple[str, int, Flags]]:
        yield "angle", 1, estimate.plan.topology.branch_on & is_transformer(estimate.network)

    def adjusted(self, values: Floats, step: Floats) -> Floats:
        return values + step.clip(-2 * _CLOCK_HOUR, 2 * _CLOCK_HOUR)

    def prior_for(self, estimate: CorrectedEstimate, modelled: Floats, fitted: Floats, std: Floats) -> float:
        """A wrong reactance moves the flow in much the same way. But that is fixed at the factory, while a
        phase shifter is moved every day. Any other transformer may be one that is modelled at neutral."""
        return -ABOUT_AS_WELL if modelled[0] % _CLOCK_HOUR else -UNUSUAL
