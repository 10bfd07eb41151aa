"""Before meters take the blame, the likeliest single switches are tried in full."""

import numpy as np

from fastse.base.columns import Indices
from fastse.base.significance import ABOUT_AS_WELL
from fastse.coestimation.outcome import Rival
from fastse.coestimation.symptoms import without_evident_bad_meters
from fastse.coestimation.trial import IDLE_FLOW, Trial
from fastse.hypotheses.switch_evidence import flip_evidence

_TRIES, _ROUNDS = 3, 5
_FEW = 30  # switches, so that all can be tried


def second_opinion(trial: Trial) -> tuple[Trial, list[Rival]]:
    """The trial or a better one, and the single reversals that would do about as well as its bad meters.

    This catches what a linear ranking cannot see, such as an ammeter on a switch that is modelled open.
    """
    inquiry, nothing = trial.inquiry, np.zeros_like(trial.left_out)
    for _ in range(_ROUNDS):
        if not inquiry.negotiable.any() or (trial.clean and not trial.left_out.any()):
            break
        others = {}
        for switch in _worth_trying(trial).tolist():
            closed = trial.closed ^ (np.arange(trial.closed.size) == switch)
            others[switch] = without_evident_bad_meters(inquiry.attempt(closed, nothing))
        best = min(others.values(), key=lambda other: other.cost, default=trial)
        if not best.cost < trial.cost - 1e-3:
            close = {s: other for s, other in others.items() if other.cost < trial.cost + ABOUT_AS_WELL}
            return trial, [_as_rival(trial, switch, other) for switch, other in close.items()]
        trial = best
    return trial, []


def _as_rival(trial: Trial, switch: int, other: Trial) -> Rival:
    meters = np.flatnonzero(other.left_out != trial.left_out)
    return Rival((switch,), tuple(meters.tolist()), other.cost - trial.cost)


def _worth_trying(trial: Trial) -> Indices:
    """All switches if they are few and much is unexplained; otherwise those that the whole scan doubts."""
    inquiry = trial.inquiry
    if inquiry.negotiable.sum() <= _FEW and (trial.left_out.sum() > 1 or not trial.clean):
        return np.flatnonzero(inquiry.negotiable)
    if trial.left_out.any():
        trial = inquiry.attempt(trial.closed, np.zeros_like(trial.left_out), trial)
    gain = np.where(~trial.closed & (trial.metered_flow > IDLE_FLOW), trial.metered_flow**2, 0.0)
    if trial.solution.converged:
        gain = np.fmax(gain, -flip_evidence(trial.solution))
    gain = np.where(inquiry.negotiable, gain - inquiry.status_penalty + ABOUT_AS_WELL, 0)
    return np.argsort(-gain, kind="stable")[: min(_TRIES, int((gain > 0).sum()))]
