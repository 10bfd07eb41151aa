"""Rank, confirm by estimating again, apply, and repeat until the scan is clean."""

from dataclasses import dataclass, field, replace

import numpy as np

from fastse.base.significance import ABOUT_AS_WELL
from fastse.diagnosis.cause import Cause, Lead
from fastse.diagnosis.fit import ABSURD_SCATTER, Candidate, Fit
from fastse.diagnosis.screening import Screen
from fastse.diagnosis.splits import fit_split
from fastse.diagnosis.stage_two import StatusSearch
from fastse.diagnosis.wording import describe, meter_finding
from fastse.hypotheses.findings import Finding, with_alternatives

_ROUNDS = 25
_CONFIRMATIONS = 10  # a round
_PATIENCE = 3  # corrections in a row that do not stand out
_DECISIVE = 100.0  # the factor by which corrections that leave an absurd scatter must have cut the misfit


@dataclass(frozen=True)
class Conclusion:
    fit: Fit
    by_cause: dict[Cause, list[Finding]] = field(default_factory=dict)
    settled: bool = True  # False if the search was cut short

    @property
    def findings(self) -> list[Finding]:
        """Of the corrections that stand. A switch that was reversed twice is as reported."""
        reported, final = self.fit.inquiry.network.switches, self.fit.network.switches
        unchanged = set(reported.id[reported.closed == final.closed].tolist())
        found = [finding for cause in self.fit.causes for finding in self.by_cause[cause]]
        return [f for f in found if not (f.kind == "switch_status" and f.element in unchanged)]


def search(first: Fit, identify: str) -> Conclusion:
    """In a scan that is off everywhere, as with wrong units, some correction always gains. So one is kept
    only if it, or a later one, stands out."""
    credible = latest = Conclusion(first)
    doubtful, status_search = 0, StatusSearch(identify)
    for rounds_left in range(_ROUNDS, 0, -1):
        if doubtful == _PATIENCE or (following := _next_correction(latest, status_search)) is None:
            break
        doubtful = 0 if _stands_out(latest.fit, following.fit, rounds_left) else doubtful + 1
        latest = following
        credible = credible if doubtful else latest
    else:
        credible = replace(credible, settled=False)

    fit = credible.fit
    if not fit.causes:
        return credible
    if not fit.converged or (fit.scatter > ABSURD_SCATTER and fit.misfit > first.misfit / _DECISIVE):
        return Conclusion(first, settled=credible.settled)
    return _without_needless_causes(credible) if credible.settled else credible


def _stands_out(before: Fit, after: Fit, rounds_left: int) -> bool:
    """Whether the last correction gains more than the scatter that it leaves would give. If that is absurd,
    as many more like it as there are rounds must also be enough to clear the misfit."""
    gain, penalty = before.cost - after.cost, after.causes[-1].penalty
    if after.scatter > ABSURD_SCATTER and gain * rounds_left < after.misfit:
        return False
    return gain + penalty > penalty * after.scatter


def _next_correction(conclusion: Conclusion, status_search: StatusSearch) -> Conclusion | None:
    fit = conclusion.fit
    candidates = sorted(_candidates(fit, status_search), key=lambda candidate: candidate.fit.cost)
    if not candidates or not candidates[0].fit.cost < fit.cost - 1e-3:
        return None
    (best, findings), *others = candidates
    cause, rivals = best.causes[-1], dict[tuple[str, int], Finding]()
    for other, claims in others:
        identity = other.causes[-1].identity
        if other.cost < fit.cost and _comes_near(other, best) and identity not in (cause.identity, *rivals):
            rivals[identity] = (claims or describe(fit, other))[0]
    main, *rest = findings or describe(fit, best)
    for replaced in set(fit.causes) - set(best.causes):  # a parameter that is fitted again
        main = replace(main, statistic=main.statistic + conclusion.by_cause[replaced][0].statistic)
    return Conclusion(
        best, conclusion.by_cause | {cause: [with_alternatives(main, [*rivals.values()]), *rest]}
    )


def _comes_near(other: Fit, best: Fit, margin: float = ABOUT_AS_WELL) -> bool:
    """Simplicity picks the winner, but what fits as well is listed however complex it is."""
    return min(other.cost - best.cost, other.misfit - best.misfit) < margin


def _candidates(fit: Fit, status_search: StatusSearch) -> list[Candidate]:
    """Estimates for any wrong switch statuses, and for the best lead and its rivals."""
    screen = Screen(fit)
    statuses = status_search.candidate(fit, suspicious=bool(screen.leads))
    candidates = [statuses] if statuses else []
    best = statuses.fit if statuses else None
    leader: Lead | None = None
    tried: set[Cause] = set()
    ruled_out: set[tuple[str, int]] = set()
    for lead in screen.leads:
        cause = lead.cause
        if len(tried) == _CONFIRMATIONS or cause in tried or cause.identity in ruled_out:
            continue
        if leader and not (lead.promise > _least_gain(leader) and screen.explain_the_same(leader, lead)):
            continue
        tried.add(cause)
        if (confirmed := _confirm(fit, cause)) is None:
            ruled_out.add(cause.identity)
            continue
        candidates.append(Candidate(confirmed, []))
        if best and cause.variant == "both parts" and not _comes_near(confirmed, best, 2 * ABOUT_AS_WELL):
            ruled_out.add(cause.identity)  # the other variants are special cases of this one
        # A lead sets the standard only if it does about what the linear test promised.
        if fit.cost - confirmed.cost > _least_gain(lead) and (not best or confirmed.cost < best.cost):
            leader, best = leader or lead, confirmed
    return candidates


def _least_gain(lead: Lead) -> float:
    """Its promise, less the linear test's error, which grows with the fault as that bends the state."""
    share = float(np.clip(np.sqrt(lead.fall) / 1000, 0.03, 0.3))
    return lead.promise - share * lead.fall - 2 * ABOUT_AS_WELL


def _confirm(fit: Fit, cause: Cause) -> Fit | None:
    if cause.variant:
        return fit.with_parameter(cause)
    return fit_split(fit, cause) if cause.feeders else fit.including(cause)


def _without_needless_causes(conclusion: Conclusion) -> Conclusion:
    """An early correction may have stood in for a later one, or blamed a meter's partner with it."""
    fit, by_cause, inquiry = conclusion.fit, dict(conclusion.by_cause), conclusion.fit.inquiry
    for cause in dict.fromkeys(fit.causes[:-1]):
        others = tuple(other for other in fit.causes if other != cause)  # a status reversed twice goes whole
        pair = cause.meters if cause.kind == "bad_measurement" and len(cause.meters) == 2 else ()
        halves = [replace(cause, meters=(meter,), penalty=inquiry.limit(1)) for meter in pair]
        lesser = [inquiry.fit(causes, fit) for causes in (others, *((*others, half) for half in halves))]
        fit = min(fit, *lesser, key=lambda other: other.cost)
        if cause.kind == "bad_measurement":  # sized again, now that nothing else bends the estimate
            before = dict(zip(cause.meters, by_cause[cause], strict=True))
            for kept in {cause, *halves} & set(fit.causes):
                by_cause[kept] = [
                    with_alternatives(meter_finding(fit, m, before[m].statistic), before[m].alternatives)
                    for m in kept.meters
                ]
    return Conclusion(fit, by_cause)
