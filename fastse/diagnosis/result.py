"""A diagnosis as its user sees it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats
from fastse.base.result_tables import records
from fastse.diagnosis.search import Conclusion
from fastse.diagnosis.zones import Zone, find_zones
from fastse.engine.solution import Solution
from fastse.hypotheses.bad_data import BadRow
from fastse.hypotheses.corrected import CorrectedEstimate
from fastse.hypotheses.findings import Finding, strongest_first
from fastse.hypotheses.kinds.bad_measurement import BadMeters
from fastse.hypotheses.kinds.switch_status import WrongSwitchStatus
from fastse.hypotheses.survey.outcome import Survey
from fastse.hypotheses.units.misreadings import Misreading
from fastse.hypotheses.verdicts import Review
from fastse.model.calibration import Calibration, columns_of
from fastse.model.measurements import Measurements
from fastse.model.series import Series
from fastse.results.assessment import Assessment
from fastse.results.result import Result


class DiagnosisAssessment(Assessment):
    command = "diagnosis"
    uncorrected: Solution

    def __init__(
        self,
        uncorrected: Solution,
        found: Conclusion,
        settled: bool,
        misreadings: tuple[Misreading, ...],
        values: Floats,
        survey: Survey | None = None,
    ) -> None:
        self.uncorrected, self._conclusion, self.settled = uncorrected, found, settled
        self.corrected = corrected = found.estimate
        bad = [
            meter
            for one in corrected.corrections
            if isinstance(one, BadMeters)
            for meter in one.wrong(corrected)
        ]
        removed = [BadRow(row, removed=True) for row in corrected.plan.rows.of_meter[bad].tolist()]
        case = corrected.case
        super().__init__(corrected.solution, values, case.threshold, removed, None, misreadings, survey)

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        failed = self.meter_findings(self.failed, {}, treated=False)
        return strongest_first(self.by_group([*self._conclusion.findings, *failed]))

    @property
    def zoned(self) -> Solution:
        """The uncorrected estimate. Failed meters that a survey has set aside would each make a zone."""
        return CorrectedEstimate(self.corrected.case).solution if self.survey else self.uncorrected

    @property
    def left_out(self) -> Flags:
        return self.corrected.left_out | np.isin(self.plan.rows.of_meter, [bad.row for bad in self.failed])

    @cached_property
    def review(self) -> Review:
        review, reported = super().review, self.corrected.case.network.switches.closed
        reversals = (one for one in self.corrected.corrections if isinstance(one, WrongSwitchStatus))
        withheld = flags(reported.size, np.array([k for one in reversals for k in one.withheld], int))
        changed = (review.closed != reported) & ~np.isnan(reported)
        return replace(
            review,
            reported=reported,
            closed=np.where(withheld, reported, review.closed),
            verdict=np.select([withheld, changed], ["untestable", "corrected"], review.verdict),
            messages=tuple(self._shortfalls()),
        )

    def _shortfalls(self) -> Iterator[str]:
        if not self.settled:
            yield "The search was cut short, so more may be wrong."
        if self.chi2_passed or self.misreadings or not self.setup.any_estimated:
            return
        if not self.solution.converged:
            yield "No few corrections bring an estimate. Check the scale of the readings and impedances."
        elif (scatter := self.corrected.scatter) > 1:
            yield (
                f"Most readings are off, by about {np.sqrt(scatter):,.0f} times their std_dev, which no few "
                "errors explain. Check the deviations, and the network's impedances."
            )
        else:
            yield "No meter, status, split or parameter explains what is left of the misfit."


class Diagnosis(Result):
    """The findings, and the estimate once they are corrected: of a series, that of its last scan."""

    _assessment: DiagnosisAssessment

    def __init__(
        self, assessment: DiagnosisAssessment, given: Measurements, calibration: Calibration | None = None
    ) -> None:
        super().__init__(assessment)
        self._given, self._calibration = given, calibration

    @property
    def calibration(self) -> Calibration | None:
        """Each meter's gain and real deviation, for the corrected `network`. None for a single scan."""
        return self._calibration

    @property
    def corrected_measurements(self) -> Measurements:
        """The measurements without those found wrong. `network` is the corrected network."""
        return self._given.select(~self._assessment.left_out[Series(self._given).meter])

    @cached_property
    def zones(self) -> tuple[Zone, ...]:
        """Stage one, on the network as given. Computed on first use."""
        assessment = self._assessment
        return () if assessment.misreadings else tuple(find_zones(assessment.zoned, assessment.threshold))

    def to_dict(self) -> dict[str, Any]:
        calibration = records(columns_of(self._calibration)) if self._calibration else None
        return super().to_dict() | {
            "zones": [zone.to_dict() for zone in self.zones],
            "calibration": calibration,
        }

    def summary(self) -> str:
        if self.findings and self.converged:
            return f"{super().summary()}\nThe estimate is made with these corrected."
        clean = self.chi2_passed and not self._assessment.misreadings
        return super().summary() + "\nNothing was found wrong." * clean
