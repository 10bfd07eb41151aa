"""An estimate in words."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fastse import advice
from fastse.causes.misreadings import Misreading, describe
from fastse.columns import Flags, Floats, Indices
from fastse.element_names import ElementNames, capital, counting
from fastse.engine import readout
from fastse.engine.consistency import unmet
from fastse.engine.nominal import HIGHEST, LOWEST, VAGUE, VAGUE_ANGLE
from fastse.engine.plan import Plan
from fastse.engine.setup import Setup
from fastse.engine.significance import chi2_limit
from fastse.engine.solution import Solution
from fastse.ids import listing
from fastse_kernels.problem import EXHAUSTED, IMPLAUSIBLE, STALLED

if TYPE_CHECKING:
    from fastse.result import Result

_FINDINGS_SHOWN = 10
_BEYOND_THE_TABLEAU = 2e9  # pu of admittance
_CLEARLY_APART = 4.0  # standard deviations
_CLEARLY_NOT_ZERO = 10.0  # standard deviations


def explain(solution: Solution, values: Floats, misreadings: Sequence[Misreading]) -> list[str]:
    """Why part of the estimate is missing, or should not be trusted."""
    if misreadings:  # whatever else seems amiss may follow from these
        failure = [_failure(solution)] if not solution.converged and solution.setup.any_estimated else []
        return [*failure, *(describe(found, solution.setup.plan.meters.scan) for found in misreadings)]
    plan = solution.setup.plan
    names, silent = ElementNames(plan.network), plan.rows.without_voltage(values)
    notes = [*coverage(solution.setup, silent), *_live_readings_on_dead_parts(solution, values)]
    notes += not_phasors(plan, np.isfinite(values + plan.meters.scan.std_dev))
    if plan.is_pseudo.any():
        buses = np.unique(names.host[plan.meters.bus[plan.is_pseudo]])
        notes += _load_level(plan, values)
        notes.append(
            f"The estimate leans on {counting(plan.is_pseudo.sum(), 'pseudo-measurement')} "
            f"from the network's data at {names.several('bus', buses)}."
        )
    if silent.any():
        notes.append(f"No voltmeter reads a voltage in the island of {names.several('bus', silent)}.")
    if not solution.converged and solution.setup.estimated.any():
        notes.append(_failure(solution))
    notes += [
        *_absurd(solution),
        *_barely_determined(solution),
        *_ambiguous(solution),
        *_stiff_branch(solution),
    ]
    if (loose := np.isin(solution.setup.plan.rows.of_meter, unmet(solution))).any():
        notes.append(
            "Exact, but implied by other exact rows except for losses, and so held only to within the noise: "
            f"{listing(solution.setup.plan.meters.scan.id[loose])}."
        )
    return notes


def coverage(setup: Setup, silent: Flags | None = None) -> list[str]:
    """Which buses have no part in the estimate, and why. The `silent` ones lack no meter, but a voltage."""
    names, live, notes = ElementNames(setup.plan.network), setup.plan.topology.live, []
    if (dead := ~live & names.own("bus")).any():
        notes.append(f"Dead, with no path to a generator or reference bus: {names.several('bus', dead)}.")
    if (blind := live & ~setup.observable).any():
        notes.append(f"Unobservable: {names.several('bus', blind)}.")
        notes += advice.for_blind_buses(setup, blind if silent is None else blind & ~silent)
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


def paragraphs(lines: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)


def _load_level(plan: Plan, values: Floats) -> list[str]:
    planned = plan.meters.scan.value
    if not (scaled := plan.is_pseudo & (values != planned) & (planned != 0)).any():
        return []
    level = np.median(values[scaled] / planned[scaled])
    return [
        f"The meters put the unmetered loads at about {level:.0%} of the network's, and the forecasts follow."
    ]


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
        IMPLAUSIBLE: "the readings lead to voltages that no network is run at",
    }.get(solution.outcome, "the equations are singular at these impedances")
    return f"No estimate: {cause}."


def _absurd(solution: Solution) -> list[str]:
    if solution.refused is None:
        return []
    setup = solution.setup
    where, turned = ElementNames(setup.plan.network).several("bus", solution.refused), ""
    if (solution.refused & ~setup.plan.nominal.outside(solution.state)).any():
        turned = ", or a right angle from a neighbour"
    lost = ", and so not estimated" if solution.converged else ""
    return [f"Outside {LOWEST} to {HIGHEST} pu{turned}{lost}: {where}. Check the meters there."]


def _barely_determined(solution: Solution) -> list[str]:
    setup, anchored = solution.setup, solution.anchored
    if setup.plan.dc or not setup.any_estimated:
        return []
    names, notes = ElementNames(setup.plan.network), []
    angle, magnitude = solution.best_covariance.vague().T
    if magnitude.any():
        notes.append(
            f"Barely determined, with a magnitude uncertain by over {VAGUE} pu: "
            f"{names.several('bus', magnitude)}. Add a voltmeter there."
        )
    if angle.any():
        notes.append(
            f"Barely determined, with an angle uncertain by over {np.degrees(VAGUE_ANGLE):.0f}°: "
            f"{names.several('bus', angle)}. Add a meter of the active power that flows there."
        )
    if anchored is not None:
        notes.append(
            f"Held near the nominal voltage, as the meters alone gave no plausible one: "
            f"{names.several('bus', anchored)}. This counts in neither the objective nor the deviations."
        )
    return notes


def _ambiguous(solution: Solution) -> list[str]:
    if not (solution.rivals and solution.converged):
        return []
    plan = solution.setup.plan
    deviations = readout.deviations(solution, plan.places.voltage)
    gaps = np.abs(readout.wrapped(np.array(solution.rivals) - solution.state))[:, : len(deviations)].max(0)
    if not (differing := (gaps > _CLEARLY_APART * deviations + 100 * plan.settings.tolerance).any(1)).any():
        return []
    return [
        "Ambiguous, as another state fits about as well and differs by more than the stated deviations: "
        f"{ElementNames(plan.network).several('bus', differing)}. Add a meter of a flow there."
    ]


def _stiff_branch(solution: Solution) -> list[str]:
    plan = solution.setup.plan
    if not plan.rows.stiff.any():
        return []
    admittance = np.abs(plan.grid.series[::2]) * plan.topology.branch_on
    k, branches = int(admittance.argmax()), plan.network.branches
    tableau_copes, is_normal = admittance[k] < _BEYOND_THE_TABLEAU, plan.settings.method == "normal"
    if solution.converged and tableau_copes and not is_normal:
        return []
    as_switch = branches.tap[k] == 1 and branches.shift_deg[k] == 0  # a switch has no ratio
    ways = ["model it as a closed switch" if as_switch else "give it its real impedance"]
    ways += ["use the tableau method"] * bool(is_normal and tableau_copes)
    return [
        f"{capital(ElementNames(plan.network).one('branch', k))} has an impedance of only "
        f"{1 / admittance[k]:.1e} pu, which costs the solve its digits. {capital(', or '.join(ways))}."
    ]


def heading(plan: Plan, job: str) -> str:
    network = plan.network
    sizes = [*ElementNames(network).sizes(), counting(len(plan.meters.scan), "measurement")]
    return f"{plan.settings.model.upper()} {job} of {network.name or 'the network'}: {', '.join(sizes)}."


def voltage_extremes(result: Result) -> Indices:
    """The lowest and the highest of the user's own buses."""
    known = ElementNames(result.network).shown("bus", np.isfinite(result.vm_pu))
    return known[[result.vm_pu[known].argmin(), result.vm_pu[known].argmax()]]


