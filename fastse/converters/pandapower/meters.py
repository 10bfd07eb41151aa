"""The measurement table."""

from itertools import product

import numpy as np

from fastse.base.columns import Flags, Floats, Texts
from fastse.base.ids import Ids, listing
from fastse.base.significance import chi2_limit
from fastse.converters.appliances import Appliances
from fastse.converters.pandapower.branches import SIDES, Ends, ends_at
from fastse.converters.pandapower.injections import GENERATING, KINDS, Parts
from fastse.converters.pandapower.tables import Net
from fastse.converters.readings import Readings
from fastse.converters.records import Records, warn
from fastse.converters.sharing import pairs

# The CGMES import calls a voltage's angle "angle".
_QUANTITIES = {"v": "vm", "va": "va", "angle": "va", "p": "p", "q": "q", "i": "im", "ia": "ia"}
_APPLIANCES = tuple(kind for kind in KINDS if kind != "dcline")
_PLAIN_WORDS = {
    "shunt": "shunts",
    "ward": "the wards' shunts",
    "xward": "the extended wards' shunts",
    "xward source": "the extended wards' sources",
    "dcline": "DC lines",
}


def read_meters(net: Net, ends: Ends, appliances: Appliances) -> Readings:
    table = net["measurement"]
    # The CGMES import gives no type to an analog value of any other quantity, such as a frequency.
    untyped = table.texts("measurement_type") == ""
    table.warn(untyped, "left out, since it has no measurement_type")
    table = table.select(~untyped)
    kind = np.array(
        [_QUANTITIES[name] for name in table.choices("measurement_type", tuple(_QUANTITIES))], str
    )
    element_type = table.choices("element_type", ("bus", *SIDES, *_APPLIANCES))
    on, place = np.full(len(table), "appliance"), np.zeros(len(table), int)
    for name in np.unique(element_type):
        rows = element_type == name
        if name in SIDES:
            on[rows], place[rows] = "branch", ends_at(net, ends, name, table.select(rows), "side")
        elif name == "bus":
            on[rows], place[rows] = "bus", table.select(rows).positions("element", net["bus"])
        else:
            place[rows] = appliances.rows(
                net[name].labels[table.select(rows).positions("element", net[name])]
            )

    (value, drawn), std_dev = _signed(net, table, kind, element_type), table.numbers("std_dev", np.nan)
    table.warn(np.isnan(std_dev) & ~np.isnan(value), "not used, since it has no std_dev")
    std_dev[np.isnan(std_dev) & ~np.isnan(value)] = np.inf
    readings = Readings()
    readings.add_from(table, table.id, value, std_dev, kind=kind, on=on, place=place, opposite=drawn)
    return readings


def _signed(net: Net, table: Records, kind: Texts, element_type: Texts) -> tuple[Floats, Flags]:
    """The values, made positive for generation; and which of them were given as consumption."""
    value, is_power = table.numbers("value", np.nan), np.isin(kind, ("p", "q"))
    drawn = ~np.isin(element_type, (*SIDES, *GENERATING))
    if net.version < (2, 4):  # until then, generation was positive at a bus
        drawn &= element_type != "bus"
    # Values imported from CGMES are positive into their equipment, even into a generator. The import may also
    # give a current's magnitude a sign.
    imported = table.texts("origin_class") == "AnalogValue"
    drawn |= imported & np.isin(element_type, GENERATING)
    signed = np.select(
        [drawn & is_power, drawn & (kind == "ia"), imported & (kind == "im")],
        [-value, value % 360 - 180, np.abs(value)],
        value,
    )
    return signed, drawn


def on_appliances(net: Net) -> tuple[Ids, Texts]:
    """The ids of the meters on single appliances, and each one's label."""
    table = net["measurement"]
    table = table.select(np.isin(table.texts("element_type"), _APPLIANCES))
    return table.id, table.texts("element_type") + ":" + table.references("element").astype(str)


def scope_bus_meters(net: Net, appliances: Appliances, parts: Parts, readings: Readings, scope: str) -> None:
    """Decide which parts the P and Q measured at a bus include.

    pandapower's estimator expects them without shunts. But they are often copied from `res_bus`, which
    includes shunts and omits DC lines. If the readings come from the net's last power flow, that tells which
    it is.
    """
    as_res_bus = {name: name != "dcline" for name in parts}
    usual = {name: bool(appliances.at_bus_meter[rows].all()) for name, rows in parts.items()}
    chosen = as_res_bus if scope == "res_bus" else usual
    if scope == "auto":
        chosen = _best_fit(net, appliances, parts, readings, usual, as_res_bus)
        if changed := [name for name in parts if chosen[name] != usual[name]]:
            how = (f"{'with' if chosen[name] else 'without'} {_PLAIN_WORDS[name]}" for name in changed)
            warn(
                f"{net.name}: the P and Q measured at buses match the net's last power flow only "
                f"{listing(how)}, and are read so; bus_meters='injections' or 'res_bus' settles it"
            )
    for name, rows in parts.items():
        appliances.at_bus_meter[rows] = chosen[name]


def _best_fit(
    net: Net,
    appliances: Appliances,
    parts: Parts,
    readings: Readings,
    usual: dict[str, bool],
    in_res_bus: dict[str, bool],
) -> dict[str, bool]:
    size, rows = len(net["bus"]), readings.is_injection & np.isin(readings.kind, ("p", "q"))
    bus, reactive = readings.place[rows], readings.kind[rows] == "q"

    def as_read(drawn: Floats) -> Floats:
        return drawn[bus, reactive.astype(int)] / np.maximum(readings.std_dev[rows], 1e-9)

    shares = {}
    for name, drawn in _last_drawn(net, appliances, parts).items():
        total, on = np.zeros((size, 2)), appliances.on[parts[name]]
        np.add.at(total, appliances.bus[parts[name]][on], np.nan_to_num(drawn[on]))
        shares[name] = as_read(total)
    gap = as_read(net.last_power("bus")) + readings.value[rows] / np.maximum(readings.std_dev[rows], 1e-9)
    informative = np.isfinite(gap) & np.any(list(shares.values()), axis=0)

    def misfit(included: dict[str, bool]) -> float:
        left = gap + sum((included[name] - in_res_bus[name]) * share for name, share in shares.items())
        return float(np.sum(left[informative] ** 2))

    options = [[usual[name], not usual[name]] for name in parts]
    best = min((dict(zip(parts, choice, strict=True)) for choice in product(*options)), key=misfit)
    # Readings without noise need no test of significance, whatever their stated deviations.
    exact = misfit(best) < 1e-9 * misfit(usual)
    clear = misfit(best) <= chi2_limit(int(informative.sum())) and misfit(usual) - misfit(best) > chi2_limit(
        1
    )
    return best if exact or clear else usual


def _last_drawn(net: Net, appliances: Appliances, parts: Parts) -> dict[str, Floats]:
    """What each part drew in the net's last power flow."""
    vm = np.nan_to_num(net.last_result("bus", "vm_pu"), nan=1.0)  # a DC power flow has no magnitudes
    drawn = {
        name: pairs(appliances.power[parts[name]] * vm[appliances.bus[parts[name]]] ** 2)
        for name in ("shunt", "ward", "xward")
    }
    load = pairs(net["xward"].complexes("ps_mw", "qs_mvar"))
    drawn["xward source"] = net.last_power("xward") - drawn["xward"] - load
    drawn["dcline"] = np.concatenate([net.last_power("dcline", side) for side in ("_from", "_to")])
    return drawn
