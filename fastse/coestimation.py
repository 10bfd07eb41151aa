"""Estimating the state and the switch statuses together."""

import numpy as np

from fastse import options
from fastse.engine.consistency import require_consistent
from fastse.engine.plan import Settings
from fastse.engine.significance import chi2_limit
from fastse.engine.solution import Solution, solve
from fastse.measurements import Measurements
from fastse.network import Network
from fastse.result import Result
from fastse.statuses import collinearity, published, search
from fastse.statuses.outcome import Outcome
from fastse.statuses.trial import Scan
from fastse.statuses.verdicts import Judge

IDENTIFICATIONS = {
    "hypotheses": search.identify,
    "collinearity": collinearity.identify,
    "published": published.identify,
}
_ABSURD = 100.0


def coestimate(
    network: Network,
    measurements: Measurements,
    *,
    model: str = "ac",
    identify: str = "hypotheses",
    method: str = "tableau",
    backend: str = "native",
    tolerance: float = 1e-6,
    max_iterations: int = 50,
    zero_injection: options.ZeroInjection = "auto",
    threshold: float | None = None,
) -> Result:
    """Correct wrong switch statuses, leave out bad meters, and estimate the state on what remains.

    `identify` is "hypotheses", which tests whole sets of statuses where the coestimation points;
    "collinearity", by normalized multipliers; or "published", which calls a switch closed if it carries flow.
    The other options are those of `Estimator`.
    """
    settings = options.settings(
        network,
        measurements,
        model=model,
        method=method,
        backend=backend,
        tolerance=tolerance,
        max_iterations=max_iterations,
        zero_injection=zero_injection,
    )
    options.choice("identify", identify, tuple(IDENTIFICATIONS))
    return coestimate_with(network, measurements, settings, identify, options.checked_threshold(threshold))


def coestimate_with(
    network: Network, measurements: Measurements, settings: Settings, identify: str, threshold: float | None
) -> Result:
    scan = Scan(network, measurements, settings, threshold)
    outcome = _credible(scan, IDENTIFICATIONS[identify](scan))
    judge = Judge(scan, outcome, outcome.trial.solution)
    solution = _with_every_meter(scan, outcome, judge)
    result = Result(solution, measurements.value, threshold, review=judge.review(solution))
    require_consistent(solution)
    if identify == "published" and solution.converged and solution.objective <= chi2_limit(result.dof):
        return result
    return result._without_bad_data()


def _credible(scan: Scan, outcome: Outcome) -> Outcome:
    """Statuses bent to a scan that still makes no sense, as with wrong units, are not corrections."""
    trial = outcome.trial
    if (
        trial.misfit < _ABSURD * chi2_limit(max(trial.solution.setup.dof, 10))
        or (trial.closed == scan.reported).all()
    ):
        return outcome
    reported = scan.attempt(scan.reported, np.zeros_like(trial.left_out))
    if trial.misfit < reported.misfit / _ABSURD < np.inf:
        return outcome
    return Outcome(
        reported, outcome.iterations, message="No statuses make sense of this scan, so none was changed."
    )


def _with_every_meter(scan: Scan, outcome: Outcome, judge: Judge) -> Solution:
    """The estimate on the chosen statuses, assuming nothing of an unknown one that stays unknown."""
    trial, values = outcome.trial, scan.meters.scan.value
    plan = trial.solution.setup.plan
    if judge.unresolved.any() or scan.measurements is not scan.meters.scan:
        plan = scan.final_plan(np.where(judge.unresolved, np.nan, trial.closed))
    present = plan.rows.present(values)
    if plan is trial.solution.setup.plan and np.array_equal(present, trial.solution.setup.present):
        return trial.solution
    return solve(plan.setup(present), plan.rows.targets(values), trial.solution.state_for(plan))
