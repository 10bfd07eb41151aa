"""From a pandapower net to a network and its measurements."""

from typing import Any

import numpy as np

from fastse.converters.appliances import SHUNT, Appliances
from fastse.converters.assembly import Assembly
from fastse.converters.pandapower import dc_grid, injections
from fastse.converters.pandapower.branches import SIDES, add_branches
from fastse.converters.pandapower.meters import read_meters, scope_bus_meters
from fastse.converters.pandapower.tables import Net
from fastse.converters.readings import finish
from fastse.converters.records import warn
from fastse.engine import options
from fastse.model.measurements import Measurements
from fastse.model.network import Network

_CONVERTED = ("bus", "switch", "measurement", *SIDES, *injections.KINDS)
_NOT_ELECTRICAL = ("controller", "protection", "output_writer")


def from_pandapower(net: Any, *, bus_meters: str = "auto") -> tuple[Network, Measurements]:
    """The network and the measurement table of a pandapower net, which is left as it is.

    Buses, switches and measurements keep their index as id; branches are named like "line:7". Powers at buses
    and loads change sign, to be positive for generation. `pandapower_results` maps an estimate back.

    Args:
        bus_meters: what P and Q at a bus include. "injections" leaves shunts out, as pandapower's estimator
            expects. "res_bus" reads them as that table gives them. "auto" is "injections" unless the net's
            last power flow shows otherwise, which gives a `ConversionWarning`.
    """
    options.choice("bus_meters", bus_meters, ("auto", "injections", "res_bus"))
    return convert(Net.of_object(net), bus_meters)


@np.errstate(all="ignore")  # what is not finite is refused, with its element
def convert(net: Net, bus_meters: str = "auto") -> tuple[Network, Measurements]:
    for kind in _CONVERTED:
        net[kind].refuse(
            np.full(len(net[kind]), net[kind].id.dtype.kind != "i"), "the index must be of integers"
        )
        net[kind].require_unique()
    buses, appliances = net["bus"], Appliances()
    highest = int(max(buses.id.max(initial=0), net["switch"].id.max(initial=0)))
    assembly = Assembly(net.name, net.number("sn_mva"), highest)
    own = assembly.buses.add(id=buses.id, kv=buses.positive("vn_kv"), on=buses.flags("in_service"))
    ends = add_branches(net, assembly, appliances)
    parts = injections.add_injections(net, appliances)
    if not (appliances.on & appliances.energises).any():
        warn(f"{net.name}: no ext_grid, or gen with slack=True, is in service, so every bus is dead")
    dc_grid.warn_of_converters(net)
    _add_unsupported(net, appliances)
    if not (appliances.role[~appliances.energises] != SHUNT).any():
        # A net built for estimation alone often lists no loads, and so says nothing of where they are.
        appliances.add_loads(buses.labels, own, 0j, True)
    injections.solve_xward_sources(net, assembly, appliances, parts["xward source"])
    readings = read_meters(net, ends, appliances)
    scope_bus_meters(net, appliances, parts, readings, bus_meters)
    return finish(assembly, appliances, readings)


def _add_unsupported(net: Net, appliances: Appliances) -> None:
    """The DC grid itself, and whatever a later pandapower adds."""
    for kind in net.kinds:
        if (
            kind in _CONVERTED + _NOT_ELECTRICAL
            or kind.startswith(("_", "res_"))
            or "in_service" not in net[kind]
        ):
            continue
        table = net[kind]
        on = table.flags("in_service", True)
        table.refuse(on & ("from_bus" in table), "this kind of branch is not supported")
        if "bus" in table:
            p, q = (np.nan_to_num(net.last_result(kind, name)) for name in ("p_mw", "q_mvar"))
            appliances.add_loads(table.labels, table.positions("bus", net["bus"]), p + 1j * q, on)
            table.warn(on, "not modelled, other than as an unknown injection at its bus")
        else:
            table.warn(on, "not supported, and left out")
