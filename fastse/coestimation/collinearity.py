"""Identification by normalized multipliers and the two-stage collinearity test.

After Lourenço, Simões Costa, Clements and Cernev, as set out by Coelho (UFPR, 2007). A set S of statuses
explains the scan if cos²θ = λ_Sᵀ V_SS⁻¹ λ_S / J is near 1. Noise alone puts `dof` into J, so on a large
network it is enough that what is left of J passes the χ² test.
"""

from collections.abc import Iterator

import numpy as np

from fastse.base.arrays import components, largest
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL, chi2_limit
from fastse.coestimation.case import StatusEstimate
from fastse.coestimation.combinations import JOINTLY
from fastse.coestimation.rivals import Outcome, Rival
from fastse.coestimation.search import identify as by_hypotheses
from fastse.engine.rows import both_rows
from fastse.hypotheses.evidence import Evidence
from fastse.hypotheses.search import improves, is_tie, search
from fastse.hypotheses.switch_evidence import reversal_evidence, status_evidence

_COLLINEAR = 0.99**2  # the published limit on cos²θ


def identify(reported: StatusEstimate) -> Outcome:
    rivals: list[Rival] = []

    def propose(last: StatusEstimate) -> Iterator[StatusEstimate]:
        if last.clean:
            return
        wrong, critical_sets = _CollinearityTest(last).run()
        closed = _reversed(last, wrong)
        if wrong.size and improves(new := StatusEstimate(last.case, closed, last.left_out), last):
            rivals.extend(critical_sets)
            yield new.without_evident_bad_meters()

    best, settled = search(reported.without_evident_bad_meters(), propose)
    # No multiplier speaks for a reading of no voltage.
    return by_hypotheses(reported) if best.dead_readings.any() else Outcome(best, settled, rivals)


class _CollinearityTest:
    """Over the statuses with the largest multipliers. A critical status has none, so is never a suspect."""

    def __init__(self, estimate: StatusEstimate) -> None:
        self._case, covariance = estimate.case, estimate.solution.best_covariance
        rows = covariance.setup.plan.rows
        alone = status_evidence(covariance).reduction * self._case.may_change
        self._switches = largest(alone, JOINTLY, 1)
        self._alone = alone[self._switches]
        chosen = both_rows(rows.status_sites[np.searchsorted(rows.known_switches, self._switches)]).ravel()
        checked = np.isfinite(covariance.multiplier_variance[chosen])
        information = covariance.submatrix(chosen) * checked * checked[:, None]
        self._evidence = Evidence(covariance.multiplier[chosen], information)
        self._objective, self._dof = covariance.objective, covariance.setup.dof
        self._against_reversal: Floats = -self._alone
        if estimate.solution.converged:
            self._against_reversal = reversal_evidence(estimate.solution)[self._switches]

    def _reduction(self, members: list[int]) -> float:
        return float(self._evidence.among(both_rows(np.array(members, int)).ravel()).reduction)

    def run(self) -> tuple[Indices, list[Rival]]:
        """The wrong statuses, and for each one in a critical set the members that would do as well."""
        penalty = self._case.status_penalty[self._switches]
        # Stage one: lower the threshold until the suspects explain the scan.
        count = int((self._alone > penalty).sum())
        while 0 < count < self._alone.size:
            explained = self._reduction(list(range(count)))
            left = self._objective - explained
            if explained >= _COLLINEAR * self._objective or left <= chi2_limit(self._dof):
                break
            count += 1

        # Stage two: clear each suspect that the rest can do without. Those whose other status fits worst go
        # first, so of a critical set the likeliest member is left.
        wrong = sorted(range(count), key=lambda k: -self._against_reversal[k])
        explained = self._reduction(wrong)
        for suspect in list(wrong):
            rest = [k for k in wrong if k != suspect]
            without = self._reduction(rest)
            if without >= _COLLINEAR * self._objective or explained - without < penalty[suspect]:
                wrong, explained = rest, without

        rivals = [
            Rival((int(self._switches[k]), int(self._switches[other])), (), float(extra))
            for k in wrong
            for other in range(count)
            if other not in wrong
            and is_tie(extra := self._against_reversal[other] - self._against_reversal[k])
            and self._reduction([k, other]) < self._alone[other] + ABOUT_AS_WELL
        ]
        return self._switches[wrong], rivals


def _reversed(estimate: StatusEstimate, wrong: Indices) -> Flags:
    """The statuses with these reversed.

    In a loop of closed switches one constraint is left out, and another's multiplier stands for both. So a
    switch that closes a loop across the new gap opens too, unless its meter shows a flow.
    """
    topology, ends = estimate.solution.setup.plan.topology, estimate.case.network.switch_ends
    closed = estimate.closed.copy()
    closed[wrong] ^= True
    node = components(topology.size, ends[closed & estimate.closed & ~topology.closes_loop])
    bridging = topology.closes_loop & (node[ends[:, 0]] != node[ends[:, 1]]) & estimate.case.may_change
    return closed & ~(bridging & ~(estimate.metered_flow > estimate.case.idle))
