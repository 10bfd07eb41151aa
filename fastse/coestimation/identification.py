"""From a scan to its statuses: search in one of three ways, and judge what is found."""

import numpy as np

from fastse.base.columns import Flags
from fastse.base.significance import chi2_limit
from fastse.coestimation import collinearity, published, search
from fastse.coestimation.judge import Judge
from fastse.coestimation.outcome import Outcome
from fastse.coestimation.trial import Inquiry, Trial
from fastse.engine.fitting import solve
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.hypotheses.verdicts import Review

IDENTIFICATIONS = {
    "hypotheses": search.identify,
    "collinearity": collinearity.identify,
    "published": published.identify,
}
_ABSURD = 100.0  # times the χ² limit; and the factor by which statuses that leave that must cut the misfit


def identify_statuses(inquiry: Inquiry, identify: str) -> tuple[Solution, Review]:
    """The estimate from every meter on the statuses that were found, and the verdicts on those."""
    outcome = _credible(inquiry, IDENTIFICATIONS[identify](inquiry))
    judge = Judge(outcome)
    solution = _with_every_meter(outcome.trial, judge.unresolved)
    return solution, judge.review(solution)


def _credible(inquiry: Inquiry, outcome: Outcome) -> Outcome:
    """Statuses bent to a scan that still makes no sense, as with wrong units, are not corrections."""
    trial = outcome.trial
    makes_sense = trial.misfit < _ABSURD * chi2_limit(max(trial.solution.setup.dof, 10))
    if makes_sense or (trial.closed == inquiry.reported).all():
        return outcome
    reported = inquiry.as_reported()
    if trial.misfit < reported.misfit / _ABSURD < np.inf:
        return outcome
    message = "No statuses make sense of this scan, so none was changed."
    return Outcome(reported, outcome.iterations, message=message)


def _with_every_meter(trial: Trial, unresolved: Flags) -> Solution:
    """The estimate on the chosen statuses, assuming nothing of an unknown one that stays unknown."""
    inquiry, plan = trial.inquiry, trial.solution.setup.plan
    values = inquiry.meters.scan.value
    if unresolved.any() or inquiry.has_exact_meters:
        plan = inquiry.final_plan(np.where(unresolved, np.nan, trial.closed))
    present = plan.rows.present(values)
    if plan is trial.solution.setup.plan and np.array_equal(present, trial.solution.setup.present):
        return trial.solution
    return solve(Setup(plan, present), plan.rows.measured(values), trial.solution.state_for(plan))
