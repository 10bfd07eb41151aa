"""Finding and removing bad meters by the largest normalized residual."""

from dataclasses import dataclass, replace

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL, critical_value
from fastse.engine.covariance import Covariance
from fastse.engine.fitting import solve
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution, linear_fit

_CANDIDATES = 2000  # residuals followed through one round
_PER_ROUND = 100
_ROUNDS = 200
_RESCUES = 20  # rounds in a row without convergence
_GROSS = 1e6  # a thousand deviations
_ABSURD = 1e100  # pu; the square of a sentinel such as 1e308 would overflow
_INTERACTING = 0.2  # the change in a statistic, from the removals before it, that sends it to the next round
_OUTSHONE = 1e-3  # beside an error this much larger, a statistic may be an effect of the linearization


@dataclass(frozen=True)
class Suspect:
    """A row in error. Sizes are in per unit; `statistic` is the fall in the objective without it."""

    row: int
    size: float
    size_std: float
    statistic: float
    alternatives: tuple["Suspect", ...] = ()
    in_critical_set: bool = False  # with its alternatives: nothing can tell them apart
    removed: bool = False


def suspects(
    covariance: Covariance, threshold: float | None, most: int = _PER_ROUND, *, constraints_too: bool = False
) -> list[Suspect]:
    """The largest normalized residual, then each next largest that those before it do not disturb.

    Removing row i changes λ by -V_i λ_i / V_ii and V by -V_i V_iᵀ / V_ii, so a round needs no new estimate.
    """
    setup = covariance.setup
    rows = setup.plan.rows
    removable = flags(rows.count, rows.of_meter) & (rows.variance > 0) & ~setup.analysis.critical
    if constraints_too:
        removable |= rows.variance == 0
    statistic = np.where(removable, np.nan_to_num(covariance.normalized**2), 0)
    limit = critical_value(int((statistic > 0).sum()), 1, threshold)
    watched = np.flatnonzero(statistic > max(limit - ABOUT_AS_WELL, 0))
    watched = watched[np.argsort(-statistic[watched], kind="stable")[:_CANDIDATES]]
    first = statistic[watched]
    multiplier, variance = covariance.multiplier[watched], covariance.multiplier_variance[watched]
    floor, waiting = 1e-9 * variance, np.zeros(watched.size, bool)

    found: list[Suspect] = []
    taken_out = np.zeros((0, watched.size))
    while watched.size and len(found) < most:
        now = np.where(variance > floor, multiplier**2 / np.maximum(variance, floor), 0)
        waiting |= np.abs(now - first) > _INTERACTING * first
        top = int(np.argmax(now))
        if now[top] <= max(limit, _OUTSHONE * first[0]) or waiting[top]:
            break
        column = covariance.column(watched[top])[watched] - taken_out[:, top] @ taken_out
        correlation = np.abs(column) / np.sqrt(np.maximum(variance, floor) * variance[top])
        explained = now[top] * (1 - correlation**2) < limit
        twins = _critical_set(setup, watched, top, correlation * (now > 0) * (not constraints_too))
        rivals = np.flatnonzero(twins | (explained & (now > max(now[top] - ABOUT_AS_WELL, 0))))
        members = [
            Suspect(int(watched[k]), multiplier[k] / variance[k], variance[k] ** -0.5, now[k])
            for k in [top, *rivals[rivals != top]]
        ]
        found.append(replace(members[0], alternatives=tuple(members[1:]), in_critical_set=bool(twins.any())))
        taken_out = np.vstack([taken_out, column / np.sqrt(variance[top])])
        multiplier = multiplier - column * multiplier[top] / variance[top]
        variance = variance - taken_out[-1] ** 2
    return found


def next_suspects(solution: Solution, threshold: float | None) -> list[Suspect]:
    """One round's suspects.

    A reading gross enough to stop convergence, or to bend the state out of shape, is sought in the linear
    model instead, and alone.
    """
    if solution.converged:
        found = suspects(solution.covariance, threshold)
        if not found or found[0].statistic < _GROSS or solution.setup.plan.settings.model != "ac":
            return found
    measured = solution.problem.measured.clip(-_ABSURD, _ABSURD)
    return suspects(linear_fit(solution.setup, measured), threshold, most=1)


