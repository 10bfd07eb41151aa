"""Findings: what is wrong, in figures and in words. Each kind of error words its own `Claim`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fastse.base.ids import Id
from fastse.base.rounding import plus_minus
from fastse.base.text import capital, in_series
from fastse.model.element_names import ElementNames


class Claim(NamedTuple):
    """A finding's words, in the forms that other sentences need."""

    subject: str = ""  # "meter f7"
    cause: str = ""  # "an error in meter f7"
    statement: str = ""  # "meter f7 reads 12 MW too high"
    predicate: str = ""  # "is wrong", for a tie among its like
    if_tied: str = ""  # a sentence on what was done about a tie
    rivals: tuple[Alternative, ...] = ()


class Alternative(NamedTuple):
    """Another explanation, by the errors that only it claims."""

    findings: tuple[Finding, ...]
    is_tie: bool


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One thing that is wrong.

    `size` and `size_std` are in `unit`, and `statistic` is how far the objective falls once it is put right.
    `alternatives` are other findings that fit about as well. If the scan cannot choose among them, the fields
    still name the likeliest, and `text` says that it is a tie.
    """

    kind: str
    element_type: str
    element: Id
    size: float
    size_std: float
    unit: str
    statistic: float
    alternatives: tuple[Finding, ...] = ()
    text: str = ""
    feeders: tuple[Id, ...] = ()  # of a bus split: the branches that part from the bus
    position: float | None = None  # of a place on a line: from 0 at its from bus to 1
    mode: str | None = None  # how a meter fails: reversed, zero, scaled, swapped or frozen
    meters: tuple[Id, ...] = ()  # of a group that has failed
    _claim: Claim = field(default=Claim(), repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        plain = {name: None if v != v else v for name, v in vars(self).items() if not isinstance(v, Claim)}
        alternatives = [other.to_dict() for other in self.alternatives]
        return plain | {
            "feeders": list(self.feeders),
            "meters": list(self.meters),
            "alternatives": alternatives,
        }

    def __str__(self) -> str:
        return self.text


class Size(NamedTuple):
    size: float
    size_std: float
    unit: str

    @property
    def amount(self) -> str:
        """Without its sign."""
        return plus_minus(abs(self.size), self.size_std, self.unit)


def stated(claim: Claim, kind: str, element_type: str, element: Any, size: Size, statistic: float) -> Finding:
    """`element` is an id from its table."""
    text, place = f"{capital(claim.statement)}.", {"element_type": element_type, "element": element.item()}
    return Finding(kind=kind, **place, **size._asdict(), statistic=float(statistic), text=text, _claim=claim)


def claim_of(finding: Finding) -> Claim:
    return finding._claim


def strongest_first(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(sorted(findings, key=strength, reverse=True))


def strength(finding: Finding) -> float:
    """The statistic without its last digits, so that rounding does not order equal findings."""
    return float(f"{np.nan_to_num(finding.statistic):.6g}")


def in_own_ids(finding: Finding, names: ElementNames) -> Finding:
    """With the user's element for an inner one: a branch for the switch at its open end, say.

    This comes last, since the searches know their findings by the network's ids.
    """
    element_type, element = names.stand_in(finding.element_type, finding.element)
    return replace(
        finding,
        kind=finding.kind if element_type == finding.element_type else "branch_status",
        element_type=element_type,
        element=element,
        feeders=tuple(names.stand_in("branch", feeder)[1] for feeder in finding.feeders),
        alternatives=tuple(in_own_ids(other, names) for other in finding.alternatives),
    )


def with_alternatives(finding: Finding, rivals: Iterable[Alternative]) -> Finding:
    """With these further rivals, the best first. A tie is worded so that it accuses none of its members."""
    if not (rivals := [rival for rival in rivals if rival.findings]):
        return finding
    claim, text = finding._claim._replace(rivals=(*finding._claim.rivals, *rivals)), finding.text
    if any(rival.is_tie for rival in rivals):
        text = _tie([(finding,), *(rival.findings for rival in claim.rivals if rival.is_tie)], claim)
        rivals = [rival for rival in claim.rivals if not rival.is_tie]
    if causes := [" and ".join(f._claim.cause for f in rival.findings) for rival in rivals]:
        text += f" {capital(in_series(causes, 'or'))} would fit about as well."
    others: dict[tuple[str, Id], Finding] = {}
    for other in (other for rival in claim.rivals for other in rival.findings):
        others.setdefault((other.kind, other.element), other)
    return replace(finding, alternatives=tuple(others.values()), text=text, _claim=claim)


def _tie(explanations: Sequence[tuple[Finding, ...]], first: Claim) -> str:
    claims = [[finding._claim for finding in explanation] for explanation in explanations]
    subjects = [own.subject for own, *more in claims if not more and own.predicate == first.predicate]
    if first.predicate and len(subjects) == len(claims):
        ids = [subject.removeprefix(f"{explanations[0][0].element_type} ") for subject in subjects]
        text = f"One of {in_series(subjects if any(map(str.isdigit, ids)) else ids, 'and')} {first.predicate}"
    else:
        statements = (" and ".join(claim.statement for claim in together) for together in claims)
        text = f"Either {in_series(statements, 'or', '; ')}"
    return f"{text}. The scan cannot tell which. {first.if_tied}".rstrip()
