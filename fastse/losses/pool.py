"""The scans of a series, estimated in groups that share their weights.

Scans of like load get the mean variances of their group. One covariance of the multipliers then serves a
whole group, and no reading's weight depends on its own noise, which would bias a month by a whole deviation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastse.columns import Flags, Floats, Indices
from fastse.engine.covariance import Covariance
from fastse.engine.places import evaluate_sites
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import Setup
from fastse.engine.solution import solve
from fastse.losses.gaps import fill_gaps, robust_spread
from fastse.losses.gross import without_gross_errors
from fastse.network import Network
from fastse.series import Series
from fastse_kernels import gauss_newton
from fastse_kernels.problem import CONVERGED

_KINDS = 10  # of loading
_SAMPLED = 128  # meters that tell them apart
_VAGUER = (2.5, 10.0, 100.0)  # scans whose powers have so many times the usual variance go apart
_UNREAD = 1e6  # times its variance, for a voltmeter in a gap
_OUTLYING = 7.0  # deviations
_TOLERANCE = 1e-4  # on the last step; what it leaves is about its square


@dataclass(frozen=True, eq=False)
class Estimates:
    """One row a scan, in per unit. A scan without an estimate has zero multipliers."""

    converged: Flags
    state: Floats
    residual: Floats
    multiplier: Floats


class Pool:
    """`target` and `filled` are (scans, rows), and `variance` is (groups, rows).

    `value` and `vagueness` are each reading or its stand-in, and their variance, in the meters' units.
    `typical` is the estimate from each meter's median, without the meters `left_out` as grossly wrong.
    """

    def __init__(self, network: Network, series: Series, settings: Settings) -> None:
        self.value, self.vagueness = value, variance = fill_gaps(series)
        self.series, missing = series, ~np.isfinite(series.value + series.std_dev) & ~np.isnan(value)
        kind = series.plan.kind
        self.group = _groups(value, variance, np.isin(kind, ("p", "q")) & ~np.isnan(value[0]))
        self._members = [np.flatnonzero(self.group == k) for k in range(self.group.max() + 1)]

        # Voltmeters check one another, so a missing one needs no stand-in.
        unread = missing & (kind == "vm")
        shared = self._means(np.where(unread, series.std_dev**2, variance))
        usual = np.median(shared, axis=0)
        shared = np.maximum(shared, 1e-6 * np.where(usual > 0, usual, shared.max(0)))  # exact always or never
        middle = np.median(value, axis=0)
        self.plan = plan = Plan(
            network, series.plan.replace(value=middle, std_dev=np.sqrt(shared.min(0))), settings
        )
        setup, target = plan.prepare(middle)
        setup = setup.with_deviations(np.sqrt(np.median(shared, axis=0)))
        self.typical, self.left_out, self.signs_reversed = without_gross_errors(solve(setup, target))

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
        state = np.tile(self.typical.state, (count, 1, 1))
        found = Estimates(np.zeros(count, bool), state, *np.zeros((2, *targets.shape)))
        for setup, members in zip(self._setups, self._members, strict=True):
            self._estimate_group(setup, members[self.observable[members]], targets, start, found)
            tick(members.size)
        return found

    def _estimate_group(
        self, setup: Setup, scans: Indices, targets: Floats, start: Estimates | None, found: Estimates
    ) -> None:
        if not scans.size:
            return
        middle = solve(setup, np.median(targets[scans[:: scans.size // 32 + 1]], axis=0), self.typical.state)
        shared, gaps = setup.problem(setup.plan.grid, middle.problem.target.copy()), self._unread[scans].any()
        problem = shared._replace(
            variance=shared.variance.copy(), weight=shared.weight.copy(), tolerance=_TOLERANCE
        )
        with setup.tableau.borrow_solver() as solver:
            work = solver.work

            def converges(state: Floats) -> bool:
                work.state[:] = state
                return solver.run(gauss_newton, problem, solver.history) == CONVERGED

            for scan in scans:
                problem.target[:] = targets[scan]
                if gaps:
                    factor = np.where(self._unread[scan], _UNREAD, 1.0)
                    problem.variance[:], problem.weight[:] = shared.variance * factor, shared.weight / factor
                near = start.state[scan] if start and start.converged[scan] else middle.state
                if converges(near) or converges(solve(setup, targets[scan]).state):
                    found.converged[scan], found.state[scan], found.residual[scan] = (
                        True,
                        work.state,
                        work.residual,
                    )
                    found.multiplier[scan] = np.where(
                        work.split.keep, work.multiplier, work.split.fold * work.residual
                    )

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
        """How far each scan's worst normalized residual is from its meter's usual; 1 is the limit."""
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
    """Each scan's group, by its loads and by how vague its powers are. In a short series each has its own."""
    count = len(value)
    if count <= 2 * _KINDS or not powers.any():
        return np.arange(count) if count <= 2 * _KINDS else np.zeros(count, int)
    size = np.abs(value[:, np.flatnonzero(powers)[:: powers.sum() // _SAMPLED + 1]])
    usual = np.median(size[:: count // 256 + 1], axis=0) + 1e-30
    loads = np.log((size / usual).clip(0.1, 10))
    loads -= loads.mean(0)
    scores = loads @ np.linalg.eigh(loads.T @ loads)[1][:, -4:]  # the main ways in which the loads move
    kinds = [np.arange(count)]
    while len(kinds) < _KINDS:
        widest = kinds.pop(int(np.argmax([scores[k].var(0).max() * k.size + 1e-9 * k.size for k in kinds])))
        order = np.argsort(scores[widest, scores[widest].var(0).argmax()], kind="stable")
        kinds += np.array_split(widest[order], 2)

    total, group = variance[:, powers].sum(1), np.empty(count, int)
    for kind, scans in enumerate(kinds):
        vagueness = (total[scans, None] > np.median(total[scans]) * np.array(_VAGUER)).sum(1)
        group[scans] = np.where(vagueness, _KINDS + vagueness, kind)  # vague scans are few, and weigh little
    return np.unique(group, return_inverse=True)[1]
