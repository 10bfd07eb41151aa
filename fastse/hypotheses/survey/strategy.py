"""When a search needs a survey first."""

from collections.abc import Callable
from functools import cache
from typing import Protocol, TypeVar

import numpy as np

from fastse.base.significance import ABOUT_AS_WELL, critical_value, robust_spread
from fastse.engine.fitting import solve
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import prepare
from fastse.engine.solution import Solution
from fastse.hypotheses.bad_data import credible_bad_rows
from fastse.hypotheses.findings import Finding
from fastse.hypotheses.limits import FEW
from fastse.hypotheses.modes import FITS
from fastse.hypotheses.survey.neighbourhoods import Neighbourhoods
from fastse.hypotheses.survey.outcome import Survey
from fastse.hypotheses.survey.search import survey
from fastse.hypotheses.units.misreadings import Misreading
from fastse.hypotheses.units.rereading import fits
from fastse.model.measurements import Measurements

_SMALL_SCAN = 256  # meters, as on some 30 buses; a few faults disturb most of them


class Searched(Protocol):
    solution: Solution

    @property
    def misreadings(self) -> tuple[Misreading, ...]: ...

    @property
    def findings(self) -> tuple[Finding, ...]: ...

    @property
    def chi2_passed(self) -> bool: ...

    @property
    def is_convincing(self) -> bool:
        """Whether it leaves no misfit, and claims nothing that mere drift could have caused."""


Found = TypeVar("Found", bound=Searched)


def search_under_conditions(
    first: Solution,
    scan: Measurements,
    threshold: float | None,
    search: Callable[[Survey | None], Found],
    brief: Callable[[], Found | None] | None = None,
) -> Found:
    """`first` is the uncorrected estimate. `search` takes a survey, or None for the stated conditions.

    Where there are few faults, the stated conditions are tried first: by the `brief` search, if there is one.
    That gives None if it finds more than a few.
    """
    plan, as_stated = first.setup.plan, cache(lambda: search(None))
    is_simple = not first.setup.any_estimated or (
        _has_few_faults(first, threshold) and (brief is not None or not _misfits_in_general(first))
    )
    if is_simple and (simple := (brief or as_stated)()):
        if simple.misreadings or simple.is_convincing:
            return simple
        as_stated = cache(lambda: simple)

    def surveyed(solution: Solution) -> Survey | None:
        return survey(solution.setup.plan.network, scan, plan.settings, threshold, solution)

    if (outcome := surveyed(first)) is None:
        # The model may be too wrong for any fit. Then the conditions show only once it is corrected.
        found = as_stated()
        if found.misreadings or found.is_convincing or not _is_changed(found.solution, first):
            return found
        outcome = surveyed(found.solution)
    if not (outcome and outcome.is_needed):
        return as_stated()
    found = search(outcome)
    if _may_be_ideal(outcome) and (stated := as_stated()).chi2_passed:
        margin = outcome.price + 2 * ABOUT_AS_WELL
        return stated if _cost(stated, len(scan)) < _cost(found, len(scan)) + margin else found
    again = outcome.is_rough and _is_changed(found.solution, first) and surveyed(found.solution)
    return as_stated() if again and not again.is_needed else found


def _may_be_ideal(outcome: Survey) -> bool:
    """In a small scan several faults can pass for poor conditions, and there both searches are cheap."""
    conditions, meters = outcome.settings.conditions, outcome.plan.rows.of_meter.size
    is_quiet = abs(conditions.noise.power - 1) < 0.1  # so only a drift speaks against ideal conditions
    return outcome.price > 0 and not conditions.is_ideal and meters <= _SMALL_SCAN * (FEW if is_quiet else 1)


def _cost(found: Searched, meters: int) -> float:
    """A finding is charged its odds alone, without the margin that keeps false alarms rare."""
    return found.solution.misfit + (critical_value(meters) - ABOUT_AS_WELL) * len(found.findings)


def _is_changed(corrected: Solution, first: Solution) -> bool:
    return corrected.converged and corrected.setup.plan.network is not first.setup.plan.network


def _has_few_faults(first: Solution, threshold: float | None) -> bool:
    statistic = np.nan_to_num(first.best_covariance.normalized**2)
    excess = statistic - critical_value(statistic.size, 1, threshold)
    return (excess > 0).sum() <= FEW or Neighbourhoods(first.setup.plan).peaks(excess).size <= FEW


def _misfits_in_general(first: Solution) -> bool:
    """Whether the median meter of a scan that is not small is clearly noisier than stated."""
    residuals = first.best_covariance.normalized[first.setup.plan.rows.of_meter]
    count = (residuals := residuals[np.isfinite(residuals)]).size
    return count > _SMALL_SCAN and bool(robust_spread(residuals) > 1 + FITS / np.sqrt(count))


def with_estimated_conditions(plan: Plan, threshold: float | None) -> Settings:
    """The plan's settings, with the conditions of its scan if that can be fitted."""
    scan = plan.meters.scan
    plan.meters.require_scales(scan.value)
    first = solve(*prepare(plan, scan.value), thorough=False)
    if not first.setup.any_estimated or (fits(first) and not credible_bad_rows(first, threshold)):
        return plan.settings
    outcome = survey(plan.network, scan, plan.settings, threshold, first)
    return outcome.settings if outcome else plan.settings
