"""Newton's method, which verifies a fit and finishes those that Gauss-Newton cannot.

Gauss-Newton leaves out the second-order term S = -Σ λ ∇²h of the Hessian. That matters where the gain K is
small beside it: at right angles to an ammeter's current, and where the meters barely determine the state.
Here conjugate gradients solve (K + S) dx = g, with K's factor as the preconditioner and S from differences of
the Jacobian. So S is never formed, and the equations need no second derivatives.

A precise meter also confines the state to a curved valley, which any straight step leaves. So each trial step
gets second-order corrections: further solves with the same factor, which bring the residuals back to those
that the linear model predicted.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Floats, Indices
from fastse.engine.rows import both_rows
from fastse.engine.solver import Solver
from fastse_kernels import tableau
from fastse_kernels.equations import CURRENT, NO_CURRENT
from fastse_kernels.gauss_newton import BACKTRACK, MERIT_ROUNDING, MIN_STEP_LENGTH
from fastse_kernels.problem import (
    CONVERGED,
    IMPLAUSIBLE,
    ITERATION_LIMIT,
    SINGULAR,
    STALLED,
    Problem,
    Work,
    linearize,
)

_CG_STEPS = 30  # the limit on conjugate gradient steps; each takes a solve and two Jacobians
_CG_TOLERANCE = 1e-4  # relative, on a squared norm; a direction needs only two digits
_CORRECTIONS = 8  # the limit on second-order corrections of one trial step
_DIFFERENCE = 1e-5  # pu and radians, over which the Jacobian is differenced
_LONGEST_STEP = 0.3  # pu of a magnitude; the linearization does not hold further
_LEAST_DAMPING, _MOST_DAMPING = 1.0, 1e12  # pu⁻²; the range of Levenberg's weight on a step's voltages
_NEGLIGIBLE_CHANGE = 1e-4  # in the objective: that of a residual of 0.01σ
_ROUNDING = 1e-14  # pu and radians; a smaller correction is lost in rounding


class Penalty(NamedTuple):
    """Adds Σ weight (x - state)² to what is minimized, but not to the reported objective or the rows.

    Both are (variables, 2).
    """

    weight: Floats
    state: Floats


class _Step(NamedTuple):
    state: Floats  # (variables, 2)
    rows: Floats  # h dx
    multiplier: Floats  # after the step


class Newton:
    """One fit, from the solver's state. It ends only where a tested factor finds the gradient negligible."""

    def __init__(self, solver: Solver, problem: Problem, penalty: Penalty | None = None) -> None:
        self._solver, self._problem = solver, problem
        self._work = work = solver.work
        # Trial states must leave the Jacobian that was factored as it is.
        self._trial = work._replace(
            state=np.empty_like(work.state),
            residual=np.empty_like(work.residual),
            jacobian=np.empty_like(work.jacobian),
        )
        self._places = problem.slots.variable[:, None] + np.arange(2)
        self._moving = problem.diagonal[self._places] == 0
        self._buses = len(work.point.voltage)
        penalty = penalty or Penalty(*np.zeros((2, *work.state.shape)))
        self._penalty_state, self._penalty_weight = penalty.state, penalty.weight * self._moving
        self._exact = problem.variance == 0
        self._weight = np.divide(1, problem.variance, out=problem.weight.copy(), where=~self._exact)
        self._no_rows = np.zeros(problem.variance.size)
        self._cones = _ammeters_below_zero(problem)
        self._smooth = ~flags(problem.variance.size, self._cones)
        self._defect = work.residual  # the residuals as adjusted for the last factor
        self.iterations = 0

    @np.errstate(over="ignore", invalid="ignore")  # a reading of 1e308 must only fail to converge
    def run(self, should_stop: Callable[[], bool]) -> int:
        """Iterate to an outcome. It is IMPLAUSIBLE if `should_stop` is true after any step."""
        problem, work, damping, multiplier = self._problem, self._work, 0.0, None
        short = False
        linearize(problem, work)
        while self.iterations < problem.max_iterations:
            self.iterations += 1
            length, regular = 0.0, self._factorize(damping)
            if regular:
                step = self._direction(multiplier)
                size, multiplier = float(np.abs(step.state).max()), step.multiplier
                was_short, short = short, size <= problem.tolerance and not damping
                if short:
                    self._take_full_step(step)
                    # A step that is short in pu can still matter to very precise meters. Then take one more.
                    if was_short or self._weight @ step.rows**2 < _NEGLIGIBLE_CHANGE:
                        return CONVERGED
                length = 1.0 if short else self._search(step)
                linearize(problem, work)
                if should_stop():
                    return IMPLAUSIBLE
            if length == 1:
                damping = damping / 10 if damping >= _LEAST_DAMPING and size > problem.tolerance else 0.0
            elif length < 0.2:
                if damping > _MOST_DAMPING or problem.grid.linear:
                    return STALLED if regular else SINGULAR
                damping = max(damping * (10 if length else 1000), _LEAST_DAMPING)
        return ITERATION_LIMIT

    def _factorize(self, damping: float) -> bool:
        problem, work, buses = self._problem, self._work, self._buses
        variance, self._defect = _with_cones_rounded(problem, work.residual, self._cones)
        tableau.split_rows(work.split, variance, problem.fold_limit)
        diagonal = problem.diagonal.copy()
        diagonal[self._places] += self._penalty_weight
        diagonal[self._places[:buses]] += damping * self._moving[:buses]
        tableau.assemble(problem.sites, problem.slots, work.split, work.jacobian, diagonal, work.blocks)
        return self._solver.factorize_checked(problem._replace(diagonal=diagonal))

    def _solve(self, multiplier: Floats, defect: Floats, extra: Floats) -> _Step:
        """The tableau's step, with `extra` added to the states' part of its right side."""
        problem, work = self._problem, self._work
        rows = problem.sites, problem.slots, work.split, work.jacobian
        tableau.load_right_side(*rows, multiplier, defect, work.vector)
        work.vector[self._places] += extra
        self._solver.substitute(work.vector)
        row_step, multiplier_step = np.empty((2, defect.size))
        tableau.read_row_steps(*rows, defect, work.vector, row_step, multiplier_step)
        return _Step(work.vector[self._places], row_step, multiplier + multiplier_step)

    def _direction(self, multiplier: Floats | None) -> _Step:
        """Newton's step on the last multipliers; or Gauss-Newton's, if it is tiny or Newton's goes uphill."""
        work = self._work
        extra = self._penalty_weight * (self._penalty_state - work.state)
        kept = self._no_rows if multiplier is None else multiplier * (work.split.keep > 0)
        defect = self._defect - work.split.variance * kept
        gauss_newton = self._solve(kept, defect, extra)
        if self._problem.grid.linear or np.abs(gauss_newton.state).max() <= self._problem.tolerance:
            return gauss_newton
        curving = (gauss_newton.multiplier if multiplier is None else multiplier) * self._smooth
        step = self._solve(kept, defect, extra + self._second_order_term(gauss_newton, curving))
        on_rows = self._weight * work.residual + step.multiplier * self._exact
        return step if on_rows @ step.rows + np.vdot(extra, step.state) > 0 else gauss_newton

    def _second_order_term(self, gauss_newton: _Step, multiplier: Floats) -> Floats:
        """K times the difference between Newton's step and Gauss-Newton's, by conjugate gradients."""
        remainder = -self._curvature(gauss_newton.state, multiplier)
        extra, direction = np.zeros_like(remainder), self._precondition(remainder)
        by_gain, size = remainder, np.vdot(remainder, direction)  # K times the direction is known without K
        enough = _CG_TOLERANCE * min(float(size), float(self._weight @ gauss_newton.rows**2))
        for _ in range(_CG_STEPS):
            if not size > enough:
                break
            by_both = by_gain + self._curvature(direction, multiplier)
            if (curvature := np.vdot(direction, by_both)) <= 0:  # negative curvature: step as K alone would
                return extra + by_gain * size / np.vdot(direction, by_gain)
            extra, remainder = extra + by_gain * (size / curvature), remainder - by_both * (size / curvature)
            solved = self._precondition(remainder)
            ratio = np.vdot(remainder, solved) / size
            direction, by_gain, size = solved + ratio * direction, remainder + ratio * by_gain, size * ratio
        return extra

    def _precondition(self, extra: Floats) -> Floats:
        vector = self._work.vector
        vector[:] = 0.0
        vector[self._places] = extra
        self._solver.substitute(vector)
        return vector[self._places]

    def _curvature(self, direction: Floats, multiplier: Floats) -> Floats:
        """S times a direction, by a central difference."""
        problem, trial, state = self._problem, self._trial, self._work.state
        length = _DIFFERENCE / float(np.abs(direction[: self._buses]).max(initial=1e3 * _DIFFERENCE))
        self._try(state - length * direction)
        change = trial.jacobian.copy()
        self._try(state + length * direction)
        change -= trial.jacobian
        rows = problem.sites, problem.slots, trial.split, change
        tableau.load_right_side(*rows, multiplier, self._no_rows, trial.vector)
        return trial.vector[self._places] / (2 * length)

    def _try(self, state: Floats) -> None:
        self._trial.state[:] = state
        linearize(self._problem, self._trial)

    def _merit(self, work: Work, multiplier: Floats) -> float:
        """The augmented Lagrangian that Gauss-Newton also reduces, plus the penalty."""
        of_rows = (self._weight * work.residual + 2 * multiplier * self._exact) @ work.residual
        return float(of_rows + np.sum(self._penalty_weight * (work.state - self._penalty_state) ** 2))

    def _search(self, step: _Step) -> float:
        """Take the longest share of the step that does not raise the merit, and return that share."""
        work, before = self._work, self._merit(self._work, step.multiplier)
        ceiling = before + MERIT_ROUNDING * (1 + abs(before))
        length = _LONGEST_STEP / float(np.abs(step.state[: self._buses, 1]).max(initial=_LONGEST_STEP))
        if self._problem.grid.linear or np.abs(step.state).max() < 1e-8:  # exact, or lost in rounding
            work.state[:] += step.state
            return 1.0
        while length > MIN_STEP_LENGTH:
            if any(self._merit(trial, step.multiplier) <= ceiling for trial in self._along(step, length)):
                work.state[:] = self._trial.state
                return length
            length *= BACKTRACK
        return 0.0

    def _along(self, step: _Step, length: float) -> Iterator[Work]:
        """The end of a step, and then its corrections for as long as they shrink."""
        work, trial = self._work, self._trial
        end, predicted = work.state + length * step.state, work.residual - length * step.rows
        self._try(end)
        yield trial
        limit = length * float(np.abs(step.state).max())
        for _ in range(_CORRECTIONS):
            extra = self._penalty_weight * (end - trial.state)
            correction = self._solve(self._no_rows, (trial.residual - predicted) * self._smooth, extra).state
            if not _ROUNDING < (size := float(np.abs(correction).max())) < limit:
                return
            self._try(trial.state + correction)
            yield trial
            limit = 0.7 * size

    def _take_full_step(self, step: _Step) -> None:
        """Beside a very precise meter even a short step's curvature raises the objective, so correct it."""
        work = self._work
        predicted = self._weight @ (work.residual - step.rows) ** 2
        for trial in self._along(step, 1.0):
            if self._weight @ trial.residual**2 <= predicted + _NEGLIGIBLE_CHANGE:
                break
        work.state[:], work.residual[:] = trial.state, trial.residual
        work.multiplier[:] = step.multiplier * (work.split.keep > 0)


