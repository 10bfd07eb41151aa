"""An estimate in a few lines for a person."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from fastse.base.columns import Indices
from fastse.base.ids import Id, listing
from fastse.base.significance import chi2_limit
from fastse.base.text import paragraphs
from fastse.engine import readout
from fastse.engine.names import heading
from fastse.hypotheses.findings import Finding
from fastse.hypotheses.modes import OF_SEVERAL
from fastse.model.element_names import ElementNames
from fastse.results.assessment import Assessment

_FINDINGS_SHOWN = 10


def voltage_extremes(assessment: Assessment) -> Indices:
    """The lowest and the highest of the user's own buses."""
    vm_pu = readout.voltages(assessment.solution, 1.0)[:, 1]
    known = ElementNames(assessment.plan.network).shown("bus", np.isfinite(vm_pu))
    return known[[vm_pu[known].argmin(), vm_pu[known].argmax()]]


def verdict_counts(assessment: Assessment) -> Counter[str]:
    """Of the user's own switches."""
    return Counter(assessment.review.verdict[ElementNames(assessment.plan.network).own("switch")].tolist())


def summarize(assessment: Assessment, unlisted_generation: Sequence[Id]) -> str:
    plan, solution, findings = assessment.plan, assessment.solution, assessment.findings
    names, lines = ElementNames(plan.network), [heading(plan, "estimate")]
    if solution.converged:
        which = "least squares " if solution.robust else ""
        verdict = "passes" if assessment.chi2_passed else "FAILS"
        lines.append(
            f"Converged in {solution.iterations} iterations. The {which}objective, "
            f"{assessment.least_objective:,.1f} on "
            f"{assessment.dof:,} degrees of freedom, {verdict} the chi-squared test "
            f"(limit {chi2_limit(assessment.dof):,.1f})."
        )
        if not plan.dc:
            low, high = (
                f"{solution.state[bus, 1]:.4f} pu at {names.one('bus', bus)}"
                for bus in voltage_extremes(assessment)
            )
            lines.append(f"Voltages run from {low} to {high}.")
    elif not solution.setup.any_estimated:
        lines.append("No estimate: no bus is observable.")
    if solution.converged and (verdicts := verdict_counts(assessment)):
        counts = (
            f"{verdicts[word]:,} {word}"
            for word in ("confirmed", "corrected", "untestable")
            if verdicts[word]
        )
        lines.append(f"Switch statuses: {', '.join(counts) or 'in doubt'}.")
    if unlisted_generation:
        buses = np.unique(names.host[names.find("bus", list(unlisted_generation))])
        lines.append(f"Generation that the network does not list: at {names.several('bus', buses)}.")
    if plan.settings.conditions_estimated and assessment.conditions.is_ideal and assessment.chi2_passed:
        lines.append("The readings show no drift in the model, and no more noise than is stated.")
    if assessment.taps and solution.converged:
        lines += assessment.taps.summary()
    lines += [*assessment.messages, *_listed(assessment.in_reading_order)]
    if findings and assessment.command == "estimate" and not assessment.chi2_passed:
        lines.append("A wrong model can pass for bad meters. Diagnose the scan to tell which it is.")
    return paragraphs(lines)


def _listed(findings: list[Finding]) -> list[str]:
    """If there are many, the single meters are only counted, by how they fail."""
    meters = [f for f in findings if f.element_type == "measurement" and len(findings) > _FINDINGS_SHOWN]
    others = findings[: len(findings) - len(meters)]
    lines = [f"  - {finding}" for finding in others[:_FINDINGS_SHOWN]]
    if len(others) > _FINDINGS_SHOWN:
        lines.append(f"  and {len(others) - _FINDINGS_SHOWN} more.")
    for mode, group in groupby(meters, lambda finding: finding.mode):
        ids = [finding.element for finding in group]
        lines.append(f"  - Meters that {OF_SEVERAL[mode]} ({len(ids):,}): {listing(ids, 5)}.")
    return ["Findings:", *lines] if lines else []
