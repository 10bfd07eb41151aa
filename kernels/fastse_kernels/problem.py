"""What an iteration works on, and the protocol between an iteration and a back end.

An iteration never factors or solves. It loads the tableau, returns a request, and is called again once the
request has been met. So the same compiled iteration runs on our factorization, in one call, and on CHOLMOD.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.equations import CURRENT, RECTANGULAR, VOLTAGE, Grid, Sites, evaluate
from fastse_kernels.jit import Complexes, Flags, Floats, Indices, inlined, kernel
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
    weight: Floats  # (rows) 1 / variance; for a firm row, a weight of its kind's usual size
    firm: Flags  # (rows) exact, or nearly so
    pinned: Indices  # 2·entry + part, for the derivatives by states that are held fixed
    diagonal: Floats  # (4n) 1 at fixed states and unused places
    faint: float  # a rectangular phasor within so many deviations of zero has no direction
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


@inlined
def lever(size: float, angle_variance: float, size_variance: float, faint: float) -> float:
    """The length that turns a phasor's error in angle into its error across the reading.

    That is the true magnitude, and 3σ² more under the root makes the weight unbiased for a noisy one. A
    reading that may be zero has no direction, and is as uncertain across as along.
    """
    squared = size**2 + 3.0 * size_variance
    if size**2 < faint**2 * size_variance and angle_variance > 0.0:
        squared = max(squared, size_variance / angle_variance)
    return float(np.sqrt(squared + 1e-12))


@inlined
def _resolve_along_reading(problem: Problem, work: Work, site: int) -> None:
    """Express a rectangular phasor in its angle and magnitude rows: across and along the reading.

    These are the axes of the 2x2 covariance that polar errors give, so each row keeps its own variance.
    """
    angle, size = problem.target[2 * site], problem.target[2 * site + 1]
    back = complex(np.cos(angle), -np.sin(angle))
    per_radian = 1.0 / lever(size, problem.variance[2 * site], problem.variance[2 * site + 1], problem.faint)
    value = complex(work.residual[2 * site], work.residual[2 * site + 1]) * back
    work.residual[2 * site], work.residual[2 * site + 1] = angle + value.imag * per_radian, value.real
    for entry in range(problem.sites.start[site], problem.sites.start[site + 1]):
        for part in range(2):
            value = complex(work.jacobian[entry, part, 0], work.jacobian[entry, part, 1]) * back
            work.jacobian[entry, part, 0], work.jacobian[entry, part, 1] = value.imag * per_radian, value.real


@kernel
def linearize(problem: Problem, work: Work) -> None:
    """Fill the residuals and the Jacobian at the present state. Angle residuals wrap."""
    residual, target = work.residual, problem.target
    evaluate(problem.grid, problem.sites, work.state, work.phasor, residual, work.jacobian)
    for site, quantity in enumerate(problem.sites.quantity):
        if quantity == RECTANGULAR:
            _resolve_along_reading(problem, work, site)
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
