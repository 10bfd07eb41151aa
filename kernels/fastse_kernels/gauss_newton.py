"""Weighted least squares with equality constraints, by Gauss-Newton steps with a line search.

A factorization costs as much as several steps, so a factor is reused while its steps shrink fast. The right
side is always exact, so the optimum is the same.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.blocks import a_x, at_x
from fastse_kernels.equations import CURRENT, NO_CURRENT
from fastse_kernels.jit import Floats, as_int64, index, kernel, summing_kernel, unsigned
from fastse_kernels.pivots import decouple_and_invert
from fastse_kernels.problem import (
    CONVERGED,
    FACTOR,
    ITERATION_LIMIT,
    SINGULAR,
    SOLVE,
    STALLED,
    Problem,
    Work,
    factor_and_solve,
    find_jacobian,
    find_residuals,
    is_jacobian_free,
    load_step,
)
from fastse_kernels.symbolic import Pattern
from fastse_kernels.tableau import assemble, split_rows

ANDERSON_DEPTH = 4  # past steps that acceleration uses; their Gram matrix is one 4x4 block
MIN_STEP_LENGTH = 1e-4  # share of the full step at which the line search gives up
MAX_VOLTAGE_DROP = 0.5  # pu in one step, so that a magnitude cannot jump to the mirror solution
SMALL_STEP = 1e-2  # pu and radians; with smaller steps, acceleration is safe and a factor can be reused
NEGLIGIBLE_DRIFT = 1e-5  # pu and radians; a factor from a state this close is as good as a new one
SLOW_RATE = 0.05  # a greater ratio of successive steps calls for acceleration
STALL_RATE = 0.3  # and one above this calls for a new factor
BACKTRACK = 0.4  # the line search shortens a rejected step by this factor
MERIT_ROUNDING = 1e-9  # a relative rise of the merit function that is accepted as rounding
INHERITED = np.inf  # the drift of a factor from another run, which is not known

PROGRESS = np.dtype(
    [
        ("iterations", "i8"),
        ("remembered", "i8"),  # steps that acceleration may draw on
        ("size", "f8"),  # the largest element of the last step
        ("move", "f8"),  # the same, of the states that the Jacobian depends on
        ("drift", "f8"),  # how far those have moved since the factorization
        ("merit", "f8"),
        ("always_refactor", "?"),  # given by the problem, or set once an old factor has failed
    ]
)


class History(NamedTuple):
    """What one iteration hands to the next. States are flattened here."""

    progress: np.ndarray  # one PROGRESS record
    base: Floats  # (states) where the present step starts
    steps: Floats  # (ANDERSON_DEPTH + 1, states) a ring buffer of the latest full steps
    ends: Floats  # (ANDERSON_DEPTH + 1, states) where each of them led
    gram: Floats  # (4, 4, 4) scratch for the acceleration
    inherited: Floats  # a factor of the same problem at a state nearby, to begin with; or empty


@kernel
def _request_factor(problem: Problem, work: Work, history: History) -> int:
    split, sites = work.split, problem.sites
    history.progress[0].drift = 0.0
    if is_jacobian_free(problem):
        find_jacobian(problem, work)
    # |I| has a cone at zero, round which steps would zigzag. Where a reading z is below the estimate, the
    # curvature w (|I| - z) |I| along the current's angle is positive, and is added to the gain. A negative
    # reading drives |I| into the cone's tip, and needs as much along the magnitude to avoid overshooting.
    curved = False
    for site, quantity in enumerate(sites.quantity):
        row = 2 * site + 1
        reading, excess = problem.measured[row], -work.residual[row]
        if quantity == CURRENT and excess > 0.0 and not problem.grid.linear and not split.keep[row - 1]:
            split.fold[row - 1] += problem.weight[row] * excess * (reading + excess)
            if reading < 0.0 and not split.keep[row]:
                split.fold[row] *= excess / max(reading + excess, NO_CURRENT)
            curved = True
    assemble(sites, problem.slots, split, work.jacobian, problem.diagonal, work.blocks)
    if curved:
        split_rows(split, problem.variance, problem.fold_limit)
    return FACTOR


@summing_kernel
def _accelerate(history: History, state: Floats) -> bool:
    """Anderson acceleration: find the combination of the latest steps with the least norm, and set `state` to
    the same combination of their ends. False if the Gram matrix is singular."""
    steps, ends, gram, progress = history.steps, history.ends, history.gram, history.progress[0]
    now, depth = progress.iterations % (ANDERSON_DEPTH + 1), min(progress.remembered, ANDERSON_DEPTH)
    for a in range(ANDERSON_DEPTH):
        past = (now - 1 - a) % (ANDERSON_DEPTH + 1)
        for b in range(a + 1):
            other, total = (now - 1 - b) % (ANDERSON_DEPTH + 1), 0.0
            for i in range(state.size if a < depth else 0):
                total += (steps[now, i] - steps[past, i]) * (steps[now, i] - steps[other, i])
            gram[0, a, b] = total
        gram[0, a, a] = gram[0, a, a] * (1.0 + 1e-10) if a < depth else 1.0
        total = 0.0
        for i in range(state.size if a < depth else 0):
            total += (steps[now, i] - steps[past, i]) * steps[now, i]
        gram[3, 0, a] = total
    right = gram[3, 0, 0], gram[3, 0, 1], gram[3, 0, 2], gram[3, 0, 3]
    if not decouple_and_invert((gram,), as_int64(0), as_int64(1), as_int64(2)):
        return False
    shares = at_x(gram, 1, a_x(gram, 0, a_x(gram, 1, right)))
    for i in range(state.size):
        state[i] = ends[now, i]
    for a in range(depth):
        past, share = (now - 1 - a) % (ANDERSON_DEPTH + 1), shares[a]
        for i in range(state.size):
            state[i] += share * (ends[past, i] - ends[now, i])
    return True


@kernel
def begin(problem: Problem, work: Work, history: History) -> int:
    """Load the first step from `work.state`, and return the first request."""
    progress = history.progress[0]
    progress.iterations, progress.remembered, progress.size, progress.drift = 0, 0, np.inf, INHERITED
    progress.always_refactor = problem.always_refactor
    for row in range(work.multiplier.size):
        work.multiplier[row] = 0.0
    split_rows(work.split, problem.variance, problem.fold_limit)
    progress.merit = load_step(problem, work)
    return SOLVE if history.inherited.size else _request_factor(problem, work, history)


@kernel
def _step_multipliers(problem: Problem, work: Work) -> float:
    """Add dλ to the kept rows' multipliers, and return the resulting change of the merit."""
    change, keep, multiplier, residual = 0.0, work.split.keep, work.multiplier, work.residual
    for site, slot in enumerate(problem.slots.multiplier):
        if slot < 0:
            continue
        for part in range(2):
            row = index(2 * site + part)
            step = -work.vector[index(slot + part)] if keep[row] else 0.0
            multiplier[row] += step
            change += step * residual[row] if problem.is_constraint[row] else 0.0
    return 2.0 * change


