"""From a pypowsybl network to a network and its measurements."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastse.base.errors import InputError
from fastse.converters.appliances import Appliances
from fastse.converters.assembly import Assembly
from fastse.converters.powsybl.branches import Ends, add_branches
from fastse.converters.powsybl.buses import Nodes
from fastse.converters.powsybl.dc_grid import CONVERTERS, DC_SIDE, add_converters
from fastse.converters.powsybl.injections import add_injections
from fastse.converters.powsybl.meters import read_meters
from fastse.converters.powsybl.ratio_tap_changers import add_steps
from fastse.converters.powsybl.steps import as_solved
from fastse.converters.powsybl.tables import Model
from fastse.converters.readings import Readings, finish
from fastse.model.measurements import Measurements
from fastse.model.network import Network

_CONVERTED = (
    *("NETWORK", "SUBSTATION", "AREA", "VOLTAGE_LEVEL", "BUS", "BUSBAR_SECTION", "SWITCH"),
    *("LINE", "TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER", "BOUNDARY_LINE", "TIE_LINE"),
    *("GENERATOR", "BATTERY", "LOAD", "SHUNT_COMPENSATOR", "STATIC_VAR_COMPENSATOR"),
    *("HVDC_LINE", "HVDC_CONVERTER_STATION", *CONVERTERS, *DC_SIDE),
)
_WITHOUT_FLOW = ("GROUND", "OVERLOAD_MANAGEMENT_SYSTEM")


class Parts(NamedTuple):
    """A conversion under way, to which a file's reader adds what pypowsybl has skipped."""

    model: Model
    nodes: Nodes
    ends: Ends
    assembly: Assembly
    appliances: Appliances
    readings: Readings
    at_to_end: list[int]  # readings of a switch, which are otherwise at its from end


def from_pypowsybl(network: Any) -> tuple[Network, Measurements]:
    """A pypowsybl network in its node-breaker detail, and the rows of its `measurements` extension.

    Buses, branches and switches keep their ids, and node 3 of voltage level VL is the bus "VL_3". The network
    is left as it is.
    """
    if not hasattr(network, "get_node_breaker_topology"):
        raise InputError(
            f"expected a pypowsybl network, not {type(network).__name__}; read_network takes a file"
        )
    if network.per_unit:
        network = copy.deepcopy(network)
        network.per_unit = False
    return convert(Model(network.name or network.id, network))


@np.errstate(all="ignore")  # what is not finite is refused, with its element
def convert(model: Model, supplement: Callable[[Parts], None] | None = None) -> tuple[Network, Measurements]:
    everything = model["identifiables"]
    types = everything.texts("type")
    everything.refuse(
        ~np.isin(types, _CONVERTED + _WITHOUT_FLOW), lambda row: f"a {types[row]} is not supported"
    )
    for name in _WITHOUT_FLOW:
        everything.warn(types == name, f"a {name} is not supported, and is left out")
    model = as_solved(model)
    assembly, appliances = Assembly(model.name, 100.0), Appliances()
    nodes = Nodes(model, assembly)
    ends = add_branches(model, nodes, assembly, appliances)
    add_steps(model, assembly)
    add_injections(model, nodes, assembly, appliances)
    add_converters(model, nodes, appliances)
    parts = Parts(model, nodes, ends, assembly, appliances, read_meters(model, nodes, ends, appliances), [])
    if supplement:
        supplement(parts)
    network, scan = finish(assembly, appliances, parts.readings)
    if parts.at_to_end:
        scan = scan.replace(side=np.where(np.isin(np.arange(len(scan)), parts.at_to_end), "to", scan.side))
    return network, scan
