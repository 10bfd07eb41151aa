"""A transformer's ratio is not the model's."""

from collections.abc import Iterator
from typing import ClassVar

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats
from fastse.hypotheses.corrected import CorrectedEstimate
from fastse.hypotheses.parameters import WrongParameter, divisor
from fastse.model.elements import is_transformer
from fastse.model.network import Network
from fastse.model.taps import with_taps


class WrongTap(WrongParameter):
    kind, cause = "tap", "a wrong tap on"
    figures: ClassVar = {"tap": ("a tap", "")}

    @classmethod
    def variants(cls, estimate: CorrectedEstimate) -> Iterator[tuple[str, int, Flags]]:
        if not estimate.plan.dc:  # where a tap is only a factor on the reactance
            fixed = ~flags(len(estimate.network.branches), estimate.plan.estimated_taps)
            yield "ratio", 1, estimate.plan.topology.branch_on & is_transformer(estimate.network) & fixed

    def applied_to(self, network: Network) -> Network:
        return with_taps(network, [self.element], self.values)

    def adjusted(self, values: Floats, step: Floats) -> Floats:
        return values / divisor(step)
