"""The status loop of Vosgerau, Simões Costa, Lourenço and Clements (2010): closed if it carries flow."""

import numpy as np

from fastse.base.columns import Flags
from fastse.base.significance import chi2_limit
from fastse.coestimation.outcome import Outcome
from fastse.coestimation.relaxation import Coestimation, Relaxation
from fastse.coestimation.trial import Inquiry, Trial
from fastse.hypotheses.bad_data import remove_bad_data

_WEIGHT_FACTOR = 0.005  # k_w
# An angle anywhere within ±90°; voltages and flows are held as loosely.
_PRIOR_VARIANCE = (np.array([np.pi**2 / 12, 1.0]), np.array([100.0, 100.0]))
_ROUNDS = 10  # the paper needs 2 to 4


def relax(inquiry: Inquiry, closed: Flags, left_out: Flags) -> Relaxation:
    """Every status weighs k_w over the meters' mean variance."""
    problem = Coestimation(inquiry, closed, left_out, _PRIOR_VARIANCE)
    rows = problem.setup.plan.rows
    variance = rows.variance[rows.of_meter][problem.setup.present[rows.of_meter]]
    mean = variance.mean() if variance.any() else inquiry.power_deviation**2
    # Each linearization costs a whole solve, and a status needs far less than the final estimate's accuracy.
    tolerance, gap = (inquiry.settings.tolerance, 1e-10) if inquiry.dc else (1e-3, 1e-6)
    return problem.solve(lambda _: np.full(closed.size, _WEIGHT_FACTOR / mean), tolerance, gap)


def identify(inquiry: Inquiry) -> Outcome:
    closed, left_out = inquiry.reported, np.zeros(len(inquiry.meters.scan), bool)
    tolerance = np.sqrt(inquiry.status_limit) * inquiry.power_deviation
    seen: set[bytes] = set()
    iterations: list[int] = []
    while len(seen) < _ROUNDS and (key := np.append(closed, left_out).tobytes()) not in seen:
        seen.add(key)
        relaxation = relax(inquiry, closed, left_out)
        iterations += relaxation.iterations
        presumed, closed = closed, np.where(inquiry.negotiable, relaxation.flow > tolerance, inquiry.reported)
        if np.array_equal(closed, presumed):
            trial = inquiry.attempt(closed, left_out)
            if not (bad := _bad_meters(trial)).any():
                return Outcome(trial, tuple(iterations), tested=False)
            left_out = left_out | bad
    return Outcome(inquiry.attempt(closed, left_out), tuple(iterations), settled=False, tested=False)


def _bad_meters(trial: Trial) -> Flags:
    """By the largest normalized residual, if the χ² test fails."""
    solution = trial.solution
    if solution.converged and solution.objective <= chi2_limit(solution.setup.dof):
        return np.zeros_like(trial.left_out)
    _, suspects = remove_bad_data(solution, trial.inquiry.threshold)
    return np.isin(solution.setup.plan.rows.of_meter, [s.row for s in suspects if s.removed])
