"""The diagnosis of a series, which also calibrates the model and the meters."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fastse.base.arrays import quotient, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.text import counting
from fastse.diagnosis.constants import Constants, fit_constants
from fastse.diagnosis.result import DiagnosisAssessment
from fastse.diagnosis.scan import diagnose_case
from fastse.diagnosis.search import Conclusion
from fastse.engine.plan import Settings
from fastse.engine.solution import Solution
from fastse.hypotheses.bad_data import misfit_of
from fastse.hypotheses.corrected import Case, CorrectedEstimate
from fastse.hypotheses.findings import Finding, claim_of, strongest_first, with_alternatives
from fastse.hypotheses.kinds.bad_measurement import BadMeters, series_findings
from fastse.hypotheses.limits import SAMPLE, SEVERAL, sampled
from fastse.hypotheses.modes import Misfit
from fastse.hypotheses.tracking import Tracked, fullest_scan
from fastse.hypotheses.verdicts import Review
from fastse.model.calibration import Calibration, places_of
from fastse.model.conditions import IDEAL, Conditions, Noise, has_gain, noise_classes
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.series import Series

_MOST_ROWS = 2_000_000  # in all the scans of a calibration, whose factors then take some 400 MB


class SeriesDiagnosis:
    """One scan shows the conditions and the gross errors. With those set aside, every scan is estimated.
    Their mean, as one scan, then shows the errors that are slight but constant."""

    def __init__(
        self, network: Network, series: Series, settings: Settings, threshold: float | None, identify: str
    ) -> None:
        self._series, self._scans, self._identify = series, series.scans(), identify
        self._arguments = network, settings, threshold
        self.one = one = self._diagnose([self._scans[fullest_scan(series)]])
        self.tracked = self.pooled = None
        self._is_scattered = False
        self.failed = np.zeros(len(series.plan), bool)
        if one.misreadings or not one.solution.converged:
            return
        self.tracked = tracked = Tracked(one.solution, series, one.left_out, one.threshold)
        if not tracked.converged.any():
            return
        self._sample = where(tracked.converged)
        self._sample = self._sample[
            sampled(self._sample.size, min(SAMPLE, _MOST_ROWS // (2 * one.plan.rows.count) + 1))
        ]
        self.failed = tracked.erratic(self._spread(one, one.left_out))
        mean, self._is_scattered = tracked.mean_scan(self._sample, self.failed)
        self.pooled = self._diagnose([mean])

    def _diagnose(self, scans: list[Measurements]) -> DiagnosisAssessment:
        network, settings, threshold = self._arguments
        return diagnose_case(Case(network, scans, settings, threshold), self._identify)

    @staticmethod
    def _spread(assessment: DiagnosisAssessment, meters: Flags) -> Floats:
        """The variance of the estimate of each of these meters."""
        spread = np.zeros(meters.size)
        misfit = misfit_of(assessment.solution, assessment.plan.rows.of_meter[meters])
        spread[meters] = misfit.std**2 - misfit.noise**2
        return spread

    def assessment(self) -> DiagnosisAssessment:
        """Under ideal conditions the exact search pools the scans themselves, which tells more than their
        mean."""
        pooled, tracked = self.pooled, self.tracked
        if not (pooled and tracked and pooled.solution.converged and not pooled.misreadings):
            return self._diagnose(self._scans)
        if self._is_ideal and self.left_out.sum() <= SEVERAL and not self._frozen():
            return self._diagnose(self._scans)
        return CalibratedAssessment(self, pooled, self._scans[-1])

    @property
    def _is_ideal(self) -> bool:
        return (
            self.one.conditions.is_ideal
            and bool(self.pooled and self.pooled.conditions.is_ideal)
            and not self._is_scattered
        )

    def _frozen(self) -> bool:
        assert self.tracked
        return bool((np.diff(self.tracked.reading[:, self.failed], axis=0) == 0).any())

    @cached_property
    def left_out(self) -> Flags:
        return self.failed | (self.pooled.left_out if self.pooled else False)

    @cached_property
    def constants(self) -> Constants | None:
        if not (self.pooled and self.tracked and self.pooled.solution.converged):
            return None
        of_mean, meters = self.pooled.conditions, self.pooled.plan.meters
        # Any error that has not averaged out of the mean scan may be a constant one.
        constant = np.nan_to_num(meters.scan.std_dev * meters.scale, posinf=0) * ~meters.is_tap
        error_std = np.where(has_gain(meters.scan), of_mean.gain_std, constant * (not self._is_ideal))
        return fit_constants(
            self.tracked, self._sample, self.pooled.plan, self.left_out, of_mean.parameter_std, error_std
        )

    def misfit(self, meters: Flags, final: DiagnosisAssessment) -> Misfit:
        """Of these meters in every scan."""
        assert self.tracked
        noise = self.tracked.noise * (self.constants.std_factor if self.constants else 1)
        std = np.sqrt(
            noise**2 + self._spread(final, meters) + self._spread(self.one, meters & self.one.left_out)
        )
        return Misfit(*(table[:, meters] for table in (self.tracked.reading, self.tracked.error, std, noise)))

    def calibration(self, given: Measurements, failed: Flags) -> Calibration:
        """`given` is the plan as its user named it. A failed meter's gain is the one that fits it best."""
        count, meters = len(given), self.one.plan.meters
        error, factor = np.zeros(count), np.ones(count)
        if (constants := self.constants) and self.tracked:
            estimate, reading = constants.estimate, self.tracked.reading[self._sample]
            own = quotient(np.nansum(estimate * reading, 0), np.nansum(estimate**2 + 0 * reading, 0), np.nan)
            offset = quotient(
                np.nansum(self.tracked.error, 0), np.isfinite(self.tracked.error).sum(0), np.nan
            )
            error, factor = (
                np.where(failed, np.where(meters.is_angle, offset, own - 1), constants.error),
                constants.std_factor,
            )
        gain, phase = 1 + np.where(meters.is_angle, 0, error), np.degrees(np.where(meters.is_angle, error, 0))
        return Calibration(given.id.astype(str), places_of(given), gain, phase, factor, failed)