def credible_suspects(solution: Solution, threshold: float | None) -> list[Suspect]:
    """Without convergence, a suspect may be only the linear model's own error, unless it is gross or its
    removal brings convergence."""
    if solution.converged:  # the usual clean scan needs no more than its normalized residuals
        critical = solution.setup.analysis.critical[solution.setup.plan.rows.of_meter]
        statistics = solution.normalized_meters**2 * ~critical
        if not (statistics > critical_value(int((statistics > 0).sum()), 1, threshold)).any():
            return []
    found = next_suspects(solution, threshold)
    if solution.converged or not found or found[0].statistic > _GROSS:
        return found
    return found if solve(leaving_out(solution.setup, found), solution.problem.measured).converged else []


def _critical_set(setup: Setup, watched: Indices, top: int, correlation: Floats) -> Flags:
    """The other watched rows that would be critical without `top`.

    In AC, losses keep the members' residuals from being exactly alike, so the structure decides.
    """
    close = (correlation > 0.9) & (np.arange(watched.size) != top)
    if close.any():
        without = setup.present & ~flags(setup.present.size, watched[top : top + 1])
        close &= (correlation > 1 - 1e-6) | setup.plan.analyse(without, setup.references).critical[watched]
    return close


def leaving_out(setup: Setup, out: list[Suspect]) -> Setup:
    return Setup(setup.plan, setup.present & ~flags(setup.present.size, np.array([s.row for s in out], int)))


def outliers(robust: Solution, threshold: float | None) -> list[Suspect]:
    """The bad meters behind a robust estimate, found by least squares linearized at its sound state."""
    if not robust.converged:
        return []
    setup, found = robust.setup, list[Suspect]()
    covariance = robust.covariance
    while len(found) < _CANDIDATES and (more := _spared(setup, suspects(covariance, threshold))):
        found, setup = found + more, leaving_out(setup, more)
        covariance = Covariance(
            setup,
            setup.problem(robust.problem.grid, robust.problem.measured),
            robust.state,
            robust.multiplier,
        )
    return found


def remove_bad_data(solution: Solution, threshold: float | None) -> tuple[Solution, list[Suspect]]:
    """Remove suspects and estimate again until none is left, then take back any that fit after all.

    A suspect in a critical set is left out while the search goes on, but is in the final estimate.
    """
    plan, measured = solution.setup.plan, solution.problem.measured

    def without(out: list[Suspect], last: Solution) -> Solution:
        sound = last.converged and last.objective < _GROSS
        return solve(leaving_out(solution.setup, out), measured, last.state if sound else None)

    out: list[Suspect] = []
    current, failures = solution, 0
    for _ in range(_ROUNDS):
        failures = 0 if current.converged else failures + 1
        if failures > _RESCUES:
            return solution, []
        found = _spared(current.setup, next_suspects(current, threshold))
        if not found:
            break
        out += found
        current = without(out, current)
    if not current.converged:
        return solution, []

    limit = critical_value(int(current.setup.analysis.used[plan.rows.of_meter].sum()), 1, threshold)
    if plan.pmu:  # a phasor goes whole, and either half may be the wrong one
        out = list({row: replace(s, row=row) for s in out for row in (s.row ^ 1, s.row)}.values())
    judged = [_judge_left_out(current, suspect) for suspect in out]
    judged = [replace(s, removed=not s.in_critical_set) for s in judged if s.statistic > limit]
    removed = [suspect for suspect in judged if suspect.removed]
    return (current if len(removed) == len(out) else without(removed, current)), judged


def _spared(setup: Setup, found: list[Suspect]) -> list[Suspect]:
    """The first of these that can go together. None is critical alone, but several may be."""
    while len(found) > 1:
        rest = leaving_out(setup, found)
        if setup.dof - rest.dof == setup.present.sum() - rest.present.sum():
            break
        found = found[: len(found) // 2]
    return found


def _judge_left_out(solution: Solution, suspect: Suspect) -> Suspect:
    """Measure the error against an estimate that owes nothing to the row."""
    error = solution.residual[suspect.row]
    variance = solution.setup.plan.rows.variance[suspect.row] + solution.covariance.row_variance(suspect.row)
    return replace(
        suspect, size=error, size_std=np.sqrt(variance), statistic=min(abs(error), _ABSURD) ** 2 / variance
    )
