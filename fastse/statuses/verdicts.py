"""Verdicts on switch statuses, and those that a plain estimate can give."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fastse.columns import Flags, Floats
from fastse.engine.solution import Solution
from fastse.findings import Finding
from fastse.network import Switches
from fastse.statuses.evidence import against_zero, flip_evidence
from fastse.statuses.trial import status_limit


@dataclass(frozen=True)
class Review:
    """What is said of each switch. Statuses are 1, 0 or NaN."""

    reported: Floats
    closed: Floats
    verdict: NDArray[np.object_]
    evidence: Floats
    contested: Flags  # switches whose flow depends on a choice between equal explanations
    findings: tuple[Finding, ...] = ()
    messages: tuple[str, ...] = ()
    rivals_of_meters: dict[int, tuple[Finding, ...]] = field(default_factory=dict)
    interior_point_iterations: tuple[int, ...] = ()


def unreviewed(switches: Switches) -> Review:
    """For a scan that can test no status, as its readings are in a wrong unit."""
    verdict, evidence = np.full(len(switches), "untestable", object), np.full(len(switches), np.nan)
    return Review(switches.closed, switches.closed, verdict, evidence, np.zeros(len(switches), bool))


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
