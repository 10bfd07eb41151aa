"""CHOLMOD as a back end. Its simplicial LDLᵀ cannot pivot, so it gets an order in which no pivot vanishes."""

from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from fastse.base.arrays import as_int32
from fastse.base.columns import Floats, Indices
from fastse.base.errors import import_extra
from fastse.engine.layout import Layout
from fastse.engine.places import site_of_entry
from fastse.engine.solver import Solver, aligned_blocks, transforms
from fastse_kernels.problem import FACTOR, SINGULAR, SOLVE, Problem


def require_cholmod() -> ModuleType:
    first = "It builds against SuiteSparse (on Debian or Ubuntu: apt-get install libsuitesparse-dev). "
    return import_extra("sksparse.cholmod", "cholmod", "The CHOLMOD back end", first)


class CholmodSolver(Solver):
    BLOCK_PIVOTS = False

    def __init__(self, layout: Layout, bus_count: int) -> None:
        super().__init__(layout, bus_count)
        slots, size = layout.slots, 4 * layout.size
        coupled = slots.multiplier[site_of_entry(layout.sites)] >= 0
        corners = np.concatenate([slots.products.element, slots.coupling[coupled] & ~1, slots.diagonal[::2]])
        source = (np.unique(corners)[:, None] + [0, 1, 4, 5]).ravel()
        row = 4 * layout.pattern.row[source >> 4] + (source >> 2 & 3)
        column = 4 * layout.column[source >> 4] + (source & 3)
        lower = row >= column
        elements = (as_int32(row[lower]), as_int32(column[lower]))
        self._matrix = sparse.csc_matrix((source[lower] + 1.0, elements), shape=(size, size))
        self._source = self._matrix.data.astype(np.int64) - 1
        self._factor = require_cholmod().analyze(self._matrix, mode="simplicial", ordering_method="natural")

    def _run(self, iteration: ModuleType, problem: Problem, history: Any) -> int:
        request = iteration.begin(problem, self.work, history)
        while request <= SOLVE:
            if request == FACTOR and not self._factorize():
                return SINGULAR
            self.substitute(self.work.vector)
            request = iteration.advance(problem, self.work, history)
        return int(request)

    def _factorize(self) -> bool:
        np.take(self.work.blocks, self._source, out=self._matrix.data)
        try:
            self._factor.cholesky_inplace(self._matrix)
        except require_cholmod().CholmodNotPositiveDefiniteError:  # for LDLᵀ, this means a zero pivot
            return False
        return True

    def substitute(self, vector: Floats) -> None:
        if self._extended:  # only our own factorization has extended precision
            super().substitute(vector)
        else:
            vector[:] = self._factor.solve_A(vector)

    def column_lengths(self) -> Indices:
        """The entries in each column of the latest factor."""
        return np.diff(self._factor.LD().indptr)

    def block_factor(self) -> Floats:
        """CHOLMOD's L and diagonal d in blocks. Each column is decoupled by T = L_jj⁻¹, and holds L d."""
        if self._extended:
            return super().block_factor()
        layout, packed = self.layout, self._factor.LD().tocoo()
        factor, on_diagonal = aligned_blocks(len(self.work.factor)), layout.pattern.column_start[:-1]
        flat = factor.reshape(-1)
        flat[layout.element(packed.row, packed.col)] = packed.data
        pivots = flat[layout.slots.diagonal].reshape(-1, 1, 4)
        flat[layout.slots.diagonal] = 1.0
        first, decoupled = transforms(layout.pattern, factor)
        factor[first : first + layout.size], decoupled[:] = np.linalg.inv(factor[on_diagonal]), 1.0
        factor[: layout.column.size] *= pivots[layout.column]
        factor[on_diagonal] = np.eye(4) / pivots
        return factor
