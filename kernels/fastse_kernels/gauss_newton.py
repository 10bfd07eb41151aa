"""Weighted least squares with equality constraints, by Gauss-Newton steps with a line search.

A factorization costs as much as several steps, so a factor is reused while its steps shrink fast. The right
side is always exact, so the optimum is the same.
"""

from typing import Any, NamedTuple

import numpy as np

from fastse_kernels.acceleration import ANDERSON_DEPTH, combine_steps
from fastse_kernels.equations import CURRENT, NO_CURRENT
from fastse_kernels.jit import Flags, Floats, index, kernel, summing_kernel
from fastse_kernels.lanes import select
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
    is_jacobian_free,
    load_step,
    load_tableau,
)
from fastse_kernels.symbolic import Pattern
from fastse_kernels.tableau import Slots, split_rows
from fastse_kernels.views import as_bits, as_pairs, flat, unsigned

MIN_STEP_LENGTH = 1e-4  # share of the full step at which the line search gives up
MAX_VOLTAGE_DROP = 0.5  # pu in one step, so that a magnitude cannot jump to the mirror solution
SMALL_STEP = 1e-2  # pu and radians; with smaller steps, acceleration is safe and a factor can be reused
NEGLIGIBLE_DRIFT = 1e-5  # pu and radians; a factor from a state this close is as good as a new one
NEGLIGIBLE_STEP = 1e-8  # pu and radians; after a last step this short, the objective is as it was
SLOW_RATE = 0.05  # a greater ratio of successive steps calls for acceleration
STALL_RATE = 0.3  # and one above this calls for a new factor
BACKTRACK = 0.4  # the line search shortens a rejected step by this factor
MERIT_ROUNDING = 1e-9  # a relative rise of the merit function that is accepted as rounding
CONFINED = 1e-3  # a step is confined if at most this share of the states move by over STANDS_OUT of its size
STANDS_OUT = 1e-2
_ALL_BUT_THE_SIGN = 2**63 - 1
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
        ("behind", "?"),  # whether the residuals are from before the last step
        ("curved", "?"),  # whether the factor has the curvature of `circuit.add_curvature`
    ]
)


class History(NamedTuple):
    """What one iteration hands to the next. States are flattened here."""

    progress: np.ndarray  # one PROGRESS record
    base: Floats  # (states) where the present step starts
    steps: Floats  # (ANDERSON_DEPTH + 1, states) a ring buffer of the latest full steps
    ends: Floats  # (ANDERSON_DEPTH + 1, states) where each of them led
    gram: Floats  # (4, 4, 4) scratch for the acceleration
    factored: Floats  # (states) where the tableau was last assembled
    inherited: Floats  # a factor of the same problem at a state nearby, to begin with; or empty


@kernel
def _request_factor(problem: Problem, work: Work, history: History) -> int:
    split, sites = work.split, problem.sites
    history.progress[0].drift = 0.0
    for i in range(history.factored.size):
        history.factored[i] = flat(work.state)[i]
    # |I| has a cone at zero, round which steps would zigzag. Where a reading z is below the estimate, the
    # curvature w (|I| - z) |I| along the current's angle is positive, and is added to the gain. A negative
    # reading drives |I| into the cone's tip, and needs as much along the magnitude to avoid overshooting.
    on_cone = False
    for site in range(0 if is_jacobian_free(problem) else sites.quantity.size):
        row, quantity = 2 * site + 1, sites.quantity[site]
        reading, excess = problem.measured[row], -work.residual[row]
        if quantity == CURRENT and excess > 0.0 and not problem.grid.linear and not split.keep[row - 1]:
            split.fold[row - 1] += problem.weight[row] * excess * (reading + excess)
            if reading < 0.0 and not split.keep[row]:
                split.fold[row] *= excess / max(reading + excess, NO_CURRENT)
            on_cone = True
    load_tableau(problem, work, history.progress[0].curved)
    if on_cone:
        split_rows(split, problem.variance, problem.fold_limit)
    return FACTOR


@kernel
def begin(problem: Problem, work: Work, history: History) -> int:
    """Load the first step from `work.state`, and return the first request."""
    progress = history.progress[0]
    progress.iterations, progress.remembered, progress.size, progress.drift = 0, 0, np.inf, INHERITED
    progress.always_refactor, progress.curved = problem.always_refactor, False
    progress.behind = False
    for row in range(work.multiplier.size):
        work.multiplier[row] = 0.0
    split_rows(work.split, problem.variance, problem.fold_limit)
    progress.merit = load_step(problem, work)
    return SOLVE if history.inherited.size else _request_factor(problem, work, history)


@summing_kernel
def step_multipliers(
    slots: Slots, keep: Floats, is_constraint: Flags, residual: Floats, vector: Floats, multiplier: Floats
) -> float:
    """Add dλ to the kept rows' multipliers, and return the resulting change of the merit."""
    change = 0.0
    for site in unsigned(slots.kept):
        for part in range(2):
            row = index(2 * site + part)
            step = select(keep[row] == 0.0, 0.0, -vector[index(slots.multiplier[site] + part)])
            multiplier[row] += step
            change += select(is_constraint[row], step * residual[row], 0.0)
    return 2.0 * change


