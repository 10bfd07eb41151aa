"""Verdicts on switch statuses, and those that a plain estimate can give."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Flags, Floats
from fastse.base.significance import ABOUT_AS_WELL, chi2_limit
from fastse.engine.solution import Solution
from fastse.hypotheses.findings import Alternative, Finding
from fastse.hypotheses.switch_evidence import flow_and_drop_against_zero, reversal_evidence, status_limit
from fastse.model.element_names import ElementNames
from fastse.model.network import Switches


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
    rivals_of_meters: dict[int, list[Alternative]] = field(default_factory=dict)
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
        evidence, limit = reversal_evidence(solution), status_limit(plan, threshold)
        verdict[evidence > -limit], verdict[evidence > limit] = "untestable", "confirmed"
        unknown = np.flatnonzero(np.isnan(closed))
        if plan.pmu and unknown.size:  # phasors show a status directly
            carrying, apart = flow_and_drop_against_zero(solution, unknown)
            shown = (carrying > limit) != (apart > limit)
            read = unknown[shown]
            closed[read], verdict[read] = (carrying > apart)[shown], "corrected"
            evidence[read] = np.abs(carrying - apart)[shown]
        names = ElementNames(plan.network)
        # An inner switch that is closed for certain is no switch at all, and no status of it can be wrong.
        verdict[(evidence <= -limit) & ~names.own("switch") & (switches.confidence == 1)] = "untestable"
        doubted = np.flatnonzero(np.equal(verdict, np.array(None)) & (evidence <= -limit))
        if doubted.size:
            worst = doubted[evidence[doubted].argmin()]
            if not _one_meter_explains_more(solution, -evidence[worst]):
                advice = "It is given as certain, so coestimation would keep it."
                if switches.confidence[worst] != 1:
                    advice = "Coestimate before blaming any meter."
                switch = names.one("switch", worst)
                messages.append(f"The scan fits better with the other status of {switch}. {advice}")
    nothing = np.zeros(len(switches), bool)
    return Review(switches.closed, closed, verdict, evidence, nothing, messages=tuple(messages))


def _one_meter_explains_more(solution: Solution, reduction: float) -> bool:
    """Whether the scan fits without its worst meter, and clearly better than with the other status."""
    without = float(np.fmax.reduce(solution.normalized_meters**2, initial=0))
    left = solution.covariance.objective - without
    return without > reduction + ABOUT_AS_WELL and left <= chi2_limit(solution.setup.dof)
