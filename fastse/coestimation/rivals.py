"""What the rankings say about the explanation that was chosen: how clearly it won, and over what."""

import numpy as np

from fastse.base.columns import Flags, Floats
from fastse.coestimation.combinations import Ranking
from fastse.coestimation.outcome import Rival
from fastse.coestimation.trial import Trial


def read_rankings(
    rankings: list[Ranking], trial: Trial
) -> tuple[list[Rival], dict[int, float], dict[int, float]]:
    """The `rivals`, `evidence` and `horizon` of an `Outcome`."""
    inquiry = trial.inquiry
    rivals: dict[tuple[tuple[int, ...], tuple[int, ...]], Rival] = {}
    evidence: dict[int, float] = {}
    horizon: dict[int, float] = {}
    for ranking in rankings:
        count = ranking.switches.size
        rejects = np.hstack([ranking.closed != inquiry.reported[ranking.switches], ranking.left_out])
        final = np.append(
            (trial.closed != inquiry.reported)[ranking.switches], trial.left_out[ranking.meters]
        )
        # A later round may have changed part of what was ranked here; the rest still stands.
        nearest = (rejects != final).sum(1).argmin()
        chosen, stale = rejects[nearest], rejects[nearest] != final
        current = ~(rejects != chosen)[:, stale].any(1)
        differs, extra = rejects[current] != chosen, ranking.cost[current] - ranking.cost[nearest]

        penalties = (rejects[current] * 1.0 - chosen)[:, :count] @ inquiry.status_penalty[ranking.switches]
        for column in np.flatnonzero(differs[:, :count].any(0)):
            evidence[int(ranking.switches[column])] = float((extra - penalties)[differs[:, column].argmax()])
        for switch in ranking.switches.tolist():
            horizon[switch] = min(horizon.get(switch, np.inf), ranking.horizon)
        for k in _simplest_swaps(differs, chosen, extra, inquiry.rival_margin):
            switches, meters = ranking.switches[differs[k, :count]], ranking.meters[differs[k, count:]]
            key = tuple(switches.tolist()), tuple(meters.tolist())
            rivals[key] = Rival(*key, float(extra[k]))
    return sorted(rivals.values(), key=lambda rival: rival.extra_cost), evidence, horizon


def _simplest_swaps(differs: Flags, chosen: Flags, extra: Floats, margin: float) -> list[int]:
    """Combinations that both spare and reject something, and are not merely two such at once."""
    swaps = np.flatnonzero((differs & chosen).any(1) & (differs & ~chosen).any(1) & (extra < margin))
    simplest: list[int] = []
    for k in swaps[np.argsort(differs[swaps].sum(1), kind="stable")].tolist():
        if (differs[simplest] & ~differs[k]).any(1).all():
            simplest.append(k)
    return simplest
