"""Which suspects become findings, and how firmly each is stated."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from fastse.base.significance import chi2_limit, plain_deviations
from fastse.hypotheses.findings import Alternative, Finding, with_alternatives
from fastse.hypotheses.search import is_tie
from fastse.losses.gaps import DWARFED
from fastse.losses.hypotheses import METER_FAULTS, THEFTS, Kind
from fastse.losses.investigation import Investigation
from fastse.losses.joint_test import Suspect, Suspects, without
from fastse.losses.search import TANGLED
from fastse.losses.wording import Loss, Wording, in_doubt, too_weak


class Reported(NamedTuple):
    """A finding, with the suspect behind it and those that it was fitted beside."""

    finding: Finding
    suspect: Suspect | None = None
    beside: Suspects = ()


def reported_suspects(found: Investigation) -> Iterator[Reported]:
    for index, rivals in enumerate(found.search.alternatives(found.suspects)):
        suspect, beside = found.suspects[index], without(found.suspects, index)
        if not _is_noise(found, index, finding := Wording(found, suspect, beside).finding()):
            yield Reported(_qualified(found, finding, beside, rivals), suspect, beside)


def _qualified(
    found: Investigation, finding: Finding, beside: Suspects, rivals: list[tuple[Suspect, Suspects]]
) -> Finding:
    """With its alternatives, or else with a warning if the other suspects alone fit about as well."""
    ranker, named = found.ranker, {(finding.kind, finding.element)}
    accused = set(ranker.places(found.suspects))
    stories: dict[frozenset[int], list[Finding]] = {}  # by the places of one rival, or two that go together
    for rival, companions in rivals:
        other = Wording(found, rival, companions).finding()
        if (other.kind, other.element) not in named:
            named.add((other.kind, other.element))
            partners = set(ranker.places(companions)) - accused if len(companions) > len(beside) else set()
            stories.setdefault(frozenset({*ranker.places((rival,)), *partners}), []).append(other)
    finding = with_alternatives(finding, [Alternative(tuple(story), True) for story in stories.values()])
    if stories and any(isinstance(one, Loss) for one in (finding, *finding.alternatives)):
        return replace(finding, text=in_doubt([[finding], *stories.values()]))
    if isinstance(finding, Loss) and is_tie(ranker.gain(found.suspects) - ranker.gain(beside)):
        return replace(finding, text=too_weak(finding))
    return finding


def _is_noise(found: Investigation, index: int, finding: Finding) -> bool:
    """Whether it is found beside a closed tie line, or is a voltmeter that is merely the worst of many, a
    theft that explains less than is left, or a small one that may only mend a large one's fitted shape."""
    test, suspects, kinds = found.test, found.suspects, found.pool.plan.meters.scan.kind
    kind, element, sizes = test.kind(suspects[index]), test.element(suspects[index]), test.sizes(suspects)
    if found.has_closed_tie:
        return kind != Kind.CLOSED_TIE_LINE
    if kind in METER_FAULTS and kinds[element] == "vm" and test.pattern(suspects[index]).on.all():
        return bool(abs(sizes[index]) < plain_deviations(1) * test.gain_std)
    if isinstance(finding, Loss) and found.misfit > 2 * max(chi2_limit(found.dof or 1), finding.statistic):
        return True
    shaped = [test.kind(other) in THEFTS and test.pattern(other).profile is not None for other in suspects]
    beside_large = test.correlation(suspects)[index, shaped & (sizes > DWARFED * sizes[index])] > TANGLED
    return kind in THEFTS and bool(beside_large.any())
