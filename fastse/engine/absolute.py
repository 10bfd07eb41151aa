"""Problems in which some residuals cost their absolute value."""

import numpy as np

from fastse.columns import Floats
from fastse.engine.arrays import narrow
from fastse.engine.solver import Solver
from fastse_kernels import interior_point
from fastse_kernels.problem import Problem

_MAX_ITERATIONS = 100
_STARTING_GAP = 100.0  # u·c and v·c of each row, in units of the objective


def minimize_linearized(
    solver: Solver, problem: Problem, bound: Floats, gap_tolerance: float
) -> tuple[int, int]:
    """Solve the problem as linearized at `solver.work.state`, and return the outcome and the iterations.

    `bound` (rows) is the cost of a unit of residual, or infinite for a least squares row or a constraint.
    """
    rows = np.flatnonzero(np.isfinite(bound) & np.isfinite(problem.variance))
    slack, aim, part_step = np.empty((3, rows.size, 2))
    barrier = interior_point.Barrier(
        row=narrow(rows),
        bound=bound[rows],
        part=np.repeat(_STARTING_GAP / bound[rows, None], 2, axis=1),
        slack=slack,
        aim=aim,
        part_step=part_step,
        row_step=np.empty(bound.size),
        multiplier_step=np.empty(bound.size),
        progress=np.zeros(1, interior_point.PROGRESS),
        gap_tolerance=gap_tolerance,
    )
    outcome = solver.run(interior_point, problem._replace(max_iterations=_MAX_ITERATIONS), barrier)
    return outcome, int(barrier.progress["iterations"][0])
