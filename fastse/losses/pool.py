"""The scans of a series, estimated in groups that share their weights.

Scans of like load get the mean variances of their group. One covariance of the multipliers then serves a
whole group, and no reading's weight depends on its own noise, which would bias a month by a whole deviation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastse.columns import Flags, Floats, Indices
from fastse.engine import bad_data
from fastse.engine.covariance import Covariance
from fastse.engine.places import evaluate_sites
from fastse.engine.plan import Plan, Settings, Setup
from fastse.engine.solution import Solution, solve
from fastse.losses.gaps import fill_gaps, robust_spread
from fastse.network import Network
from fastse.series import Series
from fastse_kernels import gauss_newton
from fastse_kernels.problem import CONVERGED

_LEVELS = 8  # of load
_VAGUER = (1.5, 4.0, 30.0, 1000.0)  # scans whose powers have so many times the usual variance go apart
_UNREAD = 1e6  # times its variance, for a voltmeter in a gap
_GROSS = 1e6  # a thousand deviations
_OUTLYING = 6.0  # deviations
_MOST_LEFT_OUT = 10  # meters


@dataclass(frozen=True, eq=False)
class Estimates:
    """One row a scan, in per unit. A scan without an estimate has zero multipliers."""

    converged: Flags
    state: Floats
    residual: Floats
    multiplier: Floats


class Pool:
    """`target` and `filled` are (scans, rows), and `variance` is (groups, rows).

    `typical` is the estimate from each meter's median, without the meters `left_out` as grossly wrong.
    """

    def __init__(self, network: Network, series: Series, settings: Settings) -> None:
        value, variance = fill_gaps(series)
        self.series, missing = series, ~np.isfinite(series.value + series.std_dev) & ~np.isnan(value)
        kind = series.plan.kind
        self.group = _groups(value, variance, np.isin(kind, ("p", "q")) & ~np.isnan(value[0]))
        self._members = [np.flatnonzero(self.group == k) for k in range(self.group.max() + 1)]

        # Voltmeters check one another, so a missing one needs no stand-in.
        unread = missing & (kind == "vm")
        shared = self._means(np.where(unread, series.std_dev**2, variance))
        shared = np.maximum(shared, 1e-6 * np.median(shared, axis=0))
        shared[:, (shared == 0).any(0)] += 1e-12 * shared.max(0)[(shared == 0).any(0)]
        middle = np.median(value, axis=0)
        self.plan = plan = Plan(
            network, series.plan.replace(value=middle, std_dev=np.sqrt(shared.min(0))), settings
        )
        setup, target = plan.prepare(middle)
        usual = setup.with_deviations(np.sqrt(np.median(shared, axis=0)))
        self.typical, self.left_out, self.signs_reversed = _without_gross_errors(solve(usual, target))

        rows, self.setup = plan.rows, self.typical.setup
        self.used: Flags = self.setup.analysis.used
        self._shared = shared
        self.discount(np.ones(shared.shape[1]))
        self.target: Floats = np.tile(target, (len(series), 1))
        self.target[:, rows.of_meter] = np.nan_to_num(value * plan.meters.scale)
        self.filled, self._unread = np.zeros((2, len(series), rows.count), bool)
        self.filled[:, rows.of_meter], self._unread[:, rows.of_meter] = missing, unread
        self._unread &= ~rows.firm
        self.noise: Floats = np.zeros_like(self.variance)  # of the real readings alone
        self.noise[:, rows.of_meter] = np.nan_to_num(
            self._means(np.where(missing, 0, series.std_dev**2)) * plan.meters.scale**2, posinf=0
        )
        self.dof: Indices = self.setup.dof - (self._unread & self.used).sum(1)
        self.observable: Flags = (self.filled & self.used).sum(1) <= self.setup.dof

    def discount(self, factor: Floats) -> None:
        """From now on, take each meter's variance times this."""
        self._setups = [self.setup.with_deviations(np.sqrt(shared * factor)) for shared in self._shared]
        self.variance: Floats = np.where(self.used, [s.plan.rows.variance for s in self._setups], 0)

    def _means(self, by_scan: Floats | Flags) -> Floats:
        return np.array([by_scan[members].mean(0) for members in self._members])

    def estimate(
        self, correction: Floats | None, start: Estimates | None, tick: Callable[[int], object]
    ) -> Estimates:
        """Estimate every scan, with `correction` (scans, rows) taken off its readings."""
        count, targets = len(self.target), self.target if correction is None else self.target - correction
        converged, state = np.zeros(count, bool), np.empty((count, *self.typical.state.shape))
        residual, multiplier = np.zeros((2, *targets.shape))
        for setup, members in zip(self._setups, self._members, strict=True):
            shared = setup.problem(setup.plan.grid, targets[0].copy())
            problem = shared._replace(variance=shared.variance.copy(), weight=shared.weight.copy())
            latest, gaps = self.typical.state, self._unread[members].any()
            with setup.tableau.borrow_solver() as solver:
                work = solver.work
                for scan in members[self.observable[members]]:
                    problem.target[:] = targets[scan]
                    if gaps:
                        vagueness = np.where(self._unread[scan], _UNREAD, 1.0)
                        problem.variance[:], problem.weight[:] = (
                            shared.variance * vagueness,
                            shared.weight / vagueness,
                        )
                    work.state[:] = start.state[scan] if start and start.converged[scan] else latest
                    if solver.run(gauss_newton, problem, solver.history) == CONVERGED:
                        converged[scan], state[scan], residual[scan] = True, work.state, work.residual
                        multiplier[scan] = np.where(
                            work.split.keep, work.multiplier, work.split.fold * work.residual
                        )
                        latest = state[scan]
            tick(members.size)
        state[~converged] = self.typical.state
        return Estimates(converged, state, residual, multiplier)

    def covariances(self, estimates: Estimates) -> list[Covariance]:
        """Of each group, at its median state. A voltmeter weighs by the share of scans that it reads in."""
        found, meters = [], self.plan.meters
        for setup, members, unread in zip(
            self._setups, self._members, self._means(self._unread), strict=True
        ):
            variance = setup.plan.rows.variance / np.maximum(1 - unread, 1 / _UNREAD)
            thinned = setup.with_deviations(np.sqrt(variance[self.plan.rows.of_meter]) / meters.scale)
            sample = members[:: -(-members.size // 64)]
            problem = thinned.problem(self.plan.grid, np.median(self.target[sample], axis=0))
            state = np.median(estimates.state[sample], axis=0)
            found.append(Covariance(thinned, problem, state, np.zeros(variance.size)))
        return found

    def values(self, estimates: Estimates, places: Indices) -> Floats:
        """The estimates at some places, (scans, 2·places)."""
        sites = self.plan.places.sites(places)
        return np.array([evaluate_sites(self.plan.grid, sites, state)[0] for state in estimates.state])

    def outlying(self, estimates: Estimates, covariances: list[Covariance]) -> Floats:
        """How far each scan's worst normalized residual is from its meter's usual,; 1 is the limit."""
        deviation = np.sqrt([covariance.multiplier_variance for covariance in covariances])
        normalized = np.nan_to_num(estimates.multiplier / deviation[self.group], copy=False)
        sample = normalized[estimates.converged]
        if len(sample) < 5:
            return np.zeros(len(normalized))
        sample = sample[:: -(-len(sample) // 301)]
        usual = np.median(sample, axis=0)
        departure = np.abs(normalized - usual) / np.maximum(robust_spread(sample - usual), 1)
        return departure.max(1, where=~self.filled, initial=0) / _OUTLYING


def _groups(value: Floats, variance: Floats, powers: Flags) -> Indices:
    """Each scan's group, by its load and by how vague its powers are. In a short series each has its own."""
    count = len(value)
    if count <= 2 * _LEVELS:
        return np.arange(count)
    size = np.abs(value[:, powers])
    load = np.log(size + 0.1 * size.mean(0) + 1e-30).sum(1)
    level = np.argsort(np.argsort(load, kind="stable")) * _LEVELS // count
    total = variance[:, powers].sum(1)
    usual = np.array([np.quantile(total[level == k], 0.25) for k in range(_LEVELS)])[level]
    vagueness = (total[:, None] > usual[:, None] * _VAGUER).sum(1)
    # Vague scans are few and weigh little, so they need fewer levels.
    return np.unique(vagueness * _LEVELS + np.where(vagueness > 1, level // 4, level), return_inverse=True)[1]


def _without_gross_errors(solution: Solution) -> tuple[Solution, list[bad_data.Suspect], bool]:
    """Leave out meters that are too wrong for any linear test. Also, whether all signs look reversed."""
    setup: Setup = solution.setup
    if not setup.estimated.any():
        return solution, [], False
    if not (solution.converged and solution.objective < 10 * setup.dof) and bad_data.injections_look_reversed(
        solution
    ):
        return solution, [], True
    current, out = solution, list[bad_data.Suspect]()
    while len(out) < _MOST_LEFT_OUT and not (current.converged and current.objective < _GROSS):
        if not (worst := bad_data.next_suspects(current, None)[:1]):
            break
        out += worst
        current = solve(bad_data.leaving_out(setup, out), solution.problem.target)
    return (current, out, False) if current.converged else (solution, [], False)
