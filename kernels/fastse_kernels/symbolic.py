"""The sparsity of a block LDLᵀ factor, from the graph of the matrix alone.

A graph of n nodes is given by rows: node i's neighbours before i are `neighbour[start[i]:start[i + 1]]`.
"""

from typing import NamedTuple

import numpy as np

from fastse_kernels.jit import Indices, allocating_kernel


class Pattern(NamedTuple):
    """Where the blocks of a factor lie. Each column holds its diagonal block, then those below, in order."""

    column_start: Indices  # (n + 1)
    row: Indices  # (blocks)
    # The blocks left of the diagonal again, row by row.
    row_start: Indices  # (n + 1)
    row_block: Indices
    row_column: Indices


@allocating_kernel
def elimination_tree(start: Indices, neighbour: Indices) -> Indices:
    """Each node's parent: the first row below the diagonal in its column of the factor, or -1."""
    n = start.size - 1
    parent = np.full(n, -1, np.int32)
    ancestor = np.full(n, -1, np.int32)
    for i in range(n):
        for p in range(start[i], start[i + 1]):
            node = neighbour[p]
            while ancestor[node] != -1 and ancestor[node] != i:
                above = ancestor[node]
                ancestor[node] = i
                node = above
            if ancestor[node] == -1:
                ancestor[node] = parent[node] = i
    return parent


@allocating_kernel
def factor_pattern(start: Indices, neighbour: Indices, parent: Indices) -> Pattern:
    """Row i of the factor is the union of the tree paths from i's neighbours up to i."""
    n = parent.size
    column_start = np.full(n + 1, 0, np.int32)
    row_start = np.full(n + 1, 0, np.int32)
    length = np.full(n, 1, np.int32)
    row = row_block = row_column = np.full(0, 0, np.int32)
    for filling in range(2):  # count first
        visited = np.full(n, -1, np.int32)
        count = 0
        for i in range(n):
            visited[i] = i
            for p in range(start[i], start[i + 1]):
                column = neighbour[p]
                while visited[column] != i:
                    visited[column] = i
                    if filling:
                        block = column_start[column] + length[column]
                        row[block], row_block[count], row_column[count] = i, block, column
                    length[column] += 1
                    count += 1
                    column = parent[column]
            row_start[i + 1] = count
        if not filling:
            row = np.full(count + n, 0, np.int32)
            row_block = np.full(count, 0, np.int32)
            row_column = np.full(count, 0, np.int32)
            for j in range(n):
                column_start[j + 1] = column_start[j] + length[j]
                row[column_start[j]] = j
                length[j] = 1
    return Pattern(column_start, row, row_start, row_block, row_column)
