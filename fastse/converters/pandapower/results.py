"""An estimate as pandapower's result tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fastse.columns import Floats
from fastse.converters.pandapower.branches import SIDES
from fastse.converters.pandapower.injections import shunt_power
from fastse.converters.pandapower.tables import Net
from fastse.converters.readback import Readback, Terminals
from fastse.result import Result
from fastse.result_tables import Columns

if TYPE_CHECKING:
    import pandas as pd


def pandapower_results(result: Result, net: Any) -> dict[str, pd.DataFrame]:
    """An estimate of `from_pandapower(net)`, with pandapower's indices, column names and signs.

    The keys are res_bus, res_line, res_trafo, res_trafo3w, res_impedance, res_shunt and res_switch. The net
    is left as it is.
    """
    import pandas as pd

    source, values = Net.of_object(net), Readback(result)
    buses = values.find("buses", source["bus"].id)
    drawn = -values.supplied(source["bus"].id, source["switch"].id)
    vm, at_shunt = result.vm_pu[buses], buses[source["shunt"].positions("bus", source["bus"])]
    shunt = values.drawn_by_shunts(shunt_power(source), at_shunt, source["shunt"].flags("in_service"))
    tables = {
        "bus": {"vm_pu": vm, "va_degree": result.va_deg[buses], "p_mw": drawn.real, "q_mvar": drawn.imag},
        **{kind: _branches(source, values, kind) for kind in SIDES},
        "shunt": {"p_mw": shunt.real, "q_mvar": shunt.imag, "vm_pu": result.vm_pu[at_shunt]},
        "switch": _switches(source, values),
    }
    return {f"res_{kind}": pd.DataFrame(columns, index=source[kind].id) for kind, columns in tables.items()}


def _branches(net: Net, values: Readback, kind: str) -> Columns:
    labels = net[kind].labels
    ends = {
        side: values.branch_ends(labels + f":{side}" if kind == "trafo3w" else labels, "to" if k else "from")
        for k, side in enumerate(SIDES[kind])
    }
    columns: Columns = {}
    for side, end in ends.items():
        columns |= {
            f"p_{side}_mw": end.power.real,
            f"q_{side}_mvar": end.power.imag,
            f"i_{side}_ka": end.current_ka,
        }
        columns |= {f"vm_{side}_pu": end.vm_pu, f"va_{side}_degree": end.va_deg}
    losses = np.sum([end.power for end in ends.values()], axis=0)
    columns |= {"pl_mw": losses.real, "ql_mvar": losses.imag}
    if kind == "line":
        columns["i_ka"] = np.maximum(ends["from"].current_ka, ends["to"].current_ka)
    if kind == "trafo3w":
        star = values.branch_ends(labels + ":hv", "to")
        columns |= {"vm_internal_pu": star.vm_pu, "va_internal_degree": star.va_deg}
    return columns if kind == "impedance" else columns | {"loading_percent": _loading(net, kind, ends)}


@np.errstate(all="ignore")
def _loading(net: Net, kind: str, ends: dict[str, Terminals]) -> Floats:
    table = net[kind]

    def rated_ka(side: str) -> Floats:
        if kind == "line":
            return table.numbers("max_i_ka", np.nan)
        return table.numbers("sn_mva" if kind == "trafo" else f"sn_{side}_mva") / (
            np.sqrt(3) * table.numbers(f"vn_{side}_kv")
        )

    share = np.max([end.current_ka / rated_ka(side) for side, end in ends.items()], axis=0)
    return 100 * share / (table.numbers("df", 1.0) * table.numbers("parallel", 1.0))


def _switches(net: Net, values: Readback) -> Columns:
    ids = net["switch"].id
    end, rows = values.switch_ends(ids, "from"), values.find("switches", ids)
    judged = {name: values.result.switches[name].to_numpy()[rows] for name in ("closed", "verdict")}
    return {"p_from_mw": end.power.real, "q_from_mvar": end.power.imag, "i_ka": end.current_ka} | judged
