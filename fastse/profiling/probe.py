"""The engine taken apart into its phases. No other module of the profile calls a kernel or knows a layout."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastse.base.columns import Floats
from fastse.engine.cholmod import CholmodSolver
from fastse.engine.phasors import rectangular_problem
from fastse.engine.places import site_of_entry
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import Setup
from fastse.engine.start import linear_problem, no_load_state
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.profiling.reference import Equations
from fastse_kernels import tableau
from fastse_kernels.problem import Problem, linearize

TEXTBOOK = "textbook"  # the normal equations with every row in the gain, unless it is exact

Lap = Callable[[str], object]  # is called with the name of each phase as it ends


def prepare(
    network: Network, scan: Measurements, settings: Settings, lap: Lap = lambda _: None
) -> tuple[Setup, Floats]:
    """Plan and set up a scan, timing each phase. Work that is usually deferred is done at once."""
    textbook = settings.method == TEXTBOOK
    plan = Plan(network, scan, replace(settings, method="normal") if textbook else settings)
    if textbook:
        plan.rows.is_constraint = plan.rows.variance == 0
    present, measured = plan.rows.planned, plan.rows.measured(scan.value)
    lap("rows")
    plan.order(cautious=False)
    lap("order")
    setup = Setup(plan, present)
    lap("analysis")
    with setup.tableau.borrow_solver():
        lap("layout")
    return setup, measured


class FactorCost(NamedTuple):
    entries: int  # of the lower triangle as stored, with any zeros that fill out a block
    operations: int  # additions, multiplications and divisions
    size: int  # bytes


class Probe:
    """One linear solve of an estimate, from no load to the optimum, on a solver of its own.

    The AC model is linearized at `estimate`; without one, it is the linear model of the cold start.
    """

    def __init__(self, setup: Setup, measured: Floats, estimate: Floats | None) -> None:
        self._setup, self._solver = setup, setup.tableau.new_solver()
        self._work, self._layout = self._solver.work, self._solver.layout
        self._moving = ~setup.analysis.held.ravel()
        self._states = (self._layout.slots.variable[:, None] + np.arange(2)).ravel()[self._moving]
        state = origin = no_load_state(setup, measured)
        if setup.plan.pmu:
            state = origin = np.zeros_like(origin)
            self._problem = rectangular_problem(setup, measured)
        elif setup.plan.dc or estimate is None:
            self._problem = linear_problem(setup, measured, origin)
        else:
            self._problem, state = setup.problem(setup.plan.grid, measured), estimate
        self._state = state
        there = self.equations_at(self._problem, state)
        self.equations = there._replace(
            defect=there.defect + there.jacobian @ (state - origin).ravel()[self._moving]
        )
        self._defect, self._no_multipliers = np.zeros((2, measured.size))
        self._defect[np.isfinite(self._problem.variance)] = self.equations.defect

    def equations_at(self, problem: Problem, state: Floats) -> Equations:
        """The equations of the Gauss-Newton step from `state`, for the rows in use and the free states."""
        self._work.state[:] = state
        linearize(problem, self._work)
        sites, used = problem.sites, np.isfinite(problem.variance)
        row, column = np.broadcast_arrays(
            2 * site_of_entry(sites)[:, None, None] + np.arange(2),
            2 * sites.variable[:, None, None] + np.arange(2)[:, None],
        )
        jacobian = sparse.csr_array(
            (self._work.jacobian.ravel(), (row.ravel(), column.ravel())), shape=(used.size, state.size)
        )
        return Equations(
            jacobian[used][:, self._moving],
            problem.variance[used],
            self._work.residual[used],
            problem.diagonal[self._states],
        )

    def _assemble(self, lap: Lap = lambda _: None) -> None:
        problem, work = self._problem, self._work
        work.state[:] = self._state
        linearize(problem, work)
        lap("linearize")
        rows = problem.sites, problem.slots, work.split, work.jacobian
        tableau.split_rows(work.split, problem.variance, problem.fold_limit)
        tableau.assemble(*rows, problem.diagonal, work.blocks)
        tableau.load_right_side(*rows, self._no_multipliers, self._defect, work.vector)
        lap("assemble")

    def step(self, lap: Lap = lambda _: None) -> Floats | None:
        """The back end's solution of `equations`, without refinement; None if a pivot vanishes."""
        self._assemble(lap)
        if not self._solver.factorize():
            return None
        lap("factor")
        self._solver.substitute(self._work.vector)
        lap("substitute")
        return self._work.vector[self._states]

    def invert(self) -> None:
        """Compute the sparse inverse subset. A `step` must come first."""
        self._solver.inverse_subset(self._solver.block_factor())

    def matrix(self) -> tuple[sparse.csr_array, Callable[[Floats], Floats] | None]:
        """The matrix that is factored, without its padding, and a function that solves with its factor."""
        self._assemble()
        layout, work = self._layout, self._work
        block, row, column = np.nonzero(work.blocks[: layout.column.size])
        places = 4 * layout.pattern.row[block] + row, 4 * layout.column[block] + column
        lower = sparse.coo_array((work.blocks[block, row, column], places), shape=(work.vector.size,) * 2)
        kept = np.flatnonzero(work.split.keep)
        unknowns = np.sort(np.append(self._states, layout.slots.multiplier[kept // 2] + kept % 2))
        matrix = sparse.csr_array(sparse.tril(lower) + sparse.tril(lower, -1).T)[unknowns][:, unknowns]

        def solve(vector: Floats) -> Floats:
            work.vector[:] = 0.0
            work.vector[unknowns] = vector
            self._solver.substitute(self._work.vector)
            return work.vector[unknowns]

        return matrix, solve if self._solver.factorize() else None

    def factor_cost(self) -> FactorCost:
        """The cost of the latest factorization, which must have succeeded."""
        if isinstance(self._solver, CholmodSolver):
            length = self._solver.column_lengths().astype(np.int64)
            return FactorCost(int(length.sum()), int((length**2 - 1).sum()), int(12 * length.sum()))
        length = np.diff(self._layout.pattern.column_start).astype(np.int64)
        # A product of two blocks takes 128 operations, and so does the inverse of one.
        operations = 128 * (length * (length + 1) // 2).sum()
        return FactorCost(int((16 * length - 6).sum()), int(operations), int(132 * length.sum()))

    def memory(self) -> int:
        """The bytes in the layout and the working arrays, and in any factor that CHOLMOD holds."""
        arrays = _arrays([vars(self._solver), vars(self._layout)])
        outside = self.factor_cost().size if isinstance(self._solver, CholmodSolver) else 0
        return outside + sum({id(array): array.nbytes for array in arrays}.values())


def _arrays(holder: Any) -> list[Any]:
    if isinstance(holder, np.ndarray):
        return [holder]
    if isinstance(holder, dict) or sparse.issparse(holder):
        holder = list(getattr(holder, "__dict__", holder).values())
    return [array for part in holder for array in _arrays(part)] if isinstance(holder, list | tuple) else []
