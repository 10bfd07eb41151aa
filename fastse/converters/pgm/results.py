"""An estimate as power-grid-model's symmetric output."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fastse.base.columns import Flags, Floats
from fastse.base.result_tables import Columns
from fastse.converters.pgm.appliances import CONSUMING, KINDS, read_appliances
from fastse.converters.pgm.branches import THREE_WINDING, TWO_ENDED, winding_ids
from fastse.converters.pgm.dataset import Dataset
from fastse.converters.pgm.sensors import on_appliances
from fastse.converters.readback import Readback, Terminals
from fastse.converters.sharing import Shares
from fastse.results.result import Result

if TYPE_CHECKING:
    import pandas as pd

_EXPONENTS = {1: 2, 2: 1}  # of the voltage in a load's power, by its type: constant impedance, and current


def power_grid_model_results(result: Result, data: Any) -> dict[str, pd.DataFrame]:
    """An estimate of `from_power_grid_model(data)`, with that library's ids, attributes, units and signs.

    There is a table for the nodes, and for each kind of branch and appliance that the dataset has. As in
    that library, appliances without a sensor share equally what the others leave of their node's power, and
    whatever is not energized has zeros.
    """
    import pandas as pd

    source = Dataset.of_arrays(data)
    values = Readback(result, source["node"].id, source["link"].id)
    tables = _nodes_and_appliances(source, values)
    for kind in (*TWO_ENDED, "link"):
        tables[kind] = _two_ended(source, values, kind)
    tables[THREE_WINDING] = _three_winding(source, values)
    return {
        kind: pd.DataFrame({"id": source[kind].id} | columns)
        for kind, columns in tables.items()
        if len(source[kind])
    }


def _nodes_and_appliances(data: Dataset, values: Readback) -> dict[str, Columns]:
    shares = _shares(data, values)
    meters, labels = on_appliances(data)
    supplied = 1e6 * shares.supplied(meters, shares.rows(labels))
    injected, shunts = 1e6 * values.supplied(), shares.rows(data["shunt"].labels)
    np.subtract.at(injected, shares.bus[shunts], supplied[shunts])

    vm = np.where(values.live, values.vm_pu, 0.0)
    volts = vm * data["node"].numbers("u_rated")
    angle = np.where(values.live, (np.radians(values.va_deg) + np.pi) % (2 * np.pi) - np.pi, 0.0)
    voltages: Columns = {"energized": values.live, "u_pu": vm, "u": volts, "u_angle": angle}
    tables = {"node": voltages | {"p": injected[:, 0], "q": injected[:, 1]}}
    for kind in KINDS:
        rows = shares.rows(data[kind].labels)
        p, q = supplied[rows].T * (-1 if kind in CONSUMING else 1) + 0.0
        s = np.hypot(p, q)
        current = _ratio(s, np.sqrt(3) * volts[shares.bus[rows]])
        tables[kind] = {"energized": shares.running[rows], "p": p, "q": q, "i": current, "s": s}
        tables[kind]["pf"] = _ratio(p, s)
    return tables


def _shares(data: Dataset, values: Readback) -> Shares:
    """Appliances share equally, unless the estimate used their specified powers as forecasts."""
    shares = Shares(values, read_appliances(data))
    if not values.has_forecasts:
        shares.weight[:] = 0.0
        return shares
    for kind in KINDS:
        rows, types = shares.rows(data[kind].labels), data[kind].numbers("type", 0.0)
        exponent = np.select([types == code for code in _EXPONENTS], list(_EXPONENTS.values()))
        shares.expected[rows] *= (shares.vm_pu[rows] ** exponent)[:, None]
    shares.rank[shares.rows(data["source"].labels)] = 1
    return shares


def _ratio(above: Floats, below: Floats) -> Floats:
    """The quotient, which is 0 wherever the numerator is, as in power-grid-model."""
    return np.divide(above, below, out=np.zeros_like(above), where=above != 0)


def _two_ended(data: Dataset, values: Readback, kind: str) -> Columns:
    table, read = data[kind], values.switch_ends if kind == "link" else values.branch_ends
    energized = _energized(
        data, values, kind, [(f"{side}_node", f"{side}_status") for side in ("from", "to")]
    )
    flows = _flows({side: read(table.id, side) for side in ("from", "to")})
    if kind.endswith("line"):
        carried, rating = np.maximum(flows["i_from"], flows["i_to"]), table.numbers("i_n", np.nan)
    else:
        carried, rating = np.maximum(flows["s_from"], flows["s_to"]), table.numbers("sn", np.inf)
    loading = carried / np.where(rating > 0, rating, np.nan)
    return {"energized": energized, "loading": np.where(energized, loading, 0.0)} | flows


def _three_winding(data: Dataset, values: Readback) -> Columns:
    table, sides = data[THREE_WINDING], "123"
    energized = _energized(data, values, THREE_WINDING, [(f"node_{k}", f"status_{k}") for k in sides])
    flows = _flows(
        {k: values.branch_ends(ids, "from") for k, ids in zip(sides, winding_ids(data), strict=True)}
    )
    loadings: Columns = {f"loading_{k}": flows[f"s_{k}"] / table.positive(f"sn_{k}") for k in sides}
    return {"energized": energized} | loadings | {"loading": np.max(list(loadings.values()), 0)} | flows


def _energized(data: Dataset, values: Readback, kind: str, ends: list[tuple[str, str]]) -> Flags:
    table = data[kind]
    return np.any(
        [values.live[table.positions(node, data["node"])] & table.flags(on) for node, on in ends], 0
    )


def _flows(ends: dict[str, Terminals]) -> Columns:
    columns: Columns = {}
    for side, end in ends.items():
        columns |= {f"p_{side}": 1e6 * end.power.real, f"q_{side}": 1e6 * end.power.imag}
        columns |= {f"i_{side}": 1e3 * end.current_ka, f"s_{side}": 1e6 * np.abs(end.power)}
    return columns
