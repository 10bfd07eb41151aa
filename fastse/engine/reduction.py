"""Smaller networks made from a network and its scan: the bus-branch view, and a part cut out."""

from dataclasses import replace

import numpy as np

from fastse.base.arrays import first_of_each, flags
from fastse.base.columns import Flags, Floats, Indices
from fastse.base.ids import locate
from fastse.base.table import concatenated
from fastse.engine import readout
from fastse.engine.plan import Plan, Settings
from fastse.engine.solution import Solution
from fastse.model.measurements import Measurements
from fastse.model.network import Generators, Network, Switches


def merged(solution: Solution) -> tuple[Network, Measurements]:
    """Sections joined by closed switches as one bus, under the id of one of them, and no switches.

    A bus has an injection meter if each of its sections has one or is passive. Flows in switches are lost.
    """
    plan = solution.setup.plan
    network, topology = plan.network, plan.topology
    root, ids, size = topology.root, network.buses.id, topology.size
    summed = ("load_mw", "load_mvar", "shunt_mw", "shunt_mvar")
    buses = network.buses.replace(
        reference=np.bincount(root, network.buses.reference, size) > 0,
        has_load=np.bincount(root, network.buses.has_load, size) > 0,
        **{name: np.bincount(root, getattr(network.buses, name), size) for name in summed},
    )
    ends = root[network.branch_ends]
    apart = ends[:, 0] != ends[:, 1]
    # Behind a switch of unknown status anything may flow, which an idle generator stands for.
    unknown = root[network.switch_ends[~topology.closed & ~topology.open].ravel()]
    view = network.replace(
        buses=buses.select(root == np.arange(size)),
        branches=network.branches.select(apart).replace(
            from_bus=ids[ends[apart, 0]], to_bus=ids[ends[apart, 1]]
        ),
        generators=Generators(
            ids[np.append(root[network.generator_bus], unknown)],
            p_mw=np.append(network.generators.p_mw, 0 * unknown),
            in_service=np.append(network.generators.in_service, np.ones(unknown.size, bool)),
        ),
        switches=Switches(),
    )
    return view, _merged_scan(solution, apart, unknown)


def _merged_scan(solution: Solution, apart: Flags, unknown: Indices) -> Measurements:
    """`apart` marks the branches that remain. `unknown` are merged buses whose injection no sum gives."""
    plan, scan = solution.setup.plan, _scan_in_use(solution)
    meters, root, ids, size = plan.meters, plan.topology.root, plan.network.buses.id, plan.topology.size
    on_branch, keep = scan.element_type == "branch", np.isin(scan.kind, ("vm", "va"))
    keep[on_branch] = apart[meters.element[on_branch]]
    value, std_dev, unit = scan.value.copy(), scan.std_dev.copy(), scan.unit.copy()
    for kind in "pq":  # the first injection meter of each merged bus becomes the sum over its sections
        read = meters.is_injection & (scan.kind == kind) & np.isfinite(scan.value + scan.std_dev)
        rows = first_of_each(meters.bus, np.flatnonzero(read))
        node, known = root[meters.bus[rows]], plan.topology.passive | flags(size, meters.bus[rows])
        incomplete = flags(size, np.append(root[~known], unknown))
        first = first_of_each(root[meters.bus], rows[~incomplete[node]])
        at = root[meters.bus[first]]
        value[first] = np.bincount(node, (scan.value * meters.scale)[rows], size)[at]
        std_dev[first] = np.sqrt(np.bincount(node, (scan.std_dev * meters.scale)[rows] ** 2, size)[at])
        unit[first], keep[first] = "pu", True
    return scan.replace(
        element_type=np.where(on_branch, "branch", "bus"),
        element=np.where(on_branch, scan.element.astype(str), ids[root[meters.bus]].astype(str)),
        side=np.where(on_branch, scan.side, ""),
        value=value,
        std_dev=std_dev,
        unit=unit,
    ).select(keep)


