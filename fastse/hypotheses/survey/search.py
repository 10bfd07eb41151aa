"""Round after round, suspect every row that misfits most in its neighbourhood, and fit the conditions."""

from copy import copy
from dataclasses import replace

import numpy as np

from fastse.base.arrays import flags, where
from fastse.base.columns import Flags, Indices
from fastse.base.significance import (
    ABOUT_AS_WELL,
    DOUBLED,
    LINEAR,
    SENSELESS,
    UNUSUAL,
    chi2_limit,
    critical_value,
    robust_spread,
)
from fastse.engine.covariance import Covariance
from fastse.engine.plan import Plan, Settings
from fastse.engine.rows import any_row, both_rows
from fastse.engine.setup import prepare
from fastse.engine.solution import Solution
from fastse.hypotheses.evidence import Evidence
from fastse.hypotheses.limits import MOST_ROUNDS, SEVERAL, SHORTLIST
from fastse.hypotheses.survey.clusters import Rival, clusters_of, prior
from fastse.hypotheses.survey.doubts import beyond_doubt, lone_taps, troubled_nodes
from fastse.hypotheses.survey.fit import RobustFit
from fastse.hypotheses.survey.neighbourhoods import Neighbourhoods
from fastse.hypotheses.survey.outcome import Survey, WrongRow
from fastse.hypotheses.survey.topology import balances
from fastse.hypotheses.survey.variances import NEARLY_EXACT, Components, tail_dof, tail_limit
from fastse.model.conditions import IDEAL, Conditions, Uncertainty
from fastse.model.measurements import Measurements, word_codes
from fastse.model.network import Network

_FIRST_GUESS = Conditions(Uncertainty.of_share(0.03), gain_std=0.01)  # on the poor side, so it blames little
_SETTLED_STEP = 0.02  # pu, radians and shares; after a longer step the statistics are too far from linear
_FAR = 100.0**2  # the statistic of an error so large that one step will not undo its effect
_MOST_CHANGES = 2  # times that a row may be cleared, after which it stays so


def survey(
    network: Network, scan: Measurements, settings: Settings, threshold: float | None, near: Solution
) -> Survey | None:
    """None if no fit converges, or the readings make no sense. `near` is an estimate to start from."""
    estimating = settings.conditions_estimated
    start = _FIRST_GUESS if estimating else settings.conditions
    uncertainty = Uncertainty(*np.maximum(start.parameter_std, NEARLY_EXACT).tolist())
    meters = near.setup.plan.meters if near.setup.plan.meters.scan is scan else scan
    plan = Plan(network, meters, replace(settings, conditions=Conditions(uncertainty)))
    fit = RobustFit(*prepare(plan, plan.meters.scan.value), near.state_for(plan))
    search = _Search(fit, threshold)
    if not (fit.setup.any_estimated and search.settle(start, estimating=estimating)):
        return None
    simpler = search.simpler_conditions() if estimating else None
    if simpler and not search.settle(simpler, estimating=False):
        return None
    return search.conclusion(settings)


