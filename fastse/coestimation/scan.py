"""The coestimation of one scan."""

from functools import cache

from fastse.base.significance import FEWEST
from fastse.coestimation.case import StatusCase, StatusEstimate
from fastse.coestimation.identification import identify_statuses
from fastse.engine.consistency import require_consistent
from fastse.engine.fitting import solve
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import prepare
from fastse.engine.solution import Solution
from fastse.hypotheses.survey.outcome import Survey
from fastse.hypotheses.survey.strategy import search_under_conditions
from fastse.hypotheses.units.rereading import fits
from fastse.hypotheses.units.search import find_misreadings
from fastse.hypotheses.verdicts import unreviewed
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.results.assessment import Assessment


def coestimate_scan(
    network: Network, scan: Measurements, settings: Settings, threshold: float | None, identify: str
) -> Assessment:
    case = StatusCase(network, scan, settings, threshold)
    return coestimate_case(StatusEstimate(case, case.reported), identify)


def coestimate_case(reported: StatusEstimate, identify: str) -> Assessment:
    """From the estimate on the statuses as reported."""
    case = reported.case
    network, scan, settings, threshold = case.as_drawn, case.measurements, case.settings, case.threshold
    values = scan.value

    @cache
    def as_given() -> Solution:
        return solve(*prepare(Plan(network, scan, settings), values))

    def search(survey: Survey | None) -> Assessment:
        start, limit = reported, survey.threshold if survey else threshold
        if survey:
            start = StatusEstimate(
                StatusCase(network, survey.remaining(scan), survey.settings, limit), case.reported
            )
        solution, review = identify_statuses(start, identify)
        require_consistent(solution)
        # A wrong unit can pass for many wrong statuses that cut buses off, so it is sought in the scan as
        # given.
        misfits = survey.is_widespread if survey else not fits(solution)
        if misfits or (len(review.findings) >= FEWEST and not solution.setup.estimated.all()):
            whole = solution if solution.setup.plan.network is network and not survey else as_given()
            if found := find_misreadings(whole, values):
                return Assessment(whole, values, threshold, [], unreviewed(network.switches), found)
        assessment = Assessment(solution, values, limit, None, review, (), survey)
        return (
            assessment
            if identify == "published" and assessment.chi2_passed
            else assessment.without_bad_data()
        )

    # An unknown status is open in the search's first estimate, but free in a survey's.
    first = as_given() if case.unknown.any() else reported.solution
    return search_under_conditions(first, scan, threshold, search)
