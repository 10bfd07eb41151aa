"""The scans of a series, estimated in groups that share their weights.

Scans of like load get the mean variances of their group. One covariance of the multipliers then serves a
whole group, and no reading's weight depends on its own noise, which would bias a month by a whole deviation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastse.base.arrays import largest
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import CLEAR, DOUBLED, GROSS, LINEAR, plain_deviations, robust_spread
from fastse.engine.covariance import Covariance
from fastse.engine.fitting import solve
from fastse.engine.nominal import NOMINAL_VM_STD
from fastse.engine.places import site_values
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import Setup, prepare
from fastse.engine.solution import Solution
from fastse.hypotheses.bad_data import BadRow, Cleaned, next_bad_rows
from fastse.hypotheses.evidence import row_evidence
from fastse.hypotheses.limits import SAMPLE, SEVERAL, sampled
from fastse.hypotheses.units.misreadings import Misreading
from fastse.hypotheses.units.rereading import fits
from fastse.hypotheses.units.search import find_misreadings
from fastse.losses.gaps import ENOUGH_FOR_A_MEDIAN, fill_gaps
from fastse.losses.grouping import group_scans
from fastse.model.measurements import Measurements
from fastse.model.network import Network
from fastse.model.series import Series
from fastse_kernels import gauss_newton
from fastse_kernels.equations import VOLTAGE
from fastse_kernels.problem import CONVERGED

_UNREAD = 1e6  # times its variance, for a voltmeter in a gap, which so keeps its place in the factor
_TOLERANCE = 1e-4  # on the last step; what it leaves is about its square

Tick = Callable[[int], object]  # is told how many more scans are done


@dataclass(frozen=True, eq=False)
class Estimates:
    """One row a scan, in per unit. A scan without an estimate has zero multipliers."""

    converged: Flags
    state: Floats
    residual: Floats
    multiplier: Floats


class Pool:
    """`measured` is (scans, rows), and `variance` is (groups, rows).

    `bridged_value` and `bridged_variance` are of each reading or its stand-in, in the meters' units.
    `filled` marks the stand-ins in `measured`.
    `typical` is the estimate from each meter's median, without the meters `left_out` as grossly wrong.
    """

    def __init__(self, network: Network, series: Series, settings: Settings) -> None:
        self.series, kind = series, series.plan.kind
        self.bridged_value, self.bridged_variance = value, variance = fill_gaps(series)
        missing = ~np.isfinite(series.value + series.std_dev) & ~np.isnan(value)
        medians = series.plan.replace(value=np.median(value, axis=0))
        self.observable: Flags = _have_enough(network, medians, settings, missing)

        # Voltmeters check one another, so a missing one needs no stand-in.
        unread = missing & (kind == "vm")
        powers = np.isin(kind, ("p", "q")) & ~np.isnan(value[0])
        # A scan that will not be estimated is no member of its group, or its gaps would spoil the weights.
        pooled = self.observable if self.observable.any() else np.ones(len(series), bool)
        self.group: Indices = np.zeros(len(series), int)
        self.group[pooled] = group_scans(value[pooled], variance[pooled], powers, unread[pooled])
        self._members = [np.flatnonzero(pooled & (self.group == k)) for k in range(self.group.max() + 1)]

        shared = self._means(np.where(unread, series.std_dev**2, variance))
        usual = np.median(shared, axis=0)
        shared = shared.clip(np.where(usual > 0, usual, shared.max(0)) / _UNREAD)  # exact always or never
        self.plan = plan = Plan(network, medians.replace(std_dev=np.sqrt(shared.min(0))), settings)
        setup, measured = prepare(plan, medians.value)
        setup = setup.with_deviations(np.sqrt(np.median(shared, axis=0)))
        rows = plan.rows
        self.measured: Floats = np.tile(measured, (len(series), 1))
        self.measured[:, rows.of_meter] = np.nan_to_num(value * plan.meters.scale)
        nearest = value[np.abs(self.measured - measured).sum(1).argmin()]
        typical, self.misreadings = Cleaned(solve(setup, measured)), tuple[Misreading, ...]()
        if not fits(typical.solution):
            # This takes a real scan. Medians do not balance, and so misfit in any unit and with either sign.
            self.misreadings = find_misreadings(solve(setup, rows.measured(nearest)), nearest)
        if setup.any_estimated and not (self.misreadings or fits(typical.solution, DOUBLED)):
            typical = typical.further(_gross_error, SEVERAL)
        self.typical, self.left_out = typical.solution, list(typical.left_out)

        self.setup = self.typical.setup
        self.used: Flags = self.setup.analysis.used
        self._shared = shared
        self.discount(np.ones(shared.shape[1]))
        self.filled, self._unread = np.zeros((2, len(series), rows.count), bool)
        self.filled[:, rows.of_meter], self._unread[:, rows.of_meter] = missing, unread
        self._unread &= ~rows.is_constraint
        self.noise: Floats = np.zeros_like(self.variance)  # of the real readings alone
        self.noise[:, rows.of_meter] = np.nan_to_num(
            self._means(np.where(missing, 0, series.std_dev**2)) * plan.meters.scale**2, posinf=0
        )
        self.noise_factor: Floats = np.ones(rows.count)  # by which that has been rescaled
        self.quiet = 1.0  # the share of it that the readings really have
        self.dof: Indices = self.setup.dof - (self._unread & self.used).sum(1)

    def rescale_noise(self, factor: Floats) -> None:
        """Each meter's noise has turned out to have so many times its stated variance."""
        rows = self.plan.rows.of_meter
        self._shared = self._shared + (factor - 1) * self.noise[:, rows] / self.plan.meters.scale**2
        self.noise[:, rows] *= factor
        self.noise_factor[rows] = factor
        self.discount(np.ones(factor.size))

    def discount(self, factor: Floats) -> None:
        """From now on, take each meter's variance times this."""
        self._setups = [self.setup.with_deviations(np.sqrt(shared * factor)) for shared in self._shared]
        self.variance: Floats = np.where(self.used, [s.plan.rows.variance for s in self._setups], 0)

    def _means(self, by_scan: Floats | Flags) -> Floats:
        return np.array([by_scan[members].mean(0) for members in self._members])

    def estimate(self, tick: Tick, start: Estimates | None = None, less: Floats | float = 0) -> Estimates:
        """Estimate every scan, from its readings `less` a correction (scans, rows)."""
        count, measured = len(self.measured), self.measured - less
        state = np.tile(self.typical.state, (count, 1, 1))
        found = Estimates(np.zeros(count, bool), state, *np.zeros((2, *measured.shape)))
        for setup, members, size in zip(self._setups, self._members, np.bincount(self.group), strict=True):
            self._estimate_group(setup, members[self.observable[members]], measured, start, found)
            tick(int(size))
        return found

    def _estimate_group(
        self, setup: Setup, scans: Indices, measured: Floats, start: Estimates | None, found: Estimates
    ) -> None:
        if not scans.size:
            return
        middle = solve(setup, np.median(measured[scans[sampled(scans.size)]], axis=0), self.typical.state)
        shared = setup.problem(setup.plan.grid, middle.problem.measured.copy())
        gaps = self._unread[scans].any()
        problem = shared._replace(
            variance=shared.variance.copy(), weight=shared.weight.copy(), tolerance=_TOLERANCE
        )
        with setup.tableau.borrow_solver() as solver:
            work = solver.work

            def converges(state: Floats) -> bool:
                work.state[:] = state
                return solver.run(gauss_newton, problem, solver.history) == CONVERGED

            for scan in scans:
                problem.measured[:] = measured[scan]
                if gaps:
                    factor = np.where(self._unread[scan], _UNREAD, 1.0)
                    problem.variance[:], problem.weight[:] = shared.variance * factor, shared.weight / factor
                near = start.state[scan] if start and start.converged[scan] else middle.state
                if converges(near) or converges(solve(setup, measured[scan]).state):
                    found.converged[scan] = True
                    found.state[scan], found.residual[scan] = work.state, work.residual
                    found.multiplier[scan] = np.where(
                        work.split.keep, work.multiplier, work.split.fold * work.residual
                    )

    def covariances(self, estimates: Estimates) -> list[Covariance]:
        """Of each group, at its median state. A voltmeter weighs by the share of scans that it reads in."""
        found, meters = [], self.plan.meters
        shares = self._means(self._unread)
        for setup, members, unread in zip(self._setups, self._members, shares, strict=True):
            variance = setup.plan.rows.variance / np.maximum(1 - unread, 1 / _UNREAD)
            thinned = setup.with_deviations(np.sqrt(variance[self.plan.rows.of_meter]) / meters.scale)
            sample = members[sampled(members.size)]
            problem = thinned.problem(self.plan.grid, np.median(self.measured[sample], axis=0))
            state = np.median(estimates.state[sample], axis=0)
            found.append(Covariance(thinned, problem, state, np.zeros(variance.size)))
        return found

    def values(self, estimates: Estimates, places: Indices) -> Floats:
        """The estimates at some places, (scans, 2·places)."""
        return site_values(self.plan.grid, self.plan.places.sites(places), estimates.state)

    def outlying(self, estimates: Estimates, covariances: list[Covariance]) -> Floats:
        """How far each scan's worst normalized residual is from its meter's usual; 1 is the limit."""
        deviation = np.sqrt([covariance.multiplier_variance for covariance in covariances])
        normalized = np.nan_to_num(estimates.multiplier / deviation[self.group], copy=False)
        sample = normalized[estimates.converged]
        if len(sample) < ENOUGH_FOR_A_MEDIAN:
            return np.zeros(len(normalized))
        sample = sample[sampled(len(sample), 2 * SAMPLE)]
        usual = np.median(sample, axis=0)
        departure = np.abs(normalized - usual) / np.maximum(robust_spread(sample - usual), 1)
        return departure.max(1, where=~self.filled, initial=0) / plain_deviations(normalized.shape[1])


