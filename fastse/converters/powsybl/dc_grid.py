"""The detailed DC model. The AC network sees only its converters, each as an injection at an AC terminal."""

import numpy as np

from fastse.base.columns import Indices
from fastse.converters.appliances import Appliances
from fastse.converters.powsybl.buses import Nodes
from fastse.converters.powsybl.tables import Model

DC_SIDE = ("DC_NODE", "DC_LINE", "DC_SWITCH", "DC_GROUND", "DC_BUS")
CONVERTERS = ("VOLTAGE_SOURCE_CONVERTER", "LINE_COMMUTATED_CONVERTER")


def add_converters(model: Model, nodes: Nodes, appliances: Appliances) -> None:
    everything = model["identifiables"]
    names = everything.id.astype(str)[np.isin(everything.texts("type"), CONVERTERS)]
    if not names.size:
        return
    table = model["voltage_source_converters"]
    p, q = (table.numbers(f"{kind}_ac", table.numbers(f"target_{kind}", 0.0)) for kind in "pq")
    supplied = dict(zip(table.id.astype(str).tolist(), -(p + 1j * q), strict=True))
    for name in np.sort(names).tolist():
        bus = _ac_buses(model, nodes, name)
        labels = np.array([name if k == 0 else f"{name}:{k + 1}" for k in range(bus.size)], str)
        if name in supplied:
            share = supplied[name] / max(bus.size, 1)
            appliances.add_generators(labels, bus, share, True, energises=True)
        else:  # pypowsybl does not show what a line-commutated converter carries
            appliances.add_loads(labels, bus, 0j, True)


def _ac_buses(model: Model, nodes: Nodes, name: str) -> Indices:
    """A converter's AC buses. If only its electrical bus is known, they are all the buses within that."""
    if (in_detail := nodes.holding(name)).size:
        return in_detail
    table = model["voltage_source_converters"]
    if len(own := table.select(table.id.astype(str) == name)):
        return np.array(
            [
                nodes.called(own.texts(f"bus_breaker_bus{k}_id"))[0]
                for k in "12"
                if own.flags(f"connected{k}")[0]
            ],
            int,
        )
    terminals, view = model["terminals"], model["bus_breaker_view_buses"]
    joined = terminals.texts("bus_id")[terminals.id.astype(str) == name]
    return nodes.named(view)[np.isin(view.texts("bus_id"), joined[joined != ""])]
