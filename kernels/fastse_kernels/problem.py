"""The data of an iteration, and the protocol between an iteration and a back end.

An iteration never factors or solves. It loads the tableau, returns a request, and is called again once the
request has been met. So the same compiled code runs on our factorization and on CHOLMOD.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.equations import (
    CURRENT,
    POWER,
    RECTANGULAR,
    VOLTAGE,
    Grid,
    Point,
    Sites,
    Terms,
    add_gradient,
    as_complex,
    as_pairs,
    differentiate,
    find_values,
    unit_phasor,
    wrap,
)
from fastse_kernels.jit import Complexes, Flags, Floats, Indices, inlined, kernel, summing_kernel
from fastse_kernels.ldl import factorize, substitute
from fastse_kernels.parameters import differentiate_by_parameters, refill_terms
from fastse_kernels.symbolic import Pattern
from fastse_kernels.tableau import Slots, Split, begin_right_side, load_right_side, weighted_residual

FACTOR, SOLVE = 0, 1  # requests; FACTOR implies SOLVE
CONVERGED, ITERATION_LIMIT, STALLED, SINGULAR = 2, 3, 4, 5  # outcomes
IMPLAUSIBLE = 6  # set only by the engine: no network could have these voltages


class Problem(NamedTuple):
    """The inputs of an iteration. Here and in other kernels, n is the number of nodes in the factor."""

    grid: Grid
    sites: Sites
    terms: Terms  # of these sites on this grid
    slots: Slots
    measured: Floats  # (rows) z
    variance: Floats  # (rows) R: 0 for an exact row, infinite for an absent one
    fold_limit: Floats  # (rows) the largest weight to fold into the gain; see `split_row`
    weight: Floats  # (rows) 1 / R; for a constraint, the usual weight of its kind of row
    is_constraint: Flags  # (rows) exact, or nearly so
    held_derivatives: Indices  # 2·entry + part of each derivative by a state that is held fixed
    diagonal: Floats  # (4n) added to the tableau's diagonal: 1 at fixed states and unused positions
    has_parameters: bool  # as states; then `terms` follow the state, and belong to this problem alone
    near_zero_sigmas: float  # a phasor within so many standard deviations of zero has no direction
    always_refactor: bool  # with currents or unequal weights, an old factor's steps can be far too short
    tolerance: float
    max_iterations: int


class Work(NamedTuple):
    """The arrays that an iteration overwrites."""

    state: Floats  # (variables, 2)
    point: Point
    jacobian: Floats  # (entries, 2, 2)
    residual: Floats  # (rows) r = z - h(x)
    multiplier: Floats  # (rows) λ
    defect: Floats  # (rows) s = r - Rλ
    split: Split
    blocks: Floats  # (blocks, 4, 4) the tableau; a view of the start of `factor`
    factor: Floats  # laid out as `ldl` describes
    vector: Floats  # (4n)
    block_of_row: Indices  # (n) scratch for `ldl.factorize`


@inlined
def effective_magnitude_squared(
    magnitude: float, angle_variance: float, magnitude_variance: float, near_zero_sigmas: float
) -> float:
    """m², where a phasor's error at right angles to its reading is m times its error in angle.

    m is the true magnitude, and adding 3σ² to a noisy reading's square makes the weight unbiased. A reading
    that may be zero has no direction, and so is made as uncertain across as along.
    """
    squared = magnitude**2 + 3.0 * magnitude_variance
    if magnitude**2 < near_zero_sigmas**2 * magnitude_variance and angle_variance > 0.0:
        squared = max(squared, magnitude_variance / angle_variance)
    return squared + 1e-12


@inlined
def _resolve_along_reading(problem: Problem, site: int, value: complex, jacobian: Complexes) -> complex:
    """Express a rectangular phasor in its angle and magnitude rows: across and along the reading.

    These are the axes of the 2x2 covariance that polar errors give, so each row keeps its own variance.
    """
    angle, magnitude = problem.measured[2 * site], problem.measured[2 * site + 1]
    back = unit_phasor(-angle)
    per_radian = 1.0 / np.sqrt(
        effective_magnitude_squared(
            magnitude, problem.variance[2 * site], problem.variance[2 * site + 1], problem.near_zero_sigmas
        )
    )
    for entry in range(problem.sites.start[site], problem.sites.start[site + 1]):
        for part in range(2):
            turned = jacobian[entry, part] * back
            jacobian[entry, part] = complex(turned.imag * per_radian, turned.real)
    value *= back
    return complex(angle + value.imag * per_radian, value.real)


@kernel
def is_jacobian_free(problem: Problem) -> bool:
    """Whether the problem is the exact model with only voltages and powers, which `add_gradient` supports."""
    highest = 0
    for site in range(problem.sites.quantity.size):
        highest = max(highest, problem.sites.quantity[site])
    return highest <= POWER and not (problem.terms.offset.size or problem.has_parameters)


@kernel
def find_jacobian(problem: Problem, work: Work) -> None:
    """H at the state of the last `find_values`. Sites of currents need those values in `work.residual`."""
    if problem.has_parameters:
        differentiate_by_parameters(problem.grid, problem.sites, work.state, work.point, work.jacobian)
    differentiate(problem.sites, problem.terms, work.state, work.point, work.residual, work.jacobian)
    jacobian = as_complex(work.jacobian)
    for index in problem.held_derivatives:
        jacobian[index >> 1, index & 1] = 0.0


@kernel
def find_residuals(problem: Problem, work: Work) -> None:
    """r = z - h(x) at `work.state`; and H too, unless the problem is Jacobian-free."""
    if problem.has_parameters:
        refill_terms(problem.grid, problem.sites, work.state, problem.terms)
    find_values(problem.sites, problem.terms, work.state, work.point, work.residual)
    quantity, residual, measured = problem.sites.quantity, work.residual, problem.measured
    if not is_jacobian_free(problem):
        find_jacobian(problem, work)
        values, jacobian = as_pairs(residual), as_complex(work.jacobian)
        for site in range(quantity.size):
            if quantity[site] >= RECTANGULAR:
                values[site] = _resolve_along_reading(problem, site, values[site], jacobian)
    with_angle = VOLTAGE if problem.grid.linear else CURRENT  # the other quantity with an angle row
    for site in range(quantity.size):  # free of branches, so that it vectorizes
        first, second = (
            measured[2 * site] - residual[2 * site],
            measured[2 * site + 1] - residual[2 * site + 1],
        )
        is_angle = (quantity[site] == VOLTAGE) | (quantity[site] == with_angle)
        residual[2 * site], residual[2 * site + 1] = wrap(first) if is_angle else first, second


@kernel
def linearize(problem: Problem, work: Work) -> None:
    """The residuals and the Jacobian at the present state."""
    find_residuals(problem, work)
    if is_jacobian_free(problem):
        find_jacobian(problem, work)


@summing_kernel
def _find_defects(problem: Problem, work: Work) -> float:
    merit = 0.0
    for row in range(work.residual.size):
        residual, multiplier = work.residual[row], work.multiplier[row]
        work.defect[row] = residual - work.split.variance[row] * multiplier
        merit += (
            problem.weight[row] * residual + (2.0 * multiplier if problem.is_constraint[row] else 0.0)
        ) * residual
    return merit


@kernel
def load_step(problem: Problem, work: Work) -> float:
    """Find the residuals at the present state, and load the tableau's right side.

    Returns the *merit*, an augmented Lagrangian that every step should reduce: Σ w r², plus Σ 2λr over the
    constraints.
    """
    sites, slots = problem.sites, problem.slots
    find_residuals(problem, work)
    merit = _find_defects(problem, work)
    if not is_jacobian_free(problem):
        load_right_side(sites, slots, work.split, work.jacobian, work.multiplier, work.defect, work.vector)
        return merit
    begin_right_side(slots, work.split, work.defect, work.vector)
    weighted, multiplier, fold = work.defect, work.multiplier, work.split.fold  # overwrites s
    for row in range(weighted.size):
        weighted[row] = weighted_residual(multiplier[row], fold[row], weighted[row])
    add_gradient(sites, problem.terms, work.state, work.point, weighted, slots.variable, work.vector)
    for index in problem.held_derivatives:
        work.vector[slots.variable[sites.variable[index >> 1]] + (index & 1)] = 0.0
    return merit


@summing_kernel
def objective(
    weight: Floats, variance: Floats, is_constraint: Flags, residual: Floats, multiplier: Floats
) -> float:
    """J = Σ r²/R. A constraint's residual is lost in rounding, so its term is taken as Rλ²."""
    total = 0.0
    for row in range(residual.size):
        by_multiplier, by_residual = variance[row] * multiplier[row] ** 2, weight[row] * residual[row] ** 2
        total += by_multiplier if is_constraint[row] else by_residual
    return total


@inlined
def factor_and_solve(request: int, pattern: Pattern, work: Work, factor: Floats) -> bool:
    """Meet a request with the block factorization, solving by `factor`. False if the tableau is singular."""
    if request == FACTOR and not factorize(pattern, (work.factor,), work.block_of_row):
        return False
    substitute(pattern, factor, work.vector)
    return True
