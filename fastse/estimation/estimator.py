"""State estimation."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastse.base.caching import is_cached
from fastse.base.columns import Floats, frozen
from fastse.base.errors import InputError
from fastse.engine import options
from fastse.engine.changes import same_elements
from fastse.engine.merging import Merged, Merger
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup_cache import SetupCache
from fastse.estimation.batch import Batch, estimate_many
from fastse.estimation.chunks import Scans
from fastse.estimation.merged import MergedEstimator
from fastse.estimation.prepared import PreparedEstimator
from fastse.estimation.scan import Readings, ScanEstimator, Treatment, prepared_setups
from fastse.hypotheses.survey.strategy import with_estimated_conditions
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.prior import Prior
from fastse.model.series import Series, is_series
from fastse.observability.pseudo_measurements import (
    FORECAST_STD,
)
from fastse.results.result import Result, outline_of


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
        threshold = options.checked_threshold(threshold)
        options.choice("estimator", estimator, options.ESTIMATORS)
        if pseudo_measurements and model == "pmu":
            raise InputError(
                "pseudo-measurements are powers, which the PMU model cannot read; use the AC model"
            )
        load_std, forecast_std = None if load_std is None else settings.load_std, None
        if pseudo_measurements and isinstance(pseudo_measurements, str):
            options.choice("pseudo_measurements, unless True or False,", pseudo_measurements, ("all",))
            forecast_std = FORECAST_STD if load_std is None else load_std
        self._series = Series(measurements) if is_series(measurements) else None
        measurements = self._series.plan if self._series else measurements
        # Another process plans from these arguments. They are copied, as the caller may change them later.
        given["measurements"] = measurements
        given["prior"], given["load_std"] = deepcopy(prior), load_std
        if settings.zero_injection is not None:
            given["zero_injection"] = network.buses.id[settings.zero_injection]
        given["estimate_taps"] = network.branches.id[list(settings.estimated_taps)]
        self._factory = partial(Estimator, **given)

        may_merge = len(network.switches) and estimator == "wls" and not (pseudo_measurements or prior)
        merged = Merger(network, measurements, settings).merged(network) if may_merge else None
        if settings.conditions_estimated:
            first = (
                Plan(merged.network, merged.meters, merged.settings)
                if merged
                else Plan(network, measurements, settings)
            )
            settings = replace(settings, conditions=with_estimated_conditions(first, threshold).conditions)
            measurements = settings.conditions.applied_to(measurements)
            threshold = threshold or settings.conditions.threshold
            merged = merged and Merger(network, measurements, settings).merged(network)
        self._treatment = Treatment(
            estimator, remove_bad_data, threshold, bool(pseudo_measurements), forecast_std
        )
        self._settings, self._merged = settings, merged and MergedEstimator(merged, self._treatment)
        self._plan_for(network, merged.merger.scan if merged else measurements)

    def _plan_for(self, network: Network, scan: Measurements, earlier: SetupCache | None = None) -> None:
        """With merged sections, the whole network is planned only if a result needs it."""
        self._whole = ScanEstimator(partial(_setups, network, scan, self._settings, earlier), self._treatment)
        self._network, self._earlier = network, earlier if self._merged else None
        self._scan = scan if self._merged else self._whole.setups.plan.meters.scan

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
        if values is None and self._series:
            raise InputError(
                f"{self._scan.origin.name} is a series of {len(self._series)} scans: use "
                "Estimator.estimate_many(), or select the rows of one time, as Measurements.scans() does"
            )
        if not (start is None or isinstance(start, Result)):
            raise InputError(f"start must be an earlier Result, not {type(start).__name__}")
        given = Readings(
            None if values is None else self._as_row("values", values),
            None if std_dev is None else self._checked_deviations(std_dev),
            None if suspect is None else self._as_row("suspect", suspect),
        )
        if merged := self._merged:
            outline = merged.outline(given, partial(_start_state, start, merged.merged), self._whole)
            if outline:
                return Result(outline)
        return Result(self._whole.assess(given, partial(_start_state, start, None)))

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
        plan = self._scan
        if values is not None:
            scans = Scans.given(values, std_dev, len(plan))
        elif std_dev is None:
            scans = Scans.of(self._series) if self._series else Scans.given(plan.value[None], None, len(plan))
        else:
            raise InputError("std_dev needs values of the same shape")
        return estimate_many(prepared_of(self), scans, workers, executor, progress)

    def with_network(self, network: Network) -> "Estimator":
        """The same meters and options on a changed network. Earlier results remain good starts.

        New taps and shifts keep the whole plan, and so does a switch that splits or joins no merged bus.
        Other statuses keep the meters' places and the order of elimination.
        """
        options.require(network, Network)
        factory = partial(self._factory, network=network)
        if not same_elements(self._network, network) or _has_parameters(
            self._merged.nodes if self._merged else self._whole
        ):
            changed = factory()
            changed._series = self._series
            return changed
        changed = object.__new__(Estimator)
        vars(changed).update(vars(self), _factory=factory, _merged=self._merged and self._merged.on(network))
        planned = self._whole.setups if is_cached(self._whole, ScanEstimator.setups) else self._earlier
        changed._plan_for(network, self._scan, planned)
        return changed

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._factory, self._series)

    def _as_row(self, name: str, numbers: ArrayLike) -> Floats:
        scan = self._scan
        try:
            row = np.array(numbers, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be numbers: {error}") from None
        if row.shape != scan.value.shape:
            raise InputError(f"{name} has shape {row.shape}, but the scan has {len(scan)} rows")
        return frozen(row)

    def _checked_deviations(self, std_dev: ArrayLike) -> Floats:
        deviations = self._as_row("std_dev", std_dev)
        self._scan.refuse(deviations < 0, "std_dev is negative")
        return deviations


def prepared_of(estimator: Estimator) -> PreparedEstimator:
    """For fastse's other modules. It is a function so that it is no part of the public class."""
    treatment, whole = estimator._treatment, estimator._whole
    return PreparedEstimator(
        estimator._network,
        estimator._scan,
        lambda: whole.setups.plan,
        estimator.estimate,
        not (treatment.remove_bad_data or treatment.restores or estimator._settings.conditions_estimated),
        partial(_prepared_anew, estimator._factory),
    )


def _prepared_anew(factory: Callable[[], Estimator]) -> PreparedEstimator:
    return prepared_of(factory())


def _unpickled(factory: Callable[[], Estimator], series: Series | None) -> Estimator:
    estimator = factory()
    estimator._series = series
    return estimator


def _setups(
    network: Network, scan: Measurements, settings: Settings, earlier: SetupCache | None
) -> SetupCache:
    return (earlier and earlier.on(network)) or prepared_setups(Plan(network, scan, settings))


def _has_parameters(estimator: ScanEstimator) -> bool:
    return bool(estimator.setups.plan.parameters)


def _start_state(start: Result | None, merged: Merged | None, plan: Plan) -> Floats | None:
    if start is None:
        return None
    earlier, its_merging = outline_of(start)
    return (
        its_merging.state_for(earlier.solution, plan, merged)
        if its_merging
        else earlier.solution.state_for(plan)
    )


def estimate(network: Network, measurements: Measurements, **options: Any) -> Result:
    """Estimate the state from one scan. The options are those of `Estimator`."""
    return Estimator(network, measurements, **options).estimate()
