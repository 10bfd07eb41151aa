"""The diagnosis of one scan, or of a series under its stated conditions."""

from functools import cache

from fastse.diagnosis.regions import corrected_by_regions
from fastse.diagnosis.result import DiagnosisAssessment
from fastse.diagnosis.search import Conclusion, find_corrections
from fastse.engine.consistency import require_consistent
from fastse.hypotheses.corrected import Case, CorrectedEstimate
from fastse.hypotheses.limits import FEW
from fastse.hypotheses.survey.outcome import Survey
from fastse.hypotheses.survey.strategy import search_under_conditions
from fastse.hypotheses.units.search import find_misreadings


def diagnose_case(case: Case, identify: str) -> DiagnosisAssessment:
    first, scan = CorrectedEstimate(case), case.scans[-1]
    require_consistent(first.solution)
    misreadings = cache(lambda: find_misreadings(first.solution, scan.value))

    def search(survey: Survey | None, rounds: int = len(scan)) -> DiagnosisAssessment:
        misread = misreadings() if survey is None or survey.is_widespread else ()
        if misread or not first.solution.setup.any_estimated:
            return DiagnosisAssessment(first.solution, Conclusion(first, {}), True, misread, scan.value)
        start = Conclusion(first, {})
        if survey:
            remaining = Case(case.network, [survey.remaining(scan)], survey.settings, survey.threshold)
            start = corrected_by_regions(remaining, survey, identify)
        found = find_corrections(start, identify, rounds, survey.balances if survey else ())
        return DiagnosisAssessment(first.solution, *found, (), scan.value, survey)

    def brief() -> DiagnosisAssessment | None:
        return found if (found := search(None, FEW + 2)).settled else None

    if case.is_series:
        return search(None)
    # Each round coestimates a network with switches, so there no search is brief.
    return search_under_conditions(
        first.solution, scan, case.threshold, search, None if len(case.network.switches) else brief
    )
