"""Covariances of states and multipliers, from the tableau's sparse inverse subset."""

from functools import cached_property
from threading import Lock

import numpy as np

from fastse.base.arrays import as_int32, expand, flags, offsets
from fastse.base.columns import Flags, Floats, Indices
from fastse.engine.places import evaluate_sites, site_of_entry
from fastse.engine.setup import Setup
from fastse.engine.solver import log_determinant
from fastse_kernels import ldl, tableau
from fastse_kernels.equations import Grid, Sites
from fastse_kernels.problem import Problem, linearize, objective

# A multiplier's variance over its row's weight is 0 for a critical meter, and near 1 for a well checked one.
# Below _ROUNDING that ratio is only rounding. A meter that is critical in the decoupled model must exceed
# _WEAK, as only the losses check it.
_ROUNDING, _WEAK = 1e-13, 1e-6
_NEARLY_CRITICAL = 1e-3  # the ratio below which a variance is tested for cancellation
_INVERSE_ERROR = 1e-10  # a hundred times the relative error that the inverse subset may have
_MOST_COLUMNS = 500  # variances that may be recomputed, at a solve each; further rows count as unchecked


class Covariance:
    """The problem linearized and factored at a state.

    Σ is the covariance of the states, and V that of the multipliers, with λ = V r. For meters, V = R⁻¹ Ω R⁻¹,
    where Ω is the residual covariance. If the tableau is singular, every figure is NaN.
    """

    def __init__(self, setup: Setup, problem: Problem, state: Floats, multiplier: Floats) -> None:
        self.setup, self._problem = setup, problem
        # With unequal weights, CHOLMOD's pivots may be good enough for a solve but not for the inverse.
        self._solver = solver = setup.tableau.new_solver(native=setup.unequal_weights)
        self._work = work = solver.work
        self._lock = Lock()
        work.state[:] = state
        tableau.split_rows(work.split, problem.variance, problem.fold_limit)
        linearize(problem, work)
        tableau.assemble(
            problem.sites, problem.slots, work.split, work.jacobian, problem.diagonal, work.blocks
        )
        self._regular = solver.factorize() if setup.cache.trusted else solver.factorize_checked(problem)
        # One more step removes from the multipliers the error that the tolerance left in the residuals.
        defect = work.residual - work.split.variance * multiplier
        row_step, multiplier_step = self._respond(multiplier, defect)
        self.objective = objective(
            problem.variance,
            problem.is_constraint,
            work.residual - row_step,
            multiplier + multiplier_step,
        )
        self._last_step = work.vector.copy()
        self.multiplier: Floats = multiplier + multiplier_step

    def _respond(self, multiplier: Floats, defect: Floats) -> tuple[Floats, Floats]:
        """Solve the tableau for these multipliers and defects, and return H dx and dλ."""
        work, sites, slots = self._work, self._problem.sites, self._problem.slots
        tableau.load_right_side(sites, slots, work.split, work.jacobian, multiplier, defect, work.vector)
        if self._regular:
            self._solver.substitute(work.vector)
        else:
            work.vector[:] = np.nan
        row_step, multiplier_step = np.empty((2, defect.size))
        tableau.read_row_steps(
            sites, slots, work.split, work.jacobian, defect, work.vector, row_step, multiplier_step
        )
        return row_step, multiplier_step

    def _unit(self, row: int) -> Floats:
        return flags(self.multiplier.size, np.array([row])).astype(float)

    def _unit_response(self, row: int) -> tuple[Floats, Floats]:
        """H dx and dλ for a unit multiplier on one row."""
        with self._lock:
            return self._respond(self._unit(row), np.zeros(self.multiplier.size))

    def column(self, row: int) -> Floats:
        """A column of V, for one solve."""
        return self.times(self._unit(row))

    def times(self, residual: Floats) -> Floats:
        """V times a vector over the rows."""
        with self._lock:
            return self._respond(np.zeros(residual.size), residual)[1]

    def state_response(self, site: Sites, force: Floats) -> Floats:
        """Σ hᵀ force for the two rows of any one site: how the state (variables, 2) gives way to it."""
        places, vector = self._problem.slots.variable[:, None] + np.arange(2), np.zeros_like(self._last_step)
        np.add.at(vector, places[site.variable], self._linearize(site)[1] @ force)
        if not self._regular:
            return np.full(places.shape, np.nan)
        self._solver.substitute(vector)
        return vector[places]

    @cached_property
    def state(self) -> Floats:
        """The optimum of the linearized problem, (variables, 2)."""
        return self._work.state + self._last_step.reshape(-1, 2)[self._problem.slots.variable // 2]

    @property
    def grid(self) -> Grid:
        return self._problem.grid

    def row_variance(self, row: int) -> float:
        """h Σ hᵀ of any row, used or not."""
        return float(self._unit_response(row)[0][row])

    def influence_on(self, row: int) -> Floats:
        """How the estimate of an unused row moves with the value of each row."""
        return -self._unit_response(row)[1]

    @cached_property
    def _factor(self) -> Floats:
        return self._solver.block_factor() if self._regular else np.full_like(self._work.factor, np.nan)

    def _quadratic_form(self, position: Indices, column: Indices, value: Floats, size: int) -> Floats:
        form, pattern = np.zeros((size, size)), self._solver.layout.pattern
        ldl.quadratic_form(pattern, self._factor, as_int32(position), as_int32(column), value, form)
        return (form + form.T) / 2

    def joint(self, sites: Sites) -> tuple[Floats, Floats]:
        """The estimates of the rows of a few sites, anywhere in the network, and their full covariance."""
        value, jacobian = self._linearize(sites)
        position = self._problem.slots.variable[sites.variable][:, None, None] + np.arange(2)[:, None]
        row = 2 * site_of_entry(sites)[:, None, None] + np.arange(2)
        position, row = (index.ravel() for index in np.broadcast_arrays(position, row))
        value += np.bincount(row, jacobian.ravel() * self._last_step[position], value.size)
        return value, self._quadratic_form(position, row, jacobian.ravel(), value.size)

    def of_rows(self, sites: Sites, rows: Indices) -> Floats:
        """h Σ hᵀ of these rows of any sites. Unlike `of_sites`, it takes no differences of Σ's elements."""
        jacobian, counts = self._linearize(sites)[1], np.diff(sites.start)[rows // 2]
        owner, entry = expand(sites.start[rows // 2], counts)
        position = self._problem.slots.variable[sites.variable[entry], None] + np.arange(2)
        columns = (
            as_int32(2 * offsets(counts)),
            as_int32(position).ravel(),
            jacobian[entry, :, rows[owner] % 2].ravel(),
        )
        return ldl.quadratic_diagonal(self._solver.layout.pattern, self._factor, *columns)

    def submatrix(self, rows: Indices) -> Floats:
        """V among a few rows: ρ - Bᵀ K⁻¹ B, where a row's column of B is ρh on the states and κ on itself."""
        sites, slots, split = self._problem.sites, self._problem.slots, self._work.split
        column, entry = expand(sites.start[rows // 2], np.diff(sites.start)[rows // 2])
        kept = np.flatnonzero(split.keep[rows])
        on_states = split.fold[rows[column], None] * self._work.jacobian[entry, :, rows[column] % 2]
        position = slots.variable[sites.variable[entry], None] + np.arange(2)
        return np.diag(split.fold[rows]) - self._quadratic_form(
            np.append(position, (slots.multiplier[rows // 2] + rows % 2)[kept]),
            np.append(column.repeat(2), kept),
            np.append(on_states, split.keep[rows[kept]]),
            rows.size,
        )

    def response_to_power(self, currents: Indices) -> Floats:
        """The derivatives of these current sites' rows by the P and Q at their places, (sites, row, 2).

        Any entry but the first affects the current only through the power, so its two Jacobians give them.
        """
        plan = self.setup.plan
        powers = plan.places.sites(plan.rows.place[currents])
        by_power = self._linearize(powers)[1][powers.start[1:] - 1]
        by_current = self._work.jacobian[self._problem.sites.start[currents + 1] - 1]
        return (np.linalg.pinv(by_power) @ by_current).transpose(0, 2, 1)

    def sensitivity(self, variables: Indices, sites: Indices) -> Floats:
        """Each variable's derivatives by the values of an exact site linked to it: (pairs, part, row)."""
        slots, layout = self._problem.slots, self._solver.layout
        state = slots.variable[variables][:, None, None] + np.arange(2)[:, None]
        multiplier = slots.multiplier[sites][:, None, None] + np.arange(2)
        return self._inverse.reshape(-1)[layout.element(state, multiplier)]

    @cached_property
    def _inverse(self) -> Floats:
        return (
            self._solver.inverse_subset(self._factor)
            if self._regular
            else np.full_like(self._work.blocks, np.nan)
        )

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

    @property
    def diagonal(self) -> Floats:
        """Of V, as the inverse gives it. For a row that little else checks, that may be mostly rounding."""
        return self.site_blocks.reshape(-1, 4)[:, ::3].flatten()

    @cached_property
    def deviance(self) -> float:
        """-2 ln of the readings' likelihood, whatever the state, up to a constant.

        Unlike the objective, it can compare two sets of variances. It is J + ln |gain| + Σ ln R.
        """
        split, pattern = self._work.split, self._solver.layout.pattern
        # The tableau's determinant is the gain's, times κR for each kept row.
        shares = np.where(split.keep > 0, split.keep, split.fold)
        return float(
            self.objective + log_determinant(pattern, self._factor) - np.log(shares[shares > 0]).sum()
        )

    @cached_property
    def multiplier_variance(self) -> Floats:
        """The diagonal of V; NaN for a row that is unused, or that nothing else checks."""
        variance, analysis, weight = self.diagonal, self.setup.analysis, self._problem.weight
        cancelled = self._cancelled(variance)
        variance[cancelled] = np.nan
        # Since V R V = V, a diagonal element is also a sum of squares over its column, which cannot cancel.
        spread = np.where(analysis.used, self._problem.variance, 0.0)
        for row in cancelled[~analysis.critical[cancelled]][:_MOST_COLUMNS].tolist():
            others = self.column(row)
            others[row] = 0.0
            variance[row] = (rest := spread @ others**2) * (1 + spread[row] * rest)
        checked = variance > weight * np.where(analysis.critical, _WEAK, _ROUNDING)
        checked &= ~(analysis.critical & self._problem.is_constraint)
        return np.where(checked & analysis.used, variance, np.nan)

    def _cancelled(self, variance: Floats) -> Indices:
        """The folded, nearly critical rows whose variance ρ - ρ h Σ hᵀ ρ is mostly rounding, as its terms are
        far larger. Small currents on short lines are an example."""
        problem, split = self._problem, self._work.split
        rows = np.flatnonzero(
            (variance < _NEARLY_CRITICAL * split.fold) & (split.keep == 0) & (split.fold > 0)
        )
        owner, entry = expand(problem.sites.start[rows // 2], np.diff(problem.sites.start)[rows // 2])
        state = problem.slots.variable[problem.sites.variable[entry], None] + np.arange(2)
        terms = (
            self._work.jacobian[entry, :, rows[owner] % 2] ** 2
            * self._inverse.reshape(-1)[problem.slots.diagonal[state]]
        )
        largest = split.fold[rows] ** 2 * np.bincount(owner, terms.sum(1), rows.size)
        return rows[variance[rows] < _INVERSE_ERROR * largest]

    @cached_property
    def normalized(self) -> Floats:
        """λ / √V for each row. For a meter this is its normalized residual."""
        return self.multiplier / np.sqrt(self.multiplier_variance)

    def _linearize(self, sites: Sites) -> tuple[Floats, Floats]:
        value, jacobian = evaluate_sites(self._problem.grid, sites, self._work.state)
        jacobian[self.setup.analysis.held[sites.variable]] = 0.0
        return value, jacobian

    def barely_determined(self, share: float = 1.0) -> Flags:
        """The angles and magnitudes (buses, 2) whose deviation exceeds this share of the nominal `spread`."""
        setup, slots = self.setup, self._problem.slots
        places = slots.variable[: setup.estimated.size, None] + np.arange(2)
        barely_determined = (
            self._inverse.reshape(-1)[slots.diagonal[places]] > (share * setup.plan.nominal.spread) ** 2
        )
        return barely_determined & setup.estimated[:, None] & ~setup.analysis.held[: len(barely_determined)]

    def of_sites(self, sites: Sites) -> Floats:
        """Each site's own covariance, (sites, 2, 2), for sites that lie on one bus, branch or switch."""
        return self._propagated(sites, self._solver.layout.products(sites), self._linearize(sites)[1])
