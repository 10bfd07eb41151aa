"""The measurement table."""

from itertools import product

import numpy as np

from fastse.converters.appliances import Appliances
from fastse.converters.pandapower.branches import SIDES, Ends, ends_at
from fastse.converters.pandapower.injections import Parts
from fastse.converters.pandapower.tables import Net
from fastse.converters.readings import Readings
from fastse.converters.records import warn
from fastse.engine.grid import Values
from fastse.engine.significance import chi2_limit
from fastse.ids import listing

_KINDS = {"v": "vm", "va": "va", "p": "p", "q": "q", "i": "im", "ia": "ia"}
_GENERATING = ("ext_grid", "gen", "sgen")
_CONSUMING = ("load", "storage", "motor", "shunt", "ward", "xward")
_PLAIN_WORDS = {
    "shunt": "shunts",
    "ward": "the wards' shunts",
    "xward": "the extended wards' shunts",
    "xward source": "the extended wards' sources",
    "dcline": "DC lines",
}


def read_meters(net: Net, ends: Ends, appliances: Appliances) -> Readings:
    table = net["measurement"]
    kind = np.array([_KINDS[name] for name in table.choices("measurement_type", tuple(_KINDS))], str)
    element_type = table.choices("element_type", ("bus", *SIDES, *_GENERATING, *_CONSUMING))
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

    value = table.numbers("value", np.nan)
    drawn = np.isin(element_type, ("bus", *_CONSUMING))
    value = np.select(
        [drawn & np.isin(kind, ("p", "q")), drawn & (kind == "ia")], [-value, value % 360 - 180], value
    )
    readings = Readings()
    readings.add_from(table, table.id, value, table.numbers("std_dev", np.nan), kind=kind, on=on, place=place)
    return readings


def scope_bus_meters(net: Net, appliances: Appliances, parts: Parts, readings: Readings, scope: str) -> None:
    """Settle which parts a bus's P and Q include.

    pandapower's estimator wants them without shunts, but `res_bus`, which they are often copied from,
    includes shunts and omits DC lines. The net's last power flow tells which, if the readings are of it.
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

    def as_read(drawn: Values) -> Values:
        return np.where(reactive, drawn[bus].imag, drawn[bus].real) / np.maximum(readings.std_dev[rows], 1e-9)

    shares = {}
    for name, drawn in _last_drawn(net, appliances, parts).items():
        total = np.zeros(size, complex)
        np.add.at(total, appliances.bus[parts[name]], np.nan_to_num(drawn) * appliances.on[parts[name]])
        shares[name] = as_read(total)
    gap = as_read(_last_power(net, "bus")) + readings.value[rows] / np.maximum(readings.std_dev[rows], 1e-9)
    telling = np.isfinite(gap) & np.any(list(shares.values()), axis=0)

    def misfit(included: dict[str, bool]) -> float:
        left = gap + sum((included[name] - in_res_bus[name]) * share for name, share in shares.items())
        return float(np.sum(left[telling] ** 2))

    options = [[usual[name], not usual[name]] for name in parts]
    best = min((dict(zip(parts, choice, strict=True)) for choice in product(*options)), key=misfit)
    # Readings without noise need no test of significance, whatever their stated deviations.
    exact = misfit(best) < 1e-9 * misfit(usual)
    clear = misfit(best) <= chi2_limit(int(telling.sum())) and misfit(usual) - misfit(best) > chi2_limit(1)
    return best if exact or clear else usual


def _last_power(net: Net, kind: str, side: str = "") -> Values:
    return net.last_result(kind, f"p{side}_mw") + 1j * net.last_result(kind, f"q{side}_mvar")


def _last_drawn(net: Net, appliances: Appliances, parts: Parts) -> dict[str, Values]:
    """What each part drew in the net's last power flow."""
    vm = net.last_result("bus", "vm_pu")
    drawn = {
        name: appliances.power[parts[name]] * vm[appliances.bus[parts[name]]] ** 2
        for name in ("shunt", "ward", "xward")
    }
    drawn["xward source"] = (
        _last_power(net, "xward") - drawn["xward"] - net["xward"].complexes("ps_mw", "qs_mvar")
    )
    drawn["dcline"] = np.concatenate([_last_power(net, "dcline", side) for side in ("_from", "_to")])
    return drawn
