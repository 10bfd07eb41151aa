"""Identification by normalized multipliers and the two-stage collinearity test.

After Lourenço, Simões Costa, Clements and Cernev, as set out by Coelho (UFPR, 2007). A set S of statuses
explains the scan if cos²θ = λ_Sᵀ V_SS⁻¹ λ_S / J is near 1. Noise alone puts `dof` into J, so on a large
network it is enough that what is left of J passes the χ² test.
"""

import numpy as np

from fastse.base.arrays import components
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.significance import ABOUT_AS_WELL, chi2_limit, fall
from fastse.coestimation import search
from fastse.coestimation.outcome import Outcome, Rival
from fastse.coestimation.symptoms import without_evident_bad_meters
from fastse.coestimation.trial import IDLE_FLOW, Inquiry, Trial
from fastse.engine.rows import both_rows
from fastse.hypotheses.switch_evidence import flip_evidence, status_multipliers

_COLLINEAR = 0.99**2
_MOST_SUSPECTS = 60
_ROUNDS = 30


def identify(inquiry: Inquiry) -> Outcome:
    trial = without_evident_bad_meters(inquiry.as_reported())
    rivals: list[Rival] = []
    for _ in range(_ROUNDS):
        if trial.clean:
            return Outcome(trial, rivals=rivals)
        wrong, critical_sets = _CollinearityTest(trial).run()
        better = inquiry.attempt(_reversed(trial, wrong), trial.left_out, trial) if wrong.size else None
        if not (better and better.improves_on(trial)):
            if trial.dead_readings.any():  # no multiplier speaks for a reading of no voltage
                return search.identify(inquiry)
            return Outcome(trial, rivals=rivals)
        trial = without_evident_bad_meters(better)
        rivals += critical_sets
    return Outcome(trial, settled=False, rivals=rivals)


class _CollinearityTest:
    """Over the statuses with the largest multipliers. A critical status has none, so is never a suspect."""

    def __init__(self, trial: Trial) -> None:
        self._inquiry, covariance = trial.inquiry, trial.covariance
        rows = covariance.setup.plan.rows
        alone = fall(*status_multipliers(covariance)) * self._inquiry.negotiable
        self._switches = np.argsort(-alone)[: min(_MOST_SUSPECTS, int((alone > 1).sum()))]
        self._alone = alone[self._switches]
        chosen = both_rows(rows.status_sites[np.searchsorted(rows.known_switches, self._switches)]).ravel()
        checked = np.isfinite(covariance.multiplier_variance[chosen])
        self._multiplier = covariance.multiplier[chosen] * checked
        self._variance = covariance.submatrix(chosen) * checked * checked[:, None]
        self._objective, self._dof = covariance.objective, covariance.setup.dof
        self._against_flip: Floats = -self._alone
        if trial.solution.converged:
            self._against_flip = flip_evidence(trial.solution)[self._switches]

    def _fall(self, members: list[int]) -> float:
        rows = both_rows(np.array(members, int)).ravel()
        return float(fall(self._multiplier[rows], self._variance[np.ix_(rows, rows)]))

    def run(self) -> tuple[Indices, list[Rival]]:
        """The wrong statuses, and for each one in a critical set the members that would do as well."""
        penalty = self._inquiry.status_penalty[self._switches]
        # Stage one: lower the threshold until the suspects explain the scan.
        count = int((self._alone > penalty).sum())
        while 0 < count < self._alone.size:
            explained = self._fall(list(range(count)))
            left = self._objective - explained
            if explained >= _COLLINEAR * self._objective or left <= chi2_limit(self._dof):
                break
            count += 1

        # Stage two: clear each suspect that the rest can do without. Those whose other status fits worst go
        # first, so of a critical set the likeliest member is left.
        wrong = sorted(range(count), key=lambda k: -self._against_flip[k])
        explained = self._fall(wrong)
        for suspect in list(wrong):
            rest = [k for k in wrong if k != suspect]
            without = self._fall(rest)
            if without >= _COLLINEAR * self._objective or explained - without < penalty[suspect]:
                wrong, explained = rest, without

        rivals = [
            Rival((int(self._switches[k]), int(self._switches[other])), (), float(extra))
            for k in wrong
            for other in range(count)
            if other not in wrong
            and (extra := self._against_flip[other] - self._against_flip[k]) < ABOUT_AS_WELL
            and self._fall([k, other]) < self._alone[other] + ABOUT_AS_WELL
        ]
        return self._switches[wrong], rivals


def _reversed(trial: Trial, wrong: Indices) -> Flags:
    """The statuses with these reversed.

    In a loop of closed switches one constraint is left out, and another's multiplier stands for both. So a
    switch that closes a loop across the new gap opens too, unless its meter shows a flow.
    """
    topology, ends = trial.solution.setup.plan.topology, trial.inquiry.network.switch_ends
    closed = trial.closed.copy()
    closed[wrong] ^= True
    node = components(topology.size, ends[closed & trial.closed & ~topology.closes_loop])
    bridging = topology.closes_loop & (node[ends[:, 0]] != node[ends[:, 1]]) & trial.inquiry.negotiable
    return closed & ~(bridging & ~(trial.metered_flow > IDLE_FLOW))
