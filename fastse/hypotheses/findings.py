"""Findings: what is wrong, in figures and in words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastse.base.ids import Id, listing
from fastse.base.rounding import plus_minus
from fastse.base.text import capital
from fastse.engine.plan import Plan
from fastse.hypotheses.bad_data import Suspect
from fastse.model.element_names import ElementNames, meter_name, own_sign

_CAUSES = {
    "bad_measurement": "an error in {}",
    "switch_status": "a wrong status of {}",
    "branch_status": "a wrong status of {}",
    "bus_split": "a split of {}",
    "tap": "a wrong tap on {}",
    "impedance": "a wrong impedance of {}",
}


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One thing that is wrong.

    `size` and `size_std` are in `unit`, and `statistic` is how far the objective falls once it is put right.
    `alternatives` are other findings that fit about as well.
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
    _subject: str = field(default="", repr=False, compare=False)  # the element in words, such as "line 7"

    def to_dict(self) -> dict[str, Any]:
        plain = {name: None if value != value else value for name, value in vars(self).items()}
        del plain["_subject"]
        alternatives = [other.to_dict() for other in self.alternatives]
        return plain | {"feeders": list(self.feeders), "alternatives": alternatives}

    def __str__(self) -> str:
        return self.text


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


def with_alternatives(finding: Finding, others: Sequence[Finding]) -> Finding:
    """The finding with rivals of any kind, the best first."""
    if not others:
        return finding
    causes = " or ".join(_CAUSES[other.kind].format(other._subject) for other in others[:4])
    text = f"{finding.text} {capital(causes)} would fit about as well."
    return replace(finding, alternatives=(*finding.alternatives, *others), text=text)


def _measuring(plan: Plan, row: int) -> str:
    scan = plan.meters.scan
    return f"({scan.kind[row]} at {ElementNames(plan.network).place_of(scan, row, plan.meters.element[row])})"


def meter_error(
    plan: Plan, row: int, size: float, size_std: float, statistic: float, *, removed: bool = False
) -> Finding:
    """A reading that is `size` too high, in its own unit. The finding has the sign of the user's reading."""
    scan = plan.meters.scan
    name = f"pseudo-measurement {scan.id[row]}" if plan.is_pseudo[row] else meter_name(scan, row)
    size *= own_sign(scan, row)
    meter = f"{capital(name)} {_measuring(plan, row)}"
    amount = f"reads {plus_minus(abs(size), size_std, scan.unit[row])} too {'high' if size > 0 else 'low'}"
    return Finding(
        kind="bad_measurement",
        element_type="measurement",
        element=scan.id[row].item(),
        size=size,
        size_std=size_std,
        unit=str(scan.unit[row]),
        statistic=float(statistic),
        text=f"{meter} {'is wrong' if np.isnan(size) else amount}{', and was left out' if removed else ''}.",
        _subject=name,
    )


def meter_findings(
    plan: Plan, suspects: list[Suspect], other_causes: Mapping[int, tuple[Finding, ...]]
) -> list[Finding]:
    """`other_causes` are, by meter, findings of other kinds that would fit about as well."""
    meter_of_row = np.zeros(plan.rows.count, int)
    meter_of_row[plan.rows.of_meter] = np.arange(plan.rows.of_meter.size)

    def finding(suspect: Suspect) -> Finding:
        meter = meter_of_row[suspect.row]
        size, size_std = np.divide([suspect.size, suspect.size_std], plan.meters.scale[meter]).tolist()
        found = meter_error(plan, meter, size, size_std, suspect.statistic, removed=suspect.removed)
        rivals = tuple(finding(other) for other in suspect.alternatives)
        if not suspect.in_critical_set:
            return with_alternatives(found, [*rivals, *other_causes.get(meter, ())])
        members = [meter_of_row[member.row] for member in (suspect, *suspect.alternatives)]
        scan = plan.meters.scan  # a converted meter's id is a number that says nothing of its place
        guesses = plan.is_pseudo[members].any()
        placed = scan.origin.labels or guesses
        names = (f"{scan.id[k]} {_measuring(plan, k)}" if placed else scan.id[k] for k in members)
        text = (
            f"One of the meters{' or pseudo-measurements' if guesses else ''} {listing(names)} is wrong. "
            "They are a critical set: the scan cannot tell which, so none was left out."
        )
        return with_alternatives(replace(found, alternatives=rivals, text=text), other_causes.get(meter, ()))

    return [finding(suspect) for suspect in suspects]
