"""From the scans to the suspects: estimate, search, take the suspects' effect off, and estimate again."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastse.columns import Flags, Floats
from fastse.engine.significance import chi2_limit, least_fall
from fastse.losses.evidence import Groups
from fastse.losses.forecast import Dynamics
from fastse.losses.hypotheses import CONNECTION, Catalogue, Pattern
from fastse.losses.nuisance import Nuisance
from fastse.losses.pool import Estimates, Pool
from fastse.losses.ranking import Ranker
from fastse.losses.region import MOST_BUSES, screen
from fastse.losses.search import MOST_SUSPECTS, Search
from fastse.losses.timing import Timing, traces
from fastse.losses.trial import Suspect, Suspects, Trial

_PASSES = 5  # over all scans
_LINEAR = 400.0  # a correction that changes the objective by less than this needs no new estimates
_MOST_PATTERNS = 12
_LASTING = 3  # scans in a row, from which outliers may be a theft
_BLOCKS = 32  # spans of time whose evidence must agree


@dataclass(frozen=True)
class Options:
    threshold: float | None
    gain_std: float | None
    power_gain_std: float


class Inquiry:
    """`residual` is the multipliers (catalogue's rows, scans) left once the `suspects` are fitted."""

    def __init__(
        self,
        pool: Pool,
        first: Estimates,
        dynamics: Dynamics,
        options: Options,
        tick: Callable[[int], object],
    ) -> None:
        self.pool, self.dynamics, self.options, self._tick = pool, dynamics, options, tick
        covariances = pool.covariances(first)
        outlying = pool.outlying(first, covariances)
        self.kept: Flags = first.converged & ~_brief(outlying > 1)
        self.converged, self.screen = first.converged, None
        if pool.plan.topology.size > MOST_BUSES:
            self.screen = screen(pool, first, self.kept, options.gain_std, self.limit(2))
            first = pool.estimate(None, first, tick)
            covariances = pool.covariances(first)
            self.kept &= first.converged
        self.estimates, self._covariances = first, covariances
        region = self.screen.region if self.screen else pool.setup.estimated
        self.catalogue = Catalogue(pool, first, self.kept, region)
        self._covariance = np.nan_to_num([c.submatrix(self.catalogue.rows) for c in covariances])
        self._hypotheses = [self.catalogue.hypotheses(Pattern(np.ones(self.kept.size, bool)))]
        self._timing = (
            Timing(self.catalogue, pool.series.time, self.kept, self.limit) if self.kept.sum() > 1 else None
        )
        self.suspects: Suspects = ()
        self.correction = self.residual = self._applied = np.zeros_like(self.catalogue.readings)
        self._open_trial()
        for pattern in dynamics.patterns():
            self._offer(pattern)
        self._investigate()

    def limit(self, unknowns: int) -> float:
        return least_fall(int(self.pool.setup.estimated.sum()), unknowns, self.options.threshold)

    def unknowns(self, suspects: Sequence[Suspect]) -> int:
        traits, chosen = self.trial.traits, [suspect.hypothesis for suspect in suspects]
        return int((traits.unknowns + (traits.kind == CONNECTION))[chosen].sum())

    def _open_trial(self) -> None:
        self.dynamics.kept = self.kept
        groups = Groups(self.pool, self.catalogue, self._covariance, self.kept)
        nuisance = Nuisance(self.catalogue, groups, self.options.gain_std, self.options.power_gain_std)
        self.trial = Trial(groups, nuisance, self.dynamics.opinion)
        self._observe()
        for hypotheses in self._hypotheses:
            self.trial.add(hypotheses)

    def _observe(self) -> None:
        """The estimates are of corrected readings, so the linear model is asked only for what is left."""
        self._remaining = np.where(self.estimates.converged, self._by_group(), self.residual) * self.kept
        self.trial.observe(self._remaining + self.trial.groups.times(self._applied))

    def _by_group(self) -> Floats:
        """The multipliers as each group's own V gives them, V R λ. They differ little from the scans' own,
        but an error that V calls invisible must have no pull at all."""
        rows, variance = (
            self.catalogue.rows,
            np.array([c.setup.plan.rows.variance for c in self._covariances]),
        )
        residual = self.estimates.multiplier * np.where(self.pool.used, variance, 0)[self.pool.group]
        if not self.screen:
            return self.trial.groups.times(residual.T[rows])
        return np.column_stack(
            [self._covariances[k].times(own)[rows] for k, own in zip(self.pool.group, residual, strict=True)]
        )

    def _offer(self, pattern: Pattern) -> bool:
        known = [h.pattern for h in self._hypotheses if h.pattern.profile is None]
        stale = pattern.profile is None and any(np.array_equal(pattern.on, p.on) for p in known)
        if stale or len(self._hypotheses) > _MOST_PATTERNS or not pattern.on[self.kept].any():
            return False
        self._hypotheses.append(self.catalogue.hypotheses(pattern))
        self.trial.add(self._hypotheses[-1])
        return True

    def _investigate(self) -> None:
        for passes_left in reversed(range(_PASSES)):
            self._grow()
            if self._change < _LINEAR or not passes_left:
                self._explain(thorough=True)
                self._grow()
            if not passes_left:
                break
            if self._change >= _LINEAR or (self.screen and self._change > 1):
                self._estimate_again()
            elif (outlying := self.kept & (self.pool.outlying(self._fitted(), self._covariances) > 1)).any():
                self.kept = self.kept & ~outlying
                self._open_trial()
            else:
                break
        self.misfit, self.dof = self._systematic_misfit()
        dispersion = max(
            [
                self.misfit / self.dof if self.misfit > chi2_limit(self.dof) and self.dof else 1.0,
                *self._disagreements(),
            ]
        )
        if dispersion > 1:
            self.trial.discount(dispersion)
            self._explain(thorough=True)

    def _grow(self) -> None:
        """One more suspect at a time. A wrong course in time leaves a misfit that would draw in the
        innocent, so better courses are sought first."""
        while True:
            before = len(self.suspects)
            self._explain(most=before + 1 if self._timing else MOST_SUSPECTS)
            while any([self._offer(pattern) for pattern in self._patterns()]):  # noqa: C419
                self._explain(most=max(len(self.suspects), before + 1))
            if len(self.suspects) <= before:
                return

    def _explain(self, most: int = MOST_SUSPECTS, *, thorough: bool = False) -> None:
        """The suspects and the spreads of the nuisance depend on each other, so they take turns."""
        trial = self.trial
        changed = trial.settle(self.suspects)
        for turns_left in reversed(range(4)):
            if changed:
                self.ranker = Ranker(trial, (self.limit(1), self.limit(2)))
                self.search = Search(self.ranker, self.pool.plan.network._branch_ends)
            self.suspects = self.search.best(self.suspects, min(most, MOST_SUSPECTS), thorough=thorough)
            if not turns_left or not (changed := trial.settle(self.suspects)):
                break
        self.correction = trial.correction(self.suspects)
        step = self.correction - self._applied
        response = trial.groups.times(step)
        self.residual, self._change = self._remaining - response, float(np.vdot(step, response))

    def _patterns(self) -> list[Pattern]:
        if self._timing is None:
            return []
        trial, amounts = self.trial, self.trial.joint(self.suspects).amounts.reshape(-1, 2)
        own = [
            pattern
            for suspect, amount in zip(self.suspects, amounts, strict=True)
            for pattern in self._timing.for_suspect(trial, suspect, amount, self.residual)
        ]
        return own[:3] or list(self._timing.for_the_rest(trial, self.residual))

    def _estimate_again(self) -> None:
        correction = np.zeros_like(self.pool.target)
        correction[:, self.catalogue.rows] = self.correction.T
        self.estimates = self.pool.estimate(correction, self.estimates, self._tick)
        self._applied = self.correction
        self._observe()

    def _fitted(self) -> Estimates:
        multiplier = self.estimates.multiplier.copy()
        multiplier[:, self.catalogue.rows] = self.residual.T
        return replace(self.estimates, converged=self.kept, multiplier=multiplier)

    def _systematic_misfit(self) -> tuple[float, int]:
        """The objective of each group's mean scan, which shows what pooling magnifies, and its freedom."""
        multiplier, members = self._fitted().multiplier, self.trial.groups.members
        misfit = sum(
            variance @ multiplier[scans].sum(0) ** 2 / scans.size
            for variance, scans in zip(self.pool.variance, members, strict=True)
            if scans.size
        )
        dof = round(sum(self.pool.dof[scans].mean() for scans in members if scans.size))
        return float(misfit), max(dof - self.unknowns(self.suspects), 0)

    def _disagreements(self) -> Iterator[float]:
        """For each suspect, how much more its evidence varies over time than noise allows, if it does."""
        if self.kept.sum() < 2 * _BLOCKS:
            return
        block = np.arange(self.kept.size) * _BLOCKS // self.kept.size
        for suspect, amounts in zip(
            self.suspects, self.trial.joint(self.suspects).amounts.reshape(-1, 2), strict=True
        ):
            _, trace, fitted = traces(
                self.trial, suspect, amounts, self.residual, self.catalogue.feeder_curve
            )
            left, weight = np.bincount(block, trace.pull - fitted), np.bincount(block, trace.information)
            misfit = float(np.sum(left[weight > 0] ** 2 / weight[weight > 0]))
            if misfit > chi2_limit(_BLOCKS):
                yield misfit / _BLOCKS


def _brief(marked: Flags) -> Flags:
    """The marked scans that are not in a lasting run."""
    run = np.cumsum(~marked)
    return marked & (np.bincount(run, marked)[run] < _LASTING)
