"""Estimators that a gross error cannot drag far: least absolute value, and Huber's."""

from dataclasses import replace

import numpy as np

from fastse.columns import Floats
from fastse.engine.absolute import minimize_linearized
from fastse.engine.arrays import flags
from fastse.engine.plan import Setup
from fastse.engine.solution import Solution
from fastse.engine.solver import Solver
from fastse.engine.start import linear_problem, make_plausible, no_load_state
from fastse_kernels.problem import CONVERGED, EXHAUSTED, SINGULAR, STALLED, Problem, linearize

HUBER_BREAK = 1.5  # deviations, beyond which a residual costs in proportion to its size
_GAP = 1e-9
_SHORTEST_STEP = 1e-3
_NEGLIGIBLE = 1e-7  # gain in the loss, for each row


def solve_robustly(setup: Setup, target: Floats, estimator: str) -> Solution:
    """By successive linearization, each problem solved by the interior-point method.

    The solution carries the least squares problem, which gives its objective and covariances.
    """
    plan, cold = setup.plan, no_load_state(setup, target)
    with setup.tableau.borrow_solver() as solver:
        state = solver.work.state
        state[:], problem = cold, linear_problem(setup, target, cold)
        outcome, iterations = _Loss(setup, problem, estimator).step(solver, _GAP if plan.dc else 1e-2)[0], 1
        if not plan.dc and outcome != SINGULAR:
            make_plausible(setup, target, state)
            for rough in [True] * bool(setup.phasors.size) + [False]:
                problem = setup.problem(plan.grid, target, rough=rough)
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

    def step(self, solver: Solver, gap: float) -> tuple[int, int]:
        return minimize_linearized(solver, self._problem._replace(tolerance=np.inf), self._bound, gap)

    def _value(self, residual: Floats, price: Floats) -> float:
        """The loss, with each constraint's violation at a price that makes meeting it worth while."""
        used = np.isfinite(self._problem.variance)
        size, variance = np.abs(residual[used]), self._problem.variance[used]
        quadratic = np.divide(size, variance, out=np.full(size.size, np.inf), where=variance > 0)
        slope = np.minimum(quadratic, np.where(self._exact, price, self._bound)[used])
        return float(slope @ (size - slope * variance / 2))

    def minimize(self, solver: Solver) -> tuple[int, int]:
        problem, work = self._problem, solver.work
        for iteration in range(1, problem.max_iterations + 1):
            linearize(problem, work)
            base, residual = work.state.copy(), work.residual.copy()
            if self.step(solver, _GAP)[0] == SINGULAR:
                return SINGULAR, iteration
            step, price, length = work.state - base, 2 * np.abs(work.multiplier), 1.0
            before = self._value(residual, price)
            # The optimum need not be one point, so the state may still wander once nothing is gained.
            promised = before - self._value(work.residual, price)
            if np.abs(step).max() <= problem.tolerance or abs(promised) < _NEGLIGIBLE * residual.size:
                return CONVERGED, iteration
            linearize(problem, work)
            while not self._value(work.residual, price) < before:
                if (length := length / 2) < _SHORTEST_STEP:
                    return STALLED, iteration
                work.state[:] = base + length * step
                linearize(problem, work)
        return EXHAUSTED, problem.max_iterations
