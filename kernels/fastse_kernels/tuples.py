"""Critical tuples: the minimal sets of a matrix's rows whose loss lowers its rank.

Two facts make the search local and exact. First, rows form such a set when their entries in the left null
vectors are minimally dependent. A few random null vectors, the *sketch*, suffice to test that. Second, no
such set shares exactly one row with a *circuit*, a minimal dependent set of rows. So a partial tuple that
shares one row with a circuit must take another from it, and a network nearly always has a short one nearby.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.jit import Integers, allocating_kernel, inlined, kernel
from fastse_kernels.rank import PRIME, Matrix, Part, eliminate, residue

FREE, BARRED, CHOSEN = 0, 1, 2  # a row is barred once this branch of the search has found all its tuples
STATUS = np.dtype([("depth", "i8"), ("stored", "i8"), ("visit", "i8")])

_STEPS_A_ROW = 20  # the cost of one row in a local elimination, in search steps


class Search(NamedTuple):
    """A depth-first search for the tuples of k rows, which can stop and go on. Level 0 holds the roots."""

    rows: Matrix
    columns: Matrix  # the transpose
    sketch: Integers  # (rows, d) with d a few more than k
    status: np.ndarray  # one STATUS record
    role: Integers  # (rows)
    candidates: Integers  # (k, rows) what each level tries
    size: Integers  # (k) how many it has
    tried: Integers  # (k)
    basis: Integers  # (k, d + k) the chosen rows' sketches in echelon form, then how each was combined
    lead: Integers  # (k) the pivot of each
    store: Integers  # circuits, each a length and then rows; and links, each (circuit, next link)
    latest: Integers  # (rows) the first link of the chain of circuits through each row, or -1
    row_visit: Integers  # (rows)
    column_visit: Integers  # (columns)


@inlined
def _chosen(search: Search, level: int) -> int:
    return search.candidates[level, search.tried[level] - 1]


@kernel
def _independent(search: Search, level: int) -> bool:
    """Whether the sketch of this level's row is independent of those chosen above it."""
    basis, width, row = search.basis, search.sketch.shape[1], _chosen(search, level)
    for j in range(width + level + 1):
        basis[level, j] = search.sketch[row, j] if j < width else j == width + level
    for above in range(level):
        own, other = basis[above, search.lead[above]], PRIME - basis[level, search.lead[above]]
        for j in range(width + level + 1):
            term = other * basis[above, j] if j <= width + above else 0
            basis[level, j] = residue(own * basis[level, j] + term)
    for j in range(width):
        if basis[level, j]:
            search.lead[level] = j
            return True
    return False


@allocating_kernel
def _local_dependency(search: Search, rows: list[int], columns: list[int]) -> Integers:
    """Coefficients of a dependency of the first row on the others, preferably barred or near; or zeros."""
    matrix, ordered = search.rows, np.sort(np.array(columns))
    start, ready = np.zeros(len(rows) + 1, np.int32), np.zeros(len(rows), np.int64)
    for i, row in enumerate(rows):
        start[i + 1] = start[i] + matrix.start[row + 1] - matrix.start[row]
        ready[i] = i + len(rows) * (search.role[row] == FREE)
    for j, column in enumerate(ordered):
        search.column_visit[column] = -1 - j
    column, value = np.empty(start[-1], np.int32), np.empty(start[-1], np.int32)
    for i, row in enumerate(rows):
        for p in range(start[i], start[i + 1]):
            source = matrix.start[row] + p - start[i]
            column[p], value[p] = -1 - search.column_visit[matrix.column[source]], matrix.value[source]
    for j in ordered:
        search.column_visit[j] = search.status[0].visit
    ready[0] = 2 * len(rows)
    weights, zeros = np.zeros(len(rows), np.int64), np.zeros(ordered.size, np.int64)
    weights[0] = 1
    everything = Part(np.full(len(rows), True), np.full(ordered.size, True), ready, zeros)
    return eliminate(Matrix(start, column, value), everything, zeros, weights).left_null


