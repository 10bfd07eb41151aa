"""The result tables of loads and generators, which divide each bus's estimate as a power flow would."""

import numpy as np

from fastse.base.columns import Floats, Indices
from fastse.base.result_tables import Columns
from fastse.converters.appliances import Appliances
from fastse.converters.pandapower.dc_grid import CONVERTERS
from fastse.converters.pandapower.injections import GENERATING, KINDS, add_injections
from fastse.converters.pandapower.meters import on_appliances
from fastse.converters.pandapower.tables import Net
from fastse.converters.readback import Readback
from fastse.converters.sharing import Shares, pairs
from fastse.engine.grid import Values

_P, _Q = 0, 1
# These rank above a fixed set point: devices that follow the grid's state, and those that balance it.
_FOLLOWING, _BALANCING = 1, 2
_NO_LIMIT = 1e9  # Mvar, as pandapower takes a missing one
_ELECTRONIC = ("svc", "ssc", *CONVERTERS)


@np.errstate(all="ignore")  # dead buses have no voltage
def appliance_tables(net: Net, values: Readback) -> dict[str, Columns]:
    appliances = Appliances()
    add_injections(net, appliances)
    shares = Shares(values, appliances)
    _expect_at_voltage(net, shares, values.dc)
    _rank(net, shares, appliances)
    meters, labels = on_appliances(net)
    metered = shares.rows(labels)
    supplied = shares.supplied(meters[metered >= 0], metered[metered >= 0])

    def terminal(rows: Indices, side: str = "", sign: int = -1) -> Columns:
        p, q = sign * supplied[rows].T + 0.0
        return {f"p{side}_mw": p, f"q{side}_mvar": q}

    def voltage(rows: Indices, side: str = "", off: float = 0.0) -> Columns:
        at, running = shares.bus[rows], shares.running[rows]
        vm, va = (np.where(running, part[at], off) for part in (values.vm_pu, values.va_deg))
        return {f"vm{side}_pu": vm, f"va{side}_degree": va}

    tables: dict[str, Columns] = {"dcline": {}}
    for side in ("from", "to"):
        rows = shares.rows(net["dcline"].labels + f":{side}")
        tables["dcline"] |= terminal(rows, f"_{side}") | voltage(rows, f"_{side}")
    tables["dcline"]["pl_mw"] = tables["dcline"]["p_from_mw"] + tables["dcline"]["p_to_mw"]
    for kind in KINDS:
        if kind == "dcline" or (kind in _ELECTRONIC and kind not in net.kinds):
            continue
        rows = shares.rows(net[kind].labels)
        tables[kind] = columns = terminal(rows, sign=1 if kind in GENERATING else -1)
        if kind in ("shunt", "ward", "xward"):
            columns["vm_pu"] = np.where(values.live, values.vm_pu, 0.0)[shares.bus[rows]]
        elif kind == "gen" or kind in _ELECTRONIC:
            columns |= voltage(rows, off=0.0 if kind == "gen" else np.nan)
    rows = shares.rows(net["xward"].labels)
    tables["xward"] |= _behind_xwards(net, supplied[rows], **voltage(rows, off=np.nan))
    return tables


def _expect_at_voltage(net: Net, shares: Shares, dc: bool) -> None:
    """Correct the expected powers of voltage-dependent loads and of the sources of extended wards."""
    if dc:
        return
    loads, rows = net["load"], shares.rows(net["load"].labels)
    for part, name in enumerate("pq" if net.options.get("voltage_depend_loads", True) else ""):
        current, impedance = (
            loads.numbers(f"const_{way}_{name}_percent", loads.numbers(f"const_{way}_percent", 0.0)) / 100
            for way in "iz"
        )
        vm = np.where((current == 0) & (impedance == 0), 1.0, shares.vm_pu[rows])
        shares.expected[rows, part] *= 1 + current * (vm - 1) + impedance * (vm**2 - 1)

    # The source holds its voltage, at the angle at which it gives no active power.
    rows, admittance = shares.rows(net["xward"].labels), 1 / _xward_impedance(net)
    held, vm, turn = net["xward"].numbers("vm_pu"), shares.vm_pu[rows], np.angle(admittance)
    angle = turn - np.sign(turn) * np.arccos((held / vm * np.cos(turn)).clip(-1, 1))
    shares.expected[rows] += np.nan_to_num(pairs(vm * np.conj(admittance * (held * np.exp(1j * angle) - vm))))


def _rank(net: Net, shares: Shares, appliances: Appliances) -> None:
    for kind in ("xward", *_ELECTRONIC):
        rows = shares.rows(net[kind].labels)
        if kind in ("svc", "ssc"):  # they have no active power
            shares.rank[rows, _Q], shares.weight[rows, _P] = _FOLLOWING, 0.0
        else:
            shares.rank[rows] = _FOLLOWING
    forming = shares.rows(appliances.label[appliances.energises])
    shares.rank[forming], shares.weight[forming] = _BALANCING, 0.0
    for kind, usual in (("ext_grid", 1.0), ("gen", 0.0)):
        rows, weight = shares.rows(net[kind].labels), net[kind].numbers("slack_weight", usual)
        takes = (shares.rank[rows, _P] == _BALANCING) | (weight > 0) & bool(
            net.options.get("distributed_slack")
        )
        shares.rank[rows[takes], _P], shares.weight[rows[takes], _P] = _BALANCING, weight[takes]

    # Generators that hold a voltage all run at the same share of their reactive ranges. An ext_grid has no
    # range.
    for kind, side in (("gen", ""), ("dcline", "from"), ("dcline", "to")):
        rows, end = shares.rows(net[kind].labels + (side and f":{side}")), side and f"_{side}"
        least = net[kind].numbers(f"min_q{end}_mvar", -_NO_LIMIT).clip(-_NO_LIMIT, _NO_LIMIT)
        most = net[kind].numbers(f"max_q{end}_mvar", _NO_LIMIT).clip(-_NO_LIMIT, _NO_LIMIT)
        shares.rank[rows, _Q], shares.weight[rows, _Q] = _BALANCING, most - least
        shares.expected[rows, _Q] = (least + most) / 2


def _xward_impedance(net: Net) -> Values:
    """Per unit on 1 MVA."""
    wards = net["xward"]
    return (
        wards.complexes("r_ohm", "x_ohm")
        / net["bus"].numbers("vn_kv")[wards.positions("bus", net["bus"])] ** 2
    )


def _behind_xwards(net: Net, supplied: Floats, vm_pu: Floats, va_degree: Floats) -> Columns:
    wards, voltage = net["xward"], vm_pu * np.exp(1j * np.radians(va_degree))
    drawn = wards.complexes("ps_mw", "qs_mvar") + wards.complexes("pz_mw", "qz_mvar") * vm_pu**2
    inner = voltage + _xward_impedance(net) * np.conj((supplied @ [1, 1j] + drawn) / voltage)
    return {"vm_internal_pu": np.abs(inner), "va_internal_degree": np.angle(inner, deg=True)}
