"""Covariances of states and multipliers, from the tableau's sparse inverse subset."""

from functools import cached_property
from threading import Lock

import numpy as np

from fastse.columns import Floats
from fastse.engine.plan import Setup
from fastse_kernels import tableau
from fastse_kernels.equations import Sites, evaluate
from fastse_kernels.problem import Problem, linearize

# The share of a row's weight that must be left in its multiplier's variance for that to be more than
# rounding. A meter that the decoupled model calls critical needs more: only losses cross-check it.
_ROUNDING, _WEAK = 1e-13, 1e-6


class Covariance:
    """The problem linearized and factored at a state. V is the multipliers' covariance: λ = V r.

    If the tableau is singular, every figure is NaN.
    """

    def __init__(self, setup: Setup, problem: Problem, state: Floats, multiplier: Floats) -> None:
        self.setup, self._problem = setup, problem
        self._solver = solver = setup.tableau.new_solver()
        self._work = work = solver.work
        self._lock = Lock()
        work.state[:] = state
        tableau.split_rows(work.split, problem.variance, problem.support)
        linearize(problem, work)
        tableau.assemble(
            problem.sites, problem.slots, work.split, work.jacobian, problem.diagonal, work.blocks
        )
        self._regular = solver.factorize()
        # One more step frees the multipliers from what the tolerance left in the residuals.
        defect = work.residual - work.split.variance * multiplier
        row_step, multiplier_step = self._respond(multiplier, defect)
        self.multiplier: Floats = multiplier + multiplier_step
        self.residual: Floats = work.residual - row_step

    def _respond(self, multiplier: Floats, defect: Floats) -> tuple[Floats, Floats]:
        work, sites, slots = self._work, self._problem.sites, self._problem.slots
        tableau.load_right_side(sites, slots, work.split, work.jacobian, multiplier, defect, work.vector)
        if self._regular:
            self._solver.substitute()
        else:
            work.vector[:] = np.nan
        row_step, multiplier_step = np.empty((2, defect.size))
        tableau.read_row_steps(
            sites, slots, work.split, work.jacobian, defect, work.vector, row_step, multiplier_step
        )
        return row_step, multiplier_step

    def _probe(self, row: int, *, push: bool) -> tuple[Floats, Floats]:
        """The response to a unit multiplier (`push`) or a unit residual on one row, for one solve."""
        nothing, unit = np.zeros((2, self.multiplier.size))
        unit[row] = 1.0
        with self._lock:
            return self._respond(unit, nothing) if push else self._respond(nothing, unit)

    def column(self, row: int) -> Floats:
        """A column of V."""
        return self._probe(row, push=False)[1]

    def row_variance(self, row: int) -> float:
        """h Σ hᵀ of any row, used or not."""
        return float(self._probe(row, push=True)[0][row])

    def influence_on(self, row: int) -> Floats:
        """How the estimate of an unused row moves with the value of each row."""
        return -self._probe(row, push=True)[1]

    @cached_property
    def _inverse(self) -> Floats:
        return self._solver.inverse_subset() if self._regular else np.full_like(self._work.blocks, np.nan)

    def _propagated(self, sites: Sites, products: tableau.Products, jacobian: Floats) -> Floats:
        covariance = np.zeros((sites.quantity.size, 2, 2))
        tableau.propagate_covariance(sites, products, jacobian, self._inverse, covariance)
        return covariance

    @cached_property
    def site_blocks(self) -> Floats:
        """The diagonal blocks of V, (sites, 2, 2)."""
        problem, split = self._problem, self._work.split
        blocks = self._propagated(problem.sites, problem.slots.products, self._work.jacobian)
        tableau.multiplier_covariance(problem.slots, split, self._inverse, blocks)
        return blocks

    @cached_property
    def multiplier_variance(self) -> Floats:
        """The diagonal of V; NaN for a row that is unused, or that nothing else checks."""
        variance = self.site_blocks.reshape(-1, 4)[:, ::3].ravel()
        analysis = self.setup.analysis
        checked = variance > self._problem.weight * np.where(analysis.critical, _WEAK, _ROUNDING)
        checked &= ~(analysis.critical & (self._problem.variance == 0))
        return np.where(checked & analysis.used, variance, np.nan)

    @cached_property
    def normalized(self) -> Floats:
        """λ / √V for each row. For a meter this is its normalized residual."""
        return self.multiplier / np.sqrt(self.multiplier_variance)

    def deviation(self, sites: Sites) -> Floats:
        """(sites, 2), for sites that each lie on one bus, branch or switch."""
        value, jacobian = np.empty(2 * sites.quantity.size), np.empty((sites.term.size, 2, 2))
        evaluate(
            self._problem.grid, sites, self._work.state, np.empty_like(self._work.phasor), value, jacobian
        )
        jacobian[self.setup.analysis.held[sites.variable]] = 0.0
        blocks = self._propagated(sites, self.setup.tableau.layout.products(sites), jacobian)
        return np.sqrt(blocks.reshape(-1, 4)[:, ::3].clip(0))