@allocating_kernel
def _store_circuit(search: Search, row: int) -> int:
    """Store a circuit through this chosen row and no other. Returns the number of nearby rows searched."""
    status, store = search.status[0], search.store
    status.visit += 1
    search.row_visit[row] = status.visit
    rows, columns = [row], [0][:0]
    rows_done = columns_done = 0
    while True:
        goal = 2 * len(rows) + 4
        while rows_done < len(rows) or (len(rows) < goal and columns_done < len(columns)):
            if rows_done < len(rows):
                for p in range(search.rows.start[rows[rows_done]], search.rows.start[rows[rows_done] + 1]):
                    if search.column_visit[search.rows.column[p]] != status.visit:
                        search.column_visit[search.rows.column[p]] = status.visit
                        columns.append(search.rows.column[p])
                rows_done += 1
                continue
            for p in range(
                search.columns.start[columns[columns_done]], search.columns.start[columns[columns_done] + 1]
            ):
                other = search.columns.column[p]
                if search.row_visit[other] != status.visit and search.role[other] != CHOSEN:
                    search.row_visit[other] = status.visit
                    rows.append(other)
            columns_done += 1
        weight = _local_dependency(search, rows, columns)
        if weight[0] or columns_done == len(columns):
            break

    circuit, end = status.stored, status.stored + 1
    for i, member in enumerate(rows):
        if weight[i] or i == 0:
            store[end] = member
            end += 1
    store[circuit] = end - circuit - 1
    for p in range(circuit + 1, end):
        store[end], store[end + 1] = circuit, search.latest[store[p]]
        search.latest[store[p]] = end
        end += 2
    status.stored = end
    return len(rows)


@kernel
def _best_circuit(search: Search, row: int) -> tuple[int, int]:
    """Of the stored circuits whose only chosen row is `row`, the one with fewest free rows; and how many."""
    store, best, fewest, link = search.store, -1, search.role.size, search.latest[row]
    while link >= 0 and fewest:
        circuit, link, free = store[link], store[link + 1], 0
        for p in range(circuit + 1, circuit + 1 + store[circuit]):
            role = search.role[store[p]]
            free += fewest if role == CHOSEN and store[p] != row else role == FREE
            if free >= fewest:
                break
        if free < fewest:
            best, fewest = circuit, free
    return best, fewest


@allocating_kernel
def _descend(search: Search, level: int) -> int:
    """Take this level's candidates from the best circuit with one chosen row. Returns the cost in steps."""
    status, store, work = search.status[0], search.store, 0
    if status.stored + 3 * search.role.size + 1 > store.size:
        status.stored = 0
        search.latest[:] = -1
    best, fewest = -1, search.role.size
    for above in range(level):
        circuit, free = _best_circuit(search, _chosen(search, above))
        if free < fewest:
            best, fewest = circuit, free
    if best < 0:  # a long circuit at hand is cheaper to try than a short one is to find
        best, work = status.stored, _STEPS_A_ROW * _store_circuit(search, _chosen(search, level - 1))
    search.size[level] = search.tried[level] = 0
    for p in range(best + 1, best + 1 + store[best]):
        if search.role[store[p]] == FREE:
            search.candidates[level, search.size[level]] = store[p]
            search.size[level] += 1
    return work


@allocating_kernel
def advance(search: Search, steps: int, found: Integers) -> int:
    """Go on for about so many steps, or until `found` (n, k) is full. Returns how many tuples it holds.

    The search is over when its depth is negative.
    """
    status, k, width, count = search.status[0], search.size.size, search.sketch.shape[1], 0
    while steps > 0 and count < len(found) and status.depth >= 0:
        level, steps = status.depth, steps - 1
        if search.tried[level]:
            search.role[_chosen(search, level)] = BARRED
        if search.tried[level] == search.size[level]:
            for i in range(search.size[level]):
                search.role[search.candidates[level, i]] = FREE
            status.depth -= 1
            continue
        search.tried[level] += 1
        search.role[_chosen(search, level)] = CHOSEN
        if not _independent(search, level):
            minimal = level + 1 == k
            for above in range(level + 1):
                minimal &= search.basis[level, width + above] != 0
                found[count, above] = _chosen(search, above)
            count += minimal
        elif level + 1 < k:
            steps -= _descend(search, level + 1)
            status.depth += 1
    return count
