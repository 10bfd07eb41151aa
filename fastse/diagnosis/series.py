"""The diagnosis of a series, which also calibrates the model and the meters.

One scan shows the conditions and the gross errors. With those set aside, every scan is estimated. Their mean,
as one scan, then shows the errors that are slight but constant.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fastse.base.arrays import flags, quotient, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import chi2_limit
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
from fastse.hypotheses.modes import FITS, Misfit
from fastse.hypotheses.tracking import Tracked, fullest_scan
from fastse.hypotheses.verdicts import Review
from fastse.model.calibration import Calibration, calibration_of
from fastse.model.conditions import IDEAL, Conditions, Noise, has_gain, noise_classes
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.series import Series

_MOST_ROWS = 2_000_000  # in all the scans of a calibration, whose factors then take some 400 MB


def diagnose_series(
    network: Network, series: Series, settings: Settings, threshold: float | None, identify: str
) -> tuple[DiagnosisAssessment, Calibration]:
    scans = series.scans()

    def diagnosed(scans: list[Measurements]) -> DiagnosisAssessment:
        return diagnose_case(Case(network, scans, settings, threshold), identify)

    def uncalibrated() -> tuple[DiagnosisAssessment, Calibration]:
        found, count = diagnosed(scans), len(series.plan)
        return found, calibration_of(series.plan, np.zeros(count), np.ones(count), found.left_out)

    one = diagnosed([scans[fullest_scan(series)]])
    if not _has_an_estimate(one):
        return uncalibrated()
    tracked = Tracked(one.solution, series, one.left_out, one.threshold)
    if not (sample := where(tracked.alike)).size:
        return uncalibrated()
    sample = sample[sampled(sample.size, min(SAMPLE, _MOST_ROWS // (2 * one.plan.rows.count) + 1))]
    erratic = tracked.erratic(_spread(one, one.left_out))
    mean, is_scattered = tracked.mean_scan(sample, erratic)
    if not _has_an_estimate(pooled := diagnosed([mean])):
        return uncalibrated()

    failed, conditions = erratic | pooled.left_out, pooled.conditions
    is_ideal = one.conditions.is_ideal and conditions.is_ideal and not is_scattered
    # Any error that has not averaged out of the mean scan may be a constant one.
    meters = pooled.plan.meters
    constant = np.nan_to_num(meters.scan.std_dev * meters.scale, posinf=0) * ~meters.is_tap * (not is_ideal)
    error_std = np.where(has_gain(meters.scan), conditions.gain_std, constant)
    constants = fit_constants(tracked, sample, pooled.plan, failed, conditions.parameter_std, error_std)

    # Under ideal conditions the exact search pools the scans themselves, which tells more than their mean.
    # It looks only for constant errors, though.
    is_frozen = (np.diff(tracked.reading[:, erratic], axis=0) == 0).any()
    is_simple = is_ideal and failed.sum() <= SEVERAL and tracked.alike.all() and not is_frozen
    if not (is_simple and (found := diagnosed(scans)).chi2_passed):
        found = CalibratedAssessment(one, pooled, tracked, constants, failed, scans[-1])
    error = np.where(found.left_out, _own_errors(tracked, sample, constants), constants.error)
    return found, calibration_of(series.plan, error, constants.std_factor, found.left_out)


def _has_an_estimate(found: DiagnosisAssessment) -> bool:
    return found.solution.converged and not found.misreadings


def _spread(found: DiagnosisAssessment, meters: Flags) -> Floats:
    """The variance of the estimate of each of these meters, which are left out; zero for the others."""
    spread, misfit = np.zeros(meters.size), misfit_of(found.solution, found.plan.rows.of_meter[meters])
    spread[meters] = misfit.std**2 - misfit.noise**2
    return spread


def _own_errors(tracked: Tracked, sample: Indices, constants: Constants) -> Floats:
    """The error of gain or phase that fits each meter best, with no prior."""
    estimate, reading, error = constants.estimate, tracked.reading[sample], tracked.error
    gain = quotient(np.nansum(estimate * reading, 0), np.nansum(estimate**2 + 0 * reading, 0), np.nan)
    phase = quotient(np.nansum(error, 0), np.isfinite(error).sum(0), np.nan)
    return np.where(tracked.plan.meters.is_angle, phase, gain - 1)


class CalibratedAssessment(DiagnosisAssessment):
    """The last scan, calibrated. The findings are those of the whole series."""

    def __init__(
        self,
        one: DiagnosisAssessment,
        pooled: DiagnosisAssessment,
        tracked: Tracked,
        constants: Constants,
        failed: Flags,
        last: Measurements,
    ) -> None:
        self._one, self._pooled, self._tracked, self._constants = one, pooled, tracked, constants
        noise = tracked.noise * constants.std_factor
        std = np.sqrt(noise**2 + np.fmax(_spread(pooled, failed), _spread(one, failed & one.left_out)))
        self._suspected = failed
        self._misfit = Misfit(*(table[:, failed] for table in (tracked.reading, tracked.error, std, noise)))
        # Half of a phasor, for one, may have been left out only for the sake of the other.
        size, count = np.nan_to_num(quotient(self._misfit.error, self._misfit.std)), tracked.alike.sum()
        is_wrong = (size.sum(0) ** 2 > FITS**2 * count) | ((size**2).sum(0) > chi2_limit(int(count)))
        self._failed = flags(failed.size, where(failed)[is_wrong])
        last = calibration_of(last, constants.error, constants.std_factor, np.zeros_like(failed)).apply(last)
        case = Case(constants.network, [last], replace(pooled.plan.settings, conditions=IDEAL), one.threshold)
        bad = tuple(where(failed | tracked.outlier[-1]).tolist())
        estimate = CorrectedEstimate(case, (BadMeters(bad[0], 0, bad),) if bad else ())
        super().__init__(pooled.uncorrected, Conclusion(estimate, {}), pooled.settled, (), last.value)

    @property
    def zoned(self) -> Solution:
        return self._pooled.zoned

    @property
    def left_out(self) -> Flags:
        return self._failed

    @property
    def conditions(self) -> Conditions:
        """The model's errors and the gains are those of the mean scan, and the noise is what they leave."""
        classes = noise_classes(self.plan.meters.scan) & ~self._failed
        noise = np.sqrt(quotient(classes @ self._constants.std_factor**2, classes.sum(1), 1.0))
        return replace(self._pooled.conditions, noise=Noise(*noise.tolist()), tail_dof=np.inf, threshold=None)

    def deviations(self, places: Indices) -> Floats:
        """What the calibration leaves open is about what the mean scan does."""
        return np.hypot(super().deviations(places), np.nan_to_num(self._pooled.deviations(places)))

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        one, failed = self._one, self._failed
        misfit = Misfit(*(table[:, failed[self._suspected]] for table in self._misfit))
        earlier = (*one.findings, *self._pooled.findings)
        rivals = {f.element: claim_of(f).rivals for f in earlier if f.element_type == "measurement"}
        findings = [f for f in self._pooled.findings if f.kind != "bad_measurement"]
        for own in series_findings(self.plan, where(failed), misfit):
            findings.append(with_alternatives(own, rivals.get(own.element, ())))
        return strongest_first(self.by_group(findings))

    @cached_property
    def review(self) -> Review:
        notes = ["The network and the readings are calibrated from the series."]
        if count := int((self._tracked.outlier & ~self._failed).sum()):
            notes.append(f"Set aside as brief outliers: {counting(count, 'reading')}.")
        notes += self._tracked.set_apart()
        return replace(self._pooled.review, messages=(*notes, *self._pooled.review.messages))
