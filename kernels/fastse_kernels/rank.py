"""Exact rank of a sparse matrix, by Gaussian elimination modulo a prime.

On the Jacobian's structure with random admittances, this shows which states are unobservable, which rows are
critical or redundant, and which pivots vanish. Floating point would need a threshold for each.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.jit import Flags, Indices, Integers, allocating_kernel, index, inlined, kernel

PRIME = 2**31 - 1  # the sum of two products of residues fits in 64 bits


class Matrix(NamedTuple):
    """Compressed rows with ascending columns, and values from 1 to PRIME - 1."""

    start: Indices
    column: Indices
    value: Indices


class Part(NamedTuple):
    """The rows and columns to eliminate, and what decides among pivots.

    A column's pivot is the shortest row with ready[row] <= due[column], or failing that the row that is
    ready first. A negative `ready` means always.
    """

    rows: Flags
    columns: Flags
    ready: Integers  # (rows)
    due: Integers  # (columns)


class Echelon(NamedTuple):
    pivot: Integers  # (columns) the row that eliminates each column, or -1
    null: Integers  # (columns) a random x with A x = 0: zero exactly where a column is determined
    left_null: Integers  # (rows) a random y with yᵀA = 0: zero exactly where a row is critical


@inlined
def residue(value: int) -> int:
    """Of a number that is not negative."""
    return int(np.int64(np.uint64(value) % np.uint64(PRIME)))


@kernel
def _solve(factor: int, rest: int) -> int:
    """The x of factor · x + rest = 0, by Euclid's algorithm."""
    a, b, x, y = PRIME, factor, 0, PRIME - rest
    while b > 1 and rest:
        quotient = a // b
        a, b, x, y = b, a - quotient * b, y, residue(x + (PRIME - quotient) * y)
    return residue(y)


@allocating_kernel
def _pivot_singletons(matrix: Matrix, part: Part, pivot: Integers) -> Indices:
    """Pivot on each always-ready row with one column left, and return those pivots' entries in order.

    This needs no arithmetic, and it eliminates the whole of a well metered network.
    """
    (start, column, _), (rows, columns, ready, _) = matrix, part
    open_count, queue = np.full(rows.size, 0, np.int32), np.empty(rows.size, np.int32)
    # Each column's entries form a linked list, and `owner` gives their rows.
    first, following = np.full(columns.size, -1, np.int32), np.empty(column.size, np.int32)
    owner, singletons = np.empty(column.size, np.int32), np.empty(columns.size, np.int32)
    queued = done = settled = 0
    for row in range(rows.size):
        for p in range(start[row], start[row + 1] if rows[row] and ready[row] < 0 else 0):
            at = index(column[p])
            following[p], owner[p], first[at] = first[at], row, p
            open_count[row] += columns[at]
        queue[queued] = row
        queued += open_count[row] == 1
    while done < queued:
        row, done = queue[done], done + 1
        for p in range(start[row], start[row + 1] if open_count[row] else 0):
            at = index(column[p])
            if pivot[at] < 0 and columns[at]:
                pivot[at], singletons[settled], q = row, p, first[at]
                settled += 1
                while q >= 0:
                    other, q = index(owner[q]), following[q]
                    open_count[other] -= 1
                    if open_count[other] == 1:
                        queue[queued] = other
                        queued += 1
    return singletons[:settled]


@inlined
def _cancel(pool: Indices, span: Integers, row: int, other: int, used: int) -> int:
    """Combine `row` with `other` to cancel their first column. Returns the pool's new end."""
    i, j, span[row, 0] = span[row, 0] + 1, span[other, 0] + 1, used
    own, others = pool[j - 1, 1], PRIME - pool[i - 1, 1]
    while i < span[row, 1] or j < span[other, 1]:
        left = pool[i, 0] if i < span[row, 1] else PRIME
        right = pool[j, 0] if j < span[other, 1] else PRIME
        value = 0
        if left <= right:
            value, i = own * pool[i, 1], i + 1
        if right <= left:
            value, j = value + others * pool[j, 1], j + 1
        pool[used, 0], pool[used, 1] = min(left, right), residue(value)
        used += pool[used, 1] != 0
    span[row, 1] = used
    return used


@allocating_kernel
def _repacked(pool: Indices, span: Integers) -> tuple[Indices, int]:
    """A compacted pool, with room for any row operation."""
    size = 0
    for row in range(len(span)):
        size += span[row, 1] - span[row, 0]
    packed, used = np.empty((max(3 * size, len(pool)), 2), np.int32), 0
    for row in range(len(span)):
        first, span[row, 0] = span[row, 0], used
        for p in range(first, span[row, 1]):
            packed[used, 0], packed[used, 1] = pool[p, 0], pool[p, 1]
            used += 1
        span[row, 1] = used
    return packed, used


