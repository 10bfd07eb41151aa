"""The `measurements` extension."""

import numpy as np

from fastse.base.ids import locate
from fastse.converters.appliances import Appliances
from fastse.converters.powsybl.branches import Ends
from fastse.converters.powsybl.buses import Nodes
from fastse.converters.powsybl.tables import Model
from fastse.converters.readings import Readings

_KINDS = {
    "VOLTAGE": ("vm", "kV"),
    "ANGLE": ("va", "deg"),
    "ACTIVE_POWER": ("p", "MW"),
    "REACTIVE_POWER": ("q", "Mvar"),
    "CURRENT": ("im", "A"),
}


def read_meters(model: Model, nodes: Nodes, ends: Ends, appliances: Appliances) -> Readings:
    table, bars = model.extension("measurements"), model["busbar_sections"]
    discrete = model.extension("discreteMeasurements")
    discrete.warn(
        np.ones(len(discrete), bool), "left out; taps and switches are read as the network has them"
    )
    element, types = table.id.astype(str), table.texts("type")
    side = np.select([table.texts("side") == name for name in ("TWO", "THREE")], [1, 2], 0)
    on, place = np.full(len(table), "appliance"), appliances.rows(element)
    for ids, places, element_type in (
        (bars.id, nodes.of(bars)[None], "bus"),
        *((*pair, "branch") for pair in ends),
    ):
        found = locate(ids, element)
        rows = (found >= 0) & (side < len(places))
        on[rows], place[rows] = element_type, places[side[rows], found[rows]]

    std_dev = table.numbers("standard_deviation", np.nan)
    known = (
        np.isin(types, list(_KINDS)) & (place >= 0) & ((on != "bus") | np.isin(types, ("VOLTAGE", "ANGLE")))
    )
    table.warn(~known, "left out, since this type or place of measurement is not supported")
    table.warn(known & np.isnan(std_dev), "not used for want of a standard deviation")
    kind, unit = np.array([_KINDS[name] for name in types[known]], str).reshape(-1, 2).T
    value = np.where(table.flags("valid", True), table.numbers("value", np.nan), np.nan)[known]
    drawn = (on[known] == "appliance") & np.isin(kind, ("p", "q"))
    value[drawn] *= -1
    # An id is optional, and need only be unique on its element.
    ids, numbers = table.texts("id"), np.arange(len(table)) + 1
    distinct = np.unique(ids).size == ids.size and (ids != "").all()
    readings = Readings()
    readings.add_from(
        table.select(known),
        (ids if distinct else element + ":" + np.where(ids == "", numbers.astype(str), ids))[known],
        value,
        np.where(np.isnan(std_dev), np.inf, std_dev)[known],
        kind=kind,
        unit=unit,
        on=on[known],
        place=place[known],
        opposite=drawn,
    )
    return readings
