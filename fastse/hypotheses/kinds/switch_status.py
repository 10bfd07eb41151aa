"""Switches whose reported status is wrong."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fastse.base.columns import Indices
from fastse.base.text import capital
from fastse.hypotheses.corrected import CorrectedEstimate, Hypothesis
from fastse.hypotheses.findings import Claim, Finding, Size, stated
from fastse.model.element_names import ElementNames
from fastse.model.elements import with_values
from fastse.model.network import Network


@dataclass(frozen=True)
class WrongSwitchStatus(Hypothesis):
    """Coestimation finds these as a set, and so also brings their findings."""

    kind, element_type, needs_new_plan = "switch_status", "switch", True

    switches: tuple[int, ...] = ()
    withheld: tuple[int, ...] = ()  # of those, the ones that the estimate assumes but the data do not prove
    found: tuple[Finding, ...] = field(default=(), compare=False)

    def applied_to(self, network: Network) -> Network:
        which = list(self.switches)
        return with_values(network, "switch", which, closed=network.switches.closed[which] == 0)

    def renumbered(self, positions: Mapping[str, Indices]) -> Self:
        switches, withheld = (
            tuple(positions["switch"][list(own)].tolist()) for own in (self.switches, self.withheld)
        )
        return replace(super().renumbered(positions), switches=switches, withheld=withheld)

    def findings(self, corrected: CorrectedEstimate, statistic: float) -> list[Finding]:
        """A switch that a later correction reversed again is as reported."""
        reported, final = corrected.case.network.switches, corrected.network.switches
        changed = set(reported.id[reported.closed != final.closed].tolist())
        return [finding for finding in self.found if finding.element in changed]


def switch_finding(
    network: Network, k: int, closed: bool, size: Size, statistic: float, certainty: str = "clear"
) -> Finding:
    """`size` is its flow if it is really `closed`, and otherwise the voltage across it. The `certainty` is
    "clear", "indirect" if the size may be zero, or "withheld" if the status is left as reported."""
    subject, withheld = ElementNames(network).one("switch", k), certainty == "withheld"
    known = not np.isnan(network.switches.closed[k])
    actual, reported = ("closed", "open") if closed else ("open", "closed")
    fact = f"carries {size.amount}" if closed else f"has {size.amount} across it"
    statement, if_tied = f"{subject} is reported {reported} but {fact}", f", and it {fact}"
    if certainty != "clear":
        statement, if_tied = f"{subject} is {actual}" + f", though reported {reported}" * known, ""
    if_tied = f"In the estimate {subject} is {actual}{if_tied}" + ", but it is left as reported" * withheld
    claim = Claim(subject, f"a wrong status of {subject}", statement, f"is {actual}", f"{if_tied}.")
    finding = stated(claim, "switch_status", "switch", network.switches.id[k], size, statistic)
    doubt = f"{capital(subject)} may be {actual}, but is left as reported."
    return replace(finding, text=doubt) if withheld else finding