@allocating_kernel
def eliminate(matrix: Matrix, part: Part, weights: Integers, row_weights: Integers) -> Echelon:
    """Eliminate the columns in order. The null vectors' free elements are taken from the weights.

    If `row_weights` is empty, the left null vector is not computed.
    """
    (start, column_of, value), (rows, columns, ready, due) = matrix, part
    pivot = np.full(columns.size, -1, np.int64)
    singletons = _pivot_singletons(matrix, part, pivot)

    # The rest of each row is a span of (column, value) in the pool, listed under its first column.
    pool, used = np.empty((2 * value.size + 1, 2), np.int32), 0
    span, following = np.empty((rows.size, 2), np.int64), np.empty(rows.size, np.int32)
    first = np.full(columns.size, -1, np.int32)
    for row in range(rows.size):
        span[row, 0] = used
        for p in range(start[row], start[row + 1] if rows[row] else 0):
            if pivot[index(column_of[p])] < 0 and columns[index(column_of[p])]:
                pool[used, 0], pool[used, 1] = column_of[p], value[p]
                used += 1
        span[row, 1] = used
        if used > span[row, 0]:
            following[row], first[pool[span[row, 0], 0]] = first[pool[span[row, 0], 0]], row

    operations = [(0, 0, 0, 0)]  # (row, its factor, pivot row, its factor)
    for column in range(columns.size):
        row, best, cheapest = first[column], -1, (0, 0)
        while row >= 0:
            cost = max(ready[row], due[column]), span[row, 1] - span[row, 0]
            if best < 0 or cost < cheapest:
                best, cheapest = row, cost
            row = following[row]
        if best >= 0:
            pivot[column] = best
        while first[column] >= 0:
            row, first[column] = first[column], following[first[column]]
            if row == best:
                continue
            if used + cheapest[1] + span[row, 1] - span[row, 0] > len(pool):
                pool, used = _repacked(pool, span)
            if row_weights.size:
                operations.append((row + 0, pool[span[best, 0], 1] + 0, best, PRIME - pool[span[row, 0], 1]))
            used = _cancel(pool, span, row, best, used)
            if used > span[row, 0]:
                following[row], first[pool[span[row, 0], 0]] = first[pool[span[row, 0], 0]], row

    null = np.full(columns.size, 0, np.int64)
    for column in range(columns.size - 1, -1, -1):
        row, total = pivot[column], 0
        if row < 0:
            null[column] = weights[column] * columns[column]
        elif span[row, 1] > span[row, 0]:
            for p in range(span[row, 0] + 1, span[row, 1]):
                total = residue(total + pool[p, 1] * null[pool[p, 0]])
            null[column] = _solve(pool[span[row, 0], 1], total)

    # Rows that became zero take their weights. The row operations, in reverse, give the other elements.
    left_null = np.empty(row_weights.size, np.int64)
    for row in range(left_null.size):
        left_null[row] = row_weights[row] * rows[row] * (span[row, 1] == span[row, 0])
    for k in range(len(operations) - 1, 0, -1):
        row, own, other, others = operations[k]
        left_null[other] = residue(left_null[other] + others * left_null[row])
        left_null[row] = residue(own * left_null[row])
    if left_null.size:
        _extend_left_null(matrix, pivot, singletons, left_null, np.full(columns.size, 0, np.int64))
    return Echelon(pivot, null, left_null)


@kernel
def _extend_left_null(
    matrix: Matrix, pivot: Integers, singletons: Indices, weight: Integers, total: Integers
) -> None:
    """Weight each singleton's pivot row so that its column sums to zero, in reverse order of elimination."""
    _, column, value = matrix
    for entry in singletons:
        weight[pivot[column[entry]]] = 0
    for row in range(weight.size):
        _add_row(matrix, row, weight, total)
    for k in range(singletons.size - 1, -1, -1):
        entry = singletons[k]
        weight[pivot[column[entry]]] = _solve(value[entry], total[column[entry]])
        _add_row(matrix, pivot[column[entry]], weight, total)


@inlined
def _add_row(matrix: Matrix, row: int, weight: Integers, total: Integers) -> None:
    for p in range(matrix.start[row], matrix.start[row + 1]):
        total[matrix.column[p]] = residue(total[matrix.column[p]] + weight[row] * matrix.value[p])
