"""The `coestimate` command: the state and the switch statuses together."""

from fastse.base.significance import FEWEST
from fastse.coestimation.case import StatusCase
from fastse.coestimation.identification import IDENTIFICATIONS, identify_statuses
from fastse.engine import options
from fastse.engine.consistency import require_consistent
from fastse.engine.fitting import solve
from fastse.engine.plan import Plan
from fastse.engine.setup import prepare
from fastse.hypotheses.units.rereading import fits
from fastse.hypotheses.units.search import find_misreadings
from fastse.hypotheses.verdicts import unreviewed
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.results.assessment import Assessment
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
) -> Result:
    """Correct wrong switch statuses, leave out bad meters, and estimate the state on what remains.

    `identify` is "hypotheses", which tests whole sets of statuses where the coestimation points;
    "collinearity", by normalized multipliers; or "published", which calls a switch closed if it carries flow.
    The other options are those of `Estimator`.
    """
    settings = options.settings(
        network, measurements, model, zero_injection, method, backend, tolerance, max_iterations
    )
    options.choice("identify", identify, tuple(IDENTIFICATIONS))
    threshold = options.checked_threshold(threshold)
    solution, review = identify_statuses(StatusCase(network, measurements, settings, threshold), identify)
    require_consistent(solution)
    values = measurements.value
    assessment = Assessment(solution, values, threshold, review=review, misreadings=())
    # A wrong unit can pass for many wrong statuses that cut buses off, so it is sought in the scan as given.
    if not fits(solution) or (len(review.findings) >= FEWEST and not solution.setup.estimated.all()):
        if solution.setup.plan.network is not network:
            solution = solve(*prepare(Plan(network, measurements, settings), values))
        if found := find_misreadings(solution, values):
            return Result(Assessment(solution, values, threshold, [], unreviewed(network.switches), found))
    keeps_all = identify == "published" and assessment.chi2_passed
    return Result(assessment if keeps_all else assessment.without_bad_data())
