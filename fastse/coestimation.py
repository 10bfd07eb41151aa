"""Estimating the state and the switch statuses together."""

from fastse import options
from fastse.causes.misreading_search import find_misreadings
from fastse.causes.misreading_trials import fits
from fastse.causes.misreadings import FEWEST
from fastse.engine.consistency import require_consistent
from fastse.engine.fitting import solve
from fastse.engine.plan import Plan
from fastse.measurements import Measurements
from fastse.network import Network
from fastse.result import Result
from fastse.statuses.identification import IDENTIFICATIONS, identify_statuses
from fastse.statuses.trial import Inquiry
from fastse.statuses.verdicts import unreviewed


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
) -> Result:
    """Correct wrong switch statuses, leave out bad meters, and estimate the state on what remains.

    `identify` is "hypotheses", which tests whole sets of statuses where the coestimation points;
    "collinearity", by normalized multipliers; or "published", which calls a switch closed if it carries flow.
    The other options are those of `Estimator`.
    """
    settings = options.settings(
        network,
        measurements,
        model=model,
        method=method,
        backend=backend,
        tolerance=tolerance,
        max_iterations=max_iterations,
        zero_injection=zero_injection,
    )
    options.choice("identify", identify, tuple(IDENTIFICATIONS))
    threshold = options.checked_threshold(threshold)
    solution, review = identify_statuses(Inquiry(network, measurements, settings, threshold), identify)
    require_consistent(solution)
    result = Result(solution, measurements.value, threshold, review=review, misreadings=())
    # A wrong unit can pass for many wrong statuses that cut buses off, so it is sought in the scan as given.
    if not fits(solution) or (len(review.findings) >= FEWEST and not solution.setup.estimated.all()):
        as_given = result.network is network
        given = (
            solution
            if as_given
            else solve(*Plan(network, measurements, settings).prepare(measurements.value))
        )
        if misreadings := find_misreadings(given, measurements.value):
            return Result(given, measurements.value, threshold, [], unreviewed(network.switches), misreadings)
    return result if identify == "published" and result.chi2_passed else result._without_bad_data()
