"""From the scans to the suspects: estimate, search, take the suspects' effect off, and estimate again."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import FEWEST, LINEAR, chi2_limit, critical_value
from fastse.hypotheses.limits import FEW, SHORTLIST
from fastse.losses.forecast import Forecasts
from fastse.losses.hypotheses import SLOTS, Kind, Pattern, hypotheses
from fastse.losses.joint_test import Correction, JointTest, Suspect, Suspects, hypotheses_of, without
from fastse.losses.noise import scatter
from fastse.losses.nuisance import Nuisance, Stated
from fastse.losses.pool import Estimates, Pool, Tick
from fastse.losses.pooled_evidence import Groups
from fastse.losses.ranking import Ranker
from fastse.losses.region import MOST_BUSES, find_region
from fastse.losses.region_rows import RegionRows
from fastse.losses.scan_evidence import evidence_by_scan
from fastse.losses.search import Search
from fastse.losses.timing import Timing


class Investigation:
    """`residual` is the multipliers (region's rows, scans) left once the `suspects` are fitted.

    `kept` marks the scans that count. `misfit`, on `dof` degrees of freedom, is what nothing explains.
    """

    def __init__(
        self, pool: Pool, first: Estimates, forecasts: Forecasts, stated: Stated, tick: Tick
    ) -> None:
        self.pool, self.forecasts, self.stated = pool, forecasts, stated
        self._tick, self._all_errors = tick, False
        covariances = pool.covariances(first)
        self.converged, self.region = first.converged, None
        self.kept: Flags = first.converged.copy()
        self.kept[first.converged] = ~_brief(pool.outlying(first, covariances)[first.converged])
        self.scatter = scatter(pool, first, covariances, self.kept)
        pool.quiet = self.scatter.quiet
        if misstated := self.scatter.clear.any():
            pool.rescale_noise(self.scatter.factor)
        if pool.plan.topology.size > MOST_BUSES:
            self.region = find_region(pool, first, self.kept, stated, self.critical(2))
        if misstated or self.region:
            first = pool.estimate(tick, first)
            covariances = pool.covariances(first)
            self.kept &= first.converged
        self.estimates, self._covariances = first, covariances
        region = self.region.buses if self.region else pool.setup.estimated
        self.rows = RegionRows(pool, first, self.kept, region)
        self._covariance = np.nan_to_num([c.submatrix(self.rows.of_plan) for c in covariances])
        self._hypotheses = [hypotheses(self.rows, Pattern(np.ones(self.kept.size, bool)))]
        self._timing = Timing(self.rows, pool.series.time, self.critical) if self.kept.sum() > 1 else None
        self.suspects: Suspects = ()
        self.residual = np.zeros(self.rows.shapes.shape)
        self.correction = self._applied = Correction(self.residual, self.residual)

    def run(self) -> None:
        self._renew_test()
        self._offer(self.forecasts.patterns())
        self._investigate()
        self.misfit, self.dof = self._systematic_misfit()
        if not self.has_closed_tie:
            self._discount_excess()

    def critical(self, unknowns: int) -> float:
        """The objective reduction that is significant."""
        return critical_value(int(self.pool.setup.estimated.sum()), unknowns, self.stated.threshold)

    @property
    def has_closed_tie(self) -> bool:
        """Whether a tie line is plainly closed. Its losses and the shape of its flow would pass for theft."""
        ties = self.test.traits.kind == Kind.CLOSED_TIE_LINE
        for index in np.flatnonzero(ties[hypotheses_of(self.suspects)]).tolist():
            gain = self.ranker.rank(without(self.suspects, index)).gain
            lead = gain[ties].max() - gain[~ties].max(initial=0)
            if lead > 2 * self.critical(1) * self._excess_beside(index):
                return True
        return False

    def _excess_beside(self, index: int) -> float:
        """How far understated deviations may have magnified a suspect's evidence: the misfit over its due.

        Many suspects could take up all the noise of a lone scan, so there only a few others are allowed for.
        """
        (misfit, dof), test = self._systematic_misfit(), self.test
        misfit /= test.dispersion
        if self._timing is None:
            others = without(self.suspects, index)
            few = (self.suspects[index], *others[:FEW])
            misfit += float(test.joint(self.suspects).reduction - test.joint(few).reduction)
            dof += self.unknowns(others[FEW:])
        return max(misfit / max(dof, 1), 1)

    def unknowns(self, suspects: Sequence[Suspect]) -> int:
        """Their number, with the position of each connection."""
        traits = self.test.traits
        return int((traits.unknowns + (traits.kind == Kind.CONNECTION))[hypotheses_of(suspects)].sum())

    def meters_of(self, suspect: Suspect) -> Indices:
        """The meters whose readings a suspect changes."""
        meters = self.rows.meter[self.test.effect(suspect, np.ones(2))[0]]
        return meters[meters >= 0]

    def _renew_test(self) -> None:
        self.forecasts.kept = self.kept
        groups = Groups(self.pool, self.rows, self._covariance, self.kept)
        nuisance = Nuisance(self.pool, self.rows, groups, self.stated)
        if self._all_errors:
            nuisance.allow_for_all()
        self.test = JointTest(groups, nuisance, self.forecasts.prior)
        self._observe()
        for known in self._hypotheses:
            self.test.add(known)

    def _observe(self) -> None:
        """The estimates are of corrected readings, so the linear model is asked only for what is left."""
        self._remaining = np.where(self.estimates.converged, self._by_group(), self.residual) * self.kept
        self.test.observe(self._remaining + self._applied.multipliers * self.kept)

    def _by_group(self) -> Floats:
        """The multipliers as each group's own V gives them, V R λ. They differ little from the scans' own,
        but an error that V calls invisible must have no score at all."""
        rows, multiplier = self.rows.of_plan, np.zeros(self.residual.shape[::-1])
        members = self.test.groups.members
        for covariance, block, scans in zip(self._covariances, self._covariance, members, strict=True):
            variance = np.where(self.pool.used, covariance.setup.plan.rows.variance, 0)
            residual = self.estimates.multiplier[scans] * variance
            if not self.region:
                multiplier[scans] = residual[:, rows] @ block
            elif scans.size:
                multiplier[scans] = [covariance.times(own)[rows] for own in residual]
        return np.ascontiguousarray(multiplier.T)

    def _offer(self, patterns: Iterable[Pattern]) -> bool:
        """False if none of them is new."""
        count = len(self._hypotheses)
        for pattern in patterns:
            known = any(pattern.is_like(other.pattern) for other in self._hypotheses)
            if not known and len(self._hypotheses) <= SHORTLIST and pattern.on[self.kept].any():
                self._hypotheses.append(hypotheses(self.rows, pattern))
                self.test.add(self._hypotheses[-1])
            if len(self._hypotheses) == count + FEW:
                break
        return len(self._hypotheses) > count

    def _investigate(self) -> None:
        for passes_left in range(FEW, -1, -1):
            self._grow()
            if self.has_closed_tie:
                break
            if (self._change < LINEAR or not passes_left) and self._explain(thorough=True):
                self._grow()
            if not passes_left:
                break
            if self._change >= LINEAR or (self.region and self._change > 1):
                if not self._estimate_again():
                    break
            elif (outlying := self.kept & (self.pool.outlying(self._fitted(), self._covariances) > 1)).any():
                self.kept = self.kept & ~outlying
                self._renew_test()
            else:
                break

    def _discount_excess(self) -> None:
        """Where more is left than noise explains, the evidence is worth that much less."""
        fails = self.dof and self.misfit > chi2_limit(self.dof)
        if (dispersion := max([self.misfit / self.dof if fails else 1.0, *self._disagreements()])) > 1:
            self.test.discount(dispersion)
            self._explain(len(self.suspects), thorough=True)

    def _grow(self) -> None:
        """One more suspect at a time. A wrong course in time leaves a misfit that would draw in the
        innocent, so better courses are sought first."""
        while True:
            most = len(self.suspects) + 1
            changed = self._explain(most if self._timing else SHORTLIST)
            while changed and not self.has_closed_tie and self._offer_courses():
                self._explain(most)
            done = len(self.suspects) < most or self.has_closed_tie
            if self._time_for_all_errors(done=done):
                self._all_errors = True
                self.test.allow_for_all_errors()
                self._explain(len(self.suspects), thorough=True)
            elif done:
                return

    def _time_for_all_errors(self, *, done: bool) -> bool:
        """Whether to allow for the lines' errors and a worse class of meters, as no suspect is named without.

        That is costly, and any sooner they would take up part of a theft that is not yet fitted.
        """
        if self._all_errors or self._timing is None:
            return False
        return len(self.suspects) > (0 if done else 1)

    def _explain(self, most: int = SHORTLIST, *, thorough: bool = False) -> bool:
        """The suspects and the spreads of the nuisance depend on each other, so they take turns.

        False if nothing has changed.
        """
        test, before, ranker = self.test, self.suspects, None
        unsettled = test.settle(self.suspects)
        for turns_left in reversed(range(FEW)):
            if unsettled:
                self.ranker = ranker = Ranker(test, (self.critical(1), self.critical(2)))
                self.search = Search(ranker, self.pool.plan.network.branch_ends)
            self.suspects = self.search.best(self.suspects, min(most, SHORTLIST), thorough=thorough)
            if thorough and turns_left:
                self.suspects = self._beyond_nuisance()
            if not turns_left or not (unsettled := test.settle(self.suspects)):
                break
        if ranker is None and self.suspects == before:
            return False
        self.correction = test.correction(self.suspects)
        step = (self.correction.multipliers - self._applied.multipliers) * self.kept
        self._change = float(np.vdot(step, self.correction.readings - self._applied.readings))
        self.residual = self._remaining - step
        return True

    def _beyond_nuisance(self) -> Suspects:
        """The suspects, without one or all of them if the lines' errors would do as well.

        A false suspect takes up those errors and makes the lines look exact, which in turn confirms it. So it
        must hold with the lines as far off as they seem without it.
        """
        test, suspects = self.test, self.suspects
        if not (suspects and self._all_errors):
            return suspects
        penalties = self.ranker.penalty(hypotheses_of(suspects), *test.joint(suspects).size.reshape(-1, 2).T)
        penalty = {one: own + one.position_penalty for one, own in zip(suspects, penalties, strict=True)}

        def lead_over(rest: Suspects) -> float:
            spreads, deviance = test.likeliest(rest)
            fall = deviance - test.likeliest(suspects, spreads.lines)[1]
            return float(fall - sum(penalty[one] for one in suspects if one not in rest))

        fewer = dict.fromkeys([*(without(suspects, k) for k in range(len(suspects))), ()])
        leads = {rest: lead_over(rest) for rest in fewer} | {suspects: 0.0}
        return min(leads, key=leads.__getitem__)

    def _offer_courses(self) -> bool:
        if (timing := self._timing) is None:
            return False
        test, residual = self.test, self.residual
        own = (timing.for_suspect(test, *fitted, residual) for fitted in test.fitted(self.suspects))
        return self._offer(chain.from_iterable(own)) or self._offer(timing.for_the_rest(test, residual))

    def _estimate_again(self) -> bool:
        """False if the correction is so wild that most scans no longer have an estimate."""
        correction, rows = np.zeros_like(self.pool.measured), self.rows
        correction[:, rows.of_plan] = self.correction.readings.T
        estimates = self.pool.estimate(self._tick, self.estimates, correction)
        if estimates.converged[self.kept].mean() < 1 / 2:
            return False
        self.estimates, self._applied = estimates, self.correction
        length = np.ones(len(self.pool.plan.network.branches))
        for suspect, amounts in self.test.fitted(self.suspects):
            if self.test.kind(suspect) == Kind.IMPEDANCE:
                length[self.test.element(suspect)] += amounts[0]
        if (length == 1).all():
            self._observe()
        else:  # the first estimates had the losses of the wrong impedance
            of_flow = length[rows.lines].clip(0.05).repeat(SLOTS)
            rows.flows = rows.flows_of(self.pool, estimates) / of_flow[:, None]
            self._hypotheses[0] = hypotheses(rows, self._hypotheses[0].pattern)
            self._renew_test()
        return True

    def _fitted(self) -> Estimates:
        multiplier = self.estimates.multiplier.copy()
        multiplier[:, self.rows.of_plan] = self.residual.T
        return replace(self.estimates, converged=self.kept, multiplier=multiplier)

    def _systematic_misfit(self) -> tuple[float, int]:
        """The objective of each group's mean scan, which shows what pooling magnifies, and its freedom."""
        multiplier, members = self._fitted().multiplier, self.test.groups.members
        misfit = sum(
            variance @ multiplier[scans].sum(0) ** 2 / scans.size
            for variance, scans in zip(self.pool.variance, members, strict=True)
            if scans.size
        )
        dof = round(sum(self.pool.dof[scans].mean() for scans in members if scans.size))
        return float(misfit), max(dof - self.unknowns(self.suspects), 0)

    def _disagreements(self) -> Iterator[float]:
        """For each suspect, how much more its evidence varies over time than noise allows, if it does."""
        for suspect, amounts in self.test.fitted(self.suspects):
            evidence, _ = evidence_by_scan(self.test, suspect, amounts, self.residual)
            yield evidence.overdispersion(self.test.pattern(suspect).on)


def _brief(outlying: Floats) -> Flags:
    """The outliers that come and go at once, unlike the peak of a theft."""
    run, around = np.cumsum(outlying <= 1), np.pad(outlying, FEWEST - 1)
    sudden = outlying > 2 * np.maximum(around[: outlying.size], around[-outlying.size :])
    return (outlying > 1) & sudden & (np.bincount(run, outlying > 1)[run] < FEWEST)
