"""Rank, confirm by estimating again, apply, and repeat until the scan is clean."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fastse.causes.cause import Cause
from fastse.causes.fit import Fit
from fastse.causes.screening import Lead, Screen
from fastse.causes.splits import fit_split
from fastse.causes.stage_two import switch_causes
from fastse.causes.wording import describe, meter_finding
from fastse.engine.significance import ABOUT_AS_WELL
from fastse.findings import Finding

_ROUNDS = 25
_CONFIRMATIONS = 10  # a round


@dataclass
class Conclusion:
    fit: Fit
    findings: dict[tuple[str, int], list[Finding]] = field(default_factory=dict)
    settled: bool = True  # False if the search was cut short


def search(first: Fit, identify: str) -> Conclusion:
    conclusion = Conclusion(first)
    for _ in range(_ROUNDS):
        fit = conclusion.fit
        confirmed = sorted(_confirmed(fit, identify), key=lambda pair: pair[0].cost)
        if not confirmed or not confirmed[0][0].cost < fit.cost - 1e-3:
            return _without_needless_causes(conclusion)
        (best, findings), *others = confirmed
        cause, rivals = best.causes[-1], dict[tuple[str, int], Finding]()
        for other, claims in others:
            # Simplicity picks the winner, but what fits as well is listed however complex it is.
            close = min(other.cost - best.cost, other.misfit - best.misfit) < ABOUT_AS_WELL
            if close and other.cost < fit.cost and other.causes[-1].identity != cause.identity:
                rivals.setdefault(other.causes[-1].identity, (claims or describe(fit, other))[0])
        found = findings or describe(fit, best)
        conclusion.fit = best
        conclusion.findings[cause.identity] = [found[0].with_alternatives(list(rivals.values())), *found[1:]]
    conclusion.settled = False
    return conclusion


def _confirmed(fit: Fit, identify: str) -> Iterator[tuple[Fit, list[Finding]]]:
    """Fits for the best lead and its rivals, each with its findings if it brings its own."""
    screen = Screen(fit)
    leads = [lead for lead in screen.leads if lead.promise > 0]
    best_cost, tried = np.inf, 0
    for cause, findings in switch_causes(fit, identify, suspicious=bool(leads)):
        candidate = fit.including(cause)
        best_cost = min(best_cost, candidate.cost)
        yield candidate, findings

    leader: Lead | None = None
    absurd: set[tuple[str, int]] = set()
    for lead in leads:
        if tried == _CONFIRMATIONS:
            break
        if lead.cause.identity in absurd:
            continue
        if leader and not (
            lead.promise > leader.promise - _slack(leader) and screen.explain_the_same(leader, lead)
        ):
            continue
        tried += 1
        if (confirmed := _confirm(fit, lead.cause)) is None:
            absurd.add(lead.cause.identity)
            continue
        # A lead sets the standard only if it does about what the linear test promised.
        kept_promise = fit.cost - confirmed.cost > lead.promise - _slack(lead)
        if confirmed.cost < best_cost and kept_promise:
            leader, best_cost = leader or lead, confirmed.cost
        yield confirmed, []


def _slack(lead: Lead) -> float:
    """How far off the linear test may be. The larger the fault, the more it bends the state."""
    return 2 * ABOUT_AS_WELL + lead.fall * float(np.clip(np.sqrt(lead.fall) / 1000, 0.03, 0.3))


def _confirm(fit: Fit, cause: Cause) -> Fit | None:
    if cause.variant:
        return fit.with_parameter(cause)
    return fit_split(fit, cause) if cause.feeders else fit.including(cause)


def _without_needless_causes(conclusion: Conclusion) -> Conclusion:
    """An early correction may have stood in for a later one, or blamed a meter's partner with it."""
    single = conclusion.fit.inquiry.limit(1)
    for cause in conclusion.fit.causes[:-1]:
        fit, findings = conclusion.fit, conclusion.findings.pop(cause.identity, [])
        others = tuple(other for other in fit.causes if other is not cause)
        pair = cause.meters if cause.kind == "bad_measurement" and len(cause.meters) == 2 else ()
        lesser = [others, *((*others, replace(cause, meters=(meter,), penalty=single)) for meter in pair)]
        best = min((fit.inquiry.fit(causes, fit) for causes in lesser), key=lambda other: other.cost)
        if best.cost < fit.cost:
            conclusion.fit = fit = best
        if len(fit.causes) == len(others):
            continue
        if cause.kind == "bad_measurement":  # sized again, now that nothing else bends the estimate
            findings = [
                meter_finding(fit, meter, finding.statistic).with_alternatives(finding.alternatives)
                for meter, finding in zip(cause.meters, findings, strict=True)
                if fit.left_out[meter]
            ]
        conclusion.findings[cause.identity] = findings
    return conclusion
