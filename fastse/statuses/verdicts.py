"""Verdicts on switch statuses."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fastse.columns import Flags, Floats, listing
from fastse.engine.arrays import flags
from fastse.engine.significance import ABOUT_AS_WELL
from fastse.engine.solution import Solution
from fastse.findings import Finding, plus_minus
from fastse.statuses.evidence import against_zero, flip_evidence, free_quantity, isolating
from fastse.statuses.outcome import Outcome, Rival
from fastse.statuses.trial import Scan, status_limit

# An error is plain if the switch carries this many meter deviations, or has this angle across it.
_PLAIN_FLOW, _PLAIN_ANGLE = 8.0, np.radians(1.0)


@dataclass(frozen=True)
class Review:
    """Statuses are 1, 0 or NaN."""

    reported: Floats
    closed: Floats
    verdict: NDArray[np.object_]
    evidence: Floats
    contested: Flags  # switches whose flow depends on a choice between equal explanations
    findings: tuple[Finding, ...] = ()
    messages: tuple[str, ...] = ()
    rivals_of_meters: dict[int, tuple[Finding, ...]] = field(default_factory=dict)
    interior_point_iterations: tuple[int, ...] = ()


def review_reported(solution: Solution, threshold: float | None) -> Review:
    """For a plain estimate, which changes no reported status. One that the data contradict has no verdict."""
    plan = solution.setup.plan
    switches = plan.network.switches
    evidence, verdict = np.full(len(switches), np.nan), np.full(len(switches), None)
    messages, closed = [], switches.closed.copy()
    if len(switches) and solution.converged:
        evidence, limit = flip_evidence(solution), status_limit(plan, threshold)
        verdict[evidence > -limit], verdict[evidence > limit] = "untestable", "confirmed"
        unknown = np.flatnonzero(np.isnan(closed))
        if plan.pmu and unknown.size:  # phasors show a status directly
            carrying, apart = against_zero(solution, unknown)
            shown = (carrying > limit) != (apart > limit)
            read = unknown[shown]
            closed[read], verdict[read] = (carrying > apart)[shown], "corrected"
            evidence[read] = np.abs(carrying - apart)[shown]
        if evidence.min() <= -limit:
            messages.append(
                f"The scan fits better with the other status of switch {switches.id[evidence.argmin()]}. "
                "Coestimate before blaming any meter."
            )
    nothing = np.zeros(len(switches), bool)
    return Review(switches.closed, closed, verdict, evidence, nothing, messages=tuple(messages))


class Judge:
    """Turns the outcome of a search into verdicts, given the estimate on its statuses."""

    def __init__(self, scan: Scan, outcome: Outcome, solution: Solution) -> None:
        self._scan, self._outcome, self._solution = scan, outcome, solution
        self._ids, self._chosen = scan.network.switches.id, outcome.trial.closed
        self._changed = self._chosen != scan.reported
        count = self._chosen.size
        self._value, self._spread = np.full((count, 2), np.nan), np.full((count, 2, 2), np.nan)
        self._evidence, self._supported = np.full(count, np.nan), np.zeros(count, bool)
        if solution.converged and count:
            self._value, self._spread = free_quantity(solution)
            self._evidence = flip_evidence(solution)
            self._supported = (self._evidence > scan.status_limit) | isolating(solution, scan.reads_dead)
        self._gain = self._evidence.copy()
        horizon = np.full(count, np.inf)
        horizon[list(outcome.horizon)] = list(outcome.horizon.values())
        for switch in np.flatnonzero(self._changed & np.isfinite(horizon)).tolist():
            beyond_sight = np.fmax(self._evidence[switch], horizon[switch])
            self._evidence[switch] = outcome.evidence.get(switch, beyond_sight)

        carrying = self._chosen & (outcome.trial.metered_flow > _PLAIN_FLOW)
        self._plain = carrying | np.where(
            self._chosen,
            np.hypot(*np.nan_to_num(self._value).T) > _PLAIN_FLOW * scan.power_deviation,
            np.abs(self._value[:, 0]) > _PLAIN_ANGLE,
        )
        # A rival spares some reports at the price of others. A plain error is corrected unless a rival fits
        # about as well, and then as best we can; a slight one only if no rival comes near.
        self._rivals: dict[int, list[Rival]] = {}
        self._contested = np.zeros(count, bool)
        for rival in outcome.rivals:
            # Closing an unknown switch rejects no report, so blaming meters instead saves nothing.
            spared = [s for s in rival.switches if scan.unknown[s] and self._changed[s] and rival.meters]
            extra_cost = rival.extra_cost + scan.status_penalty[spared].sum()
            for switch in rival.switches:
                margin = ABOUT_AS_WELL if self._plain[switch] else scan.rival_margin
                if self._changed[switch] and extra_cost < margin:
                    self._rivals.setdefault(switch, []).append(rival)
                    self._contested[list(rival.switches)] = True
        self._guessed = flags(count, np.array(list(self._rivals), int))
        # With no rival to name, a change is still unproven if its evidence is weak or the beam was crowded.
        crowded = horizon < np.where(self._plain & ~scan.unknown, ABOUT_AS_WELL, 2 * scan.rival_margin)
        self._unproven = (
            self._changed
            & ~self._guessed
            & (crowded | (self._evidence < ABOUT_AS_WELL))
            & ~carrying
            & outcome.tested
        )
        self._guessed |= self._unproven

    @property
    def unresolved(self) -> Flags:
        """Unknown statuses that the search left open for want of evidence."""
        return self._scan.unknown & ~self._chosen & (~self._supported | self._contested)

    def review(self, with_every_meter: Solution) -> Review:
        scan, changed = self._scan, self._changed
        reported = scan.network.switches.closed
        withheld = self._guessed & (~self._plain | scan.unknown | self._unproven)
        closed = np.where(withheld | self.unresolved, reported, self._chosen)
        settled = np.where(changed, ~withheld, self._supported & ~self._contested)
        verdict = np.where(settled, np.where(changed | scan.unknown, "corrected", "confirmed"), "untestable")

        messages = [self._outcome.message] if self._outcome.message else []
        if not self._outcome.settled:
            messages.append("The search for statuses was cut short, so some may still be wrong.")
        contradicted = ~scan.negotiable & with_every_meter.converged
        if contradicted.any():
            contradicted &= flip_evidence(with_every_meter) < -scan.status_limit
        if contradicted.any():
            messages.append(
                f"Given as certain, yet contradicted by the scan: switch {listing(self._ids[contradicted])}."
            )
        if (open_questions := np.isnan(closed)).any():
            messages.append(
                f"The scan does not settle the unknown status of switch {listing(self._ids[open_questions])}."
            )

        findings = tuple(
            self._finding(s, withheld[s]) for s in np.flatnonzero(changed & ~scan.unknown).tolist()
        )
        rivals_of_meters: dict[int, tuple[Finding, ...]] = {}
        for rival in self._outcome.rivals:
            for meter in rival.meters:
                if self._outcome.trial.left_out[meter] and rival.extra_cost < ABOUT_AS_WELL:
                    instead = Rival(rival.switches, (), rival.extra_cost)
                    rivals_of_meters[meter] = (
                        *rivals_of_meters.get(meter, ()),
                        *self._instead(instead, np.nan),
                    )
        return Review(
            reported,
            closed,
            verdict.astype(object),
            self._evidence,
            self._contested,
            findings,
            tuple(messages),
            rivals_of_meters,
            self._outcome.iterations,
        )

    def _finding(self, switch: int, withheld: bool) -> Finding:
        base = self._scan.network.base_mva
        units = (
            (("MW", base), ("Mvar", base)) if self._chosen[switch] else (("deg", 180 / np.pi), ("pu", 1.0))
        )
        deviation = np.sqrt(self._spread[switch].diagonal().clip(0))
        # The second part speaks only if the first says little.
        least = self._scan.power_deviation / 3 if self._chosen[switch] else 1e-5
        strength = np.nan_to_num(np.abs(self._value[switch]) / np.maximum(deviation, least))
        part = int(strength[0] < 5 and strength[1] > max(strength[0], 3))
        unit, scale = units[part]
        size = float(self._value[switch, part] * scale)
        size_std = np.nan if np.isnan(size) else float(deviation[part] * scale)

        amount = plus_minus(abs(size), size_std, unit)
        if strength[part] < 3:
            fact = "the scan fits only if it is " + ("closed" if self._chosen[switch] else "open")
        else:
            fact = f"carries {amount}" if self._chosen[switch] else f"has {amount} across it"
        text = f"Switch {self._ids[switch]} is reported {_word(not self._chosen[switch])} but {fact}."

        if withheld:
            text = (
                f"Switch {self._ids[switch]} may be {_word(self._chosen[switch])}, but is left as reported."
            )

        statistic = float(np.fmax(self._gain[switch], self._evidence[switch]))
        groups = [self._instead(rival, statistic) for rival in self._rivals.get(switch, [])]
        if groups:
            others = " or in ".join(
                dict.fromkeys(" and ".join(_name(f) for f in group) for group in groups[:3])
            )
            text += f" An error in {others} would fit about as well."
        return Finding(
            kind="switch_status",
            element_type="switch",
            element=self._ids[switch].item(),
            size=size,
            size_std=size_std,
            unit=unit,
            statistic=statistic,
            alternatives=tuple(
                {(f.element_type, f.element): f for group in groups[::-1] for f in group}.values()
            )[::-1],
            text=text,
        )

    def _instead(self, rival: Rival, statistic: float) -> list[Finding]:
        """The errors that a rival claims and the chosen explanation does not."""
        scan, left_out = self._scan.meters.scan, self._outcome.trial.left_out
        claims = [
            *(
                ("switch_status", "switch", self._ids[s], "MW")
                for s in rival.switches
                if not self._changed[s]
            ),
            *(
                ("bad_measurement", "measurement", scan.id[m], scan.unit[m])
                for m in rival.meters
                if not left_out[m]
            ),
        ]
        return [
            Finding(
                kind=kind,
                element_type=element_type,
                element=element.item(),
                size=np.nan,
                size_std=np.nan,
                unit=str(unit),
                statistic=statistic - rival.extra_cost,
                text=f"The {element_type} {element} may be wrong instead.",
            )
            for kind, element_type, element, unit in claims
        ]


def _word(closed: bool) -> str:
    return "closed" if closed else "open"


def _name(finding: Finding) -> str:
    return f"{'switch' if finding.element_type == 'switch' else 'meter'} {finding.element}"
