"""The `coestimate` command: the state and the switch statuses together."""

from fastse.coestimation.identification import IDENTIFICATIONS
from fastse.coestimation.local import coestimate_locally
from fastse.coestimation.scan import coestimate_scan
from fastse.coestimation.series import coestimate_series
from fastse.engine import options
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.series import Series, is_series
from fastse.results.result import Result


def coestimate(
    network: Network,
    measurements: Measurements,
    *,
    model: str = "ac",
    identify: str = "hypotheses",
    method: str = "tableau",
    backend: str = "native",
    tolerance: float = 1e-6,
    max_iterations: int = 50,
    zero_injection: options.ZeroInjection = "auto",
    threshold: float | None = None,
    parameter_std: float | str = "auto",
    estimate_taps: options.EstimateTaps = None,
) -> Result:
    """Correct wrong switch statuses, leave out bad meters, and estimate the state on what remains.

    `identify` is "hypotheses", which tests whole sets of statuses where the coestimation points;
    "collinearity", by normalized multipliers; or "published", which calls a switch closed if it carries flow.
    Of a series it gives the last scan, with statuses that rest on all scans like it. The other options are
    those of `Estimator`.
    """
    settings = options.settings(
        network,
        measurements,
        model,
        zero_injection,
        method,
        backend,
        tolerance,
        max_iterations,
        parameter_std=parameter_std,
        estimate_taps=estimate_taps,
    )
    options.choice("identify", identify, tuple(IDENTIFICATIONS))
    threshold = options.checked_threshold(threshold)
    if is_series(measurements):
        return Result(coestimate_series(network, Series(measurements), settings, threshold, identify))
    local = identify == "hypotheses" and coestimate_locally(network, measurements, settings, threshold)
    return Result(local or coestimate_scan(network, measurements, settings, threshold, identify))
