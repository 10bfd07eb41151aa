"""Generators, loads, shunts and converter stations.

A load flow shares out the slack, limits reactive power and regulates distant buses; fastse's simulator does
not. So a generator's set points are what the last load flow gave it, or failing that its targets.
"""

import numpy as np

from fastse.base.arrays import first_of_each
from fastse.base.columns import Flags, Floats, Indices, Texts
from fastse.base.ids import locate
from fastse.converters.appliances import Appliances
from fastse.converters.assembly import Assembly
from fastse.converters.powsybl.buses import Nodes
from fastse.converters.powsybl.tables import Model, attached
from fastse.converters.records import Records
from fastse.engine.grid import Values


def add_injections(model: Model, nodes: Nodes, assembly: Assembly, appliances: Appliances) -> None:
    def placed(table: Records, power: Values) -> tuple[Texts, Indices, Values, Flags]:
        return table.id.astype(str), nodes.of(table), power, attached(table)

    def add_sources(
        table: Records, p: Floats | float, q: Floats, regulating: Flags, energises: Flags | bool
    ) -> Indices:
        bus, buses = nodes.of(table), assembly.buses
        local = np.isin(table.texts("regulated_bus_id"), "") | (
            table.texts("regulated_bus_id") == table.texts("bus_id")
        )
        target = np.where(local, table.numbers("target_v", np.nan) / buses.kv[bus], 1.0)
        held = np.where(regulating, np.where(buses.vm[bus] > 0, buses.vm[bus], target), np.nan)
        return appliances.add_generators(*placed(table, _supplied(table, p, q)), vm=held, energises=energises)

    for kind in ("generators", "batteries", "vsc_converter_stations"):
        table = model[kind]
        p = _from_dc_line(model, table) if kind.startswith("vsc") else table.numbers("target_p", 0.0)
        regulating = table.flags("voltage_regulator_on", False)
        if kind == "batteries":  # whose control is in an extension
            controls = model.extension("voltageRegulation")
            regulating = locate(controls.id[controls.flags("voltage_regulator_on", False)], table.id) >= 0
        rows = add_sources(
            table, p, table.numbers("target_q", 0.0), regulating, kind != "batteries" or regulating
        )
        if kind == "generators":
            _choose_references(model, assembly, appliances, rows)
    table = model["static_var_compensators"]
    working, by_voltage = table.flags("regulating", False), table.texts("regulation_mode") == "VOLTAGE"
    add_sources(
        table, 0.0, -table.numbers("target_q", 0.0) * (working & ~by_voltage), working & by_voltage, False
    )

    table = model["lcc_converter_stations"]
    p = _from_dc_line(model, table)
    q = -np.abs(p) * np.tan(np.arccos(table.numbers("power_factor", 1.0)))
    appliances.add_loads(*placed(table, -_supplied(table, p, q)))
    appliances.add_loads(*placed(model["loads"], model["loads"].complexes("p0", "q0", 0.0)))
    table = model["shunt_compensators"]
    appliances.add_shunts(
        *placed(table, table.complexes("g", "b").conj() * assembly.buses.kv[nodes.of(table)] ** 2)
    )

    view = model["bus_breaker_view_buses"]
    view = view.select(view.complexes("fictitious_p0", "fictitious_q0", 0.0) != 0)
    appliances.add_loads(
        view.labels, nodes.named(view), view.complexes("fictitious_p0", "fictitious_q0", 0.0), True
    )


def _supplied(table: Records, p: Floats | float, q: Floats) -> Values:
    return -table.numbers("p", -p) - 1j * table.numbers("q", -q)


def _from_dc_line(model: Model, stations: Records) -> Floats:
    """The MW that each converter station supplies, at its line's set point."""
    lines, power = model["hvdc_lines"], np.zeros(len(stations))
    kinds = [model[f"{kind}_converter_stations"] for kind in ("vsc", "lcc")]
    ids = np.concatenate([kind.id.astype(str) for kind in kinds])
    efficiency = 1 - np.concatenate([kind.numbers("loss_factor", 0.0) for kind in kinds]) / 100
    ends = np.array([lines.texts(f"converter_station{side}_id") for side in "12"])
    sender, receiver = np.where(
        lines.texts("converters_mode") == "SIDE_1_RECTIFIER_SIDE_2_INVERTER", ends, ends[::-1]
    )
    sent = lines.numbers("target_p", 0.0)
    carried = sent * efficiency[locate(ids, sender)]
    carried -= lines.numbers("r") * (carried / lines.positive("nominal_v")) ** 2
    for names, supplied in ((sender, -sent), (receiver, carried * efficiency[locate(ids, receiver)])):
        rows = locate(stations.id, names)
        power[rows[rows >= 0]] = supplied[rows >= 0]
    return power


def _choose_references(model: Model, assembly: Assembly, appliances: Appliances, rows: Indices) -> None:
    """Make the largest generator at each slack bus the reference.

    If the busbar itself were the reference, it would no longer be a zero injection.
    """
    bus_id = model["generators"].texts("bus_id")
    bus = np.unique(bus_id, return_inverse=True)[1]
    at_slack = np.flatnonzero(
        np.isin(bus_id, model.extension("slackTerminal").texts("bus_id")) & (bus_id != "")
    )
    chosen = rows[
        first_of_each(bus, at_slack[np.argsort(-appliances.power.real[rows[at_slack]], kind="stable")])
    ]
    appliances.va[chosen] = np.nan_to_num(assembly.buses.va[appliances.bus[chosen]])
