"""The outcome of a search for statuses: how clearly its explanation won, and over what."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastse.base.columns import Flags
from fastse.base.significance import ABOUT_AS_WELL
from fastse.coestimation.case import StatusEstimate
from fastse.coestimation.combinations import Combinations
from fastse.hypotheses.search import is_alternative


class Rival(NamedTuple):
    """Another explanation that fits about as well, by where it differs from the chosen one."""

    switches: tuple[int, ...]
    meters: tuple[int, ...]
    extra_cost: float


@dataclass
class Outcome:
    estimate: StatusEstimate
    settled: bool = True  # False if the search was cut short
    rivals: list[Rival] = field(default_factory=list)
    iterations: tuple[int, ...] = ()  # interior-point iterations of each linearized problem
    message: str = ""
    tested: bool = True  # False if statuses were set by a rule, without weighing the evidence
    # For a changed switch, how much worse the best explanation is that leaves it as reported.
    evidence: dict[int, float] = field(default_factory=dict)
    # For a switch, how far the search looked for rivals, in cost.
    horizon: dict[int, float] = field(default_factory=dict)

    def read(self, ranked: Combinations) -> None:
        """Take rivals and evidence from these combinations, in place of any that earlier ones gave."""
        case, switches, meters = self.estimate.case, ranked.switches, ranked.meters
        rejects, count = np.hstack([ranked.closed != case.reported[switches], ranked.left_out]), switches.size
        final = np.append((self.estimate.closed != case.reported)[switches], self.estimate.left_out[meters])
        # A later round may have changed part of what was ranked here; the rest still stands.
        nearest = (rejects != final).sum(1).argmin()
        chosen, stale = rejects[nearest], rejects[nearest] != final
        current = ~(rejects != chosen)[:, stale].any(1)
        differs, extra = rejects[current] != chosen, ranked.cost[current] - ranked.cost[nearest]

        more = rejects[current] * 1.0 - chosen
        without_statuses = extra - more[:, :count] @ case.status_penalty[switches]
        for column in np.flatnonzero(differs[:, :count].any(0)):
            self.evidence[int(switches[column])] = float(without_statuses[differs[:, column].argmax()])
        for switch in switches.tolist():
            earlier = self.horizon.get(switch, np.inf) if case.settings.conditions.is_ideal else np.inf
            self.horizon[switch] = min(earlier, ranked.horizon)
        # Enough errors can mimic any one, so a rival may need only one error more.
        near = is_alternative(extra, without_statuses - more[:, count:].sum(1) * case.meter_penalty)
        near &= extra < case.status_penalty.max(initial=0) + ABOUT_AS_WELL
        ranked_again = set(switches.tolist())
        rivals = {
            rival[:2]: rival for rival in self.rivals if not ranked_again.issuperset(rival.switches or [-1])
        }
        for k in _simplest_swaps(differs, chosen, near):
            key = tuple(switches[differs[k, :count]].tolist()), tuple(meters[differs[k, count:]].tolist())
            rivals[key] = Rival(*key, float(extra[k]))
        self.rivals = sorted(rivals.values(), key=lambda rival: rival.extra_cost)


def _simplest_swaps(differs: Flags, chosen: Flags, near: Flags) -> list[int]:
    """Combinations that both spare and reject something, and are not merely two such at once."""
    swaps = np.flatnonzero((differs & chosen).any(1) & (differs & ~chosen).any(1) & near)
    simplest: list[int] = []
    for k in swaps[np.argsort(differs[swaps].sum(1), kind="stable")].tolist():
        if (differs[simplest] & ~differs[k]).any(1).all():
            simplest.append(k)
    return simplest