class _Search:
    def __init__(self, fit: RobustFit, threshold: float | None) -> None:
        self._fit, self._components, self._near = fit, Components(fit), Neighbourhoods(fit.plan)
        self._meters = int(fit.setup.analysis.used[fit.is_meter].sum())
        self._critical, self._threshold = critical_value(self._meters, 1, threshold), threshold
        self._conditions, self._limit, self._price = IDEAL, self._critical, 0.0

    def settle(self, conditions: Conditions, *, estimating: bool) -> bool:
        """False if no sound fit is reached.

        Errors that are still in the fit would inflate the conditions, which would then hide them. So those
        are improved only while little is left to suspect.
        """
        fit, times_cleared, far = self._fit, np.zeros(self._fit.read.size, int), True
        self._limit = max(self._critical, (conditions.threshold or 0) ** 2)
        for _ in range(2 * MOST_ROUNDS):
            self._conditions = conditions
            fit.refit(self._components.variance(conditions), far=far)
            statistic = fit.statistic * (~fit.suspect & (times_cleared < _MOST_CHANGES))
            worst, scatter, gain = statistic.max(), self._scatter(), 0.0
            # Beside a far larger error, a statistic may be only an effect of the linearization.
            least = max(self._limit * scatter, worst / (LINEAR if fit.converged else DOUBLED))
            suspects, cleared = self._worst(statistic > least), self._fitting_after_all()
            if estimating and fit.converged and worst < DOUBLED * self._limit * scatter:
                conditions, gain = self._improved(conditions)
            far = worst > _FAR or fit.step > _SETTLED_STEP
            if not (suspects.size or cleared.size or gain > 1 or (far and fit.converged)):
                break
            times_cleared[cleared] += 1
            fit.mark(suspects, cleared)
        self._conditions = replace(
            self._conditions, tail_dof=conditions.tail_dof, threshold=conditions.threshold
        )
        return fit.converged and max(conditions.noise) ** 2 < SENSELESS

    def _scatter(self) -> float:
        """The median meter's statistic over what is due, if that is clearly more than 1."""
        fit = self._fit
        good = fit.is_meter & fit.checked & ~fit.suspect
        scatter = float(robust_spread(np.sqrt(fit.statistic[good]))) ** 2 if good.sum() > SHORTLIST else 1.0
        return scatter if scatter > DOUBLED / 2 else 1.0

    def _improved(self, conditions: Conditions) -> tuple[Conditions, float]:
        fit = self._fit
        conditions, gain = self._components.improved(conditions, self._critical)
        dof = tail_dof(fit)
        if self._threshold is None:
            failed = int((fit.suspect & fit.is_meter).sum())
            self._limit = max(self._critical, tail_limit(dof, self._meters, failed))
        threshold = float(np.sqrt(self._limit)) if self._limit > self._critical else None
        return replace(conditions, tail_dof=dof, threshold=threshold), gain

    def _worst(self, significant: Flags) -> Indices:
        """An error in the model moves P and Q together, so both rows of its site may be taken at once."""
        fit, rows, strength = self._fit, where(significant), np.zeros(significant.size)
        odds = prior(fit, rows, fit.error[rows], np.sqrt(fit.spread[rows]))
        strength[rows] = (fit.statistic[rows] - odds).clip(1)

        free = fit.checked & ~fit.suspect & ~fit.is_meter
        pairs = both_rows(sites := where(any_row(significant) & ~any_row(~free)))
        both = Evidence(fit.covariance.multiplier[pairs], fit.covariance.site_blocks[sites])
        together = both.reduction - prior(fit, pairs, both.size, np.ones(pairs.shape)).sum(1)
        pairs = pairs[better := together > strength[pairs].max(1)]
        strength[pairs[:, 0]] = together[better]
        peaks = self._near.peaks(strength)
        return np.append(peaks, np.intersect1d(peaks, pairs[:, 0]) + 1)

    def _fitting_after_all(self) -> Indices:
        """Of two suspects that stand in for each other, both seem needless. So only one goes at a time."""
        fit = self._fit
        slack = self._limit - ABOUT_AS_WELL - fit.statistic
        slack *= fit.suspect & fit.converged & ~fit.whole(slack <= 0)
        unchecked = (fit.suspect & ~fit.checked).any()
        return self._near.peaks(slack, fading=not unchecked)

    def simpler_conditions(self) -> Conditions | None:
        """Ideal ones, if they raise no further alarm, or explain the scan about as well with one more fault.
        Or else an exact model, if a drift adds nothing."""
        fitted, dof = self._fit.covariance.deviance, self._fit.setup.dof - int(self._fit.suspect.sum())
        for simpler in (IDEAL, replace(self._conditions, parameter_std=Uncertainty())):
            fit, limit = copy(self._fit), self._critical if simpler is IDEAL else self._limit
            fit.refit(self._components.variance(simpler), far=False)
            if simpler is IDEAL:
                self._price = _without_objective(self._fit.covariance) - _without_objective(fit.covariance)
            excess = (fit.statistic - limit)[~fit.suspect].max(initial=0)
            if simpler is IDEAL and not excess and fit.covariance.objective < chi2_limit(dof):
                return simpler
            if fit.covariance.deviance < fitted + (
                excess + 2 * ABOUT_AS_WELL if simpler is IDEAL else UNUSUAL
            ):
                return simpler
        return None

    def conclusion(self, settings: Settings) -> Survey:
        fit, near, rows = self._fit, self._near, self._fit.plan.rows
        suspects: dict[int, list[Rival]] = {}
        if fit.suspect.any():
            for cluster in clusters_of(fit, near.clusters(where(fit.suspect))[near.of_row], self._limit):
                suspects |= cluster
        troubled = troubled_nodes(fit, near, suspects, taps := lone_taps(fit, near, suspects))
        doubtful = flags(rows.count, np.array(list(suspects), int)) & near.around(troubled)[near.of_row]
        doubtful &= ~beyond_doubt(fit)
        meter_of_row = np.full(rows.count, -1)
        meter_of_row[rows.of_meter] = np.arange(rows.of_meter.size)
        for row in where(fit.whole(flags(rows.count, np.array(list(suspects), int)) & ~doubtful)).tolist():
            suspects.setdefault(row, [])
        failed = {
            int(meter_of_row[row]): suspects[row]
            for row in suspects
            if fit.is_meter[row] and not doubtful[row]
        }
        return Survey(
            settings=replace(settings, conditions=self._conditions),
            threshold=self._conditions.threshold or self._threshold,
            price=self._price,
            plan=fit.plan,
            failed=failed,
            taps=tuple(
                WrongRow(row, fit.error[row], fit.statistic[row], suspects[row]) for row in taps.tolist()
            ),
            doubted=int(doubtful.sum()),
            is_widespread=_is_widespread(fit, self._conditions),
            troubled=troubled[near.of_bus],
            balances=tuple(balances(fit, troubled[near.of_bus])),
        )


def _without_objective(covariance: Covariance) -> float:
    return covariance.deviance - covariance.objective


def _is_widespread(fit: RobustFit, conditions: Conditions) -> bool:
    """Whether a whole class of readings misfits, as it would in a wrong unit."""
    scan, of_meter = fit.plan.meters.scan, fit.plan.rows.of_meter
    kind = 2 * word_codes(scan, "kind") + fit.plan.meters.is_injection
    wrong, used = (np.bincount(kind, rows[of_meter]) for rows in (fit.suspect, fit.setup.analysis.used))
    return bool((SEVERAL * wrong > used).any()) or max(conditions.noise) ** 2 > DOUBLED
