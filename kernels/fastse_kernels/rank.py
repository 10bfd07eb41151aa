"""Exact rank of a sparse matrix, by Gaussian elimination modulo a prime.

Given the Jacobian's structure with random admittances, this answers with no threshold what floating point
can only guess: which states are undetermined, which rows are critical or redundant, which pivots vanish.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.jit import Flags, Integers, allocating_kernel

PRIME = 2**31 - 1  # a product of two residues fits in 64 bits


class Matrix(NamedTuple):
    """Compressed rows with ascending columns, and values from 1 to PRIME - 1."""

    start: Integers
    column: Integers
    value: Integers


class Echelon(NamedTuple):
    pivot: Integers  # (columns) the row that eliminates each column, or -1 if the column is free
    null: Integers  # (columns) a random x with A x = 0: zero exactly where a column is determined
    left_null: Integers  # (rows) a random y with yᵀA = 0: zero exactly where a row is critical


@allocating_kernel
def restrict(matrix: Matrix, rows: Flags, columns: Flags) -> tuple[Matrix, Matrix]:
    """The matrix with the other rows and columns empty, and the transpose of that."""
    size = matrix.column.size
    part = Matrix(np.full(rows.size + 1, 0), np.empty(size, np.int64), np.empty(size, np.int64))
    start, count = np.full(columns.size + 2, 0), 0
    for row in range(rows.size):
        for p in range(matrix.start[row], matrix.start[row + 1] if rows[row] else 0):
            if columns[matrix.column[p]]:
                part.column[count], part.value[count] = matrix.column[p], matrix.value[p]
                start[matrix.column[p] + 2] += 1
                count += 1
        part.start[row + 1] = count
    for column in range(columns.size):
        start[column + 2] += start[column + 1]
    transpose = Matrix(start[:-1], np.full(count, 0), np.full(count, 0))
    for row in range(rows.size):
        for p in range(part.start[row], part.start[row + 1]):
            q = start[part.column[p] + 1]
            transpose.column[q], transpose.value[q], start[part.column[p] + 1] = row, part.value[p], q + 1
    return part, transpose


@allocating_kernel
def _reciprocal(value: int) -> int:
    """By Euclid's algorithm."""
    a, b, x, y = PRIME, value, 0, 1
    while b > 1:
        quotient = a // b
        a, b, x, y = b, a - quotient * b, y, x - quotient * y
    return y % PRIME


@allocating_kernel
def _peel(rows: Matrix, columns: Matrix, ready: Integers, pivot: Integers) -> Integers:
    """Settle each column that an always-ready row sees alone, and return them in order.

    This is elimination without arithmetic, and a well metered network needs nothing more.
    """
    open_count = np.full(ready.size, 0)
    queue, queued = np.full(ready.size, 0), 0
    for row in range(ready.size):
        open_count[row] = rows.start[row + 1] - rows.start[row]
        if open_count[row] == 1 and ready[row] < 0:
            queue[queued] = row
            queued += 1
    order, settled = np.full(pivot.size, 0), 0
    for head in range(ready.size):
        if head == queued:
            break
        for p in range(rows.start[queue[head]], rows.start[queue[head] + 1]):
            column = rows.column[p]
            if pivot[column] < 0:
                pivot[column], order[settled] = queue[head], column
                settled += 1
                for q in range(columns.start[column], columns.start[column + 1]):
                    row = columns.column[q]
                    open_count[row] -= 1
                    if open_count[row] == 1 and ready[row] < 0:
                        queue[queued] = row
                        queued += 1
    return order[:settled]


@allocating_kernel
def _add_multiple(row: Integers, factor: int, other: Integers) -> Integers:
    """row + factor · other, for rows of (column, value) whose first entries cancel."""
    total = np.empty((len(row) + len(other), 2), np.int64)
    i, j, length = 1, 1, 0
    while i < len(row) or j < len(other):
        column = min(row[i, 0] if i < len(row) else PRIME, other[j, 0] if j < len(other) else PRIME)
        value = 0
        if i < len(row) and row[i, 0] == column:
            value, i = row[i, 1], i + 1
        if j < len(other) and other[j, 0] == column:
            value, j = (value + factor * other[j, 1]) % PRIME, j + 1
        if value:
            total[length, 0], total[length, 1] = column, value
            length += 1
    return total[:length]


@allocating_kernel
def eliminate(rows: Matrix, columns: Matrix, ready: Integers, due: Integers, random: Integers) -> Echelon:
    """Eliminate the columns in order. `columns` is the transpose; `random` covers rows and columns alike.

    A column's pivot is the shortest row with ready[row] <= due[column], or failing that the row that is
    ready first. A negative `ready` means always.
    """
    pivot = np.full(due.size, -1)
    peeled = _peel(rows, columns, ready, pivot)

    # What is left of each row waits in a chain at its first column.
    first, following = np.full(due.size, -1), np.full(ready.size, -1)
    nothing = np.empty((0, 2), np.int64)
    reduced = [nothing] * ready.size
    for row in range(ready.size):
        entries, length = nothing, 0
        for p in range(rows.start[row], rows.start[row + 1]):
            if pivot[rows.column[p]] < 0:
                if not length:
                    entries = np.empty((rows.start[row + 1] - p, 2), np.int64)
                    following[row], first[rows.column[p]] = first[rows.column[p]], row
                entries[length, 0], entries[length, 1] = rows.column[p], rows.value[p]
                length += 1
        if length:
            reduced[row] = entries[:length]

    additions = [(0, 0, 0)]  # (row, factor, pivot row)
    for column in range(due.size):
        row = best = first[column]
        while row >= 0:
            wait, best_wait = max(ready[row], due[column]), max(ready[best], due[column])
            if wait < best_wait or (wait == best_wait and len(reduced[row]) < len(reduced[best])):
                best = row
            row = following[row]
        if best < 0:
            continue
        pivot[column], row = best, first[column]
        scale = PRIME - _reciprocal(reduced[best][0, 1]) if following[row] >= 0 else 0
        while row >= 0:
            after = following[row]
            if row != best:
                factor = reduced[row][0, 1] * scale % PRIME
                additions.append((row, factor, best))
                reduced[row] = entries = _add_multiple(reduced[row], factor, reduced[best])
                if len(entries):
                    following[row], first[entries[0, 0]] = first[entries[0, 0]], row
            row = after

    null, left_null = np.full(due.size, 0), np.full(ready.size, 0)
    for row in range(ready.size):
        left_null[row] = random[row]
    for column in range(due.size - 1, -1, -1):
        if pivot[column] < 0:
            null[column] = random[column]
            continue
        left_null[pivot[column]] = total = 0
        entries = reduced[pivot[column]]
        for p in range(1, len(entries)):
            total = (total + entries[p, 1] * null[entries[p, 0]]) % PRIME
        if total:
            null[column] = (PRIME - total) * _reciprocal(entries[0, 1]) % PRIME

    # Rows that ended at zero took random weights; undoing the additions spreads those over the rest.
    for index in range(len(additions) - 1, 0, -1):
        row, factor, best = additions[index]
        left_null[best] = (left_null[best] + factor * left_null[row]) % PRIME
    for index in range(peeled.size - 1, -1, -1):
        column, total, own = peeled[index], 0, 1
        for q in range(columns.start[column], columns.start[column + 1]):
            if columns.column[q] == pivot[column]:
                own = columns.value[q]
            total = (total + columns.value[q] * left_null[columns.column[q]]) % PRIME
        left_null[pivot[column]] = (PRIME - total) * _reciprocal(own) % PRIME
    return Echelon(pivot, null, left_null)
