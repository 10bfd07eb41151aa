"""What an iteration works on, and the protocol between an iteration and a back end.

An iteration never factors or solves. It loads the tableau, returns a request, and is called again once the
request has been met. So the same compiled iteration runs on our factorization, in one call, and on CHOLMOD.
"""

from typing import Any, NamedTuple

import numpy as np

from fastse_kernels.equations import (
    CURRENT,
    RECTANGULAR,
    VOLTAGE,
    Grid,
    Sites,
    Terms,
    as_complex,
    as_pairs,
    fill_phasors,
    site_value,
    turn,
    wrap,
)
from fastse_kernels.jit import Complexes, Flags, Floats, Indices, inlined, kernel, unsigned
from fastse_kernels.ldl import factorize, substitute
from fastse_kernels.symbolic import Pattern
from fastse_kernels.tableau import Slots, Split, add_pull

FACTOR, SOLVE = 0, 1  # requests; FACTOR implies SOLVE
CONVERGED, EXHAUSTED, STALLED, SINGULAR = 2, 3, 4, 5  # outcomes


class Problem(NamedTuple):
    grid: Grid
    sites: Sites
    terms: Terms  # of these sites on this grid
    slots: Slots
    target: Floats  # (rows) the measured values
    variance: Floats  # (rows) 0 for an exact row, infinite for an absent one
    support: Floats  # (rows) the most of each row to fold; see `split_row`
    weight: Floats  # (rows) 1 / variance; for a firm row, a weight of its kind's usual size
    firm: Flags  # (rows) exact, or nearly so
    pinned: Indices  # 2·entry + part, for the derivatives by states that are held fixed
    diagonal: Floats  # (4n) 1 at fixed states and unused places
    faint: float  # a rectangular phasor within so many deviations of zero has no direction
    uneven: bool  # some folded rows far outweigh the rest, so that an old factor's steps mislead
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
def lever_squared(size: float, angle_variance: float, size_variance: float, faint: float) -> float:
    """Of the length that turns a phasor's error in angle into its error across the reading.

    That is the true magnitude, and 3σ² more under the root makes the weight unbiased for a noisy one. A
    reading that may be zero has no direction, and is as uncertain across as along.
    """
    squared = size**2 + 3.0 * size_variance
    if size**2 < faint**2 * size_variance and angle_variance > 0.0:
        squared = max(squared, size_variance / angle_variance)
    return squared + 1e-12


@inlined
def _resolve_along_reading(problem: Problem, site: int, value: complex, jacobian: Complexes) -> complex:
    """Express a rectangular phasor in its angle and magnitude rows: across and along the reading.

    These are the axes of the 2x2 covariance that polar errors give, so each row keeps its own variance.
    """
    angle, size = problem.target[2 * site], problem.target[2 * site + 1]
    back = turn(-angle)
    per_radian = 1.0 / np.sqrt(
        lever_squared(size, problem.variance[2 * site], problem.variance[2 * site + 1], problem.faint)
    )
    for entry in range(problem.sites.start[site], problem.sites.start[site + 1]):
        for part in range(2):
            turned = jacobian[entry, part] * back
            jacobian[entry, part] = complex(turned.imag * per_radian, turned.real)
    value *= back
    return complex(angle + value.imag * per_radian, value.real)


@kernel
def linearize(problem: Problem, work: Work, for_step: Any) -> float:
    """Fill the residuals and the Jacobian at the present state.

    `for_step`, the same pass loads the tableau's right side, and returns Σ w r² plus 2λr over the firm rows:
    an augmented Lagrangian, which every step should descend.
    """
    sites, split, multiplier, vector = problem.sites, work.split, work.multiplier, work.vector
    start, variable, place = unsigned(sites.start), unsigned(sites.variable), unsigned(problem.slots.variable)
    x, jacobian, merit = as_pairs(work.state), as_complex(work.jacobian), 0.0
    if not problem.terms.offset.size:
        fill_phasors(work.state, work.phasor)
    for index in range(vector.size):
        vector[index] = 0.0
    for site in range(sites.quantity.size):
        value = site_value(sites, problem.terms, site, x, work.phasor, jacobian)
        quantity, row, slot = sites.quantity[site], 2 * site, problem.slots.multiplier[site]
        if quantity >= RECTANGULAR:
            value = _resolve_along_reading(problem, site, value, jacobian)
        first, second = problem.target[row] - value.real, problem.target[row + 1] - value.imag
        if quantity == VOLTAGE or (quantity == CURRENT and not problem.grid.linear):
            first = wrap(first)
        work.residual[row], work.residual[row + 1] = first, second
        if not for_step:
            continue

        if slot < 0:
            pull = split.fold[row] * first, split.fold[row + 1] * second
            merit += pull[0] * first + pull[1] * second
        else:
            defect = (
                first - split.variance[row] * multiplier[row],
                second - split.variance[row + 1] * multiplier[row + 1],
            )
            pull = (
                multiplier[row] + split.fold[row] * defect[0],
                multiplier[row + 1] + split.fold[row + 1] * defect[1],
            )
            vector[slot], vector[slot + 1] = split.keep[row] * defect[0], split.keep[row + 1] * defect[1]
            merit += (problem.weight[row] * first + 2.0 * problem.firm[row] * multiplier[row]) * first
            merit += (
                problem.weight[row + 1] * second + 2.0 * problem.firm[row + 1] * multiplier[row + 1]
            ) * second
        add_pull(start[site], start[site + 1], variable, place, work.jacobian, pull, vector)
    for index in problem.pinned:
        jacobian[index >> 1, index & 1] = vector[place[variable[index >> 1]] + (index & 1)] = 0.0
    return merit


@kernel
def objective(weight: Floats, variance: Floats, firm: Flags, residual: Floats, multiplier: Floats) -> float:
    """Σ r²/R. A firm row's residual is lost in rounding, so its share is taken as Rλ²."""
    even = odd = 0.0  # two sums run at once
    for row in range(0, residual.size, 2):
        even += variance[row] * multiplier[row] ** 2 if firm[row] else weight[row] * residual[row] ** 2
        row += 1
        odd += variance[row] * multiplier[row] ** 2 if firm[row] else weight[row] * residual[row] ** 2
    return even + odd


@inlined
def serve(request: int, pattern: Pattern, work: Work, factor: Floats) -> bool:
    """Meet a request with the block factorization, solving by `factor`. False if the tableau is singular."""
    if request == FACTOR and not factorize(pattern, work.blocks, work.where):
        return False
    substitute(pattern, factor, work.vector)
    return True
