"""Weighted least squares with exact constraints, by Gauss-Newton steps with a line search."""

from typing import NamedTuple

import numpy as np

from fastse_kernels.blocks import invert_symmetric
from fastse_kernels.equations import CURRENT
from fastse_kernels.jit import Floats, kernel
from fastse_kernels.problem import (
    CONVERGED,
    EXHAUSTED,
    FACTOR,
    SINGULAR,
    SOLVE,
    STALLED,
    Problem,
    Work,
    linearize,
    serve,
)
from fastse_kernels.symbolic import Pattern
from fastse_kernels.tableau import assemble, load_right_side, split_rows

MEMORY = 4  # past steps that acceleration draws on: one 4x4 block
SHORTEST_STEP = 1e-4  # as a share of the full step
DEEPEST_FALL = 0.5  # pu that a magnitude may lose in one step, lest it jump to the mirror solution
NEAR = 1e-2  # pu and radians; steps below this are in the tail, where acceleration is safe
UNCHANGED = 1e-5  # after a step below this, the old factor is as good as a new one

PROGRESS = np.dtype([("iterations", "i8"), ("remembered", "i8"), ("size", "f8")])


class History(NamedTuple):
    """What one iteration hands to the next. States are flattened here."""

    progress: np.ndarray  # one PROGRESS record
    base: Floats  # (states) where the present step starts
    steps: Floats  # (MEMORY + 1, states) a ring of the latest full steps
    ends: Floats  # (MEMORY + 1, states) where each of them led
    gram: Floats  # (2, 4, 4) scratch


@kernel
def _merit(problem: Problem, work: Work) -> float:
    """Σ w r², plus 2λr over the firm rows: an augmented Lagrangian, which every step descends."""
    total = 0.0
    for row, residual in enumerate(work.residual):
        pull = 2.0 * work.multiplier[row] if problem.firm[row] else 0.0
        total += (problem.weight[row] * residual + pull) * residual
    return total


@kernel
def _load(problem: Problem, work: Work, request: int) -> int:
    split, sites = work.split, problem.sites
    for row in range(work.defect.size):
        work.defect[row] = work.residual[row] - split.variance[row] * work.multiplier[row]
    load_right_side(sites, problem.slots, split, work.jacobian, work.multiplier, work.defect, work.vector)
    if request == SOLVE:
        return request
    # |I| has a cone at zero, and steps would zigzag round it. Where a reading is below the estimate, its
    # curvature w (|I| - z) |I| along the current's angle is positive, so the gain can take it.
    bent = False
    for site, quantity in enumerate(sites.quantity):
        excess = -work.residual[2 * site + 1]
        if quantity == CURRENT and excess > 0.0 and not problem.grid.linear and not split.keep[2 * site]:
            split.fold[2 * site] += (
                problem.weight[2 * site + 1] * excess * (problem.target[2 * site + 1] + excess)
            )
            bent = True
    assemble(sites, problem.slots, split, work.jacobian, problem.diagonal, work.blocks)
    if bent:
        split_rows(split, problem.variance, problem.support)
    return request


@kernel
def _accelerate(history: History, state: Floats) -> bool:
    """Anderson's extrapolation: mix the latest steps so that they cancel best, and mix their ends alike."""
    steps, ends, gram, progress = history.steps, history.ends, history.gram, history.progress[0]
    now, depth = progress.iterations % (MEMORY + 1), min(progress.remembered, MEMORY)
    for a in range(MEMORY):
        past = (now - 1 - a) % (MEMORY + 1)
        for b in range(a + 1):
            other, total = (now - 1 - b) % (MEMORY + 1), 0.0
            for i in range(state.size if a < depth else 0):
                total += (steps[now, i] - steps[past, i]) * (steps[now, i] - steps[other, i])
            gram[0, a, b] = total
        gram[0, a, a] = gram[0, a, a] * (1.0 + 1e-10) if a < depth else 1.0
        total = 0.0
        for i in range(state.size if a < depth else 0):
            total += (steps[now, i] - steps[past, i]) * steps[now, i]
        gram[1, 0, a] = total
    if not invert_symmetric(gram, 0):
        return False
    for i in range(state.size):
        state[i] = ends[now, i]
    for a in range(depth):
        past, share = (now - 1 - a) % (MEMORY + 1), 0.0
        for b in range(depth):
            share += gram[0, a, b] * gram[1, 0, b]
        for i in range(state.size):
            state[i] += share * (ends[past, i] - ends[now, i])
    return True


@kernel
def begin(problem: Problem, work: Work, history: History) -> int:
    progress = history.progress[0]
    progress.iterations, progress.remembered, progress.size = 0, 0, np.inf
    for row in range(work.multiplier.size):
        work.multiplier[row] = 0.0
    split_rows(work.split, problem.variance, problem.support)
    linearize(problem, work)
    return _load(problem, work, np.int64(FACTOR))  # type: ignore[arg-type]


@kernel
def advance(problem: Problem, work: Work, history: History) -> int:
    """Take the step that `work.vector` holds, and ask for the next."""
    progress, slots, linear = history.progress[0], problem.slots, problem.grid.linear
    progress.iterations += 1
    state, base = work.state.reshape(-1), history.base
    step, end = (
        history.steps[progress.iterations % (MEMORY + 1)],
        history.ends[progress.iterations % (MEMORY + 1)],
    )
    size, length = 0.0, 1.0
    for i in range(state.size):
        base[i], step[i] = state[i], work.vector[slots.variable[i >> 1] + (i & 1)]
        end[i] = base[i] + step[i]
        if not abs(step[i]) < np.inf:
            return SINGULAR
        size = max(size, abs(step[i]))
        if i & 1 and i >> 1 < work.phasor.size and not linear and step[i] * length < -DEEPEST_FALL:
            length = -DEEPEST_FALL / step[i]
    for row, keep in enumerate(work.split.keep):
        if keep:
            work.multiplier[row] -= work.vector[slots.multiplier[row >> 1] + (row & 1)]

    # A linear step is exact, and rounding hides what a tiny one gains.
    settled = size <= problem.tolerance
    ceiling = np.inf
    if not (linear or settled or size < UNCHANGED):
        ceiling = _merit(problem, work)
        ceiling += 1e-9 * (1.0 + abs(ceiling))
    slow = 0.05 * progress.size < size
    accelerated = slow and not settled and progress.remembered > 0 and _accelerate(history, state)
    while True:
        if not accelerated:
            for i in range(state.size):
                state[i] = base[i] + length * step[i]
        linearize(problem, work)
        if ceiling == np.inf or _merit(problem, work) <= ceiling:
            break
        if length < SHORTEST_STEP:
            return STALLED
        length *= 1.0 if accelerated else 0.4
        accelerated = False

    if settled:
        return CONVERGED
    if progress.iterations >= problem.max_iterations:
        return EXHAUSTED
    request = SOLVE if linear or (size < UNCHANGED and size < 0.5 * progress.size) else FACTOR
    progress.remembered = progress.remembered + 1 if size < NEAR else 0
    progress.size = size
    return _load(problem, work, request)


@kernel
def run(problem: Problem, work: Work, history: History, pattern: Pattern) -> int:
    """The whole iteration on the block factorization."""
    request = begin(problem, work, history)
    while request <= SOLVE:
        request = advance(problem, work, history) if serve(request, pattern, work) else SINGULAR
    return request