@kernel
def _can_reuse_factor(progress: Any, rate: float) -> bool:
    """`rate` is the ratio of the last step to the one before it."""
    if progress.always_refactor or progress.drift < NEGLIGIBLE_DRIFT:
        return progress.drift < NEGLIGIBLE_DRIFT and rate < 2.0 * STALL_RATE
    if progress.drift == INHERITED:
        return rate < STALL_RATE
    return progress.move < SMALL_STEP and (rate < STALL_RATE or progress.drift < SMALL_STEP)


@kernel
def _is_confined(step: Floats, size: float) -> bool:
    """Whether all has settled but a few weakly metered states, on which Gauss-Newton converges slowly."""
    count = 0
    for i in range(step.size):
        count += abs(step[i]) > STANDS_OUT * size
    return count <= CONFINED * step.size


@summing_kernel
def _record_step(state: Floats, step: Floats, base: Floats, end: Floats) -> float:
    """Gives the step's sum, which is finite only if all of it is."""
    total = 0.0
    for i in range(state.size):
        base[i], end[i], total = state[i], state[i] + step[i], total + step[i]
    return total


@kernel
def _largest(numbers: Floats) -> float:
    """In size. Sizes are in the order of their bits, and comparing those vectorizes."""
    bits, most = as_bits(numbers), 0
    for i in range(bits.size):
        most = max(most, bits[i] & _ALL_BUT_THE_SIGN)
    return float(np.int64(most).view(np.float64))


@kernel
def advance(problem: Problem, work: Work, history: History) -> int:
    """Take the step that `work.vector` holds, and ask for the next."""
    progress, linear = history.progress[0], problem.grid.linear
    progress.iterations += 1
    state, base, latest = flat(work.state), history.base, progress.iterations % (ANDERSON_DEPTH + 1)
    step, end = history.steps[latest], history.ends[latest]
    for variable, place in enumerate(unsigned(problem.slots.variable)):
        as_pairs(step)[index(variable)] = as_pairs(work.vector)[index(place >> 1)]
    total, voltages = _record_step(state, step, base, end), work.point.voltage.size
    move = _largest(step[:voltages])
    size = max(move, _largest(step[voltages:]))
    move = move if is_jacobian_free(problem) else size  # powers are linear in the switches' flows
    drop = 0.0
    for bus in range(voltages >> 1 if size > MAX_VOLTAGE_DROP else 0):
        drop = max(drop, -step[2 * bus + 1])
    fresh = linear or progress.drift < NEGLIGIBLE_DRIFT
    if not abs(total) < np.inf:
        return SINGULAR if fresh and not progress.curved else _undo_step(problem, work, history)
    length = MAX_VOLTAGE_DROP / drop if drop > MAX_VOLTAGE_DROP and not linear else 1.0
    ceiling = progress.merit + step_multipliers(
        problem.slots, work.split.keep, problem.is_constraint, work.residual, work.vector, work.multiplier
    )

    # Skip the line search for a linear step, which is exact, and a tiny one, whose effect rounding hides.
    small = linear or size <= problem.tolerance or size < NEGLIGIBLE_DRIFT
    ceiling = np.inf if small else ceiling + MERIT_ROUNDING * (1.0 + abs(ceiling))
    # With an old factor convergence is only linear, so the next step must be predicted negligible too.
    rate = size / progress.size
    converged = size <= problem.tolerance and (fresh or size * rate <= SLOW_RATE * problem.tolerance)
    depth = min(progress.remembered, ANDERSON_DEPTH)
    accelerated = rate > SLOW_RATE and not converged and depth > 0
    accelerated = accelerated and combine_steps(
        history.steps, history.ends, latest, depth, history.gram, state
    )
    while True:
        if not accelerated:
            for i in range(state.size):
                state[i] = base[i] + length * step[i]
        if linear and not converged and progress.iterations >= problem.max_iterations:
            return ITERATION_LIMIT  # a start needs no residuals
        progress.behind = converged and size <= NEGLIGIBLE_STEP and not (linear or progress.always_refactor)
        if not progress.behind:
            progress.merit = load_step(problem, work)
        if converged:
            return CONVERGED
        if ceiling == np.inf or progress.merit <= ceiling:
            break
        if not accelerated and (not fresh or (progress.curved and length < BACKTRACK)):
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
    if linear or _can_reuse_factor(progress, rate):
        return SOLVE
    progress.curved = is_jacobian_free(problem) and not progress.always_refactor and _is_confined(step, size)
    return _request_factor(problem, work, history)


@kernel
def _undo_step(problem: Problem, work: Work, history: History) -> int:
    """Return to the start of a step that failed on an old or a curved factor, and ask for a new one."""
    state, progress = flat(work.state), history.progress[0]
    for i in range(state.size):
        state[i] = history.base[i]
    for row in range(work.multiplier.size):
        work.multiplier[row] = 0.0
    progress.merit, progress.remembered, progress.always_refactor = load_step(problem, work), 0, True
    progress.curved = False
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
