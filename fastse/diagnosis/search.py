"""Rank the hypotheses, confirm the best by estimating again, correct one, and repeat."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fastse.base.arrays import flags
from fastse.base.significance import ABOUT_AS_WELL, GROSS, SENSELESS
from fastse.diagnosis.substations import SubstationSearch
from fastse.hypotheses.corrected import CorrectedEstimate, Hypothesis
from fastse.hypotheses.findings import Alternative, Finding, with_alternatives
from fastse.hypotheses.kinds import KINDS
from fastse.hypotheses.limits import FEW, MOST_ROUNDS, SEVERAL
from fastse.hypotheses.parameters import WrongParameter
from fastse.hypotheses.screen import Lead, significant_leads
from fastse.hypotheses.search import by_cost, extra_cost, improves, is_alternative, is_tie, prune, search

_WORST_LINEAR_ERROR = 0.3  # of a lead's reduction; one that misses by more has the wrong columns


@dataclass(frozen=True)
class Conclusion:
    """An estimate, and for each correction the objective reduction and the rivals when it was made."""

    estimate: CorrectedEstimate
    made: Mapping[Hypothesis, tuple[float, list[Alternative]]]
    stands_out: bool = True  # whether the last correction does

    @property
    def converged(self) -> bool:
        return self.estimate.converged

    @property
    def cost(self) -> float:
        return self.estimate.cost

    @property
    def findings(self) -> Iterator[Finding]:
        """They are sized last, when nothing else bends the estimate."""
        found = {one: one.findings(self.estimate, self.made[one][0]) for one in self.estimate.corrections}
        named = {(finding.kind, finding.element) for findings in found.values() for finding in findings}
        for correction, findings in found.items():
            for k, finding in enumerate(findings):
                rivals = []
                for others, tied in self.made[correction][1]:
                    others = others[k : k + 1] if len(others) == len(findings) else others  # P for P
                    # What a later round found to be wrong as well is no longer a rival.
                    others = tuple(other for other in others if (other.kind, other.element) not in named)
                    rivals.append(Alternative(others, tied))
                yield with_alternatives(finding, rivals)


def find_corrections(
    first: CorrectedEstimate, identify: str, rounds: int, suggested: Sequence[Hypothesis] = ()
) -> tuple[Conclusion, bool]:
    """And whether the search has settled. In a scan that is off everywhere, some correction always gains. So
    one is kept only if it, or a later one, stands out."""
    start, propose = (
        Conclusion(first, {}),
        partial(_corrected, substations=SubstationSearch(identify), suggested=suggested),
    )
    best, settled = search(start, propose, accept=lambda new, _: new.stands_out, patience=2, rounds=rounds)
    if best is start or not best.estimate.is_credible(first):
        return start, settled
    return prune(best, dict.fromkeys(best.estimate.corrections[:-1] * settled), _simpler), settled


def _corrected(
    last: Conclusion, substations: SubstationSearch, suggested: Sequence[Hypothesis]
) -> Iterator[Conclusion]:
    """With the best further correction, if there is one."""
    before = last.estimate
    if not (
        better := by_cost(one for one in _confirmed(before, substations, suggested) if improves(one, before))
    ):
        return
    best, rivals = better[0], list[Alternative]()
    listed = [correction := best.corrections[-1]]
    for other in better[1:]:
        rival, extra = other.corrections[-1], extra_cost(other, best)
        if is_alternative(extra, other.misfit - best.misfit) and not any(map(rival.repeats, listed)):
            listed.append(rival)
            found = rival.findings(other, before.misfit - other.misfit)
            rivals.append(Alternative(tuple(found), is_tie(extra)))
    refitted = set(before.corrections) - set(best.corrections)
    statistic = before.misfit - best.misfit + sum(last.made[old][0] for old in refitted)
    yield Conclusion(best, {**last.made, correction: (statistic, rivals)}, _stands_out(before, best))


def _stands_out(before: CorrectedEstimate, after: CorrectedEstimate) -> bool:
    """Not if the general scatter would give as much, or if the gain is too small ever to clear the misfit."""
    gain, penalty = extra_cost(before, after), after.corrections[-1].penalty
    if after.scatter > SENSELESS and gain * MOST_ROUNDS < after.misfit:
        return False
    return gain + penalty > penalty * after.scatter


def _confirmed(
    estimate: CorrectedEstimate, substations: SubstationSearch, suggested: Sequence[Hypothesis]
) -> Iterator[CorrectedEstimate]:
    """Estimates for any wrong switch statuses, for what is suggested near the best lead, and for that lead
    and those that explain the same."""
    leads, explain_the_same = significant_leads(estimate, KINDS)
    if best := substations.corrected(estimate, suspicious=bool(leads)):
        yield best
    leader: Lead | None = None
    tried: set[Hypothesis] = set()
    ready = _near_the_best(leads, estimate, suggested)
    for confirmed in filter(None, (hypothesis.confirm(estimate) for hypothesis in ready)):
        yield confirmed
        best = confirmed if not best or improves(confirmed, best) else best
    ruled_out: list[Hypothesis] = []
    for lead in leads:
        hypothesis = lead.hypothesis
        if (
            len(tried) == SEVERAL
            or hypothesis in tried
            or hypothesis in ready
            or any(map(hypothesis.repeats, ruled_out))
        ):
            continue
        if leader and not (lead.promise > _least_gain(leader) and explain_the_same(leader, lead)):
            continue
        if best and isinstance(hypothesis, WrongParameter) and estimate.unused_misfit.sum() > best.cost:
            continue  # no parameter explains a reading on a dead element
        tried.add(hypothesis)
        if (confirmed := hypothesis.confirm(estimate)) is None:
            ruled_out.append(hypothesis)
            continue
        yield confirmed
        # A parameter's other variants are special cases of the one with most unknowns.
        if best and isinstance(hypothesis, WrongParameter) and hypothesis.unknowns > 1:
            behind = np.subtract([extra_cost(confirmed, best), confirmed.misfit - best.misfit], ABOUT_AS_WELL)
            ruled_out += [] if is_alternative(*behind) else [hypothesis]
        # A lead sets the standard only if it does about what the linear test promised.
        if extra_cost(estimate, confirmed) > _least_gain(lead) and (not best or improves(confirmed, best)):
            leader, best = leader or lead, confirmed


def _near_the_best(
    leads: list[Lead], estimate: CorrectedEstimate, suggested: Sequence[Hypothesis]
) -> list[Hypothesis]:
    """Those that are still open, at or next to the elements of the few best leads."""
    if not (leads and suggested):
        return []
    ends = estimate.network.branch_ends
    near = flags(
        estimate.plan.topology.size, np.concatenate([lead.hypothesis.buses(estimate) for lead in leads[:FEW]])
    )
    near[ends[near[ends].any(1)]] = True
    return [
        one
        for one in suggested
        if near[one.buses(estimate)].any() and not any(map(one.repeats, estimate.corrections))
    ]


def _least_gain(lead: Lead) -> float:
    """Its promise, less the linear test's error, which grows with the fault as that bends the state."""
    share = min(float(np.sqrt(lead.reduction / GROSS)), _WORST_LINEAR_ERROR)
    return lead.promise - share * lead.reduction - 2 * ABOUT_AS_WELL


def _simpler(whole: Conclusion, correction: Hypothesis) -> Iterator[Conclusion]:
    """Without the correction, or with a part of it. A status that was reversed twice goes whole."""
    estimate, parts = whole.estimate, correction.simpler(whole.estimate.case)
    others = tuple(other for other in estimate.corrections if other != correction)
    made = {**whole.made, **dict.fromkeys(parts, whole.made[correction])}
    for corrections in (others, *((*others, part) for part in parts)):
        yield replace(whole, estimate=CorrectedEstimate(estimate.case, corrections, estimate), made=made)
