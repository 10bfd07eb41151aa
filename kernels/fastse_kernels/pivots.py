"""Inverting a symmetric 4x4 pivot block D.

An explicit inverse is the quickest way to apply a block, but the error of a product with it grows as the
square of D's condition number. A precise meter beside an imprecise one can leave no correct digit. So a block
whose determinant suffers cancellation is first *decoupled*: elimination gives a T for which T D Tᵀ is block
diagonal with 1x1 and 2x2 pivots, and that can be inverted safely.
"""

import numpy as np

from fastse_kernels.blocks import Parts, set_a_b, set_a_bt, subtract_a_b
from fastse_kernels.jit import Floats, inlined, kernel
from fastse_kernels.lanes import every

# Decouple a block if its determinant is this many times smaller than its terms: a loss of two digits.
MOST_CANCELLATION = 100.0

# Every way to group four rows into pivots of one or two. Base-4 digit i is the partner of row i.
_GROUPINGS = tuple(
    int(partners[::-1], 4)
    for partners in ("0123", "1023", "2103", "3120", "0213", "0321", "0132", "1032", "2301", "3210")
)


@inlined
def _minor(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """ad - bc, and what it would be without cancellation."""
    return a * d - b * c, abs(a * d) + abs(b * c)


@kernel
def invert_symmetric(blocks: Floats, index: int, most_cancellation: float) -> bool:
    """Replace a symmetric block, given by its lower triangle, with its inverse; or leave it and return False.

    Cofactors, from the 2x2 minors of the upper and of the lower two rows, need one division and no branch.
    """
    m = blocks[index]
    a, b, c, d, e = m[0, 0], m[1, 0], m[2, 0], m[3, 0], m[1, 1]  # a b c d / b e f g / c f h i / d g i j
    f, g, h, i, j = m[2, 1], m[3, 1], m[2, 2], m[3, 2], m[3, 3]
    (u01, v01), (u02, v02), (u03, v03) = _minor(a, b, b, e), _minor(a, c, b, f), _minor(a, d, b, g)
    (u12, v12), (u13, v13), (u23, v23) = _minor(b, c, e, f), _minor(b, d, e, g), _minor(c, d, f, g)
    (l02, w02), (l03, w03), (l12, w12) = _minor(c, h, d, i), _minor(c, i, d, j), _minor(f, h, g, i)
    (l13, w13), (l23, w23) = _minor(f, i, g, j), _minor(h, i, i, j)
    determinant = u01 * l23 - u02 * l13 + u03 * l12 + u12 * l03 - u13 * l02 + u23 * u23
    uncancelled = v01 * w23 + v02 * w13 + v03 * w12 + v12 * w03 + v13 * w02 + v23 * v23
    limit = most_cancellation * abs(determinant)
    if not every((uncancelled > 1e-200) & (uncancelled < limit) & (limit < np.inf)):
        return False
    scale = 1.0 / determinant
    m[0, 0] = (e * l23 - f * l13 + g * l12) * scale
    m[0, 1] = m[1, 0] = (c * l13 - b * l23 - d * l12) * scale
    m[0, 2] = m[2, 0] = (g * u23 - i * u13 + j * u12) * scale
    m[0, 3] = m[3, 0] = (h * u13 - f * u23 - i * u12) * scale
    m[1, 1] = (a * l23 - c * l03 + d * l02) * scale
    m[1, 2] = m[2, 1] = (i * u03 - d * u23 - j * u02) * scale
    m[1, 3] = m[3, 1] = (c * u23 - h * u03 + i * u02) * scale
    m[2, 2] = (d * u13 - g * u03 + j * u01) * scale
    m[2, 3] = m[3, 2] = (f * u03 - c * u13 - i * u01) * scale
    m[3, 3] = (c * u12 - f * u02 + h * u01) * scale
    return True


@inlined
def _set_diagonal(parts: Parts, index: int, value: float) -> None:
    for k, blocks in enumerate(parts):
        for i in range(4):
            for j in range(4):
                blocks[index, i, j] = value if i == j and k == 0 else 0.0


@inlined
def _copy_symmetric(blocks: Floats, target: int, source: int) -> None:
    """From the lower triangle."""
    for i in range(4):
        for j in range(i + 1):
            blocks[target, i, j] = blocks[target, j, i] = blocks[source, i, j]


@inlined
def _partner(a: Floats, row: int) -> int:
    """The row that shares a pivot with `row`, or `row` itself.

    The grouping with the largest term of the determinant is chosen, since no scaling of the rows changes
    that. A 2x2 pivot must beat its diagonal elements by a margin, or its own determinant could cancel.
    """
    best, partner = 0.0, row
    for grouping in _GROUPINGS:
        term = 1.0
        for i in range(4):
            j = (grouping >> (2 * i)) & 3
            term *= abs(a[i, j]) * (1.0 if i == j else 0.5)
        if term > best:
            best, partner = term, (grouping >> (2 * row)) & 3
    return partner


@kernel
def _eliminate(a: Floats, transform: Floats) -> None:
    """Apply to `transform` the row operations that make `a` block diagonal, with pivots of about 1.

    Each row of `a` is cleared once it has been a pivot. A pivot that rounding has left zero is skipped.
    """
    done = 0  # a bit for each row
    for i in range(4):
        if done >> i & 1:
            continue
        j = _partner(a, i)
        done |= 1 << i | 1 << j
        determinant, size = a[i, i] * a[j, j] - a[i, j] * a[i, j], np.sqrt(abs(a[i, j]))
        for row in range(4 if size else 0):
            if done >> row & 1:
                continue
            by_i = (
                a[row, i] / a[i, i] if i == j else (a[row, i] * a[j, j] - a[row, j] * a[i, j]) / determinant
            )
            by_j = 0.0 if i == j else (a[row, j] * a[i, i] - a[row, i] * a[i, j]) / determinant
            for k in range(4):
                a[row, k] -= by_i * a[i, k] + by_j * a[j, k]
                transform[row, k] -= by_i * transform[i, k] + by_j * transform[j, k]
        scale = 1.0 / size if size else 1.0
        for k in range(4):
            a[i, k] = a[k, i] = a[j, k] = a[k, j] = 0.0
            transform[i, k], transform[j, k] = transform[i, k] * scale, transform[j, k] * scale
        a[i, i] = a[j, j] = 1.0


@kernel
def decouple_and_invert(parts: Parts, pivot: int, transform: int, spare: int) -> bool:
    """Set one block to T, and replace the pivot D with (T D Tᵀ)⁻¹. False if it is singular.

    `spare` is the first of two blocks of scratch.
    """
    leading = parts[0]
    for blocks in parts:
        _copy_symmetric(blocks, pivot, pivot)
    _copy_symmetric(leading, spare, pivot)
    _set_diagonal(parts, transform, 1.0)
    _eliminate(leading[spare], leading[transform])
    set_a_b(parts, spare, parts, transform, parts, pivot)
    set_a_bt(parts, spare, parts, spare, parts, transform)
    _set_diagonal(parts, pivot, 0.0)
    _copy_symmetric(leading, pivot, spare)
    if not invert_symmetric(leading, pivot, 1e16):
        return False
    if len(parts) > 1:  # one Newton step, E (2 - D E), doubles the digits of an inverse E
        _set_diagonal(parts, spare + 1, 2.0)
        subtract_a_b(parts, spare + 1, parts, spare, parts, pivot)
        set_a_b(parts, pivot, parts, pivot, parts, spare + 1)
    return True
