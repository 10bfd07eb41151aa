"""The data of an iteration, and the protocol between an iteration and a back end.

An iteration never factors or solves. It loads the tableau, returns a request, and is called again once the
request has been met. So the same compiled code runs on our factorization and on CHOLMOD.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.circuit import (
    Circuit,
    Targets,
    add_curvature,
    assemble_directly,
    load_circuit,
)
from fastse_kernels.equations import (
    CURRENT,
    RECTANGULAR,
    VOLTAGE,
    Grid,
    Point,
    Sites,
    Terms,
    differentiate,
    differentiate_power,
    find_values,
    unit_phasor,
    wrap,
)
from fastse_kernels.jit import (
    Complexes,
    Flags,
    Floats,
    Indices,
    as_int64,
    index,
    inlined,
    kernel,
    summing_kernel,
)
from fastse_kernels.lanes import select
from fastse_kernels.ldl import factorize, substitute
from fastse_kernels.parameters import differentiate_by_parameters, refill_terms
from fastse_kernels.symbolic import Pattern
from fastse_kernels.tableau import (
    Slots,
    Split,
    add_folded_rows,
    add_kept_rows,
    begin_assembly,
    load_right_side,
)
from fastse_kernels.views import as_complex, as_pairs, unsigned

FACTOR, SOLVE = 0, 1  # requests; FACTOR implies SOLVE
CONVERGED, ITERATION_LIMIT, STALLED, SINGULAR = 2, 3, 4, 5  # outcomes
IMPLAUSIBLE = 6  # set only by the engine: no network could have these voltages


class Problem(NamedTuple):
    """The inputs of an iteration. Here and in other kernels, n is the number of nodes in the factor."""

    grid: Grid
    sites: Sites
    terms: Terms  # of these sites on this grid
    slots: Slots
    circuit: Circuit
    targets: Targets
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
def _resolve_along_reading(
    reading: complex, variance: complex, near_zero_sigmas: float, value: complex, entries: Complexes
) -> complex:
    """Express a rectangular phasor in its angle and magnitude rows: across and along the reading.

    These are the axes of the 2x2 covariance that polar errors give, so each row keeps its own variance.
    """
    angle, magnitude = reading.real, reading.imag
    back = unit_phasor(-angle)
    per_radian = 1.0 / np.sqrt(
        effective_magnitude_squared(magnitude, variance.real, variance.imag, near_zero_sigmas)
    )
    for entry in range(len(entries)):
        for part in range(2):
            turned = entries[entry, part] * back
            entries[entry, part] = complex(turned.imag * per_radian, turned.real)
    value *= back
    return complex(angle + value.imag * per_radian, value.real)


@inlined
def is_jacobian_free(problem: Problem) -> bool:
    """Whether the problem is the exact model with only voltages and powers, which `circuit` supports."""
    return problem.circuit.site.size > 0 and not problem.grid.linear


@inlined
def _hold(held_derivatives: Indices, derivatives: Floats) -> None:
    for held in held_derivatives:
        as_pairs(derivatives)[held] = 0j


@kernel
def linearize(problem: Problem, work: Work) -> None:
    """r = z - h(x) and H, at `work.state`."""
    sites, state, residual, measured = problem.sites, work.state, work.residual, problem.measured
    if problem.has_parameters:
        refill_terms(problem.grid, sites, state, problem.terms)
    find_values(sites, problem.terms, state, work.point, residual)
    if problem.has_parameters:
        differentiate_by_parameters(problem.grid, sites, state, work.point, work.jacobian)
    differentiate(sites, problem.terms, state, work.point, residual, work.jacobian)
    _hold(problem.held_derivatives, work.jacobian)
    quantity, values = sites.quantity, as_pairs(residual)
    for site in range(quantity.size):
        if quantity[site] >= RECTANGULAR:
            variance, sigmas = as_pairs(problem.variance)[site], problem.near_zero_sigmas
            entries = as_complex(work.jacobian)[sites.start[site] : sites.start[site + 1]]
            values[site] = _resolve_along_reading(
                as_pairs(measured)[site], variance, sigmas, values[site], entries
            )
    with_angle = VOLTAGE if problem.grid.linear else CURRENT  # the other quantity with an angle row
    for site in range(quantity.size):  # free of branches, so that it vectorizes
        first, second = (
            measured[2 * site] - residual[2 * site],
            measured[2 * site + 1] - residual[2 * site + 1],
        )
        is_angle = (quantity[site] == VOLTAGE) | (quantity[site] == with_angle)
        residual[2 * site], residual[2 * site + 1] = wrap(first) if is_angle else first, second


@summing_kernel
def _merit(
    weight: Floats, is_constraint: Flags, kept: Indices, residual: Floats, multiplier: Floats
) -> float:
    merit = 0.0
    for row in range(residual.size):
        merit += weight[row] * residual[row] * residual[row]
    for site in unsigned(kept):
        for part in range(2):
            row = index(2 * site + part)
            merit += 2.0 * multiplier[row] * residual[row] if is_constraint[row] else 0.0
    return merit


@kernel
def load_step(problem: Problem, work: Work) -> float:
    """Find the residuals at the present state, and load the tableau's right side.

    Returns the *merit*, an augmented Lagrangian that every step should reduce: Σ w r², plus Σ 2λr over the
    constraints.
    """
    slots, split, residual, multiplier = problem.slots, work.split, work.residual, work.multiplier
    if is_jacobian_free(problem):
        load_circuit(
            problem.circuit,
            slots,
            split,
            problem.measured,
            work.state,
            multiplier,
            work.point,
            residual,
            work.vector,
        )
        clear_held(problem.sites, slots, problem.held_derivatives, work.vector)
    else:
        linearize(problem, work)
        for row in range(residual.size):
            work.defect[row] = residual[row] - split.variance[row] * multiplier[row]
        load_right_side(problem.sites, slots, split, work.jacobian, multiplier, work.defect, work.vector)
    return _merit(problem.weight, problem.is_constraint, slots.kept, residual, multiplier)


@inlined
def clear_held(sites: Sites, slots: Slots, held_derivatives: Indices, vector: Floats) -> None:
    for held in held_derivatives:
        vector[slots.variable[sites.variable[held >> 1]] + (held & 1)] = 0.0


@kernel
def load_tableau(problem: Problem, work: Work, curved: bool) -> None:
    """After `load_step`, assemble the tableau. Only a Jacobian-free one can be `curved`."""
    sites, slots, split, targets, blocks = (
        problem.sites,
        problem.slots,
        work.split,
        problem.targets,
        work.blocks,
    )
    chosen, products = slots.kept, slots.products
    begin_assembly(slots, split, problem.diagonal, blocks)
    if is_jacobian_free(problem):
        if curved:
            for row in range(work.defect.size):
                work.defect[row] = (
                    split.fold[row] * work.residual[row] + split.keep[row] * work.multiplier[row]
                )
            add_curvature(
                problem.circuit, targets.link, slots, problem.diagonal, work.defect, work.point, blocks
            )
        assemble_directly(problem.circuit, targets, slots, split, work.state, work.point, blocks)
        chosen, products = targets.irregular, targets.products
        for site in chosen:
            differentiate_power(
                sites,
                problem.terms.coefficient,
                work.state,
                work.point.direction,
                as_int64(site),
                as_complex(work.jacobian),
            )
        _hold(problem.held_derivatives, work.jacobian)
    add_folded_rows(products, split, work.jacobian, blocks)
    add_kept_rows(sites, chosen, slots, split, work.jacobian, blocks)


@summing_kernel
def objective(variance: Floats, is_constraint: Flags, residual: Floats, multiplier: Floats) -> float:
    """J = Σ r²/R. A constraint's residual is lost in rounding, so its term is taken as Rλ²."""
    total = 0.0
    for row in range(residual.size):
        r, own = residual[row], multiplier[row]
        total += select(is_constraint[row], variance[row] * own * own, r / variance[row] * r)
    return total


@inlined
def factor_and_solve(request: int, pattern: Pattern, work: Work, factor: Floats) -> bool:
    """Meet a request with the block factorization, solving by `factor`. False if the tableau is singular."""
    if request == FACTOR and not factorize(pattern, (work.factor,), work.block_of_row):
        return False
    substitute(pattern, factor, work.vector)
    return True