@kernel
def _can_reuse_factor(history: History, rate: float) -> bool:
    """`rate` is the ratio of the last step to the one before it."""
    progress = history.progress[0]
    if progress.always_refactor or progress.drift < NEGLIGIBLE_DRIFT:
        return progress.drift < NEGLIGIBLE_DRIFT and rate < 2.0 * STALL_RATE
    if progress.drift == INHERITED:
        return rate < STALL_RATE
    return progress.move < SMALL_STEP and (rate < STALL_RATE or progress.drift < SMALL_STEP)


@kernel
def advance(problem: Problem, work: Work, history: History) -> int:
    """Take the step that `work.vector` holds, and ask for the next."""
    progress, linear = history.progress[0], problem.grid.linear
    progress.iterations += 1
    state, base, latest = work.state.reshape(-1), history.base, progress.iterations % (ANDERSON_DEPTH + 1)
    step, end = history.steps[latest], history.ends[latest]
    size = move = drop = total = 0.0
    for variable, place in enumerate(unsigned(problem.slots.variable)):
        first, second = work.vector[place], work.vector[place + 1]
        step[2 * variable], step[2 * variable + 1] = first, second
        size, total = max(size, max(abs(first), abs(second))), total + (first + second)
        if variable < work.point.voltage.size:
            move, drop = size, max(drop, -second)
    move = move if is_jacobian_free(problem) else size  # powers are linear in the switches' flows
    for i in range(state.size):
        base[i], end[i] = state[i], state[i] + step[i]
    fresh = linear or progress.drift < NEGLIGIBLE_DRIFT
    if not abs(total) < np.inf:
        return SINGULAR if fresh else _undo_step(problem, work, history)
    length = MAX_VOLTAGE_DROP / drop if drop > MAX_VOLTAGE_DROP and not linear else 1.0
    ceiling = progress.merit + _step_multipliers(problem, work)

    # Skip the line search for a linear step, which is exact, and a tiny one, whose effect rounding hides.
    small = linear or size <= problem.tolerance or size < NEGLIGIBLE_DRIFT
    ceiling = np.inf if small else ceiling + MERIT_ROUNDING * (1.0 + abs(ceiling))
    # With an old factor convergence is only linear, so the next step must be predicted negligible too.
    rate = size / progress.size
    converged = size <= problem.tolerance and (fresh or size * rate <= SLOW_RATE * problem.tolerance)
    accelerated = (
        rate > SLOW_RATE and not converged and progress.remembered > 0 and _accelerate(history, state)
    )
    while True:
        if not accelerated:
            for i in range(state.size):
                state[i] = base[i] + length * step[i]
        if linear and not converged and progress.iterations >= problem.max_iterations:
            return ITERATION_LIMIT  # a start needs no residuals
        if converged:
            find_residuals(problem, work)
            return CONVERGED
        progress.merit = load_step(problem, work)
        if ceiling == np.inf or progress.merit <= ceiling:
            break
        if not (accelerated or fresh):
            return _undo_step(problem, work, history)
        if length < MIN_STEP_LENGTH:
            return STALLED
        length *= 1.0 if accelerated else BACKTRACK
        accelerated = False

    if progress.iterations >= problem.max_iterations:
        return ITERATION_LIMIT
    progress.remembered = progress.remembered + 1 if size < SMALL_STEP else 0
    progress.size, progress.move, progress.drift = size, move, progress.drift + move
    progress.always_refactor |= rate > 2.0 * STALL_RATE and not fresh
    return SOLVE if linear or _can_reuse_factor(history, rate) else _request_factor(problem, work, history)


@kernel
def _undo_step(problem: Problem, work: Work, history: History) -> int:
    """Return to the start of a step that failed on an old factor, and ask for a new one."""
    state, progress = work.state.reshape(-1), history.progress[0]
    for i in range(state.size):
        state[i] = history.base[i]
    for row in range(work.multiplier.size):
        work.multiplier[row] = 0.0
    progress.merit, progress.remembered, progress.always_refactor = load_step(problem, work), 0, True
    return _request_factor(problem, work, history)


@kernel
def run(problem: Problem, work: Work, history: History, pattern: Pattern) -> int:
    """The whole iteration on the block factorization."""
    request, factor = begin(problem, work, history), history.inherited
    while request <= SOLVE:
        factor = work.factor if request == FACTOR else factor
        request = (
            advance(problem, work, history) if factor_and_solve(request, pattern, work, factor) else SINGULAR
        )
    return request
