"""Finding and removing bad meters by the largest normalized residual."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastse.base.arrays import flags, largest, quotient
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL, CLEAR, GROSS, LINEAR, critical_value
from fastse.engine.covariance import Covariance
from fastse.engine.fitting import solve
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.engine.solution import Solution, linear_fit
from fastse.engine.start_weights import LARGEST_READING
from fastse.hypotheses.corrected import start_from
from fastse.hypotheses.evidence import row_evidence
from fastse.hypotheses.limits import MOST_ROUNDS
from fastse.hypotheses.modes import FAVOURED, Misfit
from fastse.hypotheses.search import search
from fastse_kernels.equations import PARAMETER

_PER_ROUND = 100  # each takes a solve, so by then a new estimate costs little more
_ALIKE = 0.9  # the correlation from which two residuals may be those of a critical set


@dataclass(frozen=True)
class BadRow:
    """A row in error. Sizes are in per unit; `statistic` is the objective reduction without it."""

    row: int
    size: float = np.nan
    size_std: float = np.nan
    statistic: float = np.nan
    alternatives: tuple[BadRow, ...] = ()
    in_critical_set: bool = False  # with its alternatives: nothing can tell them apart
    removed: bool = False

    @property
    def figures(self) -> tuple[float, float]:
        return self.size, self.size_std


def bad_rows(
    covariance: Covariance, threshold: float | None, most: int = _PER_ROUND, *, constraints_too: bool = False
) -> list[BadRow]:
    """The largest normalized residual, then each next largest that those before it do not disturb."""
    setup, rows = covariance.setup, covariance.setup.plan.rows
    removable = flags(rows.count, rows.of_meter) & (rows.variance > 0) & ~setup.analysis.critical
    if constraints_too:
        removable |= (rows.variance == 0) | (rows.quantity == PARAMETER)
    statistic = np.where(removable, np.nan_to_num(covariance.normalized**2), 0)
    critical = critical_value(int((statistic > 0).sum()), 1, threshold)
    watched = largest(statistic, MOST_ROUNDS * _PER_ROUND, max(critical - ABOUT_AS_WELL, 0))
    remaining = row_evidence(covariance, watched)
    marked = np.isin(watched, rows.of_meter[setup.plan.meters.suspect])
    first = remaining.evidence.reduction
    # Beside a far larger error, a statistic may be only an effect of the linearization.
    least, disturbed = max(critical, first.max(initial=0) / LINEAR), np.zeros(watched.size, bool)

    found: list[BadRow] = []
    while watched.size and len(found) < most:
        before, now = remaining.evidence, remaining.evidence.reduction
        disturbed |= np.abs(np.sqrt(now) - np.sqrt(first)) > CLEAR
        ranking = now - FAVOURED * (marked & (now > least))
        top = int(ranking.argmax())
        if now[top] <= least or disturbed[top]:
            break
        remaining.accept(top)
        # 1 - ρ², with ρ each residual's correlation with the top one.
        independence = quotient(remaining.evidence.information, before.information, 1.0).ravel()
        twins = _critical_set(setup, watched, top, np.where(constraints_too, 1.0, independence))
        twins &= marked | ~marked[top]
        close = ranking > max(ranking[top] - ABOUT_AS_WELL, 0)
        tied = twins | ((now[top] * independence < critical) & close)
        members = [top, *np.flatnonzero(tied & (np.arange(tied.size) != top))]
        figures = before[members].size.ravel(), before[members].root.ravel(), now[members]
        worst, *others = map(BadRow, watched[members].tolist(), *figures)
        found.append(replace(worst, alternatives=tuple(others), in_critical_set=bool(twins.any())))
    return found


def _critical_set(setup: Setup, watched: Indices, top: int, independence: Floats) -> Flags:
    """The other watched rows that would be critical without `top`.

    In AC, losses keep the members' residuals from being exactly alike, so the structure decides.
    """
    close = (independence < 1 - _ALIKE**2) & (np.arange(watched.size) != top)
    if close.any():
        without = setup.present & ~flags(setup.present.size, watched[top : top + 1])
        close &= (independence == 0) | setup.plan.analyse(without, setup.references).critical[watched]
    return close


def next_bad_rows(solution: Solution, threshold: float | None) -> list[BadRow]:
    """One round's. A reading gross enough to stop convergence, or to bend the state out of shape, is sought
    in the linear model instead, and alone."""
    if solution.converged:
        found = bad_rows(solution.covariance, threshold)
        is_bent = found[0].statistic >= GROSS if found else not solution.plausible
        if not is_bent or solution.setup.plan.settings.model != "ac":
            return found
    measured = solution.problem.measured.clip(-LARGEST_READING, LARGEST_READING)
    return bad_rows(linear_fit(solution.setup, measured), threshold, most=1)


def credible_bad_rows(solution: Solution, threshold: float | None) -> list[BadRow]:
    """Without convergence, a suspect may be only the linear model's own error, unless it is gross or its
    removal brings convergence."""
    if solution.converged:  # the usual clean scan needs no more than its normalized residuals
        critical = solution.setup.analysis.critical[solution.setup.plan.rows.of_meter]
        statistics = solution.normalized_meters**2 * ~critical
        if not (statistics > critical_value(int((statistics > 0).sum()), 1, threshold)).any():
            return []
    found = next_bad_rows(solution, threshold)
    if solution.converged or not found or found[0].statistic > GROSS:
        return found
    return found if Cleaned(solution).without(found).converged else []


def renumbered(found: Iterable[BadRow], plan: Plan, other: Plan) -> list[BadRow]:
    """For another plan of the same meters."""
    row = np.zeros(plan.rows.count, int)
    row[plan.rows.of_meter] = other.rows.of_meter

    def moved(bad: BadRow) -> BadRow:
        return replace(bad, row=int(row[bad.row]), alternatives=tuple(map(moved, bad.alternatives)))

    return list(map(moved, found))


def leaving_out(setup: Setup, out: Iterable[BadRow]) -> Setup:
    return Setup(setup.plan, setup.present & ~flags(setup.present.size, np.array([b.row for b in out], int)))


@dataclass(frozen=True)
class Cleaned:
    """An estimate without some meters, each of which costs the `penalty`."""

    solution: Solution
    left_out: tuple[BadRow, ...] = ()
    penalty: float = 0.0
    thorough: bool = True  # see `solve`

    @property
    def converged(self) -> bool:
        return self.solution.converged

    @property
    def cost(self) -> float:
        return self.solution.misfit + self.penalty * len(self.left_out)

    def without(self, more: Iterable[BadRow]) -> Self:
        left_out, before = (*self.left_out, *more), self.solution
        setup, start = leaving_out(before.setup, left_out), start_from(before, before.setup.plan)
        solution = solve(setup, before.problem.measured, start, thorough=self.thorough)
        return replace(self, solution=solution, left_out=left_out)

    def further(self, choose: Callable[[Solution], list[BadRow]], rounds: int) -> Self:
        """Leave out the chosen meters and estimate again, until none is chosen."""

        def propose(last: Self) -> list[Self]:
            return [last.without(found)] if (found := choose(last.solution)) else []

        return search(self, propose, patience=MOST_ROUNDS, rounds=rounds)[0]


def remove_bad_data(solution: Solution, threshold: float | None) -> tuple[Solution, list[BadRow]]:
    """Remove bad meters until none is left, then take back any that fit after all.

    One in a critical set is left out while the search goes on, but is in the final estimate.
    """
    plan, meters = solution.setup.plan, solution.setup.plan.rows.of_meter
    cleaned = Cleaned(solution).further(
        lambda s: _removable_together(s.setup, next_bad_rows(s, threshold)), meters.size
    )
    if not (out := cleaned.left_out):
        return solution, []
    critical = critical_value(int(cleaned.solution.setup.analysis.used[meters].sum()), 1, threshold)
    if plan.pmu:  # a phasor goes whole, and either half may be the wrong one
        out = tuple({row: replace(b, row=row) for b in out for row in (b.row ^ 1, b.row)}.values())
    judged = measured_against(cleaned.solution, out)
    judged = [replace(bad, removed=not bad.in_critical_set) for bad in judged if bad.statistic > critical]
    if len(removed := [bad for bad in judged if bad.removed]) == len(out):
        return cleaned.solution, judged
    start = start_from(cleaned.solution, plan)
    return solve(leaving_out(solution.setup, removed), solution.problem.measured, start), judged


def outliers(robust: Solution, threshold: float | None) -> list[BadRow]:
    """The bad meters behind a robust estimate, found by least squares linearized at its sound state."""
    if not robust.converged:
        return []
    setup, covariance, found = robust.setup, robust.covariance, list[BadRow]()
    while len(found) < MOST_ROUNDS * _PER_ROUND and (
        more := _removable_together(setup, bad_rows(covariance, threshold))
    ):
        found, setup = found + more, leaving_out(setup, more)
        problem = setup.problem(robust.problem.grid, robust.problem.measured)
        covariance = Covariance(setup, problem, robust.state, robust.multiplier)
    return found


def _removable_together(setup: Setup, found: list[BadRow]) -> list[BadRow]:
    """The first few of these that can go without any loss of observability. Each can, alone."""
    while len(found) > 1:
        rest = leaving_out(setup, found)
        if setup.dof - rest.dof == setup.present.sum() - rest.present.sum():
            break
        found = found[: len(found) // 2]
    return found


def misfit_of(solution: Solution, rows: Indices, covariance: Covariance | None = None) -> Misfit:
    """Of rows that the estimate does not use, in per unit. On a dead element the estimate is zero."""
    plan, reading = solution.setup.plan, solution.problem.measured[rows]
    idle, noise = ~plan.rows.representable[rows], plan.rows.variance[rows]
    spread = (covariance or solution.covariance).of_rows(solution.problem.sites, rows).clip(0)
    error = np.where(idle, reading, solution.residual[rows])
    return Misfit(reading, error, np.sqrt(noise + np.where(idle, 0, spread)), np.sqrt(noise))


def measured_against(solution: Solution, out: Sequence[BadRow]) -> list[BadRow]:
    """With their errors against an estimate that owes nothing to them."""
    _, error, std, _ = misfit_of(solution, np.array([bad.row for bad in out], int))
    statistic = quotient(np.minimum(np.abs(error), LARGEST_READING), std, np.nan) ** 2
    return [
        replace(bad, size=size, size_std=size_std, statistic=reduction)
        for bad, size, size_std, reduction in zip(
            out, error.tolist(), std.tolist(), statistic.tolist(), strict=True
        )
    ]
