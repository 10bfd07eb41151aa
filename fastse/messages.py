"""An estimate in words."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fastse.causes.misreadings import Misreading, describe
from fastse.columns import Flags, Floats
from fastse.engine.consistency import unmet
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.engine.significance import chi2_limit
from fastse.engine.solution import Solution
from fastse.ids import Ids, listing
from fastse_kernels.problem import EXHAUSTED, STALLED

if TYPE_CHECKING:
    from fastse.result import Result

_FINDINGS_SHOWN = 10
_BEYOND_THE_TABLEAU = 2e9  # pu of admittance
_VAGUE = 0.1  # pu; a magnitude this uncertain says no more than its nominal value
_CLEARLY_NOT_ZERO = 10.0  # standard deviations


def explain(solution: Solution, values: Floats, misreadings: Sequence[Misreading]) -> list[str]:
    """Why part of the estimate is missing, or should not be trusted."""
    if misreadings:  # whatever else seems amiss may follow from these
        failure = [_failure(solution)] if not solution.converged and solution.setup.any_estimated else []
        return [*failure, *map(describe, misreadings)]
    notes = [*coverage(solution.setup), *_live_readings_on_dead_parts(solution, values)]
    plan = solution.setup.plan
    notes += not_phasors(plan, np.isfinite(values + plan.meters.scan.std_dev))
    if plan.is_pseudo.any():
        buses = plan.network.buses.id[np.unique(plan.meters.bus[plan.is_pseudo])]
        notes.append(
            f"The estimate leans on {counting(plan.is_pseudo.sum(), 'pseudo-measurement')} "
            f"from the network's data at {naming('bus', buses)}."
        )
    if (silent := plan.rows.without_voltage(values)).any():
        notes.append(
            f"No voltmeter reads a voltage in the island of {naming('bus', plan.network.buses.id[silent])}."
        )
    if not solution.converged and solution.setup.estimated.any():
        notes.append(_failure(solution))
    notes += [*_barely_determined(solution), *_stiff_branch(solution)]
    if (loose := np.isin(solution.setup.plan.rows.of_meter, unmet(solution))).any():
        notes.append(
            "Exact, but implied by other exact rows except for losses, and so held only to within the noise: "
            f"{listing(solution.setup.plan.meters.scan.id[loose])}."
        )
    return notes


def coverage(setup: Setup) -> list[str]:
    """Which buses and meters have no part in the estimate, and why."""
    plan = setup.plan
    ids, live, notes = plan.network.buses.id, plan.topology.live, []
    if not live.all():
        notes.append(f"Dead, with no path to a generator or reference bus: {naming('bus', ids[~live])}.")
    blind = live & ~setup.estimated
    if blind.any():
        notes.append(f"Unobservable: {naming('bus', ids[blind])}.")
        if plan.pmu:
            notes.append(
                "The PMU model needs a voltage phasor in every island, and currents that lead from it."
            )
        elif not plan.dc and not (setup.present[plan.rows.of_meter] & (plan.meters.scan.kind == "vm")).any():
            notes.append("The AC model needs a voltage magnitude meter in every island.")
        elif setup.estimated.sum() <= setup.references.size < blind.sum() - 1:
            notes.append(
                f"No meters tie the rest to the reference ({naming('bus', ids[setup.references])}). "
                "If it is the reference that lacks them, make another bus the reference."
            )
    return notes


def not_phasors(plan: Plan, reading: Flags) -> list[str]:
    """The rows with a reading that the PMU model cannot use."""
    if not plan.pmu:
        return []
    scan = plan.meters.scan
    is_power = np.isin(scan.kind, ("p", "q", "ip", "iq"))
    lone = reading & ~is_power & ~plan.rows.on_dead_part & ~plan.rows.given(reading)[plan.rows.of_meter]
    causes = {
        "Unpaired, so unused, as a phasor takes a magnitude and an angle at one place": lone,
        "Unused, as the PMU model reads no powers and the AC model does": reading & is_power,
    }
    return [f"{cause}: {listing(scan.id[rows])}." for cause, rows in causes.items() if rows.any()]


def naming(element_type: str, ids: Ids) -> str:
    """Such as "buses 4, 7"."""
    return f"{_plural(element_type, ids.size)} {listing(ids)}"


def counting(count: int, thing: str) -> str:
    """Such as "1,200 branches"."""
    return f"{count:,} {_plural(thing, count)}"


def _plural(word: str, count: int) -> str:
    return word if count == 1 else word + ("es" if word.endswith(("s", "ch")) else "s")


def paragraphs(lines: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)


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


def _barely_determined(solution: Solution) -> list[str]:
    plan = solution.setup.plan
    if plan.dc or not solution.setup.any_estimated:
        return []
    variance = solution.best_covariance.of_sites(plan.places.sites(plan.places.voltage))[:, 1, 1]
    vague = solution.setup.estimated & (variance > _VAGUE**2)
    if not vague.any():
        return []
    return [
        f"Barely determined, with a magnitude uncertain by over {_VAGUE} pu: "
        f"{naming('bus', plan.network.buses.id[vague])}. Add a voltmeter there, or a prior on the magnitudes."
    ]


def _stiff_branch(solution: Solution) -> list[str]:
    plan = solution.setup.plan
    if not plan.rows.stiff.any():
        return []
    admittance = np.abs(plan.grid.series[::2]) * plan.topology.branch_on
    if solution.converged and plan.settings.method == "tableau" and admittance.max() < _BEYOND_THE_TABLEAU:
        return []
    return [
        f"Branch {plan.network.branches.id[admittance.argmax()]} has an impedance of only "
        f"{1 / admittance.max():.1e} pu, which costs the solve its digits. Model it as a closed switch"
        f"{', or use the tableau method' if plan.settings.method == 'normal' else ''}."
    ]


def heading(plan: Plan, job: str) -> str:
    network = plan.network
    sizes = [counting(len(network.buses), "bus"), counting(len(network.branches), "branch")]
    sizes += [counting(len(network.switches), "switch")] * bool(len(network.switches))
    sizes.append(counting(len(plan.meters.scan), "measurement"))
    return f"{plan.settings.model.upper()} {job} of {network.name or 'the network'}: {', '.join(sizes)}."


def summarize(result: Result) -> str:
    plan, setup = result._plan, result._setup
    network, lines = plan.network, [heading(plan, "estimate")]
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
    if plan.pmu and (unlisted := result.unlisted_generation):
        lines.append(f"Generation that the network does not list: at {naming('bus', np.array(unlisted))}.")
    lines += result.messages
    if result.findings:
        lines += ["Findings:", *(f"  - {finding}" for finding in result.findings[:_FINDINGS_SHOWN])]
    if len(result.findings) > _FINDINGS_SHOWN:
        lines.append(f"  and {len(result.findings) - _FINDINGS_SHOWN} more.")
    return paragraphs(lines)
