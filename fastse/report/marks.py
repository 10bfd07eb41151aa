"""Places on a map."""

from collections.abc import Sequence
from dataclasses import dataclass

from fastse.base.columns import Indices
from fastse.base.ids import locate
from fastse.engine.plan import Plan
from fastse.hypotheses.findings import Finding
from fastse.model.measurements import Measurements
from fastse.model.network import Network

MOST_MARKS = 10


@dataclass(frozen=True)
class Mark:
    """A bus, or a point `share` of the way along a branch. `number` is its place in the page's list."""

    number: int
    bus: int
    branch: int = -1
    share: float = 0.5


@dataclass(frozen=True)
class Zone:
    """Places that are highlighted by a coloured band."""

    name: str
    spots: Sequence[Mark]


def meter_mark(network: Network, scan: Measurements, element: Indices, row: int, number: int = 0) -> Mark:
    """`element` is each row's position in its table."""
    k, end = int(element[row]), int(scan.side[row] == "to")
    if scan.element_type[row] == "branch":
        return Mark(number, network.branch_ends[k, end], k, (0.3, 0.7)[end])
    return Mark(number, network.switch_ends[k, end] if scan.element_type[row] == "switch" else k)


def finding_marks(plan: Plan, findings: Sequence[Finding], most: int | None = MOST_MARKS) -> list[Mark]:
    network, meters, marks = plan.network, plan.meters, []
    ids = {"bus": network.buses.id, "branch": network.branches.id, "switch": network.switches.id}
    for number, finding in enumerate(findings[:most], 1):
        k = int(
            locate(ids.get(finding.element_type, meters.scan.id), finding.meters[:1] or [finding.element])[0]
        )
        if finding.element_type in ("measurement", "group"):
            marks.append(meter_mark(network, meters.scan, meters.element, k, number))
        elif finding.element_type == "branch":
            share = 0.5 if finding.position is None else finding.position
            marks.append(Mark(number, network.branch_ends[k, 0], k, share))
        else:
            marks.append(Mark(number, network.switch_ends[k, 0] if finding.element_type == "switch" else k))
    return marks
