"""Lines, impedances, series compensators and switches."""

import numpy as np

from fastse.base.columns import Floats, Indices
from fastse.converters.appliances import Appliances
from fastse.converters.assembly import Assembly, part_of, sections_of
from fastse.converters.pandapower.tables import Net
from fastse.converters.pandapower.transformers import WINDINGS, add_three_winding, add_transformers
from fastse.converters.records import Records

SIDES = {
    "line": ("from", "to"),
    "impedance": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": WINDINGS,
    "tcsc": ("from", "to"),
}
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_COPPER = 4.03e-3  # pandapower's default temperature coefficient, per kelvin

Ends = dict[str, Indices]  # kind -> its branch ends, (sides, elements)


def add_branches(net: Net, assembly: Assembly, appliances: Appliances) -> Ends:
    ends = {
        "line": _add_lines(net, assembly),
        "trafo": add_transformers(net, assembly),
        "trafo3w": add_three_winding(net, assembly, appliances),
        "impedance": _add_impedances(net, assembly),
        "tcsc": _add_compensators(net, assembly),
    }
    # A line to a bus that is out of service stays charged from its other end.
    live = assembly.buses.on[assembly.ends[ends["line"]]]
    loose = ends["line"][~live & live[::-1]]
    switched = _add_switches(net, assembly, ends)
    assembly.detach(np.setdiff1d(loose, switched))
    return ends


def ends_at(net: Net, ends: Ends, kind: str, records: Records, side: str) -> Indices:
    """The branch ends that records name by `element` and by a column that holds a side or a bus."""
    elements, given = records.positions("element", net[kind]), records.references(side).astype(str)
    buses = [net[kind].references(f"{name}_bus")[elements].astype(str) for name in SIDES[kind]]
    matches = np.array(
        [(given == name) | (given == bus) for name, bus in zip(SIDES[kind], buses, strict=True)]
    )
    records.refuse(
        matches.sum(0) == 0,
        lambda row: f"{side} is {str(given[row])!r}, which is no end of {kind} {net[kind].id[elements[row]]}",
    )
    return ends[kind][matches.argmax(0), elements]


def _terminals(net: Net, branches: Records) -> tuple[Indices, Indices]:
    return branches.positions("from_bus", net["bus"]), branches.positions("to_bus", net["bus"])


def _add_lines(net: Net, assembly: Assembly) -> Indices:
    lines = net["line"]
    start, end = _terminals(net, lines)
    length, parallel = lines.numbers("length_km"), lines.numbers("parallel", 1.0)
    series = (_resistance(net, lines) + 1j * lines.numbers("x_ohm_per_km")) * length / parallel
    susceptance = 2e-9 * np.pi * net.number("f_hz") * lines.numbers("c_nf_per_km")
    half = (1e-6 * lines.numbers("g_us_per_km", 0.0) + 1j * susceptance) * length * parallel / 2
    sections = assembly.per_unit(sections_of(series, half, half), start, start)
    return assembly.add_branches(lines, lines.labels, start, end, sections, lines.flags("in_service"))


def _resistance(net: Net, lines: Records) -> Floats:
    """Per km, at the temperature that pandapower's options ask for."""
    resistance = lines.numbers("r_ohm_per_km")
    if net.options.get("consider_line_temperature"):
        coefficient = lines.numbers("alpha", 0.0 if "alpha" in lines else _COPPER)
        resistance = resistance * (1 + coefficient * (lines.numbers("temperature_degree_celsius") - 20))
    if net.options.get("tdpf"):
        heated = net.last_result("line", "r_ohm_per_km")
        lines.warn(
            lines.flags("tdpf", False) & lines.flags("in_service"),
            "tdpf is not followed; the resistance is that of the last power flow, or else as stated",
        )
        resistance = np.where(np.isnan(heated), resistance, heated)
    return resistance


def compensator_settings(net: Net) -> tuple[Floats, Floats]:
    """Each tcsc's firing angle in degrees, and its reactance in ohms."""
    table = net["tcsc"]
    name = "thyristor_firing_angle_degree"
    stated, found = table.numbers(name), net.last_result("tcsc", name)
    degrees = np.where(table.flags("controllable", True) & (found > 0), found, stated)
    conduction = 2 * (np.pi - np.radians(degrees))
    reactor = (conduction - np.sin(conduction)) / (np.pi * table.numbers("x_l_ohm"))
    return degrees, 1 / (reactor + 1 / table.numbers("x_cvar_ohm"))


def _add_compensators(net: Net, assembly: Assembly) -> Indices:
    table = net["tcsc"]
    on, (start, end) = table.flags("in_service"), _terminals(net, table)
    table.warn(
        on & table.flags("controllable", True),
        "its control is not followed; the firing angle is that of the last power flow, or else as stated",
    )
    sections = assembly.per_unit(sections_of(1j * compensator_settings(net)[1]), start, start)
    return assembly.add_branches(table, table.labels, start, end, sections, on)


def _add_impedances(net: Net, assembly: Assembly) -> Indices:
    table = net["impedance"]
    scale = assembly.base_mva / table.positive("sn_mva")
    forward, backward = (table.complexes(f"r{way}_pu", f"x{way}_pu") * scale for way in ("ft", "tf"))
    shunts = (table.complexes(f"g{end}_pu", f"b{end}_pu", 0.0) / scale for end in "ft")
    sections = sections_of(forward, *shunts, asymmetry=backward - forward)
    return assembly.add_branches(
        table, table.labels, *_terminals(net, table), sections, table.flags("in_service")
    )


def _add_switches(net: Net, assembly: Assembly, ends: Ends) -> Indices:
    """In the order of their table. Gives the branch ends that have one."""
    switches = net["switch"]
    kinds, closed = switches.choices("et", ("b", *_SWITCHED)), switches.flags("closed")
    start, end = switches.positions("bus", net["bus"]), np.zeros(len(switches), int)
    between = kinds == "b"
    end[between] = switches.select(between).positions("element", net["bus"])

    branch_end = np.zeros(len(switches), int)
    for letter, kind in _SWITCHED.items():
        branch_end[kinds == letter] = ends_at(net, ends, kind, switches.select(kinds == letter), "bus")
    start[~between], end[~between] = assembly.detach(branch_end[~between])

    switches.warn(
        ~between & ~closed & bool(net.options.get("neglect_open_switch_branches")),
        "neglect_open_switch_branches is not followed; the branch stays charged from its other end",
    )

    # Only between buses does pandapower heed a switch's impedance.
    ohms = switches.numbers("z_ohm", 0.0)
    lossy = between & (ohms > 0)
    table, direction = switches.select(lossy), complex(float(net.options.get("switch_rx_ratio", 2)), 1)
    inner = assembly.add_inner_buses(table.labels, assembly.buses.kv[start[lossy]], part_of(table, "contact"))
    sections = assembly.per_unit(sections_of(ohms[lossy] * direction / abs(direction)), inner, inner)
    assembly.add_branches(table, table.labels, inner, end[lossy], sections, True, part="impedance")
    end[lossy] = inner
    assembly.switches.add(id=switches.id, start=start, end=end, closed=closed)
    return branch_end[~between]
