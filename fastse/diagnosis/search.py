"""Rank the hypotheses, confirm the best by estimating again, correct one, and repeat."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastse.base.significance import ABOUT_AS_WELL, GROSS, SENSELESS
from fastse.diagnosis.substations import SubstationSearch
from fastse.hypotheses.corrected import CorrectedEstimate, Hypothesis, is_dragged
from fastse.hypotheses.findings import Alternative, Finding, with_alternatives
from fastse.hypotheses.kinds import KINDS
from fastse.hypotheses.kinds.bad_measurement import BadMeters
from fastse.hypotheses.kinds.branch_status import WrongBranchStatus
from fastse.hypotheses.kinds.bus_split import BusSplit
from fastse.hypotheses.limits import FEW, MOST_ROUNDS, SEVERAL
from fastse.hypotheses.parameters import WrongParameter
from fastse.hypotheses.screen import Lead, significant_leads
from fastse.hypotheses.search import by_cost, extra_cost, improves, is_alternative, is_tie, prune, search
from fastse.hypotheses.survey.topology import Balances

_WORST_LINEAR_ERROR = 0.3  # of a lead's reduction; one that misses by more has the wrong columns


class Made(NamedTuple):
    """How a correction stood when it was made."""

    reduction: float
    alternatives: list[Alternative]
    had_rivals: bool  # whether another hypothesis would have gained nearly as much


@dataclass(frozen=True)
class Conclusion:
    estimate: CorrectedEstimate
    made: Mapping[Hypothesis, Made]
    stands_out: bool = True  # whether the last correction does
    passed_over: tuple[Hypothesis, ...] = ()  # changes of topology that were tried on the way

    @property
    def converged(self) -> bool:
        return self.estimate.converged

    @property
    def cost(self) -> float:
        return self.estimate.cost

    @property
    def findings(self) -> Iterator[Finding]:
        """They are sized last, when nothing else bends the estimate."""
        found = {
            one: one.findings(self.estimate, self.made[one].reduction) for one in self.estimate.corrections
        }
        named = {(finding.kind, finding.element) for findings in found.values() for finding in findings}
        for correction, findings in found.items():
            for k, finding in enumerate(findings):
                rivals = []
                for others, tied in self.made[correction].alternatives:
                    others = others[k : k + 1] if len(others) == len(findings) else others  # P for P
                    # What a later round found to be wrong as well is no longer a rival.
                    others = tuple(other for other in others if (other.kind, other.element) not in named)
                    rivals.append(Alternative(others, tied))
                yield with_alternatives(finding, rivals)


def find_corrections(
    start: Conclusion, identify: str, rounds: int, balances: Sequence[Balances] = ()
) -> tuple[Conclusion, bool]:
    """And whether the search has settled. In a scan that is off everywhere, some correction always gains. So
    one is kept only if it, or a later one, stands out."""
    first, propose = (
        start.estimate,
        partial(_corrected, substations=SubstationSearch(identify), balances=balances),
    )
    best, settled = search(start, propose, accept=lambda new, _: new.stands_out, patience=2, rounds=rounds)
    if best is start or not best.estimate.is_credible(first):
        return start, settled
    if not settled:
        return best, False
    if not first.case.settings.conditions.is_ideal:
        best = by_cost(
            [best, *_begun_otherwise(start, best, lambda other: search(other, propose, rounds=SEVERAL)[0])]
        )[0]
        of_model = [one for one in _in_question(best, start) if not isinstance(one, BadMeters)]
        best = prune(best, of_model, lambda whole, one: _reconsidered(whole, one, propose))
    return prune(best, _in_question(best, start), _simpler), True


def _is_simple_change(hypothesis: Hypothesis) -> bool:
    """Of topology, with no unknown injection."""
    return isinstance(hypothesis, WrongBranchStatus) or (
        isinstance(hypothesis, BusSplit) and not hypothesis.shares_injection
    )


def _begun_otherwise(
    start: Conclusion, best: Conclusion, finish: Callable[[Conclusion], Conclusion]
) -> Iterator[Conclusion]:
    """If the search took many corrections: others, each from a change of topology that it passed over.

    Beside a failed meter the right change gains little until that meter is gone, and may then be patched
    over.
    """
    added = [one for one in best.estimate.corrections if one not in start.made]
    left = [one for one in dict.fromkeys(best.passed_over) if not any(map(one.repeats, added))]
    for change in left[:2] if len(added) > 1 + any(map(_is_simple_change, added)) * FEW else ():
        if (estimate := start.estimate.including(change)).converged:
            made = Made(start.estimate.misfit - estimate.misfit, [], had_rivals=True)
            yield finish(Conclusion(estimate, {**start.made, change: made}))


def _in_question(best: Conclusion, start: Conclusion) -> list[Hypothesis]:
    """The corrections that a later one may have made needless. Of those that the search began with, which may
    be thousands, only a few in the model are."""
    earlier = dict.fromkeys(best.estimate.corrections[:-1])
    inherited = [one for one in earlier if one in start.made and not isinstance(one, BadMeters)]
    return inherited[-SEVERAL:] + [one for one in earlier if one not in start.made]


def _corrected(
    last: Conclusion, substations: SubstationSearch, balances: Sequence[Balances]
) -> Iterator[Conclusion]:
    """With the best further correction, if there is one."""
    before = last.estimate
    tried = by_cost(_confirmed(before, substations, balances))
    if not (better := [one for one in tried if improves(one, before)]):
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
    statistic = before.misfit - best.misfit + sum(last.made[old].reduction for old in refitted)
    least = (1 - _WORST_LINEAR_ERROR) * extra_cost(before, best)
    had_rivals = any(extra_cost(before, other) > least for other in better[1:])
    made = {**last.made, correction: Made(statistic, rivals, had_rivals)}
    others = (one.corrections[-1] for one in tried if one is not best and one.converged)
    yield Conclusion(
        best, made, _stands_out(before, best), (*last.passed_over, *filter(_is_simple_change, others))
    )


def _stands_out(before: CorrectedEstimate, after: CorrectedEstimate) -> bool:
    """Not if the general scatter would give as much, or if the gain is too small ever to clear the misfit."""
    gain, penalty = extra_cost(before, after), after.corrections[-1].penalty
    if after.scatter > SENSELESS and gain * MOST_ROUNDS < after.misfit:
        return False
    return gain + penalty > penalty * after.scatter


def _confirmed(
    estimate: CorrectedEstimate, substations: SubstationSearch, balances: Sequence[Balances]
) -> Iterator[CorrectedEstimate]:
    """Estimates for any wrong switch statuses, for the changes of topology that the flows allow, and for the
    best lead and those that explain the same."""
    leads, explain_the_same = significant_leads(estimate, KINDS)
    if best := substations.corrected(estimate, suspicious=bool(leads)):
        yield best
    leader: Lead | None = None
    tried: set[Hypothesis] = set()
    ready = _allowed_by_the_flows(estimate, balances, leads)
    for allowed in filter(None, (hypothesis.confirm(estimate) for hypothesis in ready)):
        yield allowed
        best = allowed if not best or improves(allowed, best) else best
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
        # A lead sets the standard only if it does about what the linear test promised. Dragged parameters
        # have taken part of that gain already, so then it must let them go back.
        does_its_part = extra_cost(estimate, confirmed) > _least_gain(lead)
        does_its_part |= (
            is_dragged(estimate.solution) and confirmed.converged and not is_dragged(confirmed.solution)
        )
        if does_its_part and (not best or improves(confirmed, best)):
            leader, best = leader or lead, confirmed


def _allowed_by_the_flows(
    estimate: CorrectedEstimate, balances: Sequence[Balances], leads: list[Lead]
) -> list[Hypothesis]:
    """The few most promising, if they could explain much of what the best lead does."""
    if not leads:
        return []
    allowed = sorted(
        (lead for at_bus in balances for lead in at_bus.leads(estimate)), key=lambda lead: -lead.promise
    )
    least = _WORST_LINEAR_ERROR * leads[0].promise
    return list(dict.fromkeys(lead.hypothesis for lead in allowed if lead.promise > least))[:FEW]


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


def _reconsidered(
    whole: Conclusion, correction: Hypothesis, propose: Callable[[Conclusion], Iterator[Conclusion]]
) -> Iterator[Conclusion]:
    """As it is, or with the best correction in this one's place now that the later ones are made.

    Where meters fail often, the wrong one of two rivals may have won by absorbing part of a meter's error.
    """
    yield whole
    if correction in whole.estimate.corrections and whole.made[correction].had_rivals:
        yield from propose(next(_simpler(whole, correction)))
