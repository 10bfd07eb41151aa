"""Voltage source converters, which are all that the AC network sees of a DC grid."""

import numpy as np

from fastse.base.arrays import components, flags
from fastse.base.columns import Flags, Indices
from fastse.converters.appliances import Appliances
from fastse.converters.pandapower.tables import Net
from fastse.converters.records import Records

CONVERTERS = ("vsc", "vsc_stacked", "b2b_vsc", "vsc_bipolar")  # b2b_vsc is an earlier name of vsc_stacked


def add_converters(net: Net, appliances: Appliances) -> None:
    """Add each converter as a generator, at its last power flow result or else at its control targets."""
    for kind in CONVERTERS:
        table = net[kind]
        mode, target = table.texts("control_mode_ac"), table.numbers("control_value_ac", 0.0)
        sent = table.numbers("control_value_dc", 0.0) * (table.texts("control_mode_dc") == "p_mw")
        targets = np.column_stack([-sent, target * (mode == "q_mvar")]) * (1 if kind == "vsc" else 2)
        last = net.last_power(kind)
        p, q = np.where(np.isnan(last), targets, last).T
        forms_grid = mode == "slack"
        if forms_grid.any():
            forms_grid &= _energised_dc_buses(net)[_poles(net, table)].all(0)
        appliances.add_generators(
            table.labels,
            table.positions("bus", net["bus"]),
            -(p + 1j * q),
            table.flags("in_service"),
            vm=np.where(forms_grid | (mode == "vm_pu") & table.flags("controllable", True), target, np.nan),
            va=np.where(forms_grid, 0.0, np.nan),
            energises=forms_grid,
        )


def warn_of_converters(net: Net) -> None:
    for kind in CONVERTERS:
        net[kind].warn(
            net[kind].flags("in_service"), "not modelled, other than as an unknown injection at its bus"
        )


def _poles(net: Net, table: Records) -> Indices:
    """The DC buses, (poles, elements)."""
    names = ("bus_dc_plus", "bus_dc_minus") if "bus_dc_plus" in table else ("bus_dc",)
    return np.array([table.positions(name, net["bus_dc"]) for name in names])


def _energised_dc_buses(net: Net) -> Flags:
    """The DC buses that are joined to something that holds their voltage."""
    buses, lines = net["bus_dc"], net["line_dc"]
    on = buses.flags("in_service")
    ends = np.column_stack([lines.positions(f"{side}_bus_dc", buses) for side in ("from", "to")])
    grid = components(len(buses), ends[lines.flags("in_service") & on[ends].all(1)])
    held = []
    for kind in ("source_dc", *CONVERTERS):
        table = net[kind]
        holds = (table.texts("control_mode_dc") != "p_mw") & (table.texts("control_mode_ac") != "slack")
        held.append(_poles(net, table)[:, holds & table.flags("in_service")].ravel())
    return on & flags(len(buses), grid[np.concatenate(held)])[grid]
