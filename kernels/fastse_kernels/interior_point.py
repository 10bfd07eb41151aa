"""One linearized problem in which some residuals cost their absolute value, by a primal-dual interior point.

Each row has a variance R and a bound c on its multiplier, and costs

    min ½ e²/R + c (u + v)    over    e + u - v = r - h x,   u, v ≥ 0

That is least squares for c = ∞, least absolute value for R = 0, and Huber's loss for both finite. The
optimality conditions are those of least squares, with the complementarities u (c - λ) = v (c + λ) = μ → 0.
Eliminating du and dv leaves the ordinary tableau, with the variance R + u/(c - λ) + v/(c + λ). Steps are
Mehrotra's: a predictor at μ = 0, then a corrector on the same factor.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.jit import Floats, Indices, kernel
from fastse_kernels.problem import (
    CONVERGED,
    FACTOR,
    ITERATION_LIMIT,
    SINGULAR,
    SOLVE,
    Problem,
    Work,
    factor_and_solve,
    linearize,
)
from fastse_kernels.symbolic import Pattern
from fastse_kernels.tableau import assemble, load_right_side, read_row_steps, split_row, split_rows

STEP_FACTOR = 0.9995  # the share of the way to the boundary that a step goes, so as to stay inside
# As μ falls, the weight of a row with no residual would swamp its neighbours, or lose its pivot if it repeats
# others. This floor on its variance, relative to the usual one, changes only the matrix, not the optimum.
LEAST_VARIANCE = 1e-7
# Below this mean complementarity, rounding may block the steps, and the iterate is then accepted.
ACCEPTABLE_GAP = 1e-5

PROGRESS = np.dtype([("iterations", "i8"), ("correcting", "?"), ("gap", "f8"), ("infeasibility", "f8")])


class Barrier(NamedTuple):
    """The bounded rows. Arrays of shape (bounded, 2) hold the side of u, then that of v."""

    row: Indices  # (bounded)
    bound: Floats  # (bounded) c
    part: Floats  # u, v; the caller sets how far inside they start
    slack: Floats  # c - λ, c + λ
    aim: Floats  # the complementarity, part · slack, that the step aims for
    part_step: Floats
    row_step: Floats  # (rows) h dx
    multiplier_step: Floats  # (rows)
    damping_gradient: Floats  # (4n) starts at zero
    damping: float  # the weight of ½|x - x₀|², which the problem's diagonal must include
    progress: np.ndarray  # one PROGRESS record
    gap_tolerance: float  # on the mean complementarity, in units of the objective


@kernel
def _load(problem: Problem, work: Work, barrier: Barrier, predicting: bool) -> int:
    """Load the right side of the predictor or the corrector, and return the request."""
    split, part, slack, aim = work.split, barrier.part, barrier.slack, barrier.aim
    for row in range(work.defect.size):
        own = problem.variance[row] * work.multiplier[row] if work.multiplier[row] else 0.0
        work.defect[row] = work.residual[row] - own
    for k, row in enumerate(barrier.row):
        if predicting:
            variance = problem.variance[row] + part[k, 0] / slack[k, 0] + part[k, 1] / slack[k, 1]
            split_row(
                split, row, max(variance, LEAST_VARIANCE / problem.weight[row]), problem.fold_limit[row]
            )
            aim[k, 0] = aim[k, 1] = 0.0
        work.defect[row] -= aim[k, 0] / slack[k, 0] - aim[k, 1] / slack[k, 1]
    sites, slots = problem.sites, problem.slots
    load_right_side(sites, slots, split, work.jacobian, work.multiplier, work.defect, work.vector)
    for index, value in enumerate(barrier.damping_gradient):
        work.vector[index] -= value
    barrier.progress[0].correcting = not predicting
    if not predicting:
        return SOLVE
    assemble(sites, slots, split, work.jacobian, problem.diagonal, work.blocks)
    return FACTOR


@kernel
def _longest_step(barrier: Barrier) -> float:
    """Fill du and dv, and return the share of the step at which a part or a slack reaches zero."""
    length = np.inf
    for k, row in enumerate(barrier.row):
        for side in range(2):
            part, slack = barrier.part[k, side], barrier.slack[k, side]
            slack_step = (2 * side - 1) * barrier.multiplier_step[row]
            part_step = barrier.part_step[k, side] = (barrier.aim[k, side] - part * slack_step) / slack - part
            if part_step < 0.0:
                length = min(length, -part / part_step)
            if slack_step < 0.0:
                length = min(length, -slack / slack_step)
    return length


@kernel
def _mean_gap(barrier: Barrier, length: float) -> float:
    """The mean complementarity after this share of the step."""
    total = 0.0
    for k, row in enumerate(barrier.row):
        for side in range(2):
            slack = barrier.slack[k, side] + length * (2 * side - 1) * barrier.multiplier_step[row]
            total += (barrier.part[k, side] + length * barrier.part_step[k, side]) * slack
    return total / max(2 * barrier.row.size, 1)


@kernel
def begin(problem: Problem, work: Work, barrier: Barrier) -> int:
    progress = barrier.progress[0]
    progress.iterations, progress.gap, progress.infeasibility = 0, np.inf, 1.0
    split_rows(work.split, problem.variance, problem.fold_limit)
    linearize(problem, work)
    for row in range(work.multiplier.size):
        work.multiplier[row] = 0.0
    for k, row in enumerate(barrier.row):
        barrier.slack[k, 0] = barrier.slack[k, 1] = barrier.bound[k]
        barrier.part[k, 0 if work.residual[row] > 0.0 else 1] += abs(work.residual[row])
    return _load(problem, work, barrier, progress.iterations == 0)


@kernel
def advance(problem: Problem, work: Work, barrier: Barrier) -> int:
    """Use the direction that `work.vector` holds. The residuals follow the state linearly."""
    progress, slots = barrier.progress[0], problem.slots
    row_step, multiplier_step = barrier.row_step, barrier.multiplier_step
    read_row_steps(
        problem.sites, slots, work.split, work.jacobian, work.defect, work.vector, row_step, multiplier_step
    )
    length = _longest_step(barrier)

    if not progress.correcting:
        gap = _mean_gap(barrier, 0.0)
        centre = gap * (_mean_gap(barrier, min(length, 1.0)) / gap) ** 3 if gap else 0.0
        centre = max(centre, 0.1 * barrier.gap_tolerance)
        for k, row in enumerate(barrier.row):
            barrier.aim[k, 0] = centre + barrier.part_step[k, 0] * multiplier_step[row]
            barrier.aim[k, 1] = centre - barrier.part_step[k, 1] * multiplier_step[row]
        return _load(problem, work, barrier, progress.correcting)

    length, size = min(STEP_FACTOR * length, 1.0), 0.0
    for value in work.vector:
        if not abs(value) < np.inf:
            return SINGULAR
    progress.iterations += 1
    progress.gap = _mean_gap(barrier, length)
    progress.infeasibility *= 1.0 - length
    for variable, place in enumerate(slots.variable):
        for part in range(2):
            step = work.vector[place + part]
            work.state[variable, part] += length * step
            barrier.damping_gradient[place + part] += barrier.damping * length * step
            size = max(size, abs(step))
    for row in range(row_step.size):
        work.residual[row] -= length * row_step[row]
        work.multiplier[row] += length * multiplier_step[row]
    for k, row in enumerate(barrier.row):
        for side in range(2):
            barrier.part[k, side] += length * barrier.part_step[k, side]
            barrier.slack[k, side] += length * (2 * side - 1) * multiplier_step[row]

    converged = progress.gap <= barrier.gap_tolerance and size <= problem.tolerance
    blocked = progress.gap <= ACCEPTABLE_GAP and length < 0.1
    if (converged or blocked) and progress.infeasibility < 1e-6:
        return CONVERGED
    if progress.iterations >= problem.max_iterations:
        return ITERATION_LIMIT
    return _load(problem, work, barrier, progress.correcting)


@kernel
def run(problem: Problem, work: Work, barrier: Barrier, pattern: Pattern) -> int:
    """The whole iteration on the block factorization."""
    request = begin(problem, work, barrier)
    while request <= SOLVE:
        request = (
            advance(problem, work, barrier)
            if factor_and_solve(request, pattern, work, work.factor)
            else SINGULAR
        )
    return request
