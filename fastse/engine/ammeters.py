"""Current magnitudes without angles. Each reads the same for a flow and for its mirror image, and so gives
the objective a second minimum wherever the other meters hardly tell the two apart."""

from collections.abc import Iterator

import numpy as np

from fastse.base.arrays import where
from fastse.base.columns import Flags, Floats
from fastse.engine.covariance import Covariance
from fastse.engine.descent import Descent
from fastse.engine.places import evaluate_sites
from fastse.engine.solution import Solution
from fastse.engine.start_weights import magnitude_only_currents, proportional_deviations, reweighted
from fastse_kernels.problem import Problem

_STEPS_A_DECADE, _DECADES = 3, 6  # Newton steps at each tenfold tightening, and the number of those
_MAX_MIRROR_COST = 4.0**2  # the most that a mirror image may add to the other meters' objective: 4σ
_MOST_MIRRORS = 24  # tried at most, since each costs a factorization
_MIN_IMPROVEMENT = 1e-3  # in the objective; with less, it is the same minimum


def phase_in(descent: Descent, problem: Problem) -> None:
    """Fit without the ammeters, and then shrink their standard deviations tenfold at a time.

    At full weight an ammeter would keep whichever image it starts at, so the other meters must choose first.
    """
    ammeters = magnitude_only_currents(descent.setup)
    if not ammeters.any():
        return
    problem = problem._replace(max_iterations=min(_STEPS_A_DECADE, problem.max_iterations))
    descent.newton(reweighted(problem, ammeters, np.inf))
    std = 10 * proportional_deviations(descent.setup, problem.measured)
    for _ in range(_DECADES):
        if (loosened := ammeters & (problem.variance < std**2)).any():
            descent.newton(reweighted(problem, loosened, std**2))
        std /= 10


def best_mirror(descent: Descent, solution: Solution) -> Solution:
    """The solution, with each doubtful flow turned to its mirror image where that fits better."""
    setup, problem = solution.setup, solution.problem
    if not (ammeters := magnitude_only_currents(setup)).any():
        return solution
    for move in _moves_to_mirrors(solution, ammeters):
        linearized = Covariance(setup, problem, solution.state + move, np.zeros(ammeters.size))
        if linearized.objective < solution.objective - _MIN_IMPROVEMENT:
            descent.state[:] = solution.state + move
            other = descent.solution(problem, descent.newton(problem))
            if other.acceptable and other.objective < solution.objective - _MIN_IMPROVEMENT:
                solution = other
    return solution


def _moves_to_mirrors(solution: Solution, ammeters: Flags) -> Iterator[Floats]:
    """For each doubtful flow, the change of state that mirrors it at the least cost to the other meters."""
    setup, plan, problem = solution.setup, solution.setup.plan, solution.problem
    without = reweighted(problem, ammeters, np.inf)
    others = Covariance(setup, without, solution.state, np.zeros(ammeters.size))
    place = plan.rows.place[where(ammeters) // 2]
    place = np.setdiff1d(place, plan.places.injection)  # whose covariance would need a wider inverse
    sites = plan.places.sites(place)
    variance, axes = np.linalg.eigh(np.nan_to_num(others.of_sites(sites)))
    axis, variance = axes[:, :, 1], variance[:, 1]  # the direction in (P, Q) that the others determine least
    flow, expected = (
        np.sum(evaluate_sites(plan.grid, sites, state)[0].reshape(-1, 2) * axis, axis=1)
        for state in (solution.state, others.state)
    )
    cost = np.divide(4 * flow * expected, variance, out=np.full(place.size, np.inf), where=variance > 0)
    for k in np.argsort(cost)[: min(np.count_nonzero(cost < _MAX_MIRROR_COST), _MOST_MIRRORS)].tolist():
        yield others.state_response(plan.places.sites(place[k : k + 1]), -2 * flow[k] / variance[k] * axis[k])
