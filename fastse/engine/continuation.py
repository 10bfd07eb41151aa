"""The careful way to an AC estimate: through easier problems, each of which gives the start for the next."""

from dataclasses import replace

import numpy as np

from fastse.columns import Floats
from fastse.engine import ammeters
from fastse.engine.covariance import Covariance
from fastse.engine.descent import Descent
from fastse.engine.solution import Solution
from fastse.engine.start import linear_start
from fastse.engine.start_weights import lone_ammeters, reweighted
from fastse_kernels.problem import CONVERGED, Problem

VAGUE = 0.1  # pu; a magnitude this uncertain says no more than its nominal value
FEW_STEPS = 7  # a fit that takes more has not started where its linearization holds

_NEAR, _ROUGHLY = 1e-4, 1e-2  # the tolerances of a start
_STEPS_ANCHORED = 15


def approach(descent: Descent, problem: Problem, gentle: Problem, anchors: tuple[float, ...]) -> bool:
    """Leave a start for `problem` in the solver, by a fit on the weights of `gentle`. True if that was easy.

    If it was not, the magnitudes are anchored at their nominal values, with each deviation in turn.
    """
    setup, solver, limit = descent.setup, descent.solver, problem.max_iterations
    linear_start(setup, gentle, solver, VAGUE)
    descent.iterations += 1
    near = gentle._replace(tolerance=_NEAR, max_iterations=min(FEW_STEPS, limit))
    if descent.gauss_newton(near) == CONVERGED and descent.is_plausible():
        return True
    linear_start(setup, gentle, solver, anchors[0])
    descent.iterations += 1
    for std in anchors:
        descent.newton(_roughly(gentle), descent.anchor(problem.target, std))
    anchored = descent.state.copy()
    if descent.newton(near) != CONVERGED or not descent.is_plausible():
        descent.state[:] = anchored
        own = reweighted(problem, lone_ammeters(setup), np.inf)
        descent.newton(_roughly(own), descent.anchor(problem.target, VAGUE))
    return False


def _roughly(problem: Problem) -> Problem:
    return problem._replace(tolerance=_ROUGHLY, max_iterations=min(_STEPS_ANCHORED, problem.max_iterations))


def finish(descent: Descent, problem: Problem) -> Solution:
    """From a plausible start to the optimum or, if that is absurd, to one with the weak corners anchored."""
    start = descent.state.copy()
    ammeters.admit(descent, problem)
    solution = descent.as_measured(descent.solution(problem, descent.newton(problem)))
    if solution.converged and solution.plausible:
        return ammeters.best_mirror(descent, solution)
    return _with_corners_anchored(descent, problem, start) or solution


def _with_corners_anchored(descent: Descent, problem: Problem, start: Floats) -> Solution | None:
    """Noise can put the optimum of a barely determined bus at any voltage, or nowhere.

    Only such buses are anchored, as a pull on all the others would add up to a bias.
    """
    setup = descent.setup
    variance = Covariance(setup, problem, start, np.zeros(problem.target.size)).magnitude_variance
    for least in (VAGUE, VAGUE / 3):  # further from the start, a bus may be weaker than it seemed
        if not (weak := setup.estimated & (variance > (least * setup.plan.nominal.magnitude) ** 2)).any():
            continue
        descent.state[:], anchor = start, descent.anchor(problem.target, VAGUE, weak)
        solution = descent.as_measured(descent.solution(problem, descent.newton(problem, anchor)), anchor)
        if solution.converged and solution.plausible:
            return replace(solution, anchored=weak)
    return None
