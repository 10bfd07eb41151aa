"""The `diagnose` command: what is wrong with a scan or its network, and where."""

from dataclasses import replace

from fastse.diagnosis.result import Diagnosis
from fastse.diagnosis.scan import diagnose_case
from fastse.diagnosis.series import diagnose_series
from fastse.engine import options
from fastse.hypotheses.corrected import Case
from fastse.model.binding import bind
from fastse.model.calibration import places_of
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.series import Series, is_series

IDENTIFICATIONS = ("hypotheses", "collinearity")


def diagnose(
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
) -> Diagnosis:
    """Find bad meters, wrong statuses, bus splits, and wrong taps, phase shifts, impedances and shunts.

    A series pools its evidence, and also calibrates the network and the meters. `identify` is how statuses
    are found in a suspect substation: "hypotheses" or "collinearity", as in `coestimate`. The other options
    are those of `Estimator`.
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
    options.choice("identify", identify, IDENTIFICATIONS)
    bound = bind(network, measurements)[0]  # a split would move the buses that name a branch
    threshold = options.checked_threshold(threshold)
    if not is_series(bound):
        return Diagnosis(diagnose_case(Case(network, [bound], settings, threshold), identify), bound)
    assessment, calibration = diagnose_series(network, Series(bound), settings, threshold, identify)
    # Later scans will name their meters as this series did, perhaps by the buses of a branch.
    if bound is not measurements and len(named := Series(measurements).plan) == calibration.place.size:
        calibration = replace(calibration, place=places_of(named))
    return Diagnosis(assessment, bound, calibration)
