"""The `diagnose` command: what is wrong with a scan or its network, and where."""

from fastse.base.arrays import flags as flags
from fastse.base.columns import Indices as Indices
from fastse.base.ids import Id as Id
from fastse.diagnosis.result import Diagnosis, DiagnosisAssessment
from fastse.diagnosis.search import Conclusion, find_corrections
from fastse.engine import options
from fastse.engine.consistency import require_consistent
from fastse.engine.names import row_names as row_names
from fastse.engine.reduction import cut_out as cut_out
from fastse.engine.solution import Solution as Solution
from fastse.hypotheses.corrected import Case, CorrectedEstimate
from fastse.hypotheses.findings import Finding as Finding
from fastse.hypotheses.findings import strongest_first as strongest_first
from fastse.hypotheses.units.misreadings import Misreading as Misreading
from fastse.hypotheses.units.search import find_misreadings
from fastse.hypotheses.verdicts import Review as Review
from fastse.model.binding import bind
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.series import Series, is_series
from fastse.results.assessment import Assessment as Assessment
from fastse.results.result import Result as Result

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
) -> Diagnosis:
    """Find bad meters, wrong statuses, bus splits, and wrong taps, phase shifts, impedances and shunts.

    A series of scans pools its evidence. `identify` is how statuses are found in a suspect substation:
    "hypotheses" or "collinearity", as in `coestimate`. The other options are those of `Estimator`.
    """
    settings = options.settings(
        network, measurements, model, zero_injection, method, backend, tolerance, max_iterations
    )
    options.choice("identify", identify, IDENTIFICATIONS)
    measurements = bind(network, measurements)[0]  # a split would move the buses that name a branch
    scans = Series(measurements).scans() if is_series(measurements) else [measurements]
    first = CorrectedEstimate(Case(network, scans, settings, options.checked_threshold(threshold)))
    require_consistent(first.solution)
    misreadings = find_misreadings(first.solution, scans[-1].value)
    searchable = first.solution.setup.any_estimated and not misreadings
    found = find_corrections(first, identify) if searchable else (Conclusion(first, {}), True)
    return Diagnosis(DiagnosisAssessment(first.solution, *found, misreadings), measurements)
