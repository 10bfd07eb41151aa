"""The estimate of one scan on one plan."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Floats, frozen
from fastse.engine.consistency import require_consistent
from fastse.engine.fitting import solve
from fastse.engine.frames import FrameSolver
from fastse.engine.plan import Plan
from fastse.engine.robust import solve_robustly
from fastse.engine.setup import Setup
from fastse.engine.setup_cache import SetupCache
from fastse.engine.solution import Solution
from fastse.hypotheses import bad_data
from fastse.hypotheses.units.search import find_misreadings
from fastse.observability.pseudo_measurements import Restorer, at_load_level, with_scheduled_start
from fastse.observability.references import with_usable_reference
from fastse.results.assessment import Assessment

Start = Callable[[Plan], Floats | None]  # gives a state to iterate from, or None for a cold start


@dataclass(frozen=True)
class Treatment:
    """The options of an `Estimator` that do not shape its plan."""

    estimator: str
    remove_bad_data: bool
    threshold: float | None
    restores: bool  # observability, with pseudo-measurements
    forecast_std: float | Floats | None  # if those are of every unmetered load


class Readings(NamedTuple):
    """One number a meter in each. None stands for those of the planned scan."""

    value: Floats | None
    std_dev: Floats | None = None
    suspect: Floats | None = None


class ScanEstimator:
    """It plans on first use, by calling `plan_setups`."""

    def __init__(self, plan_setups: Callable[[], SetupCache], treatment: Treatment) -> None:
        self._plan_setups, self.treatment = plan_setups, treatment
        self._restorer = Restorer(treatment.forecast_std) if treatment.restores else None
        self._frames = FrameSolver()

    @cached_property
    def setups(self) -> SetupCache:
        setups = self._plan_setups()
        self._plan_setups = lambda: setups  # which lets go of any earlier plan
        return setups

    @cached_property
    def _has_suspects(self) -> bool:
        return bool(self.setups.plan.meters.suspect.any())

    def assess(self, given: Readings, start: Start) -> Assessment:
        assessment = self.as_read(given, start)
        if not self.treatment.remove_bad_data:
            return assessment
        if self.treatment.estimator == "wls":
            return assessment.without_bad_data()
        return self._without_outliers(assessment)

    def as_read(self, given: Readings, start: Start) -> Assessment:
        """From every reading, bad or not."""
        estimator, threshold = self.treatment.estimator, self.treatment.threshold
        usual, setup, readings, measured = self._setup_for(given)
        metered = setup, readings
        if self._restorer:
            setup, readings = self._restorer.restore(setup, readings)
        setup = with_usable_reference(setup)
        if setup is not usual:
            measured = setup.plan.rows.measured(readings)
        state = start(setup.plan)
        if estimator != "wls":
            solution = solve_robustly(setup, measured, estimator)
        elif setup.plan.is_rectangular and given.value is not None and setup is usual:
            solution = self._frames.solve(setup, measured)
        else:
            solution = solve(setup, measured, state)
            solution = with_scheduled_start(solution, *metered) if state is None else solution
            if self._restorer and self._restorer.forecast_std is not None:
                solution, readings = at_load_level(solution, readings)
        require_consistent(solution)
        if given.suspect is not None or (given.value is not None and self._has_suspects):
            solution = _with_suspects(solution, np.zeros(0) if given.suspect is None else given.suspect)
        outliers = (
            None if estimator == "wls" else bad_data.outliers(solution.without_implausible(), threshold)
        )
        return Assessment(solution, readings, threshold, outliers)

    def _setup_for(self, given: Readings) -> tuple[Setup, Setup, Floats, Floats]:
        """The setups with the planned deviations and with the scan's, the readings, and those in per unit."""
        plan = self.setups.plan
        readings, deviations = plan.meters.scan.value if given.value is None else given.value, given.std_dev
        if deviations is None:
            usual, measured = self.setups.take(readings)
            return usual, usual, readings, measured
        if plan.settings.conditions_estimated:
            deviations = plan.settings.conditions.deviations(plan.meters.scan, readings, deviations)
        readings = frozen(np.where(np.isfinite(deviations), readings, np.nan))
        unplanned = np.isnan(plan.meters.scan.std_dev) & np.isfinite(readings)
        usual, measured = self.setups.take(np.where(unplanned, np.nan, readings))
        setup = usual.for_scan(readings, deviations)
        setup.plan.meters.require_scales(readings)
        return usual, setup, readings, measured

    def _without_outliers(self, robust: Assessment) -> Assessment:
        solution, readings, threshold = robust.solution, robust.values, robust.threshold
        if not robust.given_bad_rows:
            return robust
        if misreadings := find_misreadings(solution, readings):
            return Assessment(solution, readings, threshold, [], misreadings=misreadings)
        outliers = [replace(bad, removed=not bad.in_critical_set) for bad in robust.given_bad_rows]
        setup = bad_data.leaving_out(solution.setup, [bad for bad in outliers if bad.removed])
        solution = solve_robustly(setup, solution.problem.measured, self.treatment.estimator)
        return Assessment(solution, readings, threshold, outliers)


def prepared_setups(plan: Plan) -> SetupCache:
    """With the setup for the missing values of the planned scan."""
    setups = SetupCache(plan)
    setups.take(plan.meters.scan.value)
    return setups


def _with_suspects(solution: Solution, suspect: Floats) -> Solution:
    """A mark belongs to a reading, so the plan's own do not hold for new values."""
    marked = copy(solution)
    marked.setup = solution.setup.with_suspects(flags(len(solution.setup.plan.meters.scan), where(suspect)))
    return marked
