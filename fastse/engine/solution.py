"""One weighted least squares solve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastse.columns import Floats
from fastse.engine.covariance import Covariance
from fastse.engine.phasors import as_polar, fit_rectangular, rectangular_problem
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.engine.significance import chi2_limit
from fastse.engine.solver import Solver
from fastse.engine.start import cold_start, linear_problem, no_load_state
from fastse.ids import locate
from fastse_kernels.problem import CONVERGED, Problem, find_residuals, objective


@dataclass(frozen=True, eq=False)
class Solution:
    """In per unit and radians, by variable and by row."""

    setup: Setup
    problem: Problem
    outcome: int
    iterations: int
    state: Floats
    residual: Floats
    multiplier: Floats  # of the rows kept in the tableau
    robust: bool = False  # not the least squares optimum

    @classmethod
    def left_in(
        cls, solver: Solver, setup: Setup, problem: Problem, outcome: int, iterations: int
    ) -> "Solution":
        work = solver.work
        copies = work.state.copy(), work.residual.copy(), work.multiplier.copy()
        return cls(setup, problem, outcome, iterations, *copies)

    def __getstate__(self) -> dict[str, object]:
        """Without the factors, which are found again on first use."""
        return {name: part for name, part in vars(self).items() if not isinstance(part, Covariance)}

    @property
    def converged(self) -> bool:
        return self.outcome == CONVERGED and self.setup.any_estimated

    @cached_property
    def objective(self) -> float:
        problem = self.problem
        return objective(problem.weight, problem.variance, problem.firm, self.residual, self.multiplier)

    @property
    def misfit(self) -> float:
        """The objective, plus the expected share of each meter lost to an unobservable bus."""
        lost = (self.setup.present & ~self.setup.analysis.used)[self.setup.plan.rows.of_meter].sum()
        return self.objective + float(lost) if self.converged else np.inf

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.setup, self.problem, self.state, self.multiplier)

    @cached_property
    def normalized(self) -> Floats:
        """Each row's normalized residual or multiplier."""
        if not self.converged:
            return np.full(self.multiplier.size, np.nan)
        if not self.robust:
            return self.covariance.normalized
        own = self.problem.weight * self.residual / np.sqrt(self.covariance.multiplier_variance)
        return np.where(self.problem.firm, self.covariance.normalized, own)

    @cached_property
    def normalized_meters(self) -> Floats:
        return self.normalized[self.setup.plan.rows.of_meter]

    @cached_property
    def best_covariance(self) -> Covariance:
        """Of the estimate or, if that has not converged, of the linear model."""
        return self.covariance if self.converged else self.fresh_covariance()

    def fresh_covariance(self) -> Covariance:
        """The same, without keeping it."""
        if "best_covariance" in vars(self):
            return self.best_covariance
        if self.converged:
            return Covariance(self.setup, self.problem, self.state, self.multiplier)
        return linear_fit(self.setup, self.problem.target)

    def state_for(self, plan: Plan) -> Floats | None:
        """This state as a start for another plan, matched by bus id, with NaN where it has no estimate."""
        own = self.setup.plan
        if not self.converged or own.dc:
            return None
        state = self.state
        if not self.setup.estimated.all():
            state = state.copy()
            state[np.flatnonzero(~self.setup.estimated)] = np.nan
        if own.meters.place is plan.meters.place:  # shared only among plans of the same elements
            return state
        buses, switches = locate(own.network.buses.id, plan.network.buses.id), plan.network.switches.id
        same_switches = np.array_equal(own.network.switches.id, switches)
        flows = state[own.topology.size :] if same_switches else np.zeros((switches.size, 2))
        return np.concatenate([state[buses], flows]) if (buses >= 0).all() else None


def solve(setup: Setup, target: Floats, start: Floats | None = None) -> Solution:
    """From `start` (variables, 2) where that works, and otherwise from cold."""
    if setup.plan.pmu and setup.plan.settings.prior is None:
        return _solve_linear(setup, target)
    with setup.tableau.borrow_solver() as solver:
        state = solver.work.state
        if setup.plan.dc:  # linear, so a start saves nothing
            state[:] = no_load_state(setup, target)
            return _descend(setup, linear_problem(setup, target, state), solver)

        problem, warm = setup.problem(setup.plan.grid, target), None
        if start is not None and _adopt(setup, start, no_load_state(setup, target), state):
            warm = _descend(setup, problem, solver, tracking=True)
            # A poor fit may be a local minimum that the start led into.
            if warm.converged and warm.objective < 2 * chi2_limit(setup.dof):
                return warm
        spent = (warm.iterations if warm else 0) + cold_start(setup, target, solver)
        solution = _descend(setup, problem, solver, spent)
    return warm if warm and warm.converged and not solution.converged else solution


def _descend(
    setup: Setup, problem: Problem, solver: Solver, spent: int = 0, *, tracking: bool = False
) -> Solution:
    """From the solver's state, after so many iterations `spent` on the way there."""
    outcome = solver.fit(problem, tracking=tracking)
    solution = Solution.left_in(solver, setup, problem, outcome, spent + solver.iterations)
    if setup.phasors.size and not setup.plan.pmu and outcome == CONVERGED:
        polar = setup.in_polar_form(problem, solution.residual)
        if solver.fit(polar, tracking=False) == CONVERGED:
            return Solution.left_in(solver, setup, polar, outcome, solution.iterations + solver.iterations)
    return solution


def _solve_linear(setup: Setup, target: Floats) -> Solution:
    """The PMU model. Its optimum is the same in polar form, in which every other analysis takes it."""
    with setup.tableau.borrow_solver() as solver:
        outcome = fit_rectangular(rectangular_problem(setup, target), solver)
        problem = setup.problem(setup.plan.grid, target)
        work, fitted = solver.work, solver.work.residual.copy()
        work.state[:] = as_polar(setup, work.state.view(complex)[:, 0])
        find_residuals(problem, work)  # for the rows that are not in use
        np.copyto(work.residual, fitted, where=setup.analysis.used)
        return Solution.left_in(solver, setup, problem, outcome, solver.iterations)


def linear_fit(setup: Setup, target: Floats) -> Covariance:
    """The statistics of the linear model, which exist even for readings that no voltages could produce."""
    state = no_load_state(setup, target)
    return Covariance(setup, linear_problem(setup, target, state), state, np.zeros(target.size))


def _adopt(setup: Setup, start: Floats, cold: Floats, state: Floats) -> bool:
    """Copy a start into `state`, each island turned to its reference. False if it lacks a needed voltage."""
    island, references = setup.plan.topology.island, setup.references
    state[:], turns = start, cold[references, 0] - start[references, 0]
    if turns.any():
        state[: island.size, 0] += np.bincount(island[references], turns, island.size)[island]
    state.reshape(-1)[setup.held_states] = cold.reshape(-1)[setup.held_states]
    return bool(np.isfinite(state).all())
