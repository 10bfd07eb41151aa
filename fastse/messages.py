"""An estimate in words."""

from __future__ import annotations

import textwrap
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from fastse.columns import Floats, listing
from fastse.engine.consistency import unmet
from fastse.engine.significance import chi2_limit
from fastse.engine.solution import Solution
from fastse_kernels.problem import EXHAUSTED, STALLED

if TYPE_CHECKING:
    from fastse.result import Result

_FINDINGS_SHOWN = 10
_CLEARLY_NOT_ZERO = 10.0  # standard deviations


def explain(solution: Solution, values: Floats, signs_reversed: bool) -> list[str]:
    """Why part of the estimate is missing, or should not be trusted."""
    notes = [*_coverage(solution), *_live_readings_on_dead_parts(solution, values)]
    plan = solution.setup.plan
    if (silent := plan.rows.without_voltage(values)).any():
        notes.append(
            f"No voltmeter reads a voltage in the island of {_buses(plan.network.buses.id[silent])}."
        )
    if not solution.converged and solution.setup.estimated.any():
        notes.append(_failure(solution))
    notes += _stiff_branch(solution)
    if (loose := np.isin(solution.setup.plan.rows.of_meter, unmet(solution))).any():
        notes.append(
            "Exact, but implied by other exact rows except for losses, and so held only to within the noise: "
            f"{listing(solution.setup.plan.meters.scan.id[loose])}."
        )
    if signs_reversed:
        notes.append(
            "The scan fits far better with the opposite sign on every injection. Check the sign convention: "
            "an injection is positive for generation, so a load is negative."
        )
    return notes


def _coverage(solution: Solution) -> list[str]:
    setup, plan = solution.setup, solution.setup.plan
    ids, live, notes = plan.network.buses.id, plan.topology.live, []
    if not live.all():
        notes.append(f"Dead, with no path to a generator or reference bus: {_buses(ids[~live])}.")
    blind = live & ~setup.estimated
    if blind.any():
        notes.append(f"Unobservable: {_buses(ids[blind])}.")
        if not plan.dc and not (setup.present[plan.rows.of_meter] & (plan.meters.scan.kind == "vm")).any():
            notes.append("The AC model needs a voltage magnitude meter in every island.")
        elif setup.estimated.sum() <= setup.references.size < blind.sum() - 1:
            notes.append(
                f"No meters tie the rest to the reference ({_buses(ids[setup.references])}). "
                "If it is the reference that lacks them, make another bus the reference."
            )
    return notes


def _buses(ids: np.ndarray) -> str:
    return f"bus{'es' * (ids.size > 1)} {listing(ids)}"


def _live_readings_on_dead_parts(solution: Solution, values: Floats) -> list[str]:
    plan = solution.setup.plan
    scan = plan.meters.scan
    odd = plan.rows.on_dead_part & ~plan.meters.is_angle & (np.abs(values) > _CLEARLY_NOT_ZERO * scan.std_dev)
    if not odd.any():
        return []
    return [f"On a dead or out-of-service element, so unused, yet not reading zero: {listing(scan.id[odd])}."]


def _failure(solution: Solution) -> str:
    cause = {
        EXHAUSTED: f"the steps had not settled after {solution.iterations} iterations",
        STALLED: "no step improves the fit",
    }.get(solution.outcome, "the equations are singular at these impedances")
    return f"No estimate: {cause}."


def _stiff_branch(solution: Solution) -> list[str]:
    plan = solution.setup.plan
    if not plan.rows.stiff.any() or (solution.converged and plan.settings.method == "tableau"):
        return []
    admittance = np.abs(plan.grid.series[::2]) * plan.topology.branch_on
    return [
        f"Branch {plan.network.branches.id[admittance.argmax()]} has an impedance of only "
        f"{1 / admittance.max():.1e} pu, which costs the solve its digits. Model it as a closed switch"
        f"{', or use the tableau method' if plan.settings.method == 'normal' else ''}."
    ]


def summarize(result: Result) -> str:
    plan, setup = result._plan, result._setup
    network = plan.network
    sizes = [f"{len(network.buses):,} buses", f"{len(network.branches):,} branches"]
    sizes += [f"{len(network.switches):,} switches"] * bool(len(network.switches))
    sizes.append(f"{len(plan.meters.scan):,} measurements")
    lines = [
        f"{plan.settings.model.upper()} estimate of {network.name or 'the network'}: {', '.join(sizes)}."
    ]
    if result.converged:
        which = "least squares " if result._solution.robust else ""
        verdict = "passes" if result.chi2_passed else "FAILS"
        lines.append(
            f"Converged in {result.iterations} iterations. The {which}objective, "
            f"{result._least_objective:,.1f} on "
            f"{result.dof:,} degrees of freedom, {verdict} the chi-squared test "
            f"(limit {chi2_limit(result.dof):,.1f})."
        )
        if not plan.dc:
            low, high = np.nanargmin(result.vm_pu), np.nanargmax(result.vm_pu)
            lines.append(
                f"Voltages run from {result.vm_pu[low]:.4f} pu at bus {network.buses.id[low]} "
                f"to {result.vm_pu[high]:.4f} pu at bus {network.buses.id[high]}."
            )
    elif not setup.estimated.any():
        lines.append("No estimate: no bus is observable.")
    if len(network.switches) and result.converged:
        verdicts = Counter(result._review.verdict.tolist())
        counts = (
            f"{verdicts[word]:,} {word}"
            for word in ("confirmed", "corrected", "untestable")
            if verdicts[word]
        )
        lines.append(f"Switch statuses: {', '.join(counts) or 'in doubt'}.")
    lines += result.messages
    if result.findings:
        lines += ["Findings:", *(f"  - {finding}" for finding in result.findings[:_FINDINGS_SHOWN])]
    if len(result.findings) > _FINDINGS_SHOWN:
        lines.append(f"  and {len(result.findings) - _FINDINGS_SHOWN} more.")
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)
