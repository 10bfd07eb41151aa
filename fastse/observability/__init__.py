"""The `observe` command: what a meter plan determines, where it lacks redundancy, and what to add."""

import numpy as np

from fastse.engine import options
from fastse.engine.plan import Plan
from fastse.model.measurements import Measurements, rows_with, without_taps
from fastse.model.network import Network
from fastse.model.series import Series
from fastse.observability.analysis import ObservabilityAnalysis
from fastse.observability.result import Observability
from fastse.observability.tuples import Limits
from fastse.observability.wording import PLACEMENTS


def no_measurements() -> Measurements:
    return Measurements([], [], [], value=[], std_dev=[])


def observe(
    network: Network,
    measurements: Measurements | None = None,
    *,
    model: str = "ac",
    max_k: int = 3,
    place: str | None = None,
    zero_injection: options.ZeroInjection = "auto",
    threshold: float | None = None,
    max_tuples: int = 1_000_000,
    time_limit: float = 300.0,
    progress: bool = False,
) -> Observability:
    """Analyse where the meters are, whatever they read.

    A row without a value is left out, as in `estimate`, unless no row has one.

    Args:
        max_k: the size of the largest critical tuples to list.
        place: what to add. "pmus" is the fewest PMUs that make every bus observable, and "redundant-pmus"
            the fewest that do so after the loss of any one PMU or meter. "meters" is the fewest meters that
            leave no measurement critical.
        max_tuples: the most tuples to list.
        time_limit: seconds for the search of tuples, and again for the placement.
        threshold: the normalized residual at which an error counts as detected; see `Estimator`.
        progress: show a bar during long searches.
    """
    if measurements is None:
        measurements = no_measurements()
    settings = options.settings(network, measurements, model=model, zero_injection=zero_injection)
    if place is not None:
        options.choice("place", place, tuple(PLACEMENTS))
    limits = Limits(
        options.whole("max_k", max_k, least=0),
        options.whole("max_tuples", max_tuples),
        options.positive("time_limit", time_limit),
    )
    scan, threshold = Series(without_taps(measurements)).plan, options.checked_threshold(threshold)
    reading = ~np.isinf(scan.std_dev) & (~np.isnan(scan.value) | np.isnan(scan.value).all())
    reading &= ~rows_with(scan, "quality", "bad")
    # The plan gives no deviations, so the detectable errors cannot be computed.
    if np.isnan(scan.std_dev[reading]).any():
        scan, threshold = scan.replace(std_dev=np.nan_to_num(scan.std_dev, nan=1.0, posinf=np.inf)), np.nan
    plan = Plan(network, scan, settings)
    plan.meters.require_scales(np.where(reading, 0.0, np.nan))
    return Observability(ObservabilityAnalysis(plan, reading, limits, place, threshold, progress))
