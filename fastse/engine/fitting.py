"""One weighted least squares solve: the starts that are tried, and the choice among their fits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastse.columns import Floats
from fastse.engine.continuation import FEW_STEPS, VAGUE, approach, finish
from fastse.engine.descent import Descent
from fastse.engine.phasors import as_polar, rectangular_problem
from fastse.engine.plan import Settings
from fastse.engine.setup import Setup
from fastse.engine.significance import chi2_limit
from fastse.engine.solution import Solution
from fastse.engine.start import cold_start, linear_problem, linear_start, no_load_state
from fastse.engine.start_weights import lone_ammeters, reweighted, tamed
from fastse_kernels.problem import Problem, find_residuals

_SAME_OBJECTIVE = 1e-6  # relative


def solve(setup: Setup, target: Floats, start: Floats | None = None) -> Solution:
    """From `start` (variables, 2) where that works, and otherwise from cold."""
    with setup.tableau.borrow_solver() as solver:
        descent = Descent(setup, solver)
        if setup.plan.pmu and setup.plan.settings.prior is None:
            return _solve_phasors(descent, target)
        if setup.plan.dc:  # linear, so a start saves nothing
            descent.state[:] = no_load_state(setup, target)
            return descent.verified(linear_problem(setup, target, descent.state))
        best = _best(_fits(descent, setup.problem(setup.plan.grid, target), start))
    return best if best.iterations == descent.iterations else replace(best, iterations=descent.iterations)


def _best(fits: Iterator[tuple[Solution, bool]]) -> Solution:
    """Take fits until one is good and beyond doubt, or two starts have led to the same."""
    best, doubtful = next(fits)
    while doubtful or not _is_good(best):
        if not (following := next(fits, None)):
            break
        other, doubtful = following
        both = best.converged and other.converged
        if (
            both
            and best.plausible
            and abs(other.objective - best.objective) < _SAME_OBJECTIVE * best.objective
        ):
            return other
        best = min(best, other, key=lambda fit: (not fit.converged, not fit.plausible, fit.objective))
    return best


def _is_good(solution: Solution) -> bool:
    return (
        solution.converged and solution.objective < 2 * chi2_limit(solution.setup.dof) and solution.plausible
    )


def _in_doubt(solution: Solution) -> bool:
    return solution.anchored is not None or solution.objective > chi2_limit(solution.setup.dof)


def _fits(descent: Descent, problem: Problem, start: Floats | None) -> Iterator[tuple[Solution, bool]]:
    """From each start in turn, the cheapest first; and whether another may do better even if it looks good."""
    setup, solver, target = descent.setup, descent.solver, problem.target
    if start is not None and _adopt(setup, start, no_load_state(setup, target), descent.state):
        yield descent.as_measured(descent.verified(problem, tracking=True)), False

    # A user who allows few iterations wants an answer soon, or none.
    hurried = problem.max_iterations < Settings.max_iterations
    direct = setup.plan.pmu or not (setup.unequal or setup.currents.size)
    if direct:
        descent.iterations += cold_start(setup, target, solver)
        solution = descent.verified(problem)
        yield solution, setup.thin and solver.iterations > FEW_STEPS
        if setup.plan.pmu or not setup.any_estimated or (hurried and not solution.converged):
            return

    easy = approach(descent, problem, tamed(setup, problem), anchors=(VAGUE / 10, VAGUE))
    solution = finish(descent, problem)
    yield solution, not easy and _in_doubt(solution)
    if hurried or (direct and easy):
        return

    # The scan's own weights serve better where its vague readings are far off.
    approach(descent, problem, reweighted(problem, lone_ammeters(setup), np.inf), anchors=(VAGUE,))
    yield (other := finish(descent, problem)), False
    if not (direct or solution.converged or other.converged):  # even an absurd optimum shows what is wrong
        linear_start(setup, problem, solver, np.inf)
        yield descent.as_measured(descent.verified(problem)), False


def _solve_phasors(descent: Descent, target: Floats) -> Solution:
    """The PMU model. Its optimum is the same in polar form, in which every other analysis takes it."""
    setup, work = descent.setup, descent.solver.work
    work.state[:] = 0.0
    fitted, problem = (
        descent.verified(rectangular_problem(setup, target)),
        setup.problem(setup.plan.grid, target),
    )
    work.state[:] = as_polar(setup, work.state.view(complex)[:, 0])
    find_residuals(problem, work)  # for the rows that are not in use
    np.copyto(work.residual, fitted.residual, where=setup.analysis.used)
    return descent.solution(problem, fitted.outcome)


def _adopt(setup: Setup, start: Floats, cold: Floats, state: Floats) -> bool:
    """Copy a start into `state`, each island turned to its reference. False if it lacks a needed voltage."""
    island, references = setup.plan.topology.island, setup.references
    state[:], turns = start, cold[references, 0] - start[references, 0]
    if turns.any():
        state[: island.size, 0] += np.bincount(island[references], turns, island.size)[island]
    state.reshape(-1)[setup.held_states] = cold.reshape(-1)[setup.held_states]
    return bool(np.isfinite(state).all())
