"""The linear system behind every estimator: a blend of the normal equations and Hachtel's tableau.

Each row h of the Jacobian has a residual r, a variance R and a Lagrange multiplier λ. At the optimum r = Rλ,
and until then s = r - Rλ is the row's *defect*. A step solves

    Σ hᵀ (λ + dλ) = 0        h dx + R dλ = s

A row is *folded* into the gain matrix with a weight ρ between 0 and 1/R. The remaining share, κ = 1 - ρR, is
*kept* as a row of the tableau, with its multiplier as an unknown:

    [ Σ ρ hᵀh    κ hᵀ ] [  dx ]   [ Σ hᵀ (λ + ρ s) ]
    [ κ h       -κ R  ] [ -dλ ] = [ κ s            ]

Every choice of ρ gives the same step. ρ = 0 is Hachtel's augmented matrix, ρ = 1/R the normal equations, and
a ρ between them keeps a pivot from vanishing. A row with ρ = κ = 0 is absent.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.blocks import Parts, subtract_at_b
from fastse_kernels.equations import Sites
from fastse_kernels.jit import Floats, Indices, inlined, kernel, unsigned


class Products(NamedTuple):
    """The 2x2 products of two entries of a site that make up the lower triangle of its hᵀh."""

    site: Indices
    left: Indices  # entry
    right: Indices  # entry
    element: Indices  # into the flattened blocks


class Slots(NamedTuple):
    """Index maps into the tableau and its right side."""

    variable: Indices  # (variables) position of dx in the vector
    multiplier: Indices  # (sites) position of dλ, or -1 if the site can only be folded
    coupling: Indices  # (entries) position of κh in the flattened blocks
    diagonal: Indices  # (4n) position of each diagonal element
    products: Products


class Split(NamedTuple):
    """How the rows enter the tableau; each is (rows)."""

    fold: Floats  # ρ
    keep: Floats  # κ
    variance: Floats  # R


@inlined
def split_row(split: Split, row: int, variance: float, fold_limit: float) -> None:
    """Set a row's ρ, κ and R. An infinite variance makes it absent.

    An infinite `fold_limit` folds the whole row. Otherwise ρ = min(fold_limit, 1/2R).
    """
    absent, fold_all, weight = variance > 1e300, fold_limit > 1e300, 1.0 / variance
    fold = weight if fold_all else fold_limit if fold_limit * variance < 0.5 else 0.5 * weight
    split.fold[row] = 0.0 if absent else fold
    split.keep[row] = 0.0 if absent | fold_all else 1.0 - fold * variance
    split.variance[row] = 0.0 if absent else variance


@kernel
def split_rows(split: Split, variance: Floats, fold_limit: Floats) -> None:
    for row in range(variance.size):
        split_row(split, row, variance[row], fold_limit[row])


@kernel
def _clear(slots: Slots, diagonal: Floats, matrix: Floats) -> None:
    for index in range(matrix.size):
        matrix[index] = 0.0
    for index in range(diagonal.size):
        matrix[slots.diagonal[index]] = diagonal[index]


@kernel
def _add_kept_rows(sites: Sites, slots: Slots, split: Split, jacobian: Floats, matrix: Floats) -> None:
    start, variable, coupling = unsigned(sites.start), unsigned(sites.variable), unsigned(slots.coupling)
    for site, slot in enumerate(slots.multiplier):
        if slot < 0:
            continue
        first, second = split.keep[2 * site], split.keep[2 * site + 1]
        matrix[slots.diagonal[slot]] = -first * split.variance[2 * site] if first else -1.0
        matrix[slots.diagonal[slot + 1]] = -second * split.variance[2 * site + 1] if second else -1.0
        for entry in range(start[site], start[site + 1]):
            element, across = coupling[entry], 4 if slot > slots.variable[variable[entry]] else 1
            matrix[element] += first * jacobian[entry, 0, 0]
            matrix[element + 5 - across] += first * jacobian[entry, 1, 0]
            matrix[element + across] += second * jacobian[entry, 0, 1]
            matrix[element + 5] += second * jacobian[entry, 1, 1]


@kernel
def assemble(
    sites: Sites, slots: Slots, split: Split, jacobian: Floats, diagonal: Floats, blocks: Floats
) -> None:
    """Write the tableau's lower triangle into `blocks`, on top of `diagonal` (4n)."""
    matrix = blocks.reshape(-1)
    _clear(slots, diagonal, matrix)
    site_of, left, right = (
        unsigned(slots.products.site),
        unsigned(slots.products.left),
        unsigned(slots.products.right),
    )
    for p, element in enumerate(unsigned(slots.products.element)):
        row, a, b = 2 * np.int64(site_of[p]), left[p], right[p]
        first, second = split.fold[row], split.fold[row + 1]
        a00, a01, a10, a11 = (
            first * jacobian[a, 0, 0],
            second * jacobian[a, 0, 1],
            first * jacobian[a, 1, 0],
            second * jacobian[a, 1, 1],
        )
        b00, b01, b10, b11 = jacobian[b, 0, 0], jacobian[b, 0, 1], jacobian[b, 1, 0], jacobian[b, 1, 1]
        matrix[element] += a00 * b00 + a01 * b01
        matrix[element + 1] += a00 * b10 + a01 * b11
        matrix[element + 4] += a10 * b00 + a11 * b01
        matrix[element + 5] += a10 * b10 + a11 * b11
    _add_kept_rows(sites, slots, split, jacobian, matrix)