class CalibratedAssessment(DiagnosisAssessment):
    """The last scan, calibrated. The findings are those of the whole series."""

    def __init__(self, whole: SeriesDiagnosis, pooled: DiagnosisAssessment, last: Measurements) -> None:
        self._whole, self._pooled, constants, tracked = whole, pooled, whole.constants, whole.tracked
        assert constants
        assert tracked
        calibrated = whole.calibration(last, np.zeros(len(last), bool)).apply(last)
        settings = replace(pooled.plan.settings, conditions=IDEAL)
        case = Case(constants.network, [calibrated], settings, whole.one.threshold)
        bad = tuple(where(whole.left_out | tracked.outlier[-1]).tolist())
        estimate = CorrectedEstimate(case, (BadMeters(bad[0], 0, bad),) if bad else ())
        super().__init__(pooled.uncorrected, Conclusion(estimate, {}), pooled.settled, (), calibrated.value)

    @property
    def zoned(self) -> Solution:
        return self._pooled.zoned

    @property
    def left_out(self) -> Flags:
        return self._whole.left_out

    @property
    def conditions(self) -> Conditions:
        """The model's errors and the gains are those of the mean scan, and the noise is what they leave."""
        assert self._whole.constants
        factor, classes = (
            self._whole.constants.std_factor,
            noise_classes(self.plan.meters.scan) & ~self.left_out,
        )
        noise = Noise(*np.sqrt(quotient(classes @ factor**2, classes.sum(1), 1.0)).tolist())
        return replace(self._pooled.conditions, noise=noise, tail_dof=np.inf, threshold=None)

    def deviations(self, places: Indices) -> Floats:
        """What the calibration leaves open is about what the mean scan does."""
        return np.hypot(super().deviations(places), np.nan_to_num(self._pooled.deviations(places)))

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        whole, pooled, meters = self._whole, self._pooled, where(self.left_out)
        earlier = {
            f.element: f for f in (*whole.one.findings, *pooled.findings) if f.element_type == "measurement"
        }
        of_meters = [
            with_alternatives(own, claim_of(earlier[own.element]).rivals) if own.element in earlier else own
            for own in series_findings(self.plan, meters, whole.misfit(self.left_out, self))
        ]
        return strongest_first(
            self.by_group([*(f for f in pooled.findings if f.kind != "bad_measurement"), *of_meters])
        )

    @cached_property
    def review(self) -> Review:
        tracked, review = self._whole.tracked, self._pooled.review
        assert tracked
        notes = ["The network and the readings are calibrated from the series."]
        if count := int((tracked.outlier & ~self.left_out).sum()):
            notes.append(f"Set aside as brief outliers: {counting(count, 'reading')}.")
        if count := int((~tracked.converged).sum()):
            notes.append(f"Without an estimate, and so unused: {counting(count, 'scan')}.")
        return replace(review, messages=(*notes, *review.messages))