def _ammeters_below_zero(problem: Problem) -> Indices:
    """The angle and magnitude rows (ammeters, 2) of the ammeters with no angle and a negative reading."""
    of_angle, of_size = problem.variance.reshape(-1, 2).T
    lone = (problem.sites.quantity == CURRENT) & np.isinf(of_angle) & (of_size > 0) & np.isfinite(of_size)
    return both_rows(where(lone & (problem.measured[1::2] < 0) & (not problem.grid.linear)))


def _with_cones_rounded(problem: Problem, residual: Floats, cones: Indices) -> tuple[Floats, Floats]:
    """The variances and residuals for a step.

    With a negative reading, an ammeter's cost is a cone in the complex current, and its tip has no
    derivative. A step uses instead the paraboloid that touches the cone from above at the present current,
    and stops just short of the tip.
    """
    if not cones.size:
        return problem.variance, residual
    (angle, size), variance, defect = cones.T, problem.variance.copy(), residual.copy()
    current = np.maximum(problem.measured[size] - residual[size], NO_CURRENT)
    tip = np.maximum(_NEGLIGIBLE_CHANGE * np.sqrt(variance[size]), 10 * NO_CURRENT)
    variance[size] *= current / (current - problem.measured[size])
    variance[angle] = variance[size] / current**2
    defect[angle], defect[size] = 0.0, np.minimum(tip - current, 0.0)
    return variance, defect
