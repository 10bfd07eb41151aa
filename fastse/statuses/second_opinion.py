"""Before meters take the blame, the likeliest single switches are tried in full."""

import numpy as np

from fastse.columns import Indices
from fastse.engine.significance import ABOUT_AS_WELL
from fastse.statuses.evidence import flip_evidence
from fastse.statuses.outcome import Rival
from fastse.statuses.symptoms import Symptoms, without_evident_bad_meters
from fastse.statuses.trial import IDLE_FLOW, Trial

_TRIES, _ROUNDS = 3, 5
_FEW = 30  # switches, so that all can be tried


def second_opinion(trial: Trial) -> tuple[Trial, list[Rival]]:
    """The trial or a better one, and the single reversals that would do about as well as its bad meters.

    This catches what a linear ranking cannot see, such as an ammeter on a switch that is modelled open.
    """
    scan, nothing = trial.scan, np.zeros_like(trial.left_out)
    rivals: list[Rival] = []
    for _ in range(_ROUNDS):
        if not scan.negotiable.any() or (not trial.left_out.any() and Symptoms(trial).clean):
            break
        every_meter = scan.attempt(trial.closed, nothing, trial) if trial.left_out.any() else trial
        others = {}
        unexplained = trial.left_out.sum() > 1 or not Symptoms(trial).clean
        few = unexplained and scan.negotiable.sum() <= _FEW
        for switch in (np.flatnonzero(scan.negotiable) if few else _likeliest(every_meter)).tolist():
            closed = trial.closed ^ (np.arange(trial.closed.size) == switch)
            others[switch] = without_evident_bad_meters(scan.attempt(closed, nothing))
        best = min(others.values(), key=lambda other: other.cost, default=trial)
        if not best.cost < trial.cost - 1e-3:
            rivals = [
                Rival(
                    (switch,),
                    tuple(np.flatnonzero(other.left_out != trial.left_out).tolist()),
                    other.cost - trial.cost,
                )
                for switch, other in others.items()
                if other.cost < trial.cost + ABOUT_AS_WELL
            ]
            break
        trial = best
    return trial, rivals


def _likeliest(trial: Trial) -> Indices:
    scan = trial.scan
    gain = np.where(~trial.closed & (trial.metered_flow > IDLE_FLOW), trial.metered_flow**2, 0.0)
    if trial.solution.converged:
        gain = np.fmax(gain, -flip_evidence(trial.solution))
    gain = np.where(scan.negotiable, gain - scan.status_penalty + ABOUT_AS_WELL, 0)
    return np.argsort(-gain, kind="stable")[: min(_TRIES, int((gain > 0).sum()))]
