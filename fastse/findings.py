"""Findings: what is wrong, in figures and in words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastse.columns import Id, listing
from fastse.engine.bad_data import Suspect
from fastse.engine.plan import Plan
from fastse.measurements import Measurements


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

    def to_dict(self) -> dict[str, Any]:
        plain = {name: None if value != value else value for name, value in vars(self).items()}
        return plain | {"position": None, "alternatives": [other.to_dict() for other in self.alternatives]}

    def __str__(self) -> str:
        return self.text


def plus_minus(size: float, size_std: float, unit: str) -> str:
    """Such as "17.2 ± 0.6 MW", rounded to the deviation."""
    if not 0 < size_std < np.inf:
        return f"{size:.4g} {unit}"
    decimals = max(0, -int(np.floor(np.log10(size_std / 3))))
    return f"{size:.{decimals}f} ± {size_std:.{decimals}f} {unit}"


def describe_meter(scan: Measurements, row: int) -> str:
    end = f", {scan.side[row]} end" if scan.side[row] else ""
    return f"{scan.id[row]} ({scan.kind[row]} at {scan.element_type[row]} {scan.element[row]}{end})"


def meter_findings(
    plan: Plan, suspects: list[Suspect], other_causes: Mapping[int, tuple[Finding, ...]]
) -> list[Finding]:
    """`other_causes` are, by meter, findings of other kinds that would fit about as well."""
    meter_of_row = np.zeros(plan.rows.count, int)
    meter_of_row[plan.rows.of_meter] = np.arange(plan.rows.of_meter.size)

    def finding(suspect: Suspect) -> Finding:
        scan, meter = plan.meters.scan, meter_of_row[suspect.row]
        size, size_std = (
            float(value / plan.meters.scale[meter]) for value in (suspect.size, suspect.size_std)
        )
        alternatives = tuple(finding(other) for other in suspect.alternatives)
        rivals = listing(other.element for other in alternatives)
        amount = f"{plus_minus(abs(size), size_std, scan.unit[meter])} too {'high' if size > 0 else 'low'}"
        text = f"Meter {describe_meter(scan, meter)} reads {amount}{', and was left out' * suspect.removed}."
        if suspect.in_critical_set:
            text = (
                f"One of the meters {scan.id[meter]}, {rivals} is wrong. They are a critical set: "
                "the scan cannot tell which, so none was left out."
            )
        elif alternatives:
            text += f" An error in meter {rivals} would fit about as well."
        if others := other_causes.get(meter, ()):
            text += f" A wrong status of switch {listing(other.element for other in others)} would fit too."
        return Finding(
            kind="bad_measurement",
            element_type="measurement",
            element=scan.id[meter].item(),
            size=size,
            size_std=size_std,
            unit=str(scan.unit[meter]),
            statistic=float(suspect.statistic),
            alternatives=alternatives + others,
            text=text,
        )

    return [finding(suspect) for suspect in suspects]
