"""The `coestimate` command: the state and the switch statuses together."""

from fastse.coestimation.identification import IDENTIFICATIONS
from fastse.coestimation.scan import coestimate_scan
from fastse.engine import options
from fastse.model.measurements import Measurements
from fastse.model.network import Network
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
    The other options are those of `Estimator`.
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
    return Result(
        coestimate_scan(network, measurements, settings, options.checked_threshold(threshold), identify)
    )
