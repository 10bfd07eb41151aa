"""Turning the outcome of a search into verdicts."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags, Floats
from fastse.base.significance import ABOUT_AS_WELL
from fastse.coestimation.outcome import Outcome, Rival
from fastse.coestimation.wording import rivals_of_meters, status_finding
from fastse.engine.solution import Solution
from fastse.hypotheses.findings import Finding
from fastse.hypotheses.switch_evidence import flip_evidence, free_quantity, isolating
from fastse.hypotheses.verdicts import Review
from fastse.model.element_names import ElementNames

# An error is plain if the switch carries this many meter deviations, or has this angle across it.
_PLAIN_FLOW, _PLAIN_ANGLE = 8.0, np.radians(1.0)


class Judge:
    """A plain error is corrected unless a rival fits about as well, and then as best we can. A slight one
    is corrected only if no rival comes near."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, trial = outcome, outcome.trial
        self._inquiry, self._chosen, solution = trial.inquiry, trial.closed, trial.solution
        inquiry, count = trial.inquiry, trial.closed.size
        self._changed = self._chosen != inquiry.reported
        self._value, self._spread = np.full((count, 2), np.nan), np.full((count, 2, 2), np.nan)
        self._alone, self._supported = np.full(count, np.nan), np.zeros(count, bool)
        if solution.converged and count:
            self._value, self._spread = free = free_quantity(solution)
            self._alone = flip_evidence(solution, free)
            self._supported = (self._alone > inquiry.status_limit) | isolating(solution, inquiry.reads_dead)

        carrying = self._chosen & (trial.metered_flow > _PLAIN_FLOW)
        flowing = np.hypot(*np.nan_to_num(self._value).T) > _PLAIN_FLOW * inquiry.power_deviation
        plain = carrying | np.where(self._chosen, flowing, np.abs(self._value[:, 0]) > _PLAIN_ANGLE)
        self._rivals, self._contested = self._close_rivals(
            np.where(plain, ABOUT_AS_WELL, inquiry.rival_margin)
        )
        rivalled = flags(count, np.array(list(self._rivals), int))

        # With no rival to name, a change is still unproven if its evidence is weak or the beam was crowded.
        horizon = np.full(count, np.inf)
        horizon[list(outcome.horizon)] = list(outcome.horizon.values())
        self._evidence = self._against_other_explanations(horizon)
        may_guess = plain & ~inquiry.unknown
        crowded = horizon < np.where(may_guess, ABOUT_AS_WELL, 2 * inquiry.rival_margin)
        unproven = self._changed & (crowded | (self._evidence < ABOUT_AS_WELL)) & ~carrying & outcome.tested
        self._withheld = np.where(rivalled, ~may_guess, unproven)

    def _close_rivals(self, margin: Floats) -> tuple[dict[int, list[Rival]], Flags]:
        """For each changed switch the rivals that spare it; and all the switches that those differ in."""
        inquiry, rivals, contested = self._inquiry, defaultdict(list), np.zeros(margin.size, bool)
        for rival in self._outcome.rivals:
            # Closing an unknown switch rejects no report, so blaming meters instead saves nothing.
            spared = [s for s in rival.switches if inquiry.unknown[s] and self._changed[s] and rival.meters]
            extra_cost = rival.extra_cost + inquiry.status_penalty[spared].sum()
            for switch in rival.switches:
                if self._changed[switch] and extra_cost < margin[switch]:
                    rivals[switch].append(rival)
                    contested[list(rival.switches)] = True
        return dict(rivals), contested

    def _against_other_explanations(self, horizon: Floats) -> Floats:
        """The evidence for each status: for a change, against the best explanation found that spares it."""
        evidence = self._alone.copy()
        for switch in np.flatnonzero(self._changed & np.isfinite(horizon)).tolist():
            beyond_sight = np.fmax(evidence[switch], horizon[switch])
            evidence[switch] = self._outcome.evidence.get(switch, beyond_sight)
        return evidence

    @property
    def unresolved(self) -> Flags:
        """Unknown statuses that the search left open for want of evidence."""
        return self._inquiry.unknown & ~self._chosen & (~self._supported | self._contested)

    def review(self, with_every_meter: Solution) -> Review:
        inquiry, changed = self._inquiry, self._changed
        reported = inquiry.network.switches.closed
        closed = np.where(self._withheld | self.unresolved, reported, self._chosen)
        settled = np.where(changed, ~self._withheld, self._supported & ~self._contested)
        verdict = np.where(
            settled, np.where(changed | inquiry.unknown, "corrected", "confirmed"), "untestable"
        )
        return Review(
            reported,
            closed,
            verdict.astype(object),
            self._evidence,
            self._contested,
            tuple(map(self._finding, np.flatnonzero(changed & ~inquiry.unknown).tolist())),
            tuple(self._messages(with_every_meter, np.isnan(closed))),
            rivals_of_meters(self._outcome),
            self._outcome.iterations,
        )

    def _finding(self, switch: int) -> Finding:
        return status_finding(
            self._outcome.trial,
            switch,
            (self._value[switch], self._spread[switch]),
            float(np.fmax(self._alone[switch], self._evidence[switch])),
            self._rivals.get(switch, []),
            withheld=self._withheld[switch],
        )

    def _messages(self, with_every_meter: Solution, still_unknown: Flags) -> Iterator[str]:
        inquiry, names = self._inquiry, ElementNames(self._inquiry.network)
        if self._outcome.message:
            yield self._outcome.message
        if not self._outcome.settled:
            yield "The search for statuses was cut short, so some may still be wrong."
        if with_every_meter.converged and not inquiry.negotiable.all():
            certain = ~inquiry.negotiable & names.own("switch")
            if (contradicted := certain & (flip_evidence(with_every_meter) < -inquiry.status_limit)).any():
                switches = names.several("switch", contradicted)
                yield f"Given as certain, yet contradicted by the scan: {switches}."
        if still_unknown.any():
            yield f"The scan does not settle the unknown status of {names.several('switch', still_unknown)}."
