"""A whole group of meters has failed, such as a substation's RTU."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastse.base.columns import Flags
from fastse.base.ids import listing, locate
from fastse.base.significance import FEWEST
from fastse.base.text import counting
from fastse.hypotheses.corrected import Case, CorrectedEstimate, Hypothesis
from fastse.hypotheses.evidence import Evidence
from fastse.hypotheses.findings import Claim, Finding, Size, stated
from fastse.hypotheses.kinds.bad_measurement import BadMeters
from fastse.hypotheses.limits import SAMPLE
from fastse.hypotheses.modes import FITS, OF_SEVERAL
from fastse.hypotheses.screen import Lead, Screen
from fastse.model.measurements import Measurements


def _has_failed(wrong: int, size: int) -> bool:
    """Not every meter shows it: one with nothing to read may be right by chance."""
    return wrong >= FEWEST and 2 * wrong >= size


class FailedGroup(BadMeters):
    """Its meters agree with one another, so one at a time they could pass for an error in the model."""

    spares_good_ones = True

    @classmethod
    def leads(cls, screen: Screen) -> Iterator[Lead]:
        estimate, scan = screen.estimate, screen.case.scans[0]
        if screen.case.is_series:
            return
        covariance, of_meter = estimate.solution.best_covariance, estimate.plan.rows.of_meter
        usable = covariance.setup.analysis.used[of_meter] & (scan.std_dev > 0)
        for name in sorted(set(scan.group[screen.listed.meters].tolist()) - {""}):
            members: Flags = scan.group == name
            meters, before = np.flatnonzero(members & usable), int((members & estimate.left_out).sum())
            if not 1 < meters.size <= SAMPLE:
                continue
            evidence = Evidence(
                covariance.multiplier[of_meter[meters]], covariance.submatrix(of_meter[meters])
            )
            # Freed together, they leave their own bus unchecked, which the pseudo-inverse allows for.
            wrong = int((evidence.size**2 > FITS**2 * evidence.covariance.diagonal()).sum())
            if _has_failed(wrong + before, meters.size + before):
                group = cls(int(meters[0]), screen.case.critical(meters.size), tuple(meters.tolist()))
                yield Lead(group, reduction=float(evidence.reduction))

    def confirm(self, estimate: CorrectedEstimate) -> CorrectedEstimate | None:
        corrected, group = estimate.including(self), estimate.case.scans[0].group
        before = int((estimate.left_out & (group == group[self.element])).sum())
        has_failed = _has_failed(self.wrong(corrected).size + before, len(self.meters) + before)
        return corrected if corrected.converged and has_failed else None

    def repeats(self, other: Hypothesis) -> bool:
        return self == other

    def simpler(self, case: Case) -> Sequence[Hypothesis]:
        return ()


def with_groups_named_once(findings: Iterable[Finding], scan: Measurements, read: Flags) -> list[Finding]:
    """One finding for each group in which most of the meters that were `read` are wrong."""
    findings = list(findings)
    of_meters = [finding for finding in findings if finding.element_type == "measurement"]
    if len(of_meters) < FEWEST:
        return findings
    groups = scan.group[locate(scan.id, [finding.element for finding in of_meters])]
    for name, count in Counter(groups.tolist()).items():
        if name and count >= FEWEST and _has_failed(count, size := int((read & (scan.group == name)).sum())):
            own = [of_meters[k] for k in np.flatnonzero(groups == name)]
            named = set(map(id, own))
            findings = [finding for finding in findings if id(finding) not in named]
            findings.append(_group_finding(np.str_(name), own, size))
    return findings


def _group_finding(name: np.str_, own: list[Finding], size: int) -> Finding:
    mode, count = max(Counter(f.mode for f in own).items(), key=lambda item: item[1] * bool(item[0]))
    mode = mode if _has_failed(count, len(own)) else None
    meters = tuple(finding.element for finding in own)
    share = "its" if len(own) == size else f"{len(own)} of its"
    fault = f"{share} {counting(size, 'meter')} {OF_SEVERAL[mode]} ({listing(meters)})"
    claim = Claim(f"group {name}", f"a failure of group {name}", f"group {name} has failed: {fault}")
    statistic = sum({finding.statistic for finding in own})  # those that were found together share one
    finding = stated(claim, "bad_measurement", "group", name, Size(np.nan, np.nan, ""), statistic)
    return replace(finding, mode=mode, meters=meters)
