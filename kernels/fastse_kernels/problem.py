"""What an iteration works on, and the protocol between an iteration and a back end.

An iteration never factors or solves. It loads the tableau, returns a request, and is called again once the
request has been met. So the same compiled iteration runs on our factorization, in one call, and on CHOLMOD.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.equations import CURRENT, VOLTAGE, Grid, Sites, evaluate
from fastse_kernels.jit import Complexes, Floats, Indices, inlined, kernel
from fastse_kernels.ldl import factorize, substitute
from fastse_kernels.symbolic import Pattern
from fastse_kernels.tableau import Slots, Split

FACTOR, SOLVE = 0, 1  # requests; FACTOR implies SOLVE
CONVERGED, EXHAUSTED, STALLED, SINGULAR = 2, 3, 4, 5  # outcomes


class Problem(NamedTuple):
    grid: Grid
    sites: Sites
    slots: Slots
    target: Floats  # (rows) the measured values
    variance: Floats  # (rows) 0 for an exact row, infinite for an absent one
    support: Floats  # (rows) the most of each row to fold; see `split_row`
    weight: Floats  # (rows) 1 / variance; for an exact row, a weight of its kind's usual size
    pinned: Indices  # 2·entry + part, for the derivatives by states that are held fixed
    diagonal: Floats  # (4n) 1 at fixed states and unused places
    tolerance: float
    max_iterations: int


class Work(NamedTuple):
    """The arrays that an iteration overwrites."""

    state: Floats  # (variables, 2)
    phasor: Complexes  # (buses)
    jacobian: Floats  # (entries, 2, 2)
    residual: Floats  # (rows)
    multiplier: Floats  # (rows)
    defect: Floats  # (rows)
    split: Split
    blocks: Floats  # (blocks + 1, 4, 4)
    vector: Floats  # (4n)
    where: Indices  # (n)


@inlined
def wrap(angle: float) -> float:
    return float(angle - 2.0 * np.pi * np.rint(angle * (0.5 / np.pi)))


@kernel
def linearize(problem: Problem, work: Work) -> None:
    """Fill the residuals and the Jacobian at the present state. Angle residuals wrap."""
    residual, target = work.residual, problem.target
    evaluate(problem.grid, problem.sites, work.state, work.phasor, residual, work.jacobian)
    for site, quantity in enumerate(problem.sites.quantity):
        first = target[2 * site] - residual[2 * site]
        is_angle = quantity == VOLTAGE or (quantity == CURRENT and not problem.grid.linear)
        residual[2 * site] = wrap(first) if is_angle else first
        residual[2 * site + 1] = target[2 * site + 1] - residual[2 * site + 1]
    for index in problem.pinned:
        work.jacobian[index >> 1, index & 1, 0] = work.jacobian[index >> 1, index & 1, 1] = 0.0


@inlined
def serve(request: int, pattern: Pattern, work: Work) -> bool:
    """Meet a request with the block factorization. False if the tableau is singular."""
    if request == FACTOR and not factorize(pattern, work.blocks, work.where):
        return False
    substitute(pattern, work.blocks, work.vector)
    return True