def _gross_error(solution: Solution) -> list[BadRow]:
    """The worst meter, if it is too far off for any linear test.

    A load that reads too little is never left out of an estimate that converges: it may be a theft.
    """
    if solution.converged and (failed := _dead_or_reversed(solution)):
        return failed
    for worst in next_bad_rows(solution, None)[:1]:
        reading = solution.problem.measured[worst.row]
        gross = worst.statistic > GROSS and abs(reading) > 2 * abs(reading - worst.size)
        if solution.setup.plan.rows.quantity[worst.row] == VOLTAGE:
            gross = abs(worst.size) > NOMINAL_VM_STD
        if gross or not solution.converged:
            return [worst]
    return []


def _dead_or_reversed(solution: Solution) -> list[BadRow]:
    """Such a power meter, if no customer's. It would bend every estimate, and so every shape in time."""
    plan = solution.setup.plan
    rows = plan.rows.of_meter[np.isin(plan.meters.scan.kind, ("p", "q")) & ~of_customers(plan)]
    evidence, reading = row_evidence(solution.covariance, rows).evidence, solution.problem.measured[rows]
    size, std, reduction = evidence.size[:, 0], np.sqrt(evidence.covariance[:, 0, 0]), evidence.reduction
    # The truth is nearest to minus the reading, and this meter explains most of what any one can.
    is_reversed = 2 * np.abs(size - 2 * reading) < np.abs(reading)
    is_reversed &= 2 * reduction > np.nanmax(solution.normalized_meters**2, initial=0)
    failed = is_reversed | reads_nothing(np.sqrt(plan.rows.variance[rows]), reading)
    return [
        BadRow(int(rows[k]), size[k], std[k], reduction[k]) for k in largest(reduction * failed, 1, LINEAR)
    ]


def of_customers(plan: Plan) -> Flags:
    """The meters of an injection anywhere but at the head."""
    return plan.meters.is_injection & ~plan.network.buses.reference[plan.meters.bus]


def reads_nothing(deviation: Floats, reading: Floats) -> Flags:
    return np.abs(reading) < CLEAR * deviation


def _have_enough(network: Network, meters: Measurements, settings: Settings, missing: Flags) -> Flags:
    """The scans that miss no more readings than the meters have to spare."""
    if not missing.any():
        return np.ones(len(missing), bool)
    setup = prepare(Plan(network, meters, settings), meters.value)[0]
    return (missing & setup.analysis.used[setup.plan.rows.of_meter]).sum(1) <= setup.dof