@kernel
def assemble_extended(
    sites: Sites, slots: Slots, split: Split, jacobian: Floats, diagonal: Floats, parts: Parts, spare: int
) -> None:
    """`assemble` in double-double arithmetic, so that a small weight survives beside a huge one.

    Each product is formed from two scratch blocks, from `spare` on, that hold its two entries of √ρ h.
    """
    _clear(slots, diagonal, parts[0].reshape(-1))
    _clear(slots, diagonal[:0], parts[1].reshape(-1))
    scratch, products = parts[0][spare : spare + 2], slots.products
    for p, element in enumerate(products.element):
        scratch[:] = 0.0
        for row in range(2):
            root = np.sqrt(split.fold[2 * products.site[p] + row])
            for part in range(2):
                scratch[0, row, (element >> 2 & 3) + part] = -root * jacobian[products.left[p], part, row]
                scratch[1, row, (element & 3) + part] = root * jacobian[products.right[p], part, row]
        subtract_at_b(parts, element >> 4, parts, spare, parts, spare + 1)
    _add_kept_rows(sites, slots, split, jacobian, parts[0].reshape(-1))


@inlined
def weighted_residual(multiplier: float, fold: float, defect: float) -> float:
    """λ + ρs, which is r/R for a row that is wholly folded."""
    return multiplier + fold * defect


@kernel
def begin_right_side(slots: Slots, split: Split, defect: Floats, vector: Floats) -> None:
    """Write κs into `vector` (4n), and zero the states' part."""
    for index in range(vector.size):
        vector[index] = 0.0
    for site, slot in enumerate(slots.multiplier):
        if slot >= 0:
            vector[slot] = split.keep[2 * site] * defect[2 * site]
            vector[slot + 1] = split.keep[2 * site + 1] * defect[2 * site + 1]


