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
from fastse_kernels.equations import Derivatives, Sites
from fastse_kernels.jit import Floats, Indices, index, inlined, kernel
from fastse_kernels.lanes import select
from fastse_kernels.views import as_complex, as_pairs, flat, unsigned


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
    kept: Indices  # the sites that have such a position
    coupling: Indices  # (entries) position of κh in the flattened blocks, plus 1 if it lies transposed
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
    fold = select(fold_all, weight, select(fold_limit * variance < 0.5, fold_limit, 0.5 * weight))
    split.fold[row] = select(absent, 0.0, fold)
    split.keep[row] = select(absent, 0.0, select(fold_all, 0.0, 1.0 - fold * variance))
    split.variance[row] = select(absent, 0.0, variance)


@kernel
def split_rows(split: Split, variance: Floats, fold_limit: Floats) -> None:
    for row in range(variance.size):
        split_row(split, row, variance[row], fold_limit[row])


@kernel
def begin_assembly(slots: Slots, split: Split, diagonal: Floats, blocks: Floats) -> None:
    """Clear the tableau, and write `diagonal` (4n) and the kept rows' -κR."""
    matrix, at = flat(blocks), unsigned(slots.diagonal)
    for element in range(matrix.size):
        matrix[element] = 0.0
    for position in range(diagonal.size):
        matrix[at[position]] = diagonal[position]
    for site in unsigned(slots.kept):
        for part in range(2):
            keep, variance = split.keep[index(2 * site + part)], split.variance[index(2 * site + part)]
            matrix[at[index(slots.multiplier[site] + part)]] = select(keep == 0.0, -1.0, -keep * variance)


@inlined
def add_product(matrix: Floats, element: int, fold: complex, left: Derivatives, right: Derivatives) -> None:
    """Add one 2x2 block of a site's ρ hᵀh. `fold` is the ρ of its two rows."""
    for part in range(2):
        first, second = fold.real * left[part].real, fold.imag * left[part].imag
        for column in range(2):
            matrix[index(element + 4 * part + column)] += (
                first * right[column].real + second * right[column].imag
            )


@inlined
def add_coupling(matrix: Floats, element: int, keep: complex, entry: Derivatives) -> None:
    """Add one 2x2 block of a site's κh, at an element as in `Slots.coupling`."""
    corner, down = index(element & ~1), 1 if element & 1 else 4
    matrix[corner] += keep.real * entry[0].real
    matrix[index(corner + 5 - down)] += keep.real * entry[1].real
    matrix[index(corner + down)] += keep.imag * entry[0].imag
    matrix[index(corner + 5)] += keep.imag * entry[1].imag


@kernel
def add_kept_rows(
    sites: Sites, chosen: Indices, slots: Slots, split: Split, jacobian: Floats, blocks: Floats
) -> None:
    """Of the `chosen` sites that are kept."""
    start, h, matrix = unsigned(sites.start), as_complex(jacobian), flat(blocks)
    for site in unsigned(chosen):
        for entry in range(start[site], start[site + (slots.multiplier[site] >= 0)]):
            add_coupling(
                matrix, slots.coupling[entry], as_pairs(split.keep)[site], (h[entry, 0], h[entry, 1])
            )


@kernel
def add_folded_rows(products: Products, split: Split, jacobian: Floats, blocks: Floats) -> None:
    site, left, right = unsigned(products.site), unsigned(products.left), unsigned(products.right)
    h, fold, matrix = as_complex(jacobian), as_pairs(split.fold), flat(blocks)
    for p in range(site.size):
        a, b = left[p], right[p]
        add_product(matrix, products.element[p], fold[site[p]], (h[a, 0], h[a, 1]), (h[b, 0], h[b, 1]))


@kernel
def assemble(
    sites: Sites, slots: Slots, split: Split, jacobian: Floats, diagonal: Floats, blocks: Floats
) -> None:
    """Write the tableau's lower triangle into `blocks`, on top of `diagonal` (4n)."""
    begin_assembly(slots, split, diagonal, blocks)
    add_folded_rows(slots.products, split, jacobian, blocks)
    add_kept_rows(sites, slots.kept, slots, split, jacobian, blocks)


@kernel
def assemble_extended(
    sites: Sites, slots: Slots, split: Split, jacobian: Floats, diagonal: Floats, parts: Parts, spare: int
) -> None:
    """`assemble` in double-double arithmetic, so that a small weight survives beside a huge one.

    Each product is formed from two scratch blocks, from `spare` on, that hold its two entries of √ρ h.
    """
    begin_assembly(slots, split, diagonal, parts[0])
    flat(parts[1])[:] = 0.0
    scratch, products = parts[0][spare : spare + 2], slots.products
    for p, element in enumerate(products.element):
        scratch[:] = 0.0
        for row in range(2):
            root = np.sqrt(split.fold[2 * products.site[p] + row])
            for part in range(2):
                scratch[0, row, (element >> 2 & 3) + part] = -root * jacobian[products.left[p], part, row]
                scratch[1, row, (element & 3) + part] = root * jacobian[products.right[p], part, row]
        subtract_at_b(parts, element >> 4, parts, spare, parts, spare + 1)
    add_kept_rows(sites, slots.kept, slots, split, jacobian, parts[0])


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
    for position in range(vector.size):
        vector[position] = 0.0
    for site in unsigned(slots.kept):
        for part in range(2):
            row = index(2 * site + part)
            vector[index(slots.multiplier[site] + part)] = split.keep[row] * defect[row]
    for site in range(start.size - 1):
        first = multiplier[2 * site] + split.fold[2 * site] * defect[2 * site]
        second = multiplier[2 * site + 1] + split.fold[2 * site + 1] * defect[2 * site + 1]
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
    matrix = flat(inverse)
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
    matrix = flat(inverse)
    for site, slot in enumerate(slots.multiplier):
        for r in range(2):
            fold, keep = split.fold[2 * site + r], split.keep[2 * site + r]
            for c in range(2):
                if slot < 0:
                    covariance[site, r, c] *= -fold * split.fold[2 * site + c]
                else:
                    covariance[site, r, c] = -matrix[slots.diagonal[slot] + 4 * r + c] if keep else 0.0
            covariance[site, r, r] += -fold / keep if keep else fold
