"""What a report keeps of a series of estimates: a few figures a scan. It can be filled a chunk at a time."""

from dataclasses import dataclass

import numpy as np

from fastse.base.columns import Floats
from fastse.base.result_tables import Columns
from fastse.engine.plan import Plan
from fastse.hypotheses.findings import Finding

_KEPT = ("time", "converged", "complete", "chi2_passed", "objective", "dof")


@dataclass
class Recurrence:
    """One finding over the series. `first` and `last` are numbers of scans."""

    strongest: Finding
    first: int
    last: int
    count: int = 0


class Overview:
    """Its voltages are magnitudes. In the DC model they are angles."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.count = plan, 0
        self.lowest_by_bus: Floats = np.full(len(plan.network.buses), np.nan)
        self.recurrences: dict[tuple[str, object], Recurrence] = {}
        self.messages: dict[str, int] = {}  # the first few, with the first scan of each
        self._chunks: list[Columns] = []

    def add(self, kept: Columns) -> None:
        voltages = kept["va_deg" if self.plan.dc else "vm_pu"]
        extremes = {
            name: extreme.reduce(voltages, axis=1) for name, extreme in (("low", np.fmin), ("high", np.fmax))
        }
        self._chunks.append({name: kept[name].copy() for name in _KEPT} | extremes)
        self.lowest_by_bus = np.fmin(self.lowest_by_bus, np.fmin.reduce(voltages, axis=0, initial=np.nan))
        for scan, (findings, messages) in enumerate(
            zip(kept["findings"], kept["messages"], strict=True), self.count
        ):
            for finding in findings:
                seen = self.recurrences.setdefault(
                    (finding.kind, finding.element), Recurrence(finding, scan, scan)
                )
                seen.last, seen.count = scan, seen.count + 1
                seen.strongest = max(seen.strongest, finding, key=lambda found: found.statistic)
            for message in messages if len(self.messages) < 5 else ():
                self.messages.setdefault(message, scan)
        self.count += len(voltages)

    def scans(self) -> Columns:
        return {name: np.concatenate([chunk[name] for chunk in self._chunks]) for name in self._chunks[0]}