def verdict_counts(result: Result) -> Counter[str]:
    """Of the user's own switches."""
    return Counter(result._review.verdict[ElementNames(result.network).own("switch")].tolist())


def summarize(result: Result) -> str:
    plan, setup = result._plan, result._setup
    names, lines = ElementNames(plan.network), [heading(plan, "estimate")]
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
            low, high = voltage_extremes(result)
            lines.append(
                f"Voltages run from {result.vm_pu[low]:.4f} pu at {names.one('bus', low)} "
                f"to {result.vm_pu[high]:.4f} pu at {names.one('bus', high)}."
            )
    elif not setup.estimated.any():
        lines.append("No estimate: no bus is observable.")
    if result.converged and (verdicts := verdict_counts(result)):
        counts = (
            f"{verdicts[word]:,} {word}"
            for word in ("confirmed", "corrected", "untestable")
            if verdicts[word]
        )
        lines.append(f"Switch statuses: {', '.join(counts) or 'in doubt'}.")
    if plan.pmu and (unlisted := result.unlisted_generation):
        buses = np.unique(names.host[names.find("bus", unlisted)])
        lines.append(f"Generation that the network does not list: at {names.several('bus', buses)}.")
    lines += result.messages
    if result.findings:
        lines += ["Findings:", *(f"  - {finding}" for finding in result.findings[:_FINDINGS_SHOWN])]
    if len(result.findings) > _FINDINGS_SHOWN:
        lines.append(f"  and {len(result.findings) - _FINDINGS_SHOWN} more.")
    return paragraphs(lines)
