"""An estimate as pandapower's result tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fastse.base.columns import Floats
from fastse.base.result_tables import Columns
from fastse.converters.pandapower.branches import SIDES, compensator_settings
from fastse.converters.pandapower.dispatch import appliance_tables
from fastse.converters.pandapower.tables import Net
from fastse.converters.readback import Readback, Terminals
from fastse.results.result import Result

if TYPE_CHECKING:
    import pandas as pd


def pandapower_results(result: Result, net: Any) -> dict[str, pd.DataFrame]:
    """An estimate of `from_pandapower(net)`, with pandapower's indices, column names and signs.

    The keys are res_bus, res_switch, and those of each kind of branch, load and generator, such as res_line
    and res_sgen. An element without a meter of its own is given its set point, and a share of what is then
    left of its bus's estimate. The net is left as it is.
    """
    import pandas as pd

    source = Net.of_object(net)
    values = Readback(result, source["bus"].id, source["switch"].id)
    p, q = np.where(source["bus"].flags("in_service"), 0.0 - values.supplied().T, np.nan)
    tables = {
        "bus": {"vm_pu": values.vm_pu, "va_degree": values.va_deg, "p_mw": p, "q_mvar": q},
        **{kind: _branches(source, values, kind) for kind in SIDES},
        **appliance_tables(source, values),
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
    if kind in ("line", "tcsc"):
        columns["i_ka"] = np.maximum(ends["from"].current_ka, ends["to"].current_ka)
    if kind == "trafo3w":
        star = values.branch_ends(labels + ":hv", "to")
        columns |= {"vm_internal_pu": star.vm_pu, "va_internal_degree": star.va_deg}
    if kind == "tcsc":
        columns["thyristor_firing_angle_degree"], columns["x_ohm"] = compensator_settings(net)
    return (
        columns if kind in ("impedance", "tcsc") else columns | {"loading_percent": _loading(net, kind, ends)}
    )


@np.errstate(all="ignore")
def _loading(net: Net, kind: str, ends: dict[str, Terminals]) -> Floats:
    table = net[kind]

    def rated_mva(side: str) -> Floats:
        return table.numbers("sn_mva" if kind == "trafo" else f"sn_{side}_mva")

    def rated_ka(side: str) -> Floats:
        if kind == "line":
            return table.numbers("max_i_ka", np.nan)
        return rated_mva(side) / (np.sqrt(3) * table.numbers(f"vn_{side}_kv"))

    if kind != "line" and net.options.get("trafo_loading") == "power":
        share = np.max([np.abs(end.power) / rated_mva(side) for side, end in ends.items()], axis=0)
    else:
        share = np.max([end.current_ka / rated_ka(side) for side, end in ends.items()], axis=0)
    return 100 * share / (table.numbers("df", 1.0) * table.numbers("parallel", 1.0))


def _switches(net: Net, values: Readback) -> Columns:
    ids = net["switch"].id
    end, rows = values.switch_ends(ids, "from"), values.find("switches", ids)
    judged = {name: values.result.switches[name].to_numpy()[rows] for name in ("closed", "verdict")}
    return {"p_from_mw": end.power.real, "q_from_mvar": end.power.imag, "i_ka": end.current_ka} | judged
