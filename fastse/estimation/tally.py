"""The tables, JSON and summary of a batch. All of them can be built one chunk at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastse.base.result_tables import Columns, records
from fastse.base.text import counting, paragraphs
from fastse.engine.names import heading
from fastse.engine.plan import Plan
from fastse.hypotheses.findings import Finding, strength

_FIGURES = ("converged", "complete", "iterations", "objective", "dof", "chi2_passed")
_STATUSES = np.array(["estimated", "failed", "unobservable", "dead"], object)
_FINDINGS_KEPT, _SHOWN = 100, 5


def scan_table(kept: Columns) -> Columns:
    """One row for each scan."""
    notes = {
        name: np.array([" ".join(map(str, of_scan)) for of_scan in kept[name]], object)
        for name in ("messages", "findings")
    }
    return _labels(kept) | {name: kept[name] for name in _FIGURES} | notes


def bus_table(plan: Plan, kept: Columns) -> Columns:
    """One row for each bus in each scan."""
    ids, converged = plan.network.buses.id, kept["converged"]
    status = np.select([~plan.topology.live, ~kept["observable"], ~converged[:, None]], [3, 2, 1], 0)
    return (
        {name: column.repeat(ids.size) for name, column in _labels(kept).items()}
        | {"id": np.tile(ids, converged.size)}
        | {name: kept[name].ravel() for name in ("vm_pu", "va_deg")}
        | {"status": _STATUSES[status.ravel()]}
        | {name: kept[name].repeat(ids.size) for name in ("converged", "chi2_passed")}
    )


def _labels(kept: Columns) -> Columns:
    time = kept["time"]
    return {"scan": np.arange(time.size)} if np.isnat(time).all() else {"time": time}


def scan_records(plan: Plan, kept: Columns, *, with_buses: bool = True) -> Iterator[dict[str, Any]]:
    """The entries of `scans[]`."""
    for scan, figures in enumerate(records({name: kept[name] for name in _FIGURES})):
        record = {"time": _written(kept["time"][scan])} | figures
        record["messages"] = list(kept["messages"][scan])
        record["findings"] = [finding.to_dict() for finding in kept["findings"][scan]]
        if with_buses:
            buses = bus_table(plan, {name: column[scan : scan + 1] for name, column in kept.items()})
            record["buses"] = records({name: buses[name] for name in ("id", "vm_pu", "va_deg", "status")})
        yield record


def _written(time: np.datetime64) -> str | None:
    return None if np.isnat(time) else str(time).removesuffix(".000000")


class Tally:
    """The totals of the chunks so far, with the first failures and the strongest findings."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.scans = plan, 0
        self._total: Counter[str] = Counter()
        self._objective = 0.0
        self._notes: list[str] = []
        self._findings: list[tuple[Finding, int, str | None]] = []

    def add(self, kept: Columns) -> None:
        converged = kept["converged"]
        self._total.update({name: int(kept[name].sum()) for name in ("converged", "complete", "chi2_passed")})
        self._total.update(iterations=int(kept["iterations"].sum()), dof=int(kept["dof"][converged].sum()))
        self._objective += float(kept["objective"][converged].sum())
        for time, messages, findings in zip(kept["time"], kept["messages"], kept["findings"], strict=True):
            if messages and len(self._notes) < _SHOWN:
                self._notes.append(f"{_naming(self.scans, _written(time))}: {' '.join(messages)}")
            self._findings += [(finding, self.scans, _written(time)) for finding in findings]
            self._total.update(noted=bool(messages), findings=len(findings))
            self.scans += 1
        self._findings.sort(key=lambda found: -strength(found[0]))
        del self._findings[_FINDINGS_KEPT:]

    @property
    def any_converged(self) -> bool:
        return self._total["converged"] > 0

    @property
    def all_complete(self) -> bool:
        return self._total["complete"] == self.scans

    @property
    def messages(self) -> list[str]:
        rest = self._total["noted"] - len(self._notes)
        return self._notes + [f"There are messages for {counting(rest, 'more scan')}."] * bool(rest)

    def to_dict(self) -> dict[str, Any]:
        """The JSON object, without `scans[]`."""
        total = self._total
        return {
            "schema": 1,
            "model": self._plan.settings.model,
            "converged": total["converged"] == self.scans,
            "iterations": total["iterations"],
            "objective": self._objective if total["converged"] else None,
            "dof": total["dof"],
            "chi2_passed": total["chi2_passed"] == self.scans,
            "messages": self.messages,
            "findings": [found.to_dict() | {"scan": k, "time": time} for found, k, time in self._findings],
        }

    def summary(self) -> str:
        total, converged = self._total, self._total["converged"]
        counts = {
            "estimated": total["complete"],
            "estimated in part": converged - total["complete"],
            "without an estimate": self.scans - converged,
        }
        outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in counts.items() if count)
        lines = [
            heading(self._plan, "estimates"),
            f"{counting(self.scans, 'scan')}: {outcomes or 'no work'}.",
        ]
        if converged:
            lines.append(
                f"The chi-squared test fails in {converged - total['chi2_passed']:,} of them; "
                "noise alone fails 1 in 100."
            )
        lines += self.messages
        if shown := self._findings[:_SHOWN]:
            lines += ["Findings:", *(f"  - {_naming(k, time)}: {finding}" for finding, k, time in shown)]
        if total["findings"] > _SHOWN:
            lines.append(f"  and {total['findings'] - _SHOWN:,} more.")
        return paragraphs(lines)


def _naming(scan: int, time: str | None) -> str:
    return time or f"Scan {scan}"
