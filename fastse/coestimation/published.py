"""The status loop of Vosgerau, Simões Costa, Lourenço and Clements (2010): closed if it carries flow."""

import numpy as np

from fastse.base.columns import Flags
from fastse.base.significance import chi2_limit
from fastse.coestimation.case import StatusCase, StatusEstimate
from fastse.coestimation.relaxation import Coestimation, Relaxation
from fastse.coestimation.rivals import Outcome
from fastse.hypotheses.bad_data import remove_bad_data
from fastse.hypotheses.limits import SEVERAL

_WEIGHT_FACTOR = 0.005  # the paper's k_w


def relax(case: StatusCase, closed: Flags, left_out: Flags) -> Relaxation:
    """Every status weighs k_w over the meters' mean variance. An angle may be anywhere within ±90°."""
    problem = Coestimation(case, closed, left_out, (np.pi**2 / 12, 1.0))
    rows = problem.setup.plan.rows
    variance = rows.variance[rows.of_meter][problem.setup.present[rows.of_meter]]
    mean = variance.mean() if variance.any() else case.power_deviation**2
    # Each linearization costs a whole solve, and a status needs only half the final estimate's digits.
    tolerance = case.settings.tolerance if case.plan.dc else float(np.sqrt(case.settings.tolerance))
    return problem.solve(lambda _: np.full(closed.size, _WEIGHT_FACTOR / mean), tolerance)


def identify(reported: StatusEstimate) -> Outcome:
    case, closed, left_out = reported.case, reported.closed, reported.left_out
    least_flow = np.sqrt(case.status_limit) * case.power_deviation
    seen: set[bytes] = set()
    iterations: tuple[int, ...] = ()
    while len(seen) < SEVERAL and (key := np.append(closed, left_out).tobytes()) not in seen:
        seen.add(key)
        relaxation = relax(case, closed, left_out)
        iterations += relaxation.iterations
        presumed, closed = closed, np.where(case.may_change, relaxation.flow > least_flow, case.reported)
        if np.array_equal(closed, presumed):
            estimate = StatusEstimate(case, closed, left_out)
            solution = estimate.solution
            passes = solution.converged and solution.objective <= chi2_limit(solution.setup.dof)
            bad = [] if passes else [b.row for b in remove_bad_data(solution, case.threshold)[1] if b.removed]
            if not bad:
                return Outcome(estimate, iterations=iterations, tested=False)
            left_out = left_out | np.isin(estimate.plan.rows.of_meter, bad)
    return Outcome(StatusEstimate(case, closed, left_out), settled=False, iterations=iterations, tested=False)
