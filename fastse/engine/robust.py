"""Estimators that a gross error cannot drag far: least absolute value, and Huber's."""

from dataclasses import replace

import numpy as np

from fastse.columns import Floats
from fastse.engine.absolute import Report, minimize_linearized
from fastse.engine.arrays import flags
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.engine.solver import Solver
from fastse.engine.start import linear_problem, make_plausible, no_load_state
from fastse_kernels.problem import CONVERGED, EXHAUSTED, SINGULAR, Problem, linearize

HUBER_BREAK = 1.5  # deviations, beyond which a residual costs in proportion to its size
_GAP = 1e-8
_ROUGH_GAP = 1e-2  # enough for the linear model, where it only gives a start


def solve_robustly(setup: Setup, target: Floats, estimator: str) -> Solution:
    """By successive linearization, each problem solved by the interior-point method.

    The solution carries the least squares problem, which gives its objective and covariances.
    """
    plan, cold = setup.plan, no_load_state(setup, target)
    with setup.tableau.borrow_solver() as solver:
        state = solver.work.state
        state[:], problem = cold, linear_problem(setup, target, cold)
        outcome = _Loss(setup, problem, estimator).step(solver, _GAP if plan.dc else _ROUGH_GAP).outcome
        iterations = 1
        if not plan.dc and outcome != SINGULAR:
            make_plausible(setup, target, state)
            problem = setup.problem(plan.grid, target)
            outcome, count = _Loss(setup, problem, estimator).minimize(solver)
            iterations += count
        linearize(problem, solver.work)
        solver.work.multiplier[~problem.firm] = 0.0
        return replace(Solution.left_in(solver, setup, problem, outcome, iterations), robust=True)


class _Loss:
    """Each inexact meter's loss; constraints stay exact and a prior stays quadratic."""

    def __init__(self, setup: Setup, problem: Problem, estimator: str) -> None:
        rows, variance = setup.plan.rows, problem.variance
        robust = flags(rows.count, rows.of_meter) & ~problem.firm & np.isfinite(variance)
        slope = HUBER_BREAK if estimator == "huber" else 1.0
        self._bound = np.where(robust, slope * np.sqrt(problem.weight), np.inf)
        self._exact = problem.firm
        self._problem = problem._replace(variance=np.where(robust & (estimator == "lav"), 0.0, variance))

    def step(self, solver: Solver, gap: float, damping: float = 0.0) -> Report:
        return minimize_linearized(
            solver, self._problem._replace(tolerance=np.inf), self._bound, gap, damping
        )

    def _value(self, residual: Floats, price: Floats) -> float:
        """The loss, with each constraint's violation at a price that makes meeting it worth while."""
        used = np.isfinite(self._problem.variance)
        size, variance = np.abs(residual[used]), self._problem.variance[used]
        quadratic = np.divide(size, variance, out=np.full(size.size, np.inf), where=variance > 0)
        slope = np.minimum(quadratic, np.where(self._exact, price, self._bound)[used])
        return float(slope @ (size - slope * variance / 2))

    def minimize(self, solver: Solver) -> tuple[int, int]:
        """A step that gains much less than its linear model promised makes the next ones more damped."""
        problem, work, damping = self._problem, solver.work, 0.0
        linearize(problem, work)
        base, residual = work.state.copy(), work.residual.copy()
        for iteration in range(1, problem.max_iterations + 1):
            report = self.step(solver, _GAP, damping)
            if report.outcome != CONVERGED:
                return report.outcome, iteration
            step, price = work.state - base, 2 * np.abs(work.multiplier) + np.sqrt(problem.weight)
            before = self._value(residual, price)
            promised = before - self._value(work.residual, price)
            linearize(problem, work)
            gained = before - self._value(work.residual, price)
            if np.abs(step).max() <= problem.tolerance:
                return CONVERGED, iteration
            # The optimum need not be one point, so the state may still wander once nothing is gained.
            if promised < 2 * max(report.duality_gap, _GAP * residual.size):
                work.state[:] = base + step * (gained > 0)
                return CONVERGED, iteration
            if gained < 0.25 * promised:
                damping = max(3 * damping, (promised - gained) / np.sum(step**2))
            elif gained > 0.75 * promised:
                damping /= 3
            if gained > 0:
                base, residual = work.state.copy(), work.residual.copy()
            work.state[:] = base
        return EXHAUSTED, problem.max_iterations
