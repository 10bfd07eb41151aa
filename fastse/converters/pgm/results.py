"""An estimate as power-grid-model's symmetric output."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fastse.converters.pgm.branches import THREE_WINDING, TWO_ENDED, winding_ids
from fastse.converters.pgm.convert import shunt_power
from fastse.converters.pgm.dataset import Dataset
from fastse.converters.readback import Readback, Terminals
from fastse.result import Result
from fastse.result_tables import Columns

if TYPE_CHECKING:
    import pandas as pd


def power_grid_model_results(result: Result, data: Any) -> dict[str, pd.DataFrame]:
    """An estimate of `from_power_grid_model(data)`, with that library's ids, attributes, units and signs.

    There is a table for the nodes, the shunts and each kind of branch that the dataset has.
    """
    import pandas as pd

    source, values = Dataset.of_arrays(data), Readback(result)
    tables = _nodes_and_shunts(source, values)
    for kind in (*TWO_ENDED, "link"):
        read = values.switch_ends if kind == "link" else values.branch_ends
        tables[kind] = _flows({side: read(source[kind].id, side) for side in ("from", "to")})
    windings = enumerate(winding_ids(source), 1)
    tables[THREE_WINDING] = _flows({str(side): values.branch_ends(ids, "from") for side, ids in windings})
    return {
        kind: pd.DataFrame({"id": source[kind].id} | columns)
        for kind, columns in tables.items()
        if len(source[kind])
    }


def _nodes_and_shunts(data: Dataset, values: Readback) -> dict[str, Columns]:
    nodes, result = data["node"], values.result
    rows, at = values.find("buses", nodes.id), data["shunt"].positions("node", nodes)
    vm, live = result.vm_pu[rows], values.live[rows]
    drawn = 1e6 * values.drawn_by_shunts(shunt_power(data), rows[at], data["shunt"].flags("status"))
    injected = 1e6 * values.supplied(nodes.id, data["link"].id)
    np.add.at(injected, at, drawn)
    angle = np.angle(np.exp(1j * np.radians(result.va_deg[rows])))
    voltages = {"energized": live, "u_pu": vm, "u": vm * nodes.numbers("u_rated"), "u_angle": angle}
    return {
        "node": voltages | {"p": injected.real, "q": injected.imag},
        "shunt": {"p": drawn.real, "q": drawn.imag},
    }


def _flows(ends: dict[str, Terminals]) -> Columns:
    columns: Columns = {}
    for side, end in ends.items():
        columns |= {f"p_{side}": 1e6 * end.power.real, f"q_{side}": 1e6 * end.power.imag}
        columns |= {f"i_{side}": 1e3 * end.current_ka, f"s_{side}": 1e6 * np.abs(end.power)}
    return columns