@kernel
def load_right_side(
    sites: Sites,
    slots: Slots,
    split: Split,
    jacobian: Floats,
    multiplier: Floats,
    defect: Floats,
    vector: Floats,
) -> None:
    """Write the whole right side into `vector` (4n). `multiplier` and `defect` are (rows)."""
    start, variable, place = unsigned(sites.start), unsigned(sites.variable), unsigned(slots.variable)
    begin_right_side(slots, split, defect, vector)
    for site in range(start.size - 1):
        first = weighted_residual(multiplier[2 * site], split.fold[2 * site], defect[2 * site])
        second = weighted_residual(multiplier[2 * site + 1], split.fold[2 * site + 1], defect[2 * site + 1])
        for entry in range(start[site], start[site + 1]):
            at = place[variable[entry]]
            by_first = jacobian[entry, 0, 0] * first + jacobian[entry, 0, 1] * second
            by_second = jacobian[entry, 1, 0] * first + jacobian[entry, 1, 1] * second
            vector[at], vector[at + 1] = vector[at] + by_first, vector[at + 1] + by_second


@kernel
def multiply(sites: Sites, slots: Slots, jacobian: Floats, vector: Floats, row_step: Floats) -> None:
    """Fill `row_step` (rows) with H dx, for the dx in `vector`."""
    start, variable, place = unsigned(sites.start), unsigned(sites.variable), unsigned(slots.variable)
    for site in range(start.size - 1):
        first = second = 0.0
        for entry in range(start[site], start[site + 1]):
            at = place[variable[entry]]
            first += jacobian[entry, 0, 0] * vector[at] + jacobian[entry, 1, 0] * vector[at + 1]
            second += jacobian[entry, 0, 1] * vector[at] + jacobian[entry, 1, 1] * vector[at + 1]
        row_step[2 * site], row_step[2 * site + 1] = first, second


@kernel
def read_row_steps(
    sites: Sites,
    slots: Slots,
    split: Split,
    jacobian: Floats,
    defect: Floats,
    vector: Floats,
    row_step: Floats,
    multiplier_step: Floats,
) -> None:
    """From the solved `vector`, h dx and dλ of every row."""
    multiply(sites, slots, jacobian, vector, row_step)
    for row in range(row_step.size):
        if split.keep[row]:
            multiplier_step[row] = -vector[slots.multiplier[row >> 1] + (row & 1)]
        else:
            multiplier_step[row] = split.fold[row] * (defect[row] - row_step[row])


@kernel
def propagate_covariance(
    sites: Sites, products: Products, jacobian: Floats, inverse: Floats, covariance: Floats
) -> None:
    """Add each site's h Σ hᵀ to `covariance` (sites, 2, 2), with Σ the states' part of the inverse."""
    matrix = inverse.reshape(-1)
    for p in range(products.site.size):
        site, a, b, element = products.site[p], products.left[p], products.right[p], products.element[p]
        mirrored = sites.variable[a] != sites.variable[b]  # stands for its transpose too
        for r in range(2):
            first = jacobian[a, 0, r] * matrix[element] + jacobian[a, 1, r] * matrix[element + 4]
            second = jacobian[a, 0, r] * matrix[element + 1] + jacobian[a, 1, r] * matrix[element + 5]
            for c in range(2):
                product = first * jacobian[b, 0, c] + second * jacobian[b, 1, c]
                covariance[site, r, c] += product
                if mirrored:
                    covariance[site, c, r] += product


@kernel
def multiplier_covariance(slots: Slots, split: Split, inverse: Floats, covariance: Floats) -> None:
    """Turn each site's h Σ hᵀ (sites, 2, 2) into its block of V, the covariance of the multipliers.

    That is ρ - ρ h Σ hᵀ ρ for a folded site, and -Z - ρ/κ for a kept one, with Z its block of the inverse.
    """
    matrix = inverse.reshape(-1)
    for site, slot in enumerate(slots.multiplier):
        for r in range(2):
            fold, keep = split.fold[2 * site + r], split.keep[2 * site + r]
            for c in range(2):
                if slot < 0:
                    covariance[site, r, c] *= -fold * split.fold[2 * site + c]
                else:
                    covariance[site, r, c] = -matrix[slots.diagonal[slot] + 4 * r + c] if keep else 0.0
            covariance[site, r, r] += -fold / keep if keep else fold
