"""The Jacobian of a meter plan in exact arithmetic, from which ranks and dependent rows are found."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fastse.base.columns import Flags, Indices
from fastse.engine.analysis import counted_rows
from fastse.engine.generic import generic_jacobian
from fastse.engine.setup import Setup
from fastse.observability.matrices import as_sparse, modulo, null_vectors, restricted
from fastse_kernels.equations import Sites

_WIDEST_SKETCH = 64


class Structure:
    """The generic Jacobian of a setup's rows, whether or not an estimate could use them.

    Rows keep their numbers, and those that do not count are empty. Rows and states come in pairs. The DC
    model uses only the first of each pair. The PMU model uses only the second, which stands for the whole
    phasor.
    """

    def __init__(self, setup: Setup, rank: Indices | None = None) -> None:
        self.setup, self.plan = setup, setup.plan
        self.rank: Indices = setup.analysis.schedule.rank if rank is None else rank
        self.parts: Flags = np.array([not self.plan.pmu, not self.plan.dc])
        self.counted: Flags = counted_rows(self.plan.rows, setup.present)
        self.counted &= np.resize(self.parts, self.counted.size)
        # Both mark columns. `floating` is `unknown` together with the angles of the reference buses.
        self.floating: Flags = self.by_column(~self.plan.known(np.zeros(0, int)) & self.parts)
        self.unknown: Flags = self.by_column(~self.plan.known(setup.references) & self.parts)
        self.matrix = self.jacobian(self.plan.rows.generic_sites, self.counted)

    def by_column(self, states: Flags) -> Flags:
        return states[np.argsort(self.rank)].ravel()

    def by_variable(self, columns: Indices) -> Indices:
        """Reshape (columns, ...) to (variables, 2, ...), in the order of the variables."""
        return columns.reshape(self.rank.size, 2, *columns.shape[1:])[self.rank]

    def jacobian(self, sites: Sites, rows: Flags) -> sparse.csr_array:
        return restricted(
            as_sparse(generic_jacobian(sites, self.rank), self.floating.size), rows, self.floating
        )

    @cached_property
    def anchored(self) -> sparse.csr_array:
        """The matrix without the columns of the reference angles."""
        return restricted(self.matrix, self.counted, self.unknown)

    @cached_property
    def redundancy(self) -> int:
        """The number of rows, less the rank."""
        return int(self.counted.sum() - (null_vectors(self.anchored, 0).pivot >= 0).sum())

    @cached_property
    def sketch(self) -> "Sketch":
        return Sketch(self.anchored, self.counted)


class Sketch:
    """Random left null vectors of a matrix.

    Removing a few rows lowers the rank exactly if their entries in these vectors are linearly dependent.
    """

    def __init__(self, matrix: sparse.csr_array, counted: Flags | bool = True) -> None:
        self._matrix, self._counted = matrix, counted
        self._vectors: list[Indices] = []

    def of_width(self, width: int) -> Indices:
        """The first `width` vectors, (rows, width). They can test any set of fewer than `width` rows."""
        for seed in range(len(self._vectors), width):
            self._vectors.append(null_vectors(self._matrix, seed).left_null * self._counted)
        return np.column_stack(self._vectors[:width])

    def needed(self, group: Indices, row: Indices) -> Indices:
        """The groups of rows whose loss lowers the rank, and any that are too large to test.

        Each group is a block of one matrix, so one elimination tests them all.
        """
        width = min(np.bincount(group).max(initial=0) + 2, _WIDEST_SKETCH)
        columns = (width * group[:, None] + np.arange(width)).ravel()
        blocks = sparse.csr_array(
            (self.of_width(width)[row].ravel(), columns, width * np.arange(row.size + 1)),
            (row.size, width * (group.max(initial=0) + 1)),
        )
        return np.unique(group[null_vectors(modulo(blocks), 0).left_null != 0])


def labels(*columns: Indices) -> Indices:
    """A number for each distinct row of these columns, in order of first appearance."""
    keys = np.column_stack(columns)
    order = np.lexsort(keys.T)
    starts = np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(1))[: order.size]
    label = np.empty_like(order)
    label[order] = np.argsort(np.argsort(order[starts]))[np.cumsum(starts) - 1]
    return label


def members(label: Indices, items: Indices) -> list[Indices]:
    """The items with each label, from 0 up."""
    return np.split(items[np.argsort(label, kind="stable")], np.cumsum(np.bincount(label)))[:-1]
