"""Problems in which some residuals cost their absolute value."""

from typing import NamedTuple

import numpy as np

from fastse.base.arrays import as_int32
from fastse.base.columns import Floats
from fastse.engine.solver import Solver
from fastse_kernels import interior_point
from fastse_kernels.problem import CONVERGED, SINGULAR, Problem

_MAX_ITERATIONS = 100  # of the interior point, on one linearized problem
_STARTING_GAP = 100.0  # each row's first u·c and v·c, in units of the objective: well inside the bounds


class Report(NamedTuple):
    outcome: int
    iterations: int
    duality_gap: float  # how far above its minimum the objective may still be


def minimize_linearized(
    solver: Solver, problem: Problem, bound: Floats, gap_tolerance: float, damping: float = 0.0
) -> Report:
    """Solve the problem as linearized at `solver.work.state`.

    `bound` (rows) is the cost of a unit of residual, or infinite for a least squares row or a constraint.
    `damping` is a weight on the step itself.
    """
    rows = np.flatnonzero(np.isfinite(bound) & np.isfinite(problem.variance))
    slack, aim, part_step = np.empty((3, rows.size, 2))
    barrier = interior_point.Barrier(
        row=as_int32(rows),
        bound=bound[rows],
        part=np.repeat(_STARTING_GAP / bound[rows, None], 2, axis=1),
        slack=slack,
        aim=aim,
        part_step=part_step,
        row_step=np.empty(bound.size),
        multiplier_step=np.empty(bound.size),
        damping_gradient=np.zeros(problem.diagonal.size),
        damping=float(damping),
        progress=np.zeros(1, interior_point.PROGRESS),
        gap_tolerance=gap_tolerance,
    )
    problem = problem._replace(max_iterations=_MAX_ITERATIONS, diagonal=problem.diagonal + damping)
    outcome = solver.run(interior_point, problem, barrier)
    gap, iterations = float(barrier.progress["gap"][0]), int(barrier.progress["iterations"][0])
    if outcome == SINGULAR and gap <= interior_point.ACCEPTABLE_GAP:
        outcome = CONVERGED
    return Report(outcome, iterations, 2 * rows.size * gap)
