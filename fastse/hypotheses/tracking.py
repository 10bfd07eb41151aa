"""A series, estimated scan by scan on one corrected model; and its mean, as one scan with far less noise."""

from collections.abc import Iterator

import numpy as np

from fastse.base.arrays import fill_nan, flags, quotient, where
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import DOUBLED, FEWEST, critical_value, robust_spread
from fastse.base.text import counting
from fastse.engine.fitting import solve
from fastse.engine.places import evaluate_sites
from fastse.engine.readout import meter_residuals, wrapped
from fastse.engine.solution import Solution
from fastse.hypotheses.bad_data import Cleaned, next_bad_rows
from fastse.hypotheses.limits import FEW, SEVERAL
from fastse.model.conditions import noise_classes
from fastse.model.measurements import Measurements
from fastse.model.series import Series


def fullest_scan(series: Series) -> int:
    """The last of those with nearly the most readings."""
    count = np.isfinite(series.value).sum(1)
    return int(where(count >= (1 - 1 / SEVERAL) * count.max())[-1])


class Tracked:
    """`reference` is the estimate of one scan, without the meters that are `left_out` of them all.

    Arrays are (scans, meters) in per unit. `reading`, `estimate` and `noise`, the stated deviation, are NaN
    where there is none. A reading is an `outlier` if it is off by twice what is significant. Only the scans
    that are `alike`, in that they fit the reference's model, have estimates.
    """

    def __init__(self, reference: Solution, series: Series, left_out: Flags, threshold: float | None) -> None:
        self.reference, self.series, self.left_out = reference, series, left_out
        self.plan = plan = reference.setup.plan
        self._limit = float(np.sqrt(DOUBLED * critical_value(left_out.size, 1, threshold)))
        self.reading: Floats = np.array([plan.meters.in_per_unit(values) for values in series.value])
        self.noise: Floats = series.std_dev * np.abs(plan.meters.scale)
        self.estimate, self.outlier = np.full(self.reading.shape, np.nan), np.zeros(self.reading.shape, bool)
        self.states = np.full((len(series), *reference.state.shape), np.nan)
        self._setup = reference.setup
        for scan in range(len(series)):
            self._track(scan)
        self.converged: Flags = np.isfinite(self.states).all((1, 2))
        # A change of status or tap puts several meters off at once, those on an open branch among them.
        is_live = plan.rows.on_dead_part & (np.abs(self.reading) > self._limit * self.noise)
        outliers = (self.outlier | is_live).sum(1)
        fewest = outliers.min(where=self.converged, initial=left_out.size)
        self.alike: Flags = self.converged & (outliers < FEWEST + 2 * fewest)
        self.estimate[~self.alike], self.outlier[~self.alike] = np.nan, False

    def _track(self, scan: int) -> None:
        plan, values = self.plan, self.series.value[scan]
        std_dev = plan.settings.conditions.deviations(plan.meters.scan, values, self.series.std_dev[scan])
        self._setup = setup = self._setup.for_scan(np.where(self.left_out, np.nan, values), std_dev)
        start = self.states[scan - 1] if np.isfinite(self.states[scan - 1]).all() else self.reference.state
        first = Cleaned(solve(setup, setup.plan.rows.measured(values), start, thorough=False), thorough=False)
        cleaned = (
            first.further(lambda solution: next_bad_rows(solution, self._limit), FEW)
            if setup.any_estimated
            else first
        )
        if (solution := cleaned.solution).acceptable:
            self.states[scan], self.estimate[scan] = solution.state, estimates_of(solution)
            self.outlier[scan] = np.isin(setup.plan.rows.of_meter, [bad.row for bad in cleaned.left_out])

    @property
    def error(self) -> Floats:
        error = self.reading - self.estimate
        return np.where(self.plan.meters.is_angle, wrapped(error), error)

    def erratic(self, spread: Floats) -> Flags:
        """The meters that are frozen, or outliers in several scans. `spread` is the variance of the estimate
        of each one that is left out."""
        squared = fill_nan(quotient(self.error**2, self.noise**2 + spread), 0)
        is_off = self.outlier | (self.left_out & (squared > self._limit**2))
        repeated = np.pad(self.reading[1:] == self.reading[:-1], ((1, 0), (0, 0))) & self.alike[:, None]
        # A steady quantity may well repeat its reading, and a historian one that has moved little. So the
        # estimate must have moved away, and the further the fewer the repeats.
        count, swing = repeated.sum(0), np.nan_to_num(np.diff(self.estimate, axis=0)) * repeated[1:]
        allowed = np.where(2 * count > self.alike.sum(), 1, DOUBLED) * (count + self._limit**2 / DOUBLED)
        frozen = (count >= FEWEST) & swing.any(0) & ((squared * repeated).sum(0) > allowed)
        return frozen | (is_off.sum(0) >= min(FEWEST, self.alike.sum()))

    def set_apart(self) -> Iterator[str]:
        """In words, the scans that are not `alike`."""
        if (apart := where(~self.alike)).size:
            times = " to ".join(dict.fromkeys(map(str, self.series.time[apart[[0, -1]]].astype("M8[s]"))))
            count = counting(apart.size, "scan")
            yield f"Not used, as the last scan's model does not fit them: {count} ({times})."

    def mean_scan(self, scans: Indices, without: Flags) -> tuple[Measurements, bool]:
        """What the meters would read on average over these scans, if the network's equations were linear.

        The plain mean would misfit, as losses grow with the square of the load. So this is one state's
        readings, plus each meter's mean error. The flag says whether deviations had to be widened.
        """
        meters, rows = self.plan.meters, self.plan.rows
        counted = np.isfinite(self.error[scans]) & ~self.outlier[scans]
        count = counted.sum(0)
        error, variance = (
            quotient(np.where(counted, each[scans], 0).sum(0), count, np.nan)
            for each in (self.error, self.noise**2)
        )
        value = meters.as_read(estimates_of(self._mean_solution(scans)) + error)
        unused = np.where(
            rows.on_dead_part,
            quotient(
                np.nansum(self.series.value[scans], 0), np.isfinite(self.series.value[scans]).sum(0), np.nan
            ),
            value,
        )
        std, widened = np.sqrt(quotient(variance, count, np.nan)), False
        for members in noise_classes(meters.scan) & np.isfinite(error + std):
            # Constant errors do not average out, and can dwarf what is left of the noise.
            if members.any() and (scatter := robust_spread(error[members] / std[members])) > DOUBLED:
                std[members], widened = std[members] * scatter, True
        std_dev = std / np.abs(meters.scale)
        std_dev = np.where(np.isnan(std_dev), self.series.plan.std_dev, std_dev)
        quality = np.where(self.series.suspect[scans].mean(0) > 1 / 2, "suspect", "good")
        return self.series.plan.replace(
            value=np.where(without, np.nan, unused), std_dev=std_dev, quality=quality
        ), widened

    def _mean_solution(self, scans: Indices) -> Solution:
        """A state that meets the constraints, next to the mean one. All angles may turn from scan to scan."""
        reference, rows, size = self.reference, self.plan.rows, self.plan.topology.size
        change = self.states[scans] - reference.state
        turn = np.angle(np.exp(1j * change[:, :size, 0])[:, reference.setup.estimated].sum(1, keepdims=True))
        change[:, :size, 0] = wrapped(change[:, :size, 0] - turn * (not reference.setup.references.size))
        state = reference.state + change.mean(0)
        measured = evaluate_sites(reference.problem.grid, rows.sites, state)[0]
        measured[~flags(rows.count, rows.of_meter) & (rows.variance == 0)] = 0
        return solve(reference.setup, measured, state, thorough=False)


def estimates_of(solution: Solution) -> Floats:
    """Of every meter in per unit, used or not; NaN if there is none."""
    return solution.problem.measured[solution.setup.plan.rows.of_meter] - meter_residuals(solution)
