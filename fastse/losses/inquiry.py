"""From the scans to the suspects: estimate, search, take the suspects' effect off, and estimate again."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import chi2_limit, critical_value
from fastse.losses.catalogue import Catalogue
from fastse.losses.evidence import Groups
from fastse.losses.forecast import Dynamics
from fastse.losses.hypotheses import CONNECTION, IMPEDANCE, TIE, Pattern, hypotheses
from fastse.losses.nuisance import Nuisance, Stated
from fastse.losses.pool import Estimates, Pool, Tick
from fastse.losses.ranking import Ranker
from fastse.losses.region import MOST_BUSES, screen
from fastse.losses.search import MOST_SUSPECTS, Search
from fastse.losses.timing import Timing
from fastse.losses.traces import trace_of
from fastse.losses.trial import Correction, Suspect, Suspects, Trial, hypotheses_of, without

_PASSES = 5  # over all scans
_LINEAR = 400.0  # a correction that changes the objective by less than this needs no new estimates
_MOST_PATTERNS, _AT_ONCE = 16, 3
_DOUBTFUL = 12.0  # the fall in the objective from one line's length
_PLAINLY = 25.0  # better than any other explanation
_FEW = 3  # suspects beside a tie
_LASTING = 3  # scans in a row, from which outliers may be a theft
_SUDDEN = 2.5  # times the misfit of the scans nearby
_BLOCKS = (1, 4, 16, 96)  # lengths of time over which a suspect's evidence must agree


class Inquiry:
    """`residual` is the multipliers (catalogue's rows, scans) left once the `suspects` are fitted.

    `kept` marks the scans that count. `misfit`, on `dof` degrees of freedom, is what nothing explains.
    """

    def __init__(
        self,
        pool: Pool,
        first: Estimates,
        dynamics: Dynamics,
        stated: Stated,
        threshold: float | None,
        tick: Tick,
    ) -> None:
        self.pool, self.dynamics, self.stated = pool, dynamics, stated
        self._threshold, self._tick, self._lines_too = threshold, tick, False
        covariances = pool.covariances(first)
        self.converged, self.screen = first.converged, None
        self.kept: Flags = first.converged.copy()
        self.kept[first.converged] = ~_brief(pool.outlying(first, covariances)[first.converged])
        if pool.plan.topology.size > MOST_BUSES:
            self.screen = screen(pool, first, self.kept, stated.voltmeters, self.limit(2))
            first = pool.estimate(tick, first)
            covariances = pool.covariances(first)
            self.kept &= first.converged
        self.estimates, self._covariances = first, covariances
        region = self.screen.region if self.screen else pool.setup.estimated
        self.catalogue = Catalogue(pool, first, self.kept, region)
        self._covariance = np.nan_to_num([c.submatrix(self.catalogue.rows) for c in covariances])
        self._hypotheses = [hypotheses(self.catalogue, Pattern(np.ones(self.kept.size, bool)))]
        self._timing = Timing(self.catalogue, pool.series.time, self.limit) if self.kept.sum() > 1 else None
        self.suspects: Suspects = ()
        self.residual = np.zeros(self.catalogue.shapes.shape)
        self.correction = self._applied = Correction(self.residual, self.residual)
        self._open_trial()
        self._offer(dynamics.patterns())
        self._investigate()
        self.misfit, self.dof = self._systematic_misfit()
        if not self.miswired:
            self._discount_excess()

    def limit(self, unknowns: int) -> float:
        """The fall that is significant."""
        return critical_value(int(self.pool.setup.estimated.sum()), unknowns, self._threshold)

    @property
    def miswired(self) -> bool:
        """Whether a tie is plainly closed. Its losses and the shape of its flow would pass for theft."""
        ties = self.trial.traits.kind == TIE
        for index in np.flatnonzero(ties[hypotheses_of(self.suspects)]).tolist():
            score = self.ranker.rank(without(self.suspects, index)).score
            if score[ties].max() - score[~ties].max(initial=0) > _PLAINLY * self._excess_beside(index):
                return True
        return False

    def _excess_beside(self, index: int) -> float:
        """How far understated deviations may have magnified a suspect's evidence: the misfit over its due.

        Many suspects could take up all the noise of a lone scan, so there only a few others are allowed for.
        """
        (misfit, dof), trial = self._systematic_misfit(), self.trial
        misfit /= trial.dispersion
        if self._timing is None:
            others = without(self.suspects, index)
            few = (self.suspects[index], *others[:_FEW])
            misfit += trial.joint(self.suspects).fall - trial.joint(few).fall
            dof += self.unknowns(others[_FEW:])
        return max(misfit / max(dof, 1), 1)

    def unknowns(self, suspects: Sequence[Suspect]) -> int:
        """Their number, with the position of each connection."""
        traits = self.trial.traits
        return int((traits.unknowns + (traits.kind == CONNECTION))[hypotheses_of(suspects)].sum())

    def meters_of(self, suspect: Suspect) -> Indices:
        """The meters whose readings a suspect changes."""
        meters = self.catalogue.meter[self.trial.effect(suspect, np.ones(2))[0]]
        return meters[meters >= 0]

    def _open_trial(self) -> None:
        self.dynamics.kept = self.kept
        groups = Groups(self.pool, self.catalogue, self._covariance, self.kept)
        nuisance = Nuisance(self.catalogue, groups, self.stated, lines_too=self._lines_too)
        self.trial = Trial(groups, nuisance, self.dynamics.opinion)
        self._observe()
        for known in self._hypotheses:
            self.trial.add(known)

    def _observe(self) -> None:
        """The estimates are of corrected readings, so the linear model is asked only for what is left."""
        self._remaining = np.where(self.estimates.converged, self._by_group(), self.residual) * self.kept
        self.trial.observe(self._remaining + self._applied.multipliers * self.kept)

    def _by_group(self) -> Floats:
        """The multipliers as each group's own V gives them, V R λ. They differ little from the scans' own,
        but an error that V calls invisible must have no pull at all."""
        rows, multiplier = self.catalogue.rows, np.zeros(self.residual.shape[::-1])
        for covariance, block, scans in zip(
            self._covariances, self._covariance, self.trial.groups.members, strict=True
        ):
            variance = np.where(self.pool.used, covariance.setup.plan.rows.variance, 0)
            residual = self.estimates.multiplier[scans] * variance
            if not self.screen:
                multiplier[scans] = residual[:, rows] @ block
            elif scans.size:
                multiplier[scans] = [covariance.times(own)[rows] for own in residual]
        return np.ascontiguousarray(multiplier.T)

    def _offer(self, patterns: Iterable[Pattern]) -> bool:
        """False if none of them is new."""
        count = len(self._hypotheses)
        for pattern in patterns:
            known = any(pattern.is_like(other.pattern) for other in self._hypotheses)
            if not known and len(self._hypotheses) <= _MOST_PATTERNS and pattern.on[self.kept].any():
                self._hypotheses.append(hypotheses(self.catalogue, pattern))
                self.trial.add(self._hypotheses[-1])
            if len(self._hypotheses) == count + _AT_ONCE:
                break
        return len(self._hypotheses) > count

    def _investigate(self) -> None:
        for passes_left in reversed(range(_PASSES)):
            self._grow()
            if self.miswired:
                break
            if (self._change < _LINEAR or not passes_left) and self._explain(thorough=True):
                self._grow()
            if not passes_left:
                break
            if self._change >= _LINEAR or (self.screen and self._change > 1):
                if not self._estimate_again():
                    break
            elif (outlying := self.kept & (self.pool.outlying(self._fitted(), self._covariances) > 1)).any():
                self.kept = self.kept & ~outlying
                self._open_trial()
            else:
                break

    def _discount_excess(self) -> None:
        """Where more is left than noise explains, the evidence is worth that much less."""
        fails = self.dof and self.misfit > chi2_limit(self.dof)
        if (dispersion := max([self.misfit / self.dof if fails else 1.0, *self._disagreements()])) > 1:
            self.trial.discount(dispersion)
            self._explain(len(self.suspects), thorough=True)

    def _grow(self) -> None:
        """One more suspect at a time. A wrong course in time leaves a misfit that would draw in the
        innocent, so better courses are sought first."""
        while True:
            most = len(self.suspects) + 1
            changed = self._explain(most if self._timing else MOST_SUSPECTS)
            if self.miswired:
                return
            while changed and self._offer_courses():
                self._explain(most)
            done = len(self.suspects) < most
            if (done or most > 2) and self._lines_in_doubt():
                self._lines_too = True
                self._open_trial()
            elif done:
                return

    def _lines_in_doubt(self) -> bool:
        """Whether it is time to make every line's length an unknown, which is costly and seldom needed."""
        if self._lines_too or self._timing is None:
            return False
        lines = self.trial.traits.kind == IMPEDANCE
        suspected = bool(lines[hypotheses_of(self.suspects)].any())
        return suspected or bool((self.ranker.rank(self.suspects).fall[lines] > _DOUBTFUL).any())

    def _explain(self, most: int = MOST_SUSPECTS, *, thorough: bool = False) -> bool:
        """The suspects and the spreads of the nuisance depend on each other, so they take turns.

        False if nothing has changed.
        """
        trial, before, ranker = self.trial, self.suspects, None
        unsettled = trial.settle(self.suspects)
        for turns_left in reversed(range(4)):
            if unsettled:
                self.ranker = ranker = Ranker(trial, (self.limit(1), self.limit(2)))
                self.search = Search(ranker, self.pool.plan.network.branch_ends)
            self.suspects = self.search.best(self.suspects, min(most, MOST_SUSPECTS), thorough=thorough)
            if not turns_left or not (unsettled := trial.settle(self.suspects)):
                break
        if ranker is None and self.suspects == before:
            return False
        self.correction = trial.correction(self.suspects)
        step = (self.correction.multipliers - self._applied.multipliers) * self.kept
        self._change = float(np.vdot(step, self.correction.readings - self._applied.readings))
        self.residual = self._remaining - step
        return True

    def _offer_courses(self) -> bool:
        if (timing := self._timing) is None:
            return False
        trial, residual = self.trial, self.residual
        own = (timing.for_suspect(trial, *fitted, residual) for fitted in trial.fitted(self.suspects))
        return self._offer(chain.from_iterable(own)) or self._offer(timing.for_the_rest(trial, residual))

    def _estimate_again(self) -> bool:
        """False if the correction is so wild that many scans no longer have an estimate."""
        correction, catalogue = np.zeros_like(self.pool.measured), self.catalogue
        correction[:, catalogue.rows] = self.correction.readings.T
        estimates = self.pool.estimate(self._tick, self.estimates, correction)
        if estimates.converged[self.kept].mean() < 0.9:
            return False
        self.estimates, self._applied = estimates, self.correction
        length = np.ones(len(self.pool.plan.network.branches))
        for suspect, amounts in self.trial.fitted(self.suspects):
            if self.trial.kind(suspect) == IMPEDANCE:
                length[self.trial.element(suspect)] += amounts[0]
        if (length == 1).all():
            self._observe()
        else:  # the first estimates had the losses of the wrong impedance
            of_flow = length[catalogue.lines].clip(0.05).repeat(4)
            catalogue.flows = catalogue.flows_of(self.pool, estimates) / of_flow[:, None]
            self._hypotheses[0] = hypotheses(catalogue, self._hypotheses[0].pattern)
            self._open_trial()
        return True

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
        for suspect, amounts in self.trial.fitted(self.suspects):
            trace, _ = trace_of(self.trial, suspect, amounts, self.residual)
            yield trace.unrest(self.trial.pattern(suspect).on, _BLOCKS)


def _brief(outlying: Floats) -> Flags:
    """The outliers that come and go at once, unlike the peak of a theft."""
    run, around = np.cumsum(outlying <= 1), np.pad(outlying, _LASTING - 1)
    sudden = outlying > _SUDDEN * np.maximum(around[: outlying.size], around[-outlying.size :])
    return (outlying > 1) & sudden & (np.bincount(run, outlying > 1)[run] < _LASTING)
