"""From a scan to its statuses: search in one of three ways, and judge what is found."""

import numpy as np

from fastse.base.columns import Flags
from fastse.coestimation import collinearity, published, search
from fastse.coestimation.case import StatusEstimate
from fastse.coestimation.judge import Judge
from fastse.coestimation.rivals import Outcome
from fastse.engine.plan import Plan
from fastse.engine.setup import prepare
from fastse.engine.solution import Solution
from fastse.hypotheses.verdicts import Review

IDENTIFICATIONS = {
    "hypotheses": search.identify,
    "collinearity": collinearity.identify,
    "published": published.identify,
}


def identify_statuses(reported: StatusEstimate, identify: str) -> tuple[Solution, Review]:
    """The estimate from every meter on the statuses that were found, and the verdicts on those."""
    case = reported.case
    outcome = IDENTIFICATIONS[identify](reported)
    if (outcome.estimate.closed != case.reported).any() and not outcome.estimate.is_credible(reported):
        message = "No statuses make sense of this scan, so none was changed."
        outcome = Outcome(reported, iterations=outcome.iterations, message=message)
    judge = Judge(outcome)
    solution = _with_every_meter(outcome.estimate, judge.unresolved)
    return solution, judge.review(solution)


def _with_every_meter(chosen: StatusEstimate, unresolved: Flags) -> Solution:
    """With exact meters exact again, and assuming nothing of an unknown status that stays unknown."""
    case, plan = chosen.case, chosen.plan
    if unresolved.any() or case.has_exact_meters:
        network = case.with_statuses(np.where(unresolved, np.nan, chosen.closed))
        plan = Plan(network, case.measurements, case.settings)
    elif not (chosen.left_out | case.unread).any():
        return chosen.solution
    return case.solve(*prepare(plan, case.meters.scan.value), chosen.solution.state_for(plan))
