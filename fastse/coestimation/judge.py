"""Turning the outcome of a search into verdicts and findings."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fastse.base.arrays import flags
from fastse.base.columns import Flags
from fastse.base.significance import ABOUT_AS_WELL, CLEAR
from fastse.coestimation.rivals import Outcome, Rival
from fastse.engine.solution import Solution
from fastse.hypotheses.evidence import EXACT_VARIANCE
from fastse.hypotheses.findings import Alternative, Finding, Size, with_alternatives
from fastse.hypotheses.kinds.bad_measurement import meter_finding
from fastse.hypotheses.kinds.switch_status import switch_finding
from fastse.hypotheses.search import is_tie
from fastse.hypotheses.switch_evidence import free_quantity, isolating, reversal_evidence
from fastse.hypotheses.verdicts import Review
from fastse.model.element_names import ElementNames


class Judge:
    """An error is plain if its switch has a plain flow, or a degree across it. A plain error is corrected
    even in a tie, as best we can. A slight one is corrected only if it has no alternative."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._estimate, self._case = outcome, outcome.estimate, (case := outcome.estimate.case)
        closed, solution, count = outcome.estimate.closed, outcome.estimate.solution, case.reported.size
        self._changed = changed = closed != case.reported
        self._value, self._spread = np.full((count, 2), np.nan), np.full((count, 2, 2), np.nan)
        self._alone, self._supported = np.full(count, np.nan), np.zeros(count, bool)
        if solution.converged and count:
            self._value, self._spread = free = free_quantity(solution)
            self._alone = reversal_evidence(solution, free)
            self._supported = (self._alone > case.status_limit) | isolating(solution, case.unread)

        carrying = closed & (self._estimate.metered_flow > case.plain)
        flowing = np.hypot(*np.nan_to_num(self._value).T) > case.plain * case.power_deviation
        plain = carrying | np.where(closed, flowing, np.degrees(np.abs(self._value[:, 0])) > 1)
        self._rivals, self._contested = self._close_rivals(plain)

        # The evidence for a change is against the best explanation found that spares it.
        horizon, self._evidence = np.full(count, np.inf), self._alone.copy()
        horizon[list(outcome.horizon)] = list(outcome.horizon.values())
        for k in np.flatnonzero(changed & np.isfinite(horizon)).tolist():
            self._evidence[k] = outcome.evidence.get(k, np.fmax(self._alone[k], horizon[k]))
        # With no rival to name, a change is still unproven if its evidence is weak, or if the beam search
        # dropped combinations so close to the best that it may have missed a rival.
        may_guess = plain & ~case.unknown
        crowded = horizon < np.where(may_guess, ABOUT_AS_WELL, 2 * (case.status_limit + ABOUT_AS_WELL))
        unproven = changed & (crowded | is_tie(self._evidence)) & ~carrying & outcome.tested
        self._withheld = np.where(flags(count, np.array(list(self._rivals), int)), ~may_guess, unproven)
        # Unknown statuses that the search left open for want of evidence.
        self.unresolved: Flags = case.unknown & ~closed & (~self._supported | self._contested)

    def _close_rivals(self, plain: Flags) -> tuple[dict[int, list[Rival]], Flags]:
        """For each changed switch the rivals that spare it; and all the switches that those differ in."""
        case, rivals, contested = self._case, defaultdict(list), np.zeros(plain.size, bool)
        for rival in self._outcome.rivals:
            # Closing an unknown switch rejects no report, so blaming meters instead saves nothing.
            spared = [k for k in rival.switches if case.unknown[k] and self._changed[k] and rival.meters]
            extra = rival.extra_cost + case.status_penalty[spared].sum()
            for k in rival.switches:
                if self._changed[k] and is_tie(extra - (not plain[k]) * case.status_penalty.max()):
                    rivals[k].append(rival)
                    contested[list(rival.switches)] = True
        return dict(rivals), contested

    def review(self, with_every_meter: Solution) -> Review:
        case, changed, of_meters = self._case, self._changed, defaultdict(list)
        closed = np.where(self._withheld | self.unresolved, case.given.switches.closed, self._estimate.closed)
        settled = np.where(changed, ~self._withheld, self._supported & ~self._contested)
        verdict = np.where(settled, np.where(changed | case.unknown, "corrected", "confirmed"), "untestable")
        # Where meters fail often, they win easily over a few statuses, so those are listed even if not tied.
        rivals = (
            r for r in self._outcome.rivals if is_tie(r.extra_cost) or not case.settings.conditions.is_ideal
        )
        for rival in rivals:
            for meter in (meter for meter in rival.meters if self._estimate.left_out[meter]):
                of_meters[meter].append(self._alternative(rival._replace(meters=()), np.nan))
        return Review(
            case.given.switches.closed,
            closed,
            verdict.astype(object),
            self._evidence,
            self._contested,
            tuple(map(self._finding, np.flatnonzero(changed & ~case.unknown).tolist())),
            tuple(self._messages(with_every_meter, np.isnan(closed))),
            dict(of_meters),
            self._outcome.iterations,
        )

    def _finding(self, k: int) -> Finding:
        """Its size is in P or θ, unless only Q or V is plainly not zero."""
        network, closed, value = self._case.network, bool(self._estimate.closed[k]), self._value[k]
        deviation = np.sqrt(self._spread[k].diagonal().clip(0))
        least = self._case.power_deviation / CLEAR if closed else np.sqrt(EXACT_VARIANCE)
        strength = np.nan_to_num(np.abs(value) / np.maximum(deviation, least))
        part = int(strength[0] < self._case.idle and strength[1] > max(strength[0], CLEAR))
        unit = (("deg", "pu"), ("MW", "Mvar"))[closed][part]
        scale = network.base_mva if closed else (np.degrees(1), 1)[part]
        size = Size(float(value[part] * scale), float(deviation[part] * scale + 0 * value[part]), unit)
        statistic = float(np.fmax(self._alone[k], self._evidence[k]))
        certainty = "withheld" if self._withheld[k] else "clear" if strength[part] >= CLEAR else "indirect"
        rivals = [self._alternative(rival, statistic) for rival in self._rivals.get(k, ())]
        return with_alternatives(switch_finding(network, k, closed, size, statistic, certainty), rivals)

    def _alternative(self, rival: Rival, statistic: float) -> Alternative:
        """With the errors that the rival claims and the chosen explanation does not."""
        case, statistic, unsized = self._case, statistic - rival.extra_cost, Size(np.nan, np.nan, "MW")
        switches = ((k, not case.reported[k]) for k in rival.switches if not self._changed[k])
        found = [switch_finding(case.given, *one, unsized, statistic, "indirect") for one in switches]
        meters = (meter for meter in rival.meters if not self._estimate.left_out[meter])
        found += [meter_finding(case.plan, meter, np.nan, np.nan, statistic) for meter in meters]
        return Alternative(tuple(found), is_tie(rival.extra_cost))

    def _messages(self, with_every_meter: Solution, still_unknown: Flags) -> Iterator[str]:
        case, names = self._case, ElementNames(self._case.network)
        if self._outcome.message:
            yield self._outcome.message
        if not self._outcome.settled:
            yield "The search for statuses was cut short, so some may still be wrong."
        if with_every_meter.converged and not case.may_change.all():
            contradicted = reversal_evidence(with_every_meter) < -case.status_limit
            if (certain := contradicted & ~case.may_change & names.own("switch")).any():
                yield f"Given as certain, yet contradicted by the scan: {names.several('switch', certain)}."
        if still_unknown.any():
            yield f"The scan does not settle the unknown status of {names.several('switch', still_unknown)}."
