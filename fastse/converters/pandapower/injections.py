"""Everything that is connected to a single bus."""

import copy

import numpy as np

from fastse.base.columns import Flags, Indices, Texts
from fastse.base.errors import PowerFlowError
from fastse.converters.appliances import Appliances
from fastse.converters.assembly import Assembly, part_of, sections_of
from fastse.converters.pandapower import dc_grid
from fastse.converters.pandapower.tables import Net
from fastse.converters.pandapower.transformers import stated_angles
from fastse.converters.records import Records
from fastse.engine import readout
from fastse.engine.grid import Values
from fastse.engine.power_flow import power_flow

KINDS = (
    *("ext_grid", "gen", "sgen", "asymmetric_sgen", "load", "asymmetric_load", "storage", "motor"),
    *("shunt", "ward", "xward", "svc", "ssc", "dcline", *dc_grid.CONVERTERS),
)
GENERATING = ("ext_grid", "gen", "sgen", "asymmetric_sgen")  # the others count what they draw as positive
# The rows that a meter at their bus may or may not be meant to include.
Parts = dict[str, Indices]


def add_injections(net: Net, appliances: Appliances) -> Parts:
    def placed(kind: str, power: Values | complex) -> tuple[Texts, Indices, Values | complex, Flags]:
        table = net[kind]
        return table.labels, table.positions("bus", net["bus"]), power, table.flags("in_service")

    def scaled(kind: str) -> Values:
        table = net[kind]
        phases = ("_a", "_b", "_c") if kind.startswith("asymmetric") else ("",)
        power = sum(table.complexes(f"p{phase}_mw", f"q{phase}_mvar", 0.0) for phase in phases)
        return power * table.numbers("scaling", 1.0)

    grids, gens = net["ext_grid"], net["gen"]
    angle, slack = stated_angles(net, grids, "va_degree"), gens.flags("slack", False)
    appliances.add_generators(
        *placed("ext_grid", 0j), vm=grids.numbers("vm_pu", 1.0), va=angle, energises=True
    )
    appliances.add_generators(
        *placed("gen", scaled("gen")),
        vm=gens.numbers("vm_pu", 1.0),
        va=np.where(slack, 0, np.nan),
        energises=slack,
    )
    for kind in ("sgen", "asymmetric_sgen"):
        appliances.add_generators(*placed(kind, scaled(kind)))
    for kind in ("load", "asymmetric_load", "storage"):
        appliances.add_loads(*placed(kind, scaled(kind)))
    appliances.add_loads(*placed("motor", _motor_power(net["motor"])))
    for kind in ("svc", "ssc"):
        held = np.where(net[kind].flags("controllable", True), net[kind].numbers("set_vm_pu", np.nan), np.nan)
        appliances.add_generators(
            *placed(kind, -1j * np.nan_to_num(net.last_result(kind, "q_mvar"))), vm=held
        )

    dc_grid.add_converters(net, appliances)

    parts = {"shunt": appliances.add_shunts(*placed("shunt", _shunt_power(net)))}
    for kind in ("ward", "xward"):
        appliances.add_loads(*placed(kind, net[kind].complexes("ps_mw", "qs_mvar")))
        parts[kind] = appliances.add_shunts(*placed(kind, net[kind].complexes("pz_mw", "qz_mvar")))
    appliances.at_bus_meter[parts["xward"]] = True
    parts["xward source"] = appliances.add_generators(*placed("xward", 0j))
    parts["dcline"] = _add_dc_terminals(net, appliances)
    return parts


def _motor_power(motors: Records) -> Values:
    share = motors.numbers("loading_percent", 100.0) / motors.numbers("efficiency_percent", 100.0)
    active = motors.numbers("pn_mech_mw") * share * motors.numbers("scaling", 1.0)
    return active + 1j * np.abs(active) * np.tan(np.arccos(motors.positive("cos_phi")))


def _shunt_power(net: Net) -> Values:
    """MVA drawn at the bus's nominal voltage."""
    shunts = net["shunt"]
    power = shunts.complexes("p_mw", "q_mvar", 0.0) * shunts.numbers("step", 1.0)
    if (tabulated := shunts.flags("step_dependency_table", False) & shunts.flags("in_service")).any():
        rows = net.table_rows(shunts.select(tabulated), "step", "shunt_characteristic_table")
        power[tabulated] = rows.complexes("p_mw", "q_mvar", 0.0)
    nominal = net["bus"].numbers("vn_kv")[shunts.positions("bus", net["bus"])]
    return power * (nominal / shunts.numbers("vn_kv", nominal)) ** 2


def _add_dc_terminals(net: Net, appliances: Appliances) -> Indices:
    """All from ends, then all to ends."""
    lines = net["dcline"]
    power = lines.numbers("p_mw", 0.0)
    received = np.abs(power) * (1 - lines.numbers("loss_percent", 0.0) / 100) - lines.numbers("loss_mw", 0.0)
    return np.concatenate(
        [
            appliances.add_generators(
                lines.labels + f":{side}",
                lines.positions(f"{side}_bus", net["bus"]),
                np.where(sends, -np.abs(power), received),
                lines.flags("in_service"),
                vm=lines.numbers(f"vm_{side}_pu", np.nan),
            )
            for side, sends in (("from", power > 0), ("to", power <= 0))
        ]
    )


def solve_xward_sources(net: Net, assembly: Assembly, appliances: Appliances, sources: Indices) -> None:
    """Set each extended ward's source to what it supplies in the power flow.

    To an estimate the source is an unknown injection, and the bus behind its impedance is seldom observable.
    So that bus exists only here, to find a set point for simulation.
    """
    wards, on = net["xward"], appliances.on[sources]
    if not on.any():
        return
    assembly, whole, bus = copy.deepcopy(assembly), copy.deepcopy(appliances), appliances.bus[sources]
    inner = assembly.add_inner_buses(wards.labels, assembly.buses.kv[bus], part_of(wards, "source"), on)
    sections = assembly.per_unit(sections_of(wards.complexes("r_ohm", "x_ohm")), bus, bus)
    ends, _ = assembly.add_branches(wards, wards.labels, bus, inner, sections, on)
    whole.bus[sources], whole.vm[sources] = inner, wards.numbers("vm_pu")
    assembly.split_self_loops()
    try:
        flow = power_flow(whole.installed_in(assembly.bare_network()), "ac")
    except PowerFlowError:
        return  # a simulation will report the failure itself
    p, q = np.nan_to_num(readout.values(flow, flow.setup.plan.places.branch_end.ravel()[ends])).T
    appliances.power[sources] = -(p + 1j * q) * assembly.base_mva
