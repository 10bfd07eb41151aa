"""Which suspects become findings, and how firmly each is stated."""

from dataclasses import replace

import numpy as np

from fastse.base.significance import ABOUT_AS_WELL
from fastse.losses.hypotheses import METER_FAULTS, THEFTS, TIE
from fastse.losses.inquiry import Inquiry
from fastse.losses.trial import Suspect, Suspects, without
from fastse.losses.wording import Case, Loss, Wording, in_doubt, too_weak

_HOPELESS = 3.0  # times the misfit that noise gives
_STRAY = 5.0  # spreads of the gain errors, which are themselves only estimated
_DWARFED = 8.0  # times a theft's size


def cases_of(inquiry: Inquiry) -> list[Case]:
    suspects, cases = inquiry.suspects, []
    for index, rivals in enumerate(inquiry.search.alternatives(suspects)):
        case = Wording(inquiry, suspects[index], without(suspects, index)).case()
        if not _is_noise(inquiry, index, case):
            cases.append(_qualified(inquiry, case, rivals))
    return cases


def _qualified(inquiry: Inquiry, case: Case, rivals: list[tuple[Suspect, Suspects]]) -> Case:
    """With its alternatives, or else with a warning if the other suspects alone fit about as well."""
    ranker, finding = inquiry.ranker, case.finding
    accused = set(ranker.places(inquiry.suspects))
    findings = {(finding.kind, finding.element): finding}
    stories: dict[frozenset[int], list[str]] = {}  # the places of one rival, or of two that go together
    for rival, beside in rivals:
        other = Wording(inquiry, rival, beside).case()
        if (key := (other.finding.kind, other.finding.element)) not in findings:
            findings[key] = other.finding
            two_for_one = len(beside) >= len(inquiry.suspects)
            partners = set(ranker.places(beside)) - accused if two_for_one else set()
            stories.setdefault(frozenset({*ranker.places((rival,)), *partners}), []).append(other.place)
    if alternatives := tuple(findings.values())[1:]:
        places = [case.place, *map(" together with ".join, stories.values())]
        finding = replace(finding, alternatives=alternatives, text=in_doubt(list(findings.values()), places))
    elif (
        isinstance(finding, Loss)
        and ranker.score(inquiry.suspects) - ranker.score(case.beside) < ABOUT_AS_WELL
    ):
        finding = replace(finding, text=too_weak(finding, case.place))
    return case._replace(finding=finding)


def _is_noise(inquiry: Inquiry, index: int, case: Case) -> bool:
    """What is found beside a closed tie, a voltmeter that is merely the worst of many, a theft that explains
    less than is left, or a satellite."""
    trial, suspect, finding = inquiry.trial, inquiry.suspects[index], case.finding
    if inquiry.miswired:
        return trial.kind(suspect) != TIE
    kinds = inquiry.pool.plan.meters.scan.kind
    at_voltmeter = trial.kind(suspect) in METER_FAULTS and kinds[trial.element(suspect)] == "vm"
    if at_voltmeter and trial.pattern(suspect).on.all():
        return bool(abs(trial.sizes(inquiry.suspects)[index]) < _STRAY * trial.gain_std)
    hopeless = inquiry.misfit > _HOPELESS * max(inquiry.dof, 1) and finding.statistic < inquiry.misfit / 4
    return (isinstance(finding, Loss) and hopeless) or _is_satellite(inquiry, index)


def _is_satellite(inquiry: Inquiry, index: int) -> bool:
    """A small theft that is tangled with a large one of a fitted shape, and may only mend that shape."""
    trial, suspects = inquiry.trial, inquiry.suspects
    thefts, sizes = np.array([trial.kind(suspect) in THEFTS for suspect in suspects]), trial.sizes(suspects)
    shaped = [trial.pattern(suspect).profile is not None for suspect in suspects]
    large = thefts & shaped & (sizes > _DWARFED * sizes[index])
    return bool(thefts[index] and (np.abs(trial.correlation(suspects)[index, large]) > 0.5).any())