def cut_out(solution: Solution, inside: Flags) -> tuple[Network, Measurements]:
    """The part of the network on these buses, which must hold whole substations.

    A cut branch's flow joins its bus's injection, and so does its variance.
    """
    plan = solution.setup.plan
    network, meters, scan = plan.network, plan.meters, _scan_in_use(solution)
    ids, within = network.buses.id, inside[network.branch_ends]
    cut = np.flatnonzero((within & ~within[:, ::-1] & plan.topology.branch_on[:, None]).ravel())
    boundary, at = np.unique(network.branch_ends.ravel()[cut], return_inverse=True)

    generators = network.generators.select(inside[network.generator_bus])
    equivalents = Generators(ids[boundary])  # they energise the part, and give each island a reference
    part = network.replace(
        buses=network.buses.select(inside),
        branches=network.branches.select(within.all(1)),
        generators=concatenated(generators, equivalents),
        switches=network.switches.select(inside[network.switch_ends[:, 0]]),
    )

    own, own_variance = _readings(solution, plan.places.injection[boundary])
    held = np.isin(boundary, plan.rows.zero_buses[solution.setup.present[2 * plan.rows.zero_sites]])
    own[held], own_variance[held] = 0.0, 0.0
    flow, flow_variance = _flows(solution, plan.places.branch_end.ravel()[cut])
    np.subtract.at(own, at, flow)
    np.add.at(own_variance, at, flow_variance)
    bus, kind = np.nonzero(np.isfinite(own + own_variance))
    names, kinds = ids[boundary[bus]].astype(str), np.array(["p", "q"])[kind]
    added = Measurements(
        kinds,
        "bus",
        names,
        value=own[bus, kind] * network.base_mva,
        std_dev=np.sqrt(own_variance[bus, kind]) * network.base_mva,
        id=np.strings.add(np.strings.add(kinds, "_equivalent"), names),
    )
    leaves = np.isin(meters.power_place, plan.places.branch_end[~within.all(1)])
    kept = scan.select(inside[meters.bus] & ~leaves & ~(meters.is_injection & np.isin(meters.bus, boundary)))
    return part, concatenated(kept.replace(time="NaT"), added)


def with_taps_of(part: Network, plan: Plan) -> Settings:
    """The plan's settings, for a smaller network that has some of its branches."""
    taps = locate(part.branches.id, plan.network.branches.id[list(plan.settings.estimated_taps)])
    return replace(plan.settings, estimated_taps=tuple(taps[taps >= 0].tolist()))


def settings_for(part: Network, plan: Plan) -> Settings:
    """The plan's settings, for a part that has been cut out."""
    settings = with_taps_of(part, plan)
    if settings.zero_injection is None:
        return settings
    buses = locate(part.buses.id, plan.network.buses.id[settings.zero_injection])
    return replace(settings, zero_injection=np.setdiff1d(buses[buses >= 0], part.generator_bus))


def _scan_in_use(solution: Solution) -> Measurements:
    """The scan as solved, with the meters that were left out as missing."""
    plan = solution.setup.plan
    rows = plan.rows
    left_out = (rows.usable & ~solution.setup.present)[rows.of_meter]
    return plan.meters.scan.replace(value=np.where(left_out, np.nan, plan.meters.scan.value))


def _readings(solution: Solution, places: Indices) -> tuple[Floats, Floats]:
    """(places, 2) in per unit: what a power meter there reads, or NaN, and its variance."""
    plan = solution.setup.plan
    meters, rows = plan.meters, plan.rows
    value, variance = np.full((2, plan.places.home.size, 2), np.nan)
    chosen = solution.setup.present[rows.of_meter] & ~meters.is_current
    value[meters.place[chosen], meters.part[chosen]] = solution.problem.measured[rows.of_meter[chosen]]
    variance[meters.place[chosen], meters.part[chosen]] = rows.variance[rows.of_meter[chosen]]
    return value[places], variance[places]


def _flows(solution: Solution, ends: Indices) -> tuple[Floats, Floats]:
    """The flow at branch ends. The estimate is bent by the fault, so a meter at either end is preferred."""
    first = solution.setup.plan.places.branch_end[0, 0] if ends.size else 0
    far_ends = first + ((ends - first) ^ 1)
    estimate = readout.values(solution, ends)
    losses = estimate + readout.values(solution, far_ends)
    (near, near_variance), (far, far_variance) = _readings(solution, ends), _readings(solution, far_ends)
    bent = max(solution.objective - solution.setup.dof, 1.0)  # no estimate is off by more variances
    estimate_variance = readout.deviations(solution, ends) ** 2 * bent
    metered = [~np.isnan(near), ~np.isnan(far)]
    return (
        np.select(metered, [near, losses - far], estimate),
        np.select(metered, [near_variance, far_variance + (0.2 * losses) ** 2], estimate_variance),
    )
