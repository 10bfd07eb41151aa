"""Sparse LDLᵀ in 4x4 blocks, with pivoting inside a block only. A *node* is one block row and column.

The factor overwrites the matrix K: D⁻¹ on the diagonal and W = L D below it, so K = (D + W) D⁻¹ (D + W)ᵀ. A
column whose pivot had to be decoupled (see `pivots`) is in the coordinates y of x = Tᵀ y: it holds (T D Tᵀ)⁻¹
and W Tᵀ.

A factor is one array of blocks: those of the pattern, two of scratch, each column's T, and then a flag for
each column that says whether it has a T.
"""

import numpy as np

from fastse_kernels.blocks import (
    Four,
    Parts,
    a_x,
    at_x,
    set_a_b,
    set_a_bt,
    set_at_b,
    subtract_a_b,
    subtract_at_b,
)
from fastse_kernels.jit import (
    Floats,
    Indices,
    allocating_kernel,
    as_int64,
    index,
    inlined,
    inlined_by_numba,
    kernel,
)
from fastse_kernels.lanes import every
from fastse_kernels.pivots import MOST_CANCELLATION, decouple_and_invert, invert_symmetric
from fastse_kernels.symbolic import Pattern
from fastse_kernels.views import flat, unsigned

SCRATCH_BLOCKS = 2


def factor_length(pattern: Pattern) -> int:
    columns = pattern.column_start.size - 1
    return pattern.row.size + SCRATCH_BLOCKS + columns + columns // 16 + 1


@inlined_by_numba
def transforms(pattern: Pattern, blocks: Floats) -> tuple[int, Floats]:
    """The index of the first column's T, and the flags of the columns that have one."""
    first = pattern.row.size + SCRATCH_BLOCKS
    return first, flat(blocks)[16 * (first + pattern.column_start.size - 1) :]


@inlined
def update_column(pattern: Pattern, parts: Parts, block_of_row: Indices, j: int) -> None:
    """Left-looking: W_ij = K_ij - Σ_k W_ik D_k⁻¹ W_jkᵀ. `block_of_row` (n) is scratch."""
    start, row, row_start = unsigned(pattern.column_start), unsigned(pattern.row), unsigned(pattern.row_start)
    row_block, row_column, spare = unsigned(pattern.row_block), unsigned(pattern.row_column), row.size
    for p in range(start[j], start[j + 1]):
        block_of_row[row[p]] = p
    for q in range(row_start[j], row_start[j + 1]):
        k, jk = row_column[q], row_block[q]
        set_a_bt(parts, spare, parts, start[k], parts, jk)
        for ik in range(jk, start[k + 1]):
            subtract_a_b(parts, block_of_row[row[ik]], parts, ik, parts, spare)


@kernel
def factorize(pattern: Pattern, parts: Parts, block_of_row: Indices) -> bool:
    """False if a pivot block is singular.

    With two `parts` it works in double-double arithmetic, and the first is the rounded factor.
    """
    start, spare = unsigned(pattern.column_start), pattern.row.size
    first, decoupled = transforms(pattern, parts[0])
    for j in range(block_of_row.size):
        update_column(pattern, parts, block_of_row, j)
        pivot = as_int64(start[j])
        decoupled[j] = len(parts) > 1 or not invert_symmetric(parts[0], pivot, MOST_CANCELLATION)
        if decoupled[j]:
            if not decouple_and_invert(parts, pivot, first + j, spare):
                return False
            for p in range(pivot + 1, start[j + 1]):
                set_a_bt(parts, p, parts, p, parts, first + j)
    return True


@inlined
def _get(vector: Floats, node: int) -> Four:
    at = 4 * np.int64(node)
    return vector[at], vector[at + 1], vector[at + 2], vector[at + 3]


@inlined
def _put(vector: Floats, node: int, x: Four) -> None:
    at = 4 * np.int64(node)
    vector[at], vector[at + 1], vector[at + 2], vector[at + 3] = x


@inlined
def _minus(x: Four, y: Four) -> Four:
    return x[0] - y[0], x[1] - y[1], x[2] - y[2], x[3] - y[3]


@kernel
def substitute(pattern: Pattern, blocks: Floats, vector: Floats) -> None:
    """Overwrite `vector` (4n) with K⁻¹ vector."""
    start, row = unsigned(pattern.column_start), unsigned(pattern.row)
    first, decoupled = transforms(pattern, blocks)
    for j in range(start.size - 1):
        if every(decoupled[j] > 0.0):
            _put(vector, index(j), a_x(blocks, first + j, _get(vector, index(j))))
        x = at_x(blocks, start[j], _get(vector, index(j)))  # D is symmetric
        for p in range(start[j] + index(1), start[j + 1]):
            _put(vector, row[p], _minus(_get(vector, row[p]), a_x(blocks, p, x)))
    for j in range(start.size - 2, -1, -1):
        x = _get(vector, index(j))
        for p in range(start[j] + index(1), start[j + 1]):
            x = _minus(x, at_x(blocks, p, _get(vector, row[p])))
        x = at_x(blocks, start[j], x)
        _put(vector, index(j), at_x(blocks, first + j, x) if every(decoupled[index(j)] > 0.0) else x)


