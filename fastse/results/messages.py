"""An estimate in words."""

from collections.abc import Sequence

import numpy as np

from fastse.base.columns import Floats
from fastse.base.ids import listing
from fastse.base.text import capital, counting, in_series
from fastse.engine import readout
from fastse.engine.consistency import unmet
from fastse.engine.nominal import HIGHEST, LOWEST, NOMINAL_VA_STD, NOMINAL_VM_STD
from fastse.engine.plan import Plan
from fastse.engine.solution import Solution
from fastse.hypotheses.units.misreadings import Misreading, describe
from fastse.model.conditions import Conditions, noise_classes
from fastse.model.element_names import ElementNames
from fastse.model.measurements import Measurements
from fastse.observability.coverage import coverage, not_phasors
from fastse_kernels.problem import IMPLAUSIBLE, ITERATION_LIMIT, STALLED

_BEYOND_THE_TABLEAU = 2e9  # pu of admittance
_LEAST_SHARE = 5e-4  # that shows as 0.1%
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
        ITERATION_LIMIT: f"the steps had not settled after {solution.iterations} iterations",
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
    setup, penalized = solution.setup, solution.penalized
    if setup.plan.dc or not setup.any_estimated:
        return []
    names, notes = ElementNames(setup.plan.network), []
    angle, magnitude = solution.best_covariance.barely_determined().T
    if magnitude.any():
        notes.append(
            f"Barely determined, with a magnitude uncertain by over {NOMINAL_VM_STD} pu: "
            f"{names.several('bus', magnitude)}. Add a voltmeter there."
        )
    if angle.any():
        notes.append(
            f"Barely determined, with an angle uncertain by over {np.degrees(NOMINAL_VA_STD):.0f}°: "
            f"{names.several('bus', angle)}. Add a meter of the active power that flows there."
        )
    if penalized is not None:
        notes.append(
            f"Held near the nominal voltage, as the meters alone gave no plausible one: "
            f"{names.several('bus', penalized)}. This counts in neither the objective nor the deviations."
        )
    return notes


def _ambiguous(solution: Solution) -> list[str]:
    if not (solution.alternative_states and solution.converged):
        return []
    plan = solution.setup.plan
    deviations = readout.deviations(solution, plan.places.voltage)
    gaps = np.abs(readout.wrapped(np.array(solution.alternative_states) - solution.state))[
        :, : len(deviations)
    ].max(0)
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


def describe_conditions(conditions: Conditions, scan: Measurements) -> list[str]:
    """Unless they are ideal."""
    if conditions.is_ideal:
        return []
    shares = zip(conditions.parameter_std._fields, conditions.parameter_std, strict=True)
    drift = [f"{share:.1%} in {name}" for name, share in shares if share >= _LEAST_SHARE]
    classes = zip(
        conditions.noise._fields, conditions.noise, np.any(noise_classes(scan), axis=1), strict=True
    )
    noise = [f"{factor:.2f} times for {name}s" for name, factor, is_read in classes if is_read]
    text = f"The model is off by about {in_series(drift, 'and')}. " if drift else "The model shows no drift. "
    text += f"The meters' noise, against their std_dev, is {in_series(noise or ['as stated'], 'and')}"
    text += f", plus {conditions.gain_std:.1%} of each flow" * (conditions.gain_std >= _LEAST_SHARE)
    if conditions.threshold:
        text += (
            f". It has heavy tails, so a meter is blamed only beyond {conditions.threshold:.1f} deviations"
        )
    return [f"{text}. The estimate, its deviations and its tests allow for this."]
