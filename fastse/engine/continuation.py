"""Continuation: an AC estimate by way of easier problems, each of which gives the start for the next."""

from dataclasses import replace

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Flags, Floats
from fastse.engine import ammeters
from fastse.engine.covariance import Covariance
from fastse.engine.descent import Descent
from fastse.engine.newton import Penalty
from fastse.engine.nominal import NOMINAL_VM_STD
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.engine.start import linear_start
from fastse.engine.start_weights import magnitude_only_currents, reweighted
from fastse_kernels.problem import CONVERGED, Problem

FEW_STEPS = 7  # a fit that takes more has started too far away for its linearization to hold

_NEAR, _ROUGHLY = 1e-4, 1e-2  # pu and radians; loose tolerances, as these fits only give a start
_PENALIZED_STEPS = 15  # the iteration limit of such a fit under a penalty
_SUSPECT, _LOOSENING = 4.0, 1e6  # above this normalized residual, a variance grows by this factor


def find_start(descent: Descent, problem: Problem, easier: Problem, penalty_stds: tuple[float, ...]) -> bool:
    """Leave a start for `problem` in the solver, by fitting `easier`. True if that converged in a few steps.

    If not, the magnitudes are penalized towards nominal, with each of the `penalty_stds` in turn.
    """
    setup, solver, limit = descent.setup, descent.solver, problem.max_iterations
    linear_start(setup, easier, solver, NOMINAL_VM_STD)
    descent.iterations += 1
    near = easier._replace(tolerance=_NEAR, max_iterations=min(FEW_STEPS, limit))
    if descent.gauss_newton(near) == CONVERGED and descent.is_plausible():
        return True
    linear_start(setup, easier, solver, penalty_stds[0])
    descent.iterations += 1
    for std in penalty_stds:
        descent.newton(_roughly(easier), descent.magnitude_penalty(problem.measured, std))
    penalized = descent.state.copy()
    if descent.newton(near) != CONVERGED or not descent.is_plausible():
        descent.state[:] = penalized
        own = reweighted(problem, magnitude_only_currents(setup), np.inf)
        descent.newton(_roughly(own), descent.magnitude_penalty(problem.measured, NOMINAL_VM_STD))
    return False


def _roughly(problem: Problem) -> Problem:
    return problem._replace(tolerance=_ROUGHLY, max_iterations=min(_PENALIZED_STEPS, problem.max_iterations))


def fit_from_start(descent: Descent, problem: Problem) -> Solution:
    """The optimum from the solver's state or, if that fails, a fit with the weak buses penalized."""
    start = descent.state.copy()
    ammeters.phase_in(descent, problem)
    solution = descent.as_measured(descent.solution(problem, descent.newton(problem)))
    if solution.acceptable:
        return ammeters.best_mirror(descent, solution)
    return _with_weak_buses_penalized(descent, problem, start) or solution


def _with_weak_buses_penalized(descent: Descent, problem: Problem, start: Floats) -> Solution | None:
    """Noise can put the optimum of a *weak* (barely determined) bus at any voltage, or leave it none.

    Only such buses are penalized, since a penalty on all the others would add up to a bias.
    """
    covariance = Covariance(descent.setup, problem, start, np.zeros(problem.measured.size))
    for share in (1.0, 1 / 3):  # further from the start, a bus may be weaker than it seemed
        if not (weak := covariance.barely_determined(share)).any():
            continue
        penalty = _penalty(descent.setup, start, weak)
        descent.state[:] = start
        descent.state[: len(weak), 0] = penalty.state[: len(weak), 0]
        solution = descent.as_measured(descent.solution(problem, descent.newton(problem, penalty)), penalty)
        if solution.acceptable:
            return replace(solution, penalized=weak[:, 0] | weak[:, 1])
    return None


def _penalty(setup: Setup, start: Floats, weak: Flags) -> Penalty:
    """Holds `weak` magnitudes near nominal, and weak angles near that of the nearest better known bus."""
    plan, (weight, state) = setup.plan, (np.zeros_like(start), start.copy())
    nearest, shift = plan.topology.no_load_angles(where(setup.estimated & ~weak[:, 0]), plan.grid.shift[::2])
    state[: len(weak), 0] = np.where(weak[:, 0], start[nearest, 0] + shift, start[: len(weak), 0])
    state[: len(weak), 1], weight[: len(weak)] = plan.nominal.magnitude, weak / plan.nominal.spread**2
    return Penalty(weight, state)


def refit_without_suspects(descent: Descent, problem: Problem, solution: Solution) -> Solution:
    """Fit again, by way of a fit that nearly ignores the meters with large normalized residuals. At a wrong
    local minimum those are good meters, and may be all that holds the state there."""
    rows = solution.setup.plan.rows
    size = np.nan_to_num(np.abs(solution.normalized)) * flags(rows.count, rows.of_meter)
    descent.state[:] = solution.state
    loosened = reweighted(problem, (size > _SUSPECT) & ~problem.is_constraint, problem.variance * _LOOSENING)
    descent.newton(_roughly(loosened), descent.magnitude_penalty(problem.measured, NOMINAL_VM_STD))
    return fit_from_start(descent, problem)