@kernel
def invert_subset(pattern: Pattern, blocks: Floats, inverse: Floats, column: Floats) -> None:
    """The blocks of Z = K⁻¹ on the factor's pattern, by Takahashi's recurrence from the last column back:

        Z_ij = -Σ_k Z_ik L_kj        Z_jj = D_j⁻¹ - Σ_k L_kjᵀ Z_kj        over the rows i, k of column j

    `inverse` starts at zero. `column` is scratch for the longest column of L.
    """
    start, row = pattern.column_start, pattern.row
    first, decoupled = transforms(pattern, blocks)
    for j in range(start.size - 2, -1, -1):
        d, end = start[j], start[j + 1]
        for p in range(d + 1, end):
            set_a_b(column, p - d, blocks, p, blocks, d)
        for kj in range(d + 1, end):
            ik = start[row[kj]]
            subtract_a_b(inverse, kj, inverse, ik, column, kj - d)
            for ij in range(kj + 1, end):
                while row[ik] != row[ij]:  # column k has every later row of column j
                    ik += 1
                subtract_a_b(inverse, ij, inverse, ik, column, kj - d)
                subtract_at_b(inverse, kj, inverse, ik, column, ij - d)
        for r in range(4):
            for c in range(4):
                inverse[d, r, c] = blocks[d, r, c]
        for kj in range(d + 1, end):
            subtract_at_b(inverse, d, column, kj - d, inverse, kj)
        if decoupled[j]:
            for kj in range(d, end):
                set_a_b(inverse, kj, inverse, kj, blocks, first + j)
            set_at_b(inverse, d, blocks, first + j, inverse, d)
        for r in range(4):  # rounding that is not symmetric would grow from column to column
            for c in range(r):
                inverse[d, r, c] = inverse[d, c, r] = 0.5 * (inverse[d, r, c] + inverse[d, c, r])


@allocating_kernel
def quadratic_diagonal(
    pattern: Pattern, blocks: Floats, first_entry: Indices, position: Indices, value: Floats
) -> Floats:
    """bᵀ K⁻¹ b for each column b of a sparse matrix, given by compressed columns. See `quadratic_form`."""
    start, row = unsigned(pattern.column_start), unsigned(pattern.row)
    first, decoupled = transforms(pattern, blocks)
    n, form = start.size - 1, np.zeros(first_entry.size - 1)
    y, seen, path = np.zeros(4 * n), np.full(n, -1, np.int32), np.empty(n, np.int32)
    for column in range(form.size):
        top = n  # the paths are stacked from the end of `path`, so that each node precedes its parent
        for entry in range(first_entry[column], first_entry[column + 1]):
            y[position[entry]] += value[entry]
            j, length = position[entry] >> 2, 0
            while seen[j] != column:
                seen[j], path[length], length = column, j, length + 1
                j = pattern.row[min(pattern.column_start[j] + 1, pattern.column_start[j + 1] - 1)]
            for k in range(length - 1, -1, -1):
                top -= 1
                path[top] = path[k]
        for node in unsigned(path)[top:]:
            b = a_x(blocks, first + node, _get(y, node)) if decoupled[node] else _get(y, node)
            x = at_x(blocks, start[node], b)
            form[column] += b[0] * x[0] + b[1] * x[1] + b[2] * x[2] + b[3] * x[3]
            for p in range(start[node] + index(1), start[node + 1]):
                _put(y, row[p], _minus(_get(y, row[p]), a_x(blocks, p, x)))
            _put(y, node, (0.0, 0.0, 0.0, 0.0))
    return form


@allocating_kernel
def quadratic_form(
    pattern: Pattern, blocks: Floats, position: Indices, column: Indices, value: Floats, form: Floats
) -> None:
    """Add Bᵀ K⁻¹ B to `form` (k, k), for a sparse B (4n, k) given as triplets.

    It equals Yᵀ D⁻¹ Y with Y = L⁻¹ B. Y is nonzero only on the paths up the elimination tree from B's nodes,
    so a column with few entries costs a small part of a solve.
    """
    start, row, k = pattern.column_start, pattern.row, len(form)
    first, decoupled = transforms(pattern, blocks)
    slot, count = np.full(start.size - 1, -1, np.int32), 0
    for place in position:
        j = place >> 2
        while slot[j] < 0:
            slot[j], count = count, count + 1
            j = row[min(start[j] + 1, start[j + 1] - 1)]  # the parent, or at a root the node itself
    y, scaled = np.zeros((count, 4, k)), np.zeros((4, k))
    for p, place in enumerate(position):
        y[slot[place >> 2], place & 3, column[p]] += value[p]
    for j, here in enumerate(slot):
        if here < 0:
            continue
        for a in range(k if decoupled[j] else 0):
            x = a_x(blocks, first + j, (y[here, 0, a], y[here, 1, a], y[here, 2, a], y[here, 3, a]))
            y[here, 0, a], y[here, 1, a], y[here, 2, a], y[here, 3, a] = x
        for r in range(4):
            for a in range(k):
                scaled[r, a] = 0.0
            for c in range(4):
                for a in range(k):
                    scaled[r, a] += blocks[start[j], r, c] * y[here, c, a]
            for a in range(k):
                weight = y[here, r, a]
                for b in range(k if weight else 0):
                    form[a, b] += weight * scaled[r, b]
        for p in range(start[j] + 1, start[j + 1]):
            target = slot[row[p]]
            for r in range(4):
                w0, w1, w2, w3 = blocks[p, r, 0], blocks[p, r, 1], blocks[p, r, 2], blocks[p, r, 3]
                for a in range(k):
                    y[target, r, a] -= (
                        w0 * scaled[0, a] + w1 * scaled[1, a] + w2 * scaled[2, a] + w3 * scaled[3, a]
                    )
