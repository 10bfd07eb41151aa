"""State estimation."""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.arrays import flags, where
from fastse.base.columns import Floats, frozen
from fastse.base.errors import InputError
from fastse.engine import options
from fastse.engine.consistency import require_consistent
from fastse.engine.fitting import solve
from fastse.engine.frames import FrameSolver
from fastse.engine.plan import Plan, Settings
from fastse.engine.robust import solve_robustly
from fastse.engine.setup_cache import SetupCache
from fastse.engine.solution import Solution
from fastse.estimation.batch import Batch, estimate_many
from fastse.estimation.chunks import Scans
from fastse.estimation.prepared import PreparedEstimator
from fastse.hypotheses import bad_data
from fastse.hypotheses.survey.strategy import with_estimated_conditions
from fastse.hypotheses.units.search import find_misreadings
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.prior import Prior
from fastse.model.series import Series, is_series
from fastse.observability.pseudo_measurements import (
    FORECAST_STD,
    Restorer,
    at_load_level,
    with_scheduled_start,
)
from fastse.observability.references import with_usable_reference
from fastse.results.assessment import Assessment
from fastse.results.result import Result, assessment_of


class Estimator:
    """An estimator prepared for one network and one meter plan. Threads may share it.

    Given a series, the plan has every meter that any of its scans has.

    Args:
        model: "ac"; "dc" for angles and active powers only; or "pmu", which is linear and reads only phasors.
        estimator: "wls" for weighted least squares, or the robust "lav" or "huber".
        method: "tableau" keeps injections as rows of an augmented matrix; "normal" folds them into the gain.
        backend: "native" for our block LDLᵀ, or "cholmod".
        tolerance: the largest state update, in pu and radians, at which the iteration stops.
        zero_injection: "auto", "none" or a list of buses whose injection is exactly zero.
        prior: a priori information on the states.
        remove_bad_data: leave out bad meters and estimate again.
        pseudo_measurements: True adds as few as restore observability, from the network's loads and
            set points. "all" takes every unmetered load and generator as a forecast, which the meters refine.
        threshold: the normalized residual that is significant. The default allows a 1% chance of any false
            alarm in a scan.
        load_std: how uncertain the network's loads are, as a share of each. By default it is 0.3 in
            forecasts, and 0.1 in the deviation of the generation.
        parameter_std: how uncertain the network's impedances, charging and shunts are, as a share of each.
            "auto" estimates that and the meters' real noise from this scan, once for all later ones.
        estimate_taps: "all" or a list of branches, whose taps are then states. So is any tap that is read.
    """

    def __init__(
        self,
        network: Network,
        measurements: Measurements,
        *,
        model: str = "ac",
        estimator: str = "wls",
        method: str = "tableau",
        backend: str = "native",
        tolerance: float = 1e-6,
        max_iterations: int = 50,
        zero_injection: options.ZeroInjection = "auto",
        prior: Prior | None = None,
        remove_bad_data: bool = False,
        pseudo_measurements: bool | str = False,
        threshold: float | None = None,
        load_std: ArrayLike | None = None,
        parameter_std: float | str = 0.0,
        estimate_taps: options.EstimateTaps = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        settings = options.settings(
            network,
            measurements,
            model=model,
            method=method,
            backend=backend,
            tolerance=tolerance,
            max_iterations=max_iterations,
            zero_injection=zero_injection,
            prior=prior,
            load_std=Settings.load_std if load_std is None else load_std,
            parameter_std=parameter_std,
            estimate_taps=estimate_taps,
        )
        self._remove_bad_data, self._threshold = remove_bad_data, options.checked_threshold(threshold)
        self._estimator = options.choice("estimator", estimator, options.ESTIMATORS)
        if pseudo_measurements and model == "pmu":
            raise InputError(
                "pseudo-measurements are powers, which the PMU model cannot read; use the AC model"
            )
        load_std = None if load_std is None else settings.load_std
        self._restorer = Restorer() if pseudo_measurements else None
        if pseudo_measurements and isinstance(pseudo_measurements, str):
            options.choice("pseudo_measurements, unless True or False,", pseudo_measurements, ("all",))
            self._restorer = Restorer(FORECAST_STD if load_std is None else load_std)
        self._series = Series(measurements) if is_series(measurements) else None
        measurements = self._series.plan if self._series else measurements
        # Another process plans from these arguments. They are copied, as the caller may change them later.
        given["measurements"] = measurements
        given["prior"], given["load_std"] = deepcopy(prior), load_std
        if settings.zero_injection is not None:
            given["zero_injection"] = network.buses.id[settings.zero_injection]
        given["estimate_taps"] = network.branches.id[list(settings.estimated_taps)]
        self._factory = partial(Estimator, **given)
        if settings.conditions_estimated:
            settings = with_estimated_conditions(Plan(network, measurements, settings), self._threshold)
            measurements = settings.conditions.applied_to(measurements)
            self._threshold = self._threshold or settings.conditions.threshold
        self._setups = SetupCache(Plan(network, measurements, settings))
        self._setups.take(measurements.value)  # prepares the setup for this scan's missing values
        self._has_suspects = bool(self._plan.meters.suspect.any())
        self._frames = FrameSolver() if self._plan.is_rectangular else None

    @property
    def _plan(self) -> Plan:
        return self._setups.plan

    def estimate(
        self,
        values: ArrayLike | None = None,
        *,
        start: Result | None = None,
        std_dev: ArrayLike | None = None,
        suspect: ArrayLike | None = None,
    ) -> Result:
        """Estimate from the scan's own values, or from `values`: one a row, in its unit, NaN if missing.

        `start` is an earlier result to iterate from. It changes the time taken and not the answer, unless
        two states fit about as well, which can happen with ammeters that have no angles.
        `std_dev` gives this scan deviations of its own. `suspect` flags the new values whose quality is
        suspect.
        """
        plan = self._plan
        if values is None and self._series:
            raise InputError(
                f"{plan.meters.scan.origin.name} is a series of {len(self._series)} scans: use "
                "Estimator.estimate_many(), or select the rows of one time, as Measurements.scans() does"
            )
        readings = plan.meters.scan.value if values is None else self._as_row("values", values)
        if std_dev is None:
            usual, measured = self._setups.take(readings)
            setup = usual
        else:
            deviations = self._checked_deviations(std_dev)
            if plan.settings.conditions_estimated:
                deviations = plan.settings.conditions.deviations(plan.meters.scan, readings, deviations)
            readings = frozen(np.where(np.isfinite(deviations), readings, np.nan))
            unplanned = np.isnan(plan.meters.scan.std_dev) & np.isfinite(readings)
            usual, measured = self._setups.take(np.where(unplanned, np.nan, readings))
            setup = usual.for_scan(readings, deviations)
            setup.plan.meters.require_scales(readings)
        metered = setup, readings
        if self._restorer:
            setup, readings = self._restorer.restore(setup, readings)
        setup = with_usable_reference(setup)
        if setup is not usual:
            measured = setup.plan.rows.measured(readings)
        state = _start_state(start, setup.plan)
        if self._estimator != "wls":
            solution = solve_robustly(setup, measured, self._estimator)
        elif self._frames and values is not None and setup is usual:
            solution = self._frames.solve(setup, measured)
        else:
            solution = solve(setup, measured, state)
            solution = with_scheduled_start(solution, *metered) if state is None else solution
            if self._restorer and self._restorer.forecast_std is not None:
                solution, readings = at_load_level(solution, readings)
        require_consistent(solution)
        if suspect is not None or (values is not None and self._has_suspects):
            solution = _with_suspects(
                solution, np.zeros(0) if suspect is None else self._as_row("suspect", suspect)
            )
        if self._estimator == "wls":
            assessment = Assessment(solution, readings, self._threshold)
            return Result(assessment.without_bad_data() if self._remove_bad_data else assessment)
        outliers = bad_data.outliers(solution.without_implausible(), self._threshold)
        if self._remove_bad_data and outliers and (misreadings := find_misreadings(solution, readings)):
            return Result(Assessment(solution, readings, self._threshold, [], misreadings=misreadings))
        if self._remove_bad_data and outliers:
            outliers = [replace(bad, removed=not bad.in_critical_set) for bad in outliers]
            setup = bad_data.leaving_out(setup, [bad for bad in outliers if bad.removed])
            solution = solve_robustly(setup, measured, self._estimator)
        return Result(Assessment(solution, readings, self._threshold, outliers))

    def estimate_many(
        self,
        values: ArrayLike | None = None,
        *,
        std_dev: ArrayLike | None = None,
        workers: int | None = None,
        executor: Any = None,
        progress: bool = False,
    ) -> Batch:
        """Estimate the series that was given, or `values`: one scan a row. A failed scan marks only itself.

        Args:
            std_dev: each scan's own deviations, in the shape of `values`.
            workers: the number of threads, by default one. Only PMU frames can depend on it, and slightly.
            executor: a `concurrent.futures` executor or a Dask client, to do the work instead.
            progress: show a bar on standard error.
        """
        plan = self._plan.meters.scan
        if values is not None:
            scans = Scans.given(values, std_dev, len(plan))
        elif std_dev is None:
            scans = Scans.of(self._series) if self._series else Scans.given(plan.value[None], None, len(plan))
        else:
            raise InputError("std_dev needs values of the same shape")
        return estimate_many(prepared_of(self), scans, workers, executor, progress)

    def with_network(self, network: Network) -> "Estimator":
        """The same meters and options on a changed network. Earlier results remain good starts.

        New taps and shifts keep the whole plan. New statuses keep the meters' places and the order of
        elimination.
        """
        options.require(network, Network)
        factory = partial(self._factory, network=network)
        if setups := self._setups.on(network):
            changed = object.__new__(Estimator)
            restorer = self._restorer and Restorer(self._restorer.forecast_std)
            vars(changed).update(vars(self))
            changed._factory, changed._setups, changed._restorer = factory, setups, restorer
            changed._frames = self._frames and FrameSolver()
        else:
            changed = factory()
        changed._series = self._series
        return changed

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._factory, self._series)

    def _as_row(self, name: str, numbers: ArrayLike) -> Floats:
        scan = self._plan.meters.scan
        try:
            row = np.array(numbers, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be numbers: {error}") from None
        if row.shape != scan.value.shape:
            raise InputError(f"{name} has shape {row.shape}, but the scan has {len(scan)} rows")
        return frozen(row)

    def _checked_deviations(self, std_dev: ArrayLike) -> Floats:
        deviations = self._as_row("std_dev", std_dev)
        self._plan.meters.scan.refuse(deviations < 0, "std_dev is negative")
        return deviations


def prepared_of(estimator: Estimator) -> PreparedEstimator:
    """For fastse's other modules. It is a function so that it is no part of the public class."""
    return PreparedEstimator(estimator._plan, estimator.estimate, partial(_prepared_anew, estimator._factory))


def _prepared_anew(factory: Callable[[], Estimator]) -> PreparedEstimator:
    return prepared_of(factory())


def _unpickled(factory: Callable[[], Estimator], series: Series | None) -> Estimator:
    estimator = factory()
    estimator._series = series
    return estimator


def _with_suspects(solution: Solution, suspect: Floats) -> Solution:
    """A mark belongs to a reading, so the plan's own do not hold for new values."""
    marked = copy(solution)
    marked.setup = solution.setup.with_suspects(flags(len(solution.setup.plan.meters.scan), where(suspect)))
    return marked


def _start_state(start: Result | None, plan: Plan) -> Floats | None:
    if start is None:
        return None
    if not isinstance(start, Result):
        raise InputError(f"start must be an earlier Result, not {type(start).__name__}")
    return assessment_of(start).solution.state_for(plan)


def estimate(network: Network, measurements: Measurements, **options: Any) -> Result:
    """Estimate the state from one scan. The options are those of `Estimator`."""
    return Estimator(network, measurements, **options).estimate()
