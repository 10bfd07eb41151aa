"""The status loop of Vosgerau, Simões Costa, Lourenço and Clements (2010): closed if it carries flow."""

import numpy as np

from fastse.columns import Flags
from fastse.engine.bad_data import remove_bad_data
from fastse.engine.significance import chi2_limit
from fastse.statuses.outcome import Outcome
from fastse.statuses.relaxation import Coestimation, Relaxation
from fastse.statuses.trial import Scan

WEIGHT_FACTOR = 0.005  # k_w
# An angle anywhere within ±90°; voltages and flows are held as loosely.
PRIOR_VARIANCE = (np.array([np.pi**2 / 12, 1.0]), np.array([100.0, 100.0]))
_ROUNDS = 10  # the paper needs 2 to 4


def relax(scan: Scan, closed: Flags, left_out: Flags) -> Relaxation:
    """Every status weighs k_w over the meters' mean variance."""
    problem = Coestimation(scan, closed, left_out, PRIOR_VARIANCE)
    rows = problem.setup.plan.rows
    variance = rows.variance[rows.of_meter][problem.setup.present[rows.of_meter]]
    mean = variance.mean() if variance.any() else scan.power_deviation**2
    # Each linearization costs a whole solve, and a status needs far less than the final estimate's accuracy.
    tolerance, gap = (scan.settings.tolerance, 1e-10) if scan.dc else (1e-3, 1e-6)
    return problem.solve(lambda _: np.full(closed.size, WEIGHT_FACTOR / mean), tolerance, gap)


def identify(scan: Scan) -> Outcome:
    closed, left_out = scan.reported, np.zeros(len(scan.meters.scan), bool)
    tolerance = np.sqrt(scan.status_limit) * scan.power_deviation
    seen: set[bytes] = set()
    iterations: list[int] = []
    trial, settled = None, False
    while not settled and len(seen) < _ROUNDS and (key := np.append(closed, left_out).tobytes()) not in seen:
        seen.add(key)
        relaxation = relax(scan, closed, left_out)
        iterations += relaxation.iterations
        presumed, closed = closed, np.where(scan.negotiable, relaxation.flow > tolerance, scan.reported)
        if not np.array_equal(closed, presumed):
            continue
        trial = scan.attempt(closed, left_out)
        solution, settled = trial.solution, True
        if not solution.converged or solution.objective > chi2_limit(solution.setup.dof):
            _, suspects = remove_bad_data(solution, scan.threshold)
            bad = np.isin(solution.setup.plan.rows.of_meter, [s.row for s in suspects if s.removed])
            left_out, settled = left_out | bad, not bad.any()
    if trial is None or not settled:
        trial = scan.attempt(closed, left_out)
    return Outcome(trial, iterations=tuple(iterations), settled=settled, tested=False)
