"""A confirmed cause as findings: its size, and a sentence."""

import numpy as np

from fastse.base.columns import Floats
from fastse.base.ids import listing
from fastse.base.rounding import plus_minus
from fastse.base.text import capital
from fastse.diagnosis.cause import Cause, adjusted, is_transformer, parameters_of
from fastse.diagnosis.fit import Fit
from fastse.engine import readout
from fastse.engine.solution import Solution
from fastse.hypotheses.findings import Finding, meter_error
from fastse.model.element_names import ElementNames
from fastse.model.network import Network


def describe(before: Fit, after: Fit) -> list[Finding]:
    """The findings for the last of `after`'s causes."""
    cause = after.causes[-1]
    statistic = before.misfit - after.misfit
    if cause.kind == "bad_measurement":
        return [meter_finding(after, meter, statistic) for meter in cause.meters]
    network = after.inquiry.network
    measure = {"branch_status": _status, "bus_split": _split}.get(cause.kind, _parameter)
    size, size_std, unit, text = measure(after, cause)
    element_type, k = ("bus", cause.split_bus(network)) if cause.feeders else ("branch", cause.element)
    return [
        Finding(
            kind=cause.kind,
            element_type=element_type,
            element=(network.buses if cause.feeders else network.branches).id[k].item(),
            _subject=ElementNames(network).one(element_type, k),
            size=size,
            size_std=size_std,
            unit=unit,
            statistic=statistic,
            text=text,
            feeders=tuple(network.branches.id[[end // 2 for end in cause.feeders]].tolist()),
        )
    ]


def _name(network: Network, k: int) -> str:
    """As its source calls it, or like "Line 14-15", with the branch's id if another joins the same buses."""
    if label := network.branches.origin.label(k):
        return capital(label)
    branches, ends = network.branches, np.sort(network.branch_ends, axis=1)
    twin = f" (branch {branches.id[k]})" if (ends == ends[k]).all(1).sum() > 1 else ""
    sort = "Transformer" if is_transformer(network)[k] else "Line"
    return f"{sort} {branches.from_bus[k]}-{branches.to_bus[k]}{twin}"


def meter_finding(fit: Fit, meter: int, statistic: float) -> Finding:
    """Over a series, the mean error."""
    errors, variances = [], []
    for solution, scan in zip(fit.solutions, fit.inquiry.scans, strict=True):
        plan = solution.setup.plan
        row, scale = plan.rows.of_meter[meter], plan.meters.scale[meter]
        if np.isfinite(scan.value[meter]) and solution.converged:
            idle = plan.rows.on_dead_part[meter]
            errors.append(scan.value[meter] if idle else solution.residual[row] / scale)
            spread = 0.0 if idle else solution.fresh_covariance().row_variance(row) / scale**2
            variances.append(scan.std_dev[meter] ** 2 + spread)
    size = size_std = np.nan
    if errors:
        size, size_std = float(np.mean(errors)), float(np.sqrt(np.mean(variances) / len(errors)))
    return meter_error(fit.solution.setup.plan, meter, size, size_std, statistic)


def _angle_between(solution: Solution, first: int, second: int) -> tuple[float, float]:
    """In degrees, with its deviation; NaN unless both buses are estimated in one island."""
    plan, buses = solution.setup.plan, np.array([first, second])
    island = plan.topology.island
    if not (solution.converged and solution.setup.estimated[buses].all() and island[first] == island[second]):
        return np.nan, np.nan
    value, covariance = solution.covariance.joint(plan.places.sites(plan.places.voltage[buses]))
    difference = np.array([1.0, 0.0, -1.0, 0.0])
    angle = readout.wrapped(np.array(difference @ value))
    return float(np.degrees(angle)), float(np.degrees(np.sqrt(abs(difference @ covariance @ difference))))


def _status(fit: Fit, cause: Cause) -> tuple[float, float, str, str]:
    solution, network, k = fit.solution, fit.network, cause.element
    name = _name(fit.inquiry.network, k)
    if network.branches.in_service[k]:
        place = solution.setup.plan.places.branch_end[k, :1]
        size, std = (
            float(read(solution, place)[0, 0]) * network.base_mva
            for read in (readout.values, readout.deviations)
        )
        return size, std, "MW", f"{name} is modelled open but carries {plus_minus(abs(size), std, 'MW')}."
    size, std = _angle_between(solution, *network.branch_ends[k])
    across = "" if np.isnan(size) else f", with {plus_minus(abs(size), std, 'deg')} across it"
    return size, std, "deg", f"{name} is modelled in service but carries nothing{across}."


def _split(fit: Fit, cause: Cause) -> tuple[float, float, str, str]:
    network = fit.inquiry.network
    bus = network.buses.id[cause.split_bus(network)]
    size, std = _angle_between(fit.solution, len(fit.network.buses) - 1, cause.element)
    ends = np.array(cause.feeders)
    feeders = f"its branches to {listing(network.buses.id[network.branch_ends.ravel()[ends ^ 1]])}"
    if network.branches.origin.labels:  # their far ends may be inner buses
        feeders = ElementNames(network).several("branch", ends // 2)
    apart = "" if np.isnan(size) else f", {plus_minus(abs(size), std, 'deg')} from the rest"
    load = ", with some of its injection" if cause.shares_injection else ""
    text = f"Bus {bus} is split: {feeders} are on a bar of their own{load}{apart}."
    return size, std, "deg", text


def _parameter(fit: Fit, cause: Cause) -> tuple[float, float, str, str]:
    """The size is the estimate less the model's value."""
    modelled, k = fit.inquiry.network.branches, cause.element

    def figures(step: Floats) -> Floats:
        impedance, tap = adjusted(*parameters_of(fit.network, k), cause.variant, step)
        return np.array([tap, impedance.imag, impedance.real])

    information = fit.parameter_step(cause)[1]
    now = figures(np.zeros(len(information)))
    slopes = np.array([(figures(step) - now) / 1e-6 for step in 1e-6 * np.eye(len(information))])
    variance = np.einsum("af,ab,bf->f", slopes, np.linalg.pinv(information), slopes)
    std = np.sqrt(np.where(variance < 0, np.nan, variance))  # of a figure that the scan does not determine
    was = np.array([modelled.tap[k], modelled.x_pu[k], modelled.r_pu[k]])
    # Speak of each figure that has clearly moved, and size the finding by the clearest, reactance first.
    moved = np.abs(now - was) / np.where(std > 0, std, np.inf) * [1, 1.01, 1]
    lead = int(moved.argmax())
    names, units = ("a tap of", "a reactance of", "a resistance of"), ("", "pu", "pu")
    facts = (
        f"{names[f]} {plus_minus(now[f], std[f], units[f]).strip()}, not {was[f]:.5g}"
        for f in range(3)
        if f == lead or moved[f] > 3
    )
    text = f"{_name(fit.inquiry.network, k)} has {', and '.join(facts)}."
    return float(now[lead] - was[lead]), float(std[lead]), "pu", text
