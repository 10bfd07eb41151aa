"""Robust estimators, which a gross error cannot move far: least absolute value, and Huber's."""

from dataclasses import replace

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Floats
from fastse.engine.absolute import Report, minimize_linearized
from fastse.engine.fitting import solve
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.engine.solver import Solver
from fastse.engine.start import linear_problem, make_plausible, no_load_state
from fastse.model.prior import PriorStates
from fastse_kernels.problem import CONVERGED, ITERATION_LIMIT, SINGULAR, Problem, linearize

HUBER_BREAK = 1.5  # standard deviations, beyond which a residual costs in proportion to its size
_EXACT_FIT = 1e-3  # an objective below this means readings without noise
_GAP = 1e-8  # the interior point's tolerance on the mean complementarity, in units of the objective
_ROUGH_GAP = 1e-2  # enough for the linear model, where it only gives a start


def solve_robustly(setup: Setup, measured: Floats, estimator: str) -> Solution:
    """By successive linearization, each problem solved by the interior-point method.

    The solution carries the least squares problem, which gives its objective and covariances.
    """
    solution = _from(setup, measured, estimator, None)
    reliable = solution.acceptable and not (setup.low_redundancy or solution.problem.always_refactor)
    if reliable or setup.plan.dc or not setup.any_estimated:
        return solution
    # The linear model's start may have led to a wrong local minimum. Least squares tries more starts.
    least_squares = solve(setup, measured)
    if not least_squares.acceptable:
        return solution
    other, loss = _from_least_squares(least_squares, estimator), _Loss(setup, solution.problem, estimator)
    # Exact readings have no outliers, so then least squares competes too: only its accuracy is tested.
    fits = other, solution, replace(least_squares, robust=True)
    best = min(
        fits if least_squares.objective < _EXACT_FIT else fits[:2],
        key=lambda fit: (fit.failed_checks, loss.of_meters(fit.residual)),
    )
    return replace(best, iterations=sum(fit.iterations for fit in fits))


def _from_least_squares(start: Solution, estimator: str) -> Solution:
    """Weak buses that needed a penalty are held by a temporary prior, whose rows are then dropped."""
    setup, measured, plan = start.setup, start.problem.measured, start.setup.plan
    if start.penalized is None or plan.settings.prior is not None:
        return _from(setup, measured, estimator, start.state)
    variance = np.full_like(start.state, np.inf)
    variance[where(start.penalized)] = plan.nominal.spread[start.penalized] ** 2
    held = Plan(plan.network, plan.meters, replace(plan.settings, prior=PriorStates(start.state, variance)))
    count = measured.size  # a prior's rows come last
    setup_held = Setup(held, np.append(setup.present, held.rows.usable[count:]))
    fit = _from(setup_held, np.append(measured, held.rows.fixed_values[count:]), estimator, start.state)
    fit = replace(
        fit, known_residual=fit.residual[:count], multiplier=fit.multiplier[:count], penalized=start.penalized
    )
    return replace(fit, setup=setup, problem=setup.problem(plan.grid, measured))


def _from(setup: Setup, measured: Floats, estimator: str, start: Floats | None) -> Solution:
    """From a state, or from the robust fit of the linear model."""
    plan, outcome, iterations = setup.plan, CONVERGED, 0
    with setup.tableau.borrow_solver() as solver:
        state = solver.work.state
        state[:] = no_load_state(setup, measured) if start is None else start
        if start is None:
            problem, iterations = linear_problem(setup, measured, state), 1
            outcome = _Loss(setup, problem, estimator).step(solver, _GAP if plan.dc else _ROUGH_GAP).outcome
        if not plan.dc and outcome != SINGULAR:
            make_plausible(setup, measured, state)
            problem = setup.problem(plan.grid, measured)
            outcome, count = _Loss(setup, problem, estimator).minimize(solver)
            iterations += count
        linearize(problem, solver.work)
        solver.work.multiplier[~problem.is_constraint] = 0.0
        return replace(Solution.from_solver(solver, setup, problem, outcome, iterations), robust=True)


class _Loss:
    """Each inexact meter's loss; constraints stay exact and a prior stays quadratic."""

    def __init__(self, setup: Setup, problem: Problem, estimator: str) -> None:
        rows, variance = setup.plan.rows, problem.variance
        robust = flags(rows.count, rows.of_meter) & ~problem.is_constraint & np.isfinite(variance)
        slope = HUBER_BREAK if estimator == "huber" else 1.0
        self._bound = np.where(robust, slope * np.sqrt(problem.weight), np.inf)
        self._exact = problem.is_constraint
        self._problem = problem._replace(variance=np.where(robust & (estimator == "lav"), 0.0, variance))

    def step(self, solver: Solver, gap: float, damping: float = 0.0) -> Report:
        return minimize_linearized(
            solver, self._problem._replace(tolerance=np.inf), self._bound, gap, damping
        )

    def of_meters(self, residual: Floats) -> float:
        return self._value(residual, np.zeros(residual.size))

    def _value(self, residual: Floats, price: Floats) -> float:
        """The loss, plus `price` times each constraint's violation: an exact penalty function."""
        used = np.isfinite(self._problem.variance)
        size, variance = np.abs(residual[used]), self._problem.variance[used]
        quadratic = np.divide(size, variance, out=np.full(size.size, np.inf), where=variance > 0)
        slope = np.minimum(quadratic, np.where(self._exact, price, self._bound)[used])
        return float(slope @ (size - slope * variance / 2))

    def minimize(self, solver: Solver) -> tuple[int, int]:
        """The outcome and the iterations. A step that gains much less than predicted raises the damping."""
        problem, work, damping = self._problem, solver.work, 0.0
        linearize(problem, work)
        base, residual = work.state.copy(), work.residual.copy()
        for iteration in range(1, problem.max_iterations + 1):
            report = self.step(solver, _GAP, damping)
            if report.outcome != CONVERGED:
                return report.outcome, iteration
            step, price = work.state - base, 2 * np.abs(work.multiplier) + np.sqrt(problem.weight)
            before = self._value(residual, price)
            predicted = before - self._value(work.residual, price)
            linearize(problem, work)
            gained = before - self._value(work.residual, price)
            if np.abs(step).max() <= problem.tolerance:
                return CONVERGED, iteration
            # The optimum need not be one point, so the state may still wander once nothing is gained.
            if predicted < 2 * max(report.duality_gap, _GAP * residual.size):
                work.state[:] = base + step * (gained > 0)
                return CONVERGED, iteration
            if gained < 0.25 * predicted:
                damping = max(3 * damping, (predicted - gained) / np.sum(step**2))
            elif gained > 0.75 * predicted:
                damping /= 3
            if gained > 0:
                base, residual = work.state.copy(), work.residual.copy()
            work.state[:] = base
        return ITERATION_LIMIT, problem.max_iterations
