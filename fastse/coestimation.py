"""Estimating the state and the switch statuses together."""

import numpy as np

from fastse import options
from fastse.engine.consistency import require_consistent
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
        prior=None,
    )
    find_statuses = IDENTIFICATIONS[options.choice("identify", identify, tuple(IDENTIFICATIONS))]
    scan = Scan(network, measurements, settings, options.checked_threshold(threshold))
    outcome = find_statuses(scan)

    judge = Judge(scan, outcome, outcome.trial.solution)
    result = Result(
        _with_every_meter(scan, outcome, judge), measurements.value, threshold, review=judge.review()
    )
    solution = result._solution
    require_consistent(solution)
    if identify == "published" and solution.converged and solution.objective <= chi2_limit(result.dof):
        return result
    return result._without_bad_data()


def _with_every_meter(scan: Scan, outcome: Outcome, judge: Judge) -> Solution:
    """The estimate on the chosen statuses, assuming nothing of an unknown one that stays unknown."""
    trial, values = outcome.trial, scan.meters.scan.value
    plan = trial.solution.setup.plan
    if judge.unresolved.any():
        plan = scan.plan(np.where(judge.unresolved, np.nan, trial.closed))
    present = plan.rows.present(values)
    if plan is trial.solution.setup.plan and np.array_equal(present, trial.solution.setup.present):
        return trial.solution
    return solve(plan.setup(present), plan.rows.targets(values), trial.solution.state_for(plan))
