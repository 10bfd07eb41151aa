"""One weighted least squares solve: the starts that are tried, and the choice among their fits."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastse.base.columns import Floats
from fastse.base.significance import ABOUT_AS_WELL, chi2_limit
from fastse.engine.continuation import FEW_STEPS, find_start, fit_from_start, refit_without_suspects
from fastse.engine.descent import Descent
from fastse.engine.nominal import NOMINAL_VM_STD
from fastse.engine.phasors import as_polar, rectangular_problem
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution
from fastse.engine.start import cold_start, linear_problem, linear_start, no_load_state
from fastse.engine.start_weights import magnitude_only_currents, proportionally_weighted, reweighted
from fastse_kernels.problem import Problem, linearize

_SAME_OBJECTIVE = 1e-6  # relative; two fits this close have reached the same minimum

Fit = tuple[Solution, bool]  # a solution, and whether to try another start even if it looks good


def solve(setup: Setup, measured: Floats, start: Floats | None = None, *, thorough: bool = True) -> Solution:
    """Estimate from `start` (variables, 2) where that works, and otherwise from a cold start.

    Unless `thorough`, only one cold start is tried. That suits trial hypotheses, most of which cannot fit. A
    thorough solve also falls back on the other method if its pivots prove unsafe.
    """
    solution, safe = solve_as_planned(setup.cache.fallback or setup, measured, start, thorough)
    if safe or setup.cache.fallback or not (thorough and solution.problem.always_refactor):
        return solution
    other, safe = solve_as_planned(Setup(setup.plan.with_other_method(), setup.present), measured, start)
    if safe and other.converged:
        setup.cache.fallback = other.setup
    best = other if setup.cache.fallback else better(solution, other)
    return replace(best, iterations=solution.iterations + other.iterations)


def solve_as_planned(
    setup: Setup, measured: Floats, start: Floats | None = None, thorough: bool = True
) -> tuple[Solution, bool]:
    """The solution under the setup's own method, and whether its pivots were safe."""
    with setup.tableau.borrow_solver() as solver:
        descent, solver.unsafe_pivots = Descent(setup, solver), False
        if setup.plan.is_rectangular:
            best = _solve_phasors(descent, measured)
        elif setup.plan.dc:  # linear, so a start saves nothing
            descent.state[:] = no_load_state(setup, measured)
            problem = linear_problem(setup, measured, descent.state)
            if problem.has_parameters:  # then a flow is a product of two states, and needs new factors
                best = descent.solution(problem, descent.newton(problem, anywhere=True))
            else:
                best = descent.verified(problem)
        else:
            best = _best(_fits(descent, setup.problem(setup.plan.grid, measured), start, thorough))
        if best.iterations != descent.iterations:
            best = replace(best, iterations=descent.iterations)
        return best, not solver.unsafe_pivots


def better(one: Solution, other: Solution) -> Solution:
    """The better solution. The other's state is noted in it as an alternative if it fits about as well."""
    best, worse = sorted((one, other), key=lambda fit: (fit.failed_checks, fit.objective))
    if worse.acceptable and worse.objective < best.objective + ABOUT_AS_WELL:
        return replace(best, alternative_states=(*best.alternative_states, worse.state))
    return best


def _best(fits: Iterator[Fit]) -> Solution:
    """Take fits until one is good and not in doubt, or two starts have reached the same minimum."""
    best, in_doubt = next(fits)
    while (in_doubt or not _is_good(best)) and (following := next(fits, None)):
        other, in_doubt = following
        gap = abs(other.objective - best.objective)
        if best.acceptable and other.converged and gap < _SAME_OBJECTIVE * best.objective:
            return other
        best = better(best, other)
    return best


def _is_good(solution: Solution) -> bool:
    return solution.acceptable and solution.objective < 2 * chi2_limit(solution.setup.dof)


def _fits(descent: Descent, problem: Problem, start: Floats | None, thorough: bool) -> Iterator[Fit]:
    """Yield a fit from each start in turn, the cheapest first."""
    setup, measured = descent.setup, problem.measured
    thorough &= setup.any_estimated and not setup.plan.pmu
    fail_fast = setup.plan.settings.fail_fast
    if start is not None and _adopt(setup, start, no_load_state(setup, measured), descent.state):
        yield (warm := descent.as_measured(descent.verified(problem, tracking=True))), False
        if thorough and setup.low_redundancy and not (fail_fast or warm.acceptable):
            _adopt(setup, start, no_load_state(setup, measured), descent.state)
            yield fit_from_start(descent, problem), False

    direct = None
    if not (thorough and setup.needs_continuation):
        descent.iterations += cold_start(setup, measured, descent.solver)
        direct = descent.as_measured(descent.verified(problem))
        yield direct, setup.low_redundancy and descent.solver.iterations > FEW_STEPS
        if not thorough or (fail_fast and not direct.converged):
            return

    easy = find_start(
        descent,
        problem,
        proportionally_weighted(setup, problem),
        penalty_stds=(NOMINAL_VM_STD / 10, NOMINAL_VM_STD),
    )
    if (
        easy and direct and direct.acceptable and not setup.low_redundancy
    ):  # most likely there is only bad data
        yield descent.verified(problem), False
        return
    first = fit_from_start(descent, problem)
    yield first, not easy and (first.penalized is not None or first.objective > chi2_limit(setup.dof))
    if fail_fast or (direct and easy):
        return

    # The scan's own weights give a better start where its imprecise readings are far off.
    find_start(
        descent,
        problem,
        reweighted(problem, magnitude_only_currents(setup), np.inf),
        penalty_stds=(NOMINAL_VM_STD,),
    )
    best = better(first, second := fit_from_start(descent, problem))
    yield second, (misfits := best.converged and best.objective > chi2_limit(setup.dof)) and not easy
    if misfits and not easy:
        yield refit_without_suspects(descent, problem, best), False
    if not (direct or best.converged):  # even an implausible optimum shows what is wrong
        linear_start(setup, problem, descent.solver, np.inf)
        yield descent.as_measured(descent.verified(problem)), False


def _solve_phasors(descent: Descent, measured: Floats) -> Solution:
    """The PMU model. Its optimum is the same in polar form, in which every other analysis takes it."""
    setup, work = descent.setup, descent.solver.work
    work.state[:] = 0.0
    fitted = descent.verified(rectangular_problem(setup, measured))
    problem = setup.problem(setup.plan.grid, measured)
    work.state[:] = as_polar(setup, work.state.view(complex)[:, 0])
    linearize(problem, work)  # for the rows that are not in use
    np.copyto(work.residual, fitted.residual, where=setup.analysis.used)
    return descent.solution(problem, fitted.outcome)


def _adopt(setup: Setup, start: Floats, cold: Floats, state: Floats) -> bool:
    """Copy a start into `state`, with each island rotated to its reference. False if a voltage is missing."""
    island, references = setup.plan.topology.island, setup.references
    state[:], held = start, setup.held_states
    fixed = cold.take(held)
    if start.take(held).tobytes() != fixed.tobytes():  # which a start from the same setup has already
        turns = cold[references, 0] - start[references, 0]
        state[: island.size, 0] += np.bincount(island[references], turns, island.size)[island]
        state.put(held, fixed)
    return math.isfinite(np.add.reduce(state, None))
