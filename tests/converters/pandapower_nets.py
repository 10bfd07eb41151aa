"""Nets for the tests, with pandapower's own power flow as the reference."""

import copy
import sys
import warnings
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.converters import from_pandapower

SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
    "impedance": ("from", "to"),
    "tcsc": ("from", "to"),
}


def solved(net):
    with np.errstate(invalid="ignore"):  # for a tap at the star point without a step in degrees
        pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=30)
    return net


@cache
def _built(name):
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("ignore", DeprecationWarning)  # of its own stored examples
        for module in ("mv_oberrhein", "create_examples"):  # their own power flows would compile with Numba
            patch.setattr(sys.modules[f"pandapower.networks.{module}"], "runpp", lambda *_, **__: None)
        return solved(BUILDERS[name]())


def net_named(name):
    return copy.deepcopy(_built(name))


def everything():
    """Each kind of element and option, under indices that are neither ordered nor contiguous."""
    net = pp.create_empty_network(sn_mva=10, f_hz=60)
    levels = {110: [40, 7, 12, 13, 14, 15], 20: [3, 21, 22, 23, 24, 25, 26, 27, 28], 10: [90, 91]}
    for kv, buses in levels.items():
        pp.create_buses(net, len(buses), kv, index=buses, in_service=[bus != 26 for bus in buses])
    pp.create_ext_grid(net, 40, 1.03, 10.0)
    pp.create_ext_grid(net, 27, in_service=False)
    pp.create_gen(net, 12, 12, 1.02, scaling=0.5)

    ends = [
        (40, 7),
        (7, 12),
        (13, 40),
        (3, 21),
        (21, 22),
        (22, 3),
        (22, 26),
        (23, 24),
        (21, 27),
        (27, 28),
        (3, 22),
    ]
    lines = pp.create_lines_from_parameters(
        net,
        *zip(*ends, strict=True),
        3.0,
        0.12,
        0.35,
        200.0,
        0.4,
        g_us_per_km=2.0,
        index=range(20, -1, -2),
        df=0.9,
    )
    net.line.loc[lines[0], "parallel"], net.line.loc[lines[-1], "in_service"] = 2, False
    pp.create_impedance(
        net, 7, 14, 0.01, 0.05, 50, rtf_pu=0.015, xtf_pu=0.06, gf_pu=1e-3, bf_pu=0.01, bt_pu=0.02
    )
    pp.create_dcline(net, 14, 15, 2.0, 1.0, 0.05, 1.025, 1.025)
    pp.create_impedance(net, 15, 40, 0.01, 0.08, 40, index=5)

    rated = {"sn_mva": 25, "vn_hv_kv": 112, "vn_lv_kv": 20.5, "vkr_percent": 0.4, "vk_percent": 11}
    rated |= {"pfe_kw": 20, "i0_percent": 0.3, "shift_degree": 150, "tap_neutral": 1}
    second = {"side": "lv", "pos": 2, "neutral": 0, "step_percent": 1, "changer_type": "Ratio"}
    for hv, side, position, kind, more in [
        (7, "hv", 3, "Ratio", {"tap_step_percent": 1.5, "parallel": 2}),
        (13, "lv", -1, "Symmetrical", {"tap_step_percent": 1, "tap_step_degree": 60}),
        (12, "lv", 2, "Ideal", {"tap_step_degree": 0.8}),
        (12, "hv", 0, "Ideal", {"tap_step_percent": 2}),
        (40, "hv", 5, None, {"tap_step_percent": 2}),  # without a type, it does nothing
        (40, "lv", 2, "Tabular", {"tap_dependency_table": True, "id_characteristic_table": 0}),
        (7, None, 1, None, {f"tap2_{name}": value for name, value in second.items()}),
    ]:
        changer = {"tap_side": side, "tap_pos": position, "tap_changer_type": kind}
        pp.create_transformer_from_parameters(net, hv, 3, **rated, **changer, **more)
    net.trafo["leakage_resistance_ratio_hv"], net.trafo["leakage_reactance_ratio_hv"] = 0.3, 0.8
    columns = ["id_characteristic", "step", "voltage_ratio", "angle_deg", "vk_percent", "vkr_percent"]
    net["trafo_characteristic_table"] = pd.DataFrame(
        [[0, 1, 1, 0, 11, 0.4], [0, 2, 1.02, 0.5, 12, 0.5]], columns=columns
    )

    three = (110, 21, 10.2, 40, 25, 15, 10.1, 9.0, 12.5, 0.3, 0.25, 0.35, 30, 0.5)
    taps = {"tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 1.2, "tap_changer_type": "Ratio"}
    taps |= {"shift_mv_degree": 30, "shift_lv_degree": 150}
    for side, inside, degrees in [
        ("hv", False, np.nan),
        ("mv", True, 10),
        ("hv", True, 0),
        ("lv", True, np.nan),
    ]:
        pp.create_transformer3w_from_parameters(
            net, 7, 23, 90, *three, tap_side=side, tap_at_star_point=inside, tap_step_degree=degrees, **taps
        )
    pp.create_transformer3w_from_parameters(net, 7, 26, 90, *three, tap_side="lv", **taps)
    net.trafo3w["loss_side"] = ["hv", "mv", "lv", "hv", "hv"]

    for bus, element, kind, closed, ohms in [
        (12, 13, "b", True, 0), (24, 25, "b", True, 0.2), (90, 91, "b", True, 0), (22, 24, "b", False, 0),
        (40, 20, "l", True, 0), (40, 20, "l", True, 0), (22, 10, "l", False, 0), (21, 4, "l", False, 0),
        (3, 4, "t", False, 0), (7, 0, "t", True, 0), (23, 3, "t3", False, 0), (90, 1, "t3", True, 0),
    ]:  # fmt: skip
        pp.create_switch(net, bus, element, kind, closed, z_ohm=ohms, index=50 - 3 * len(net.switch))

    pp.create_loads(net, [21, 21, 22, 13, 25, 91, 28, 26], [2, 1, 3, 5, 1.5, 2, 1, 1], 0.4, scaling=0.9)
    pp.create_load(net, 22, 9, in_service=False)
    pp.create_sgens(net, [21, 24, 28], [0.5, 1, 1], 0.1, scaling=0.8)
    pp.create_storage(net, 90, -0.4, 1, 0.1)
    pp.create_motor(net, 91, 0.5, 0.85, 95, 80)
    pp.create_asymmetric_load(net, 25, 0.1, 0.2, 0.3, 0.01, 0.02, 0.03)
    pp.create_asymmetric_sgen(net, 23, 0.1, 0.1, 0.2)
    pp.create_shunt(net, 22, -0.8, 0.02, vn_kv=21, step=2, max_step=3)
    pp.create_shunt(net, 7, 3.0)
    pp.create_ward(net, 24, 0.3, 0.1, 0.2, -0.4)
    pp.create_xward(net, 7, 1.0, 0.5, 2.0, -1.0, 5.0, 60.0, 1.0)
    return net


BUILDERS = {
    "everything": everything,
    "mv_oberrhein": examples.mv_oberrhein,
    "cigre_hv": examples.create_cigre_network_hv,
    "cigre_mv": lambda: examples.create_cigre_network_mv(with_der="all"),
    "cigre_lv": examples.create_cigre_network_lv,
    "multivoltage": examples.example_multivoltage,
    "case118": examples.case118,
    "case1354pegase": examples.case1354pegase,
}


def set_meters(net, rows):
    """Rows of (measurement_type, element_type, element, value, std_dev, side)."""
    columns = ["measurement_type", "element_type", "element", "value", "std_dev", "side"]
    net.measurement = pd.DataFrame(rows, columns=columns).dropna(subset="value").assign(name=None)
    net.measurement = net.measurement.reset_index(drop=True)
    return net


def voltmeters(net):
    return [("v", "bus", bus, vm, 0.004, None) for bus, vm in net.res_bus.vm_pu.items()]


def power_meters(net, kind, std_dev, results=None):
    results = net[f"res_{kind}"] if results is None else results
    return [
        (name[0], kind, element, value, std_dev, side)
        for side in SIDES.get(kind, [None])
        for name in (("p_mw", "q_mvar") if side is None else (f"p_{side}_mw", f"q_{side}_mvar"))
        for element, value in results[name].items()
    ]


def flow_meters(net, std_dev):
    return [row for kind in ("line", "trafo", "trafo3w") for row in power_meters(net, kind, std_dev)]


def injections(net):
    """res_bus as pandapower's estimator wants it: without shunts, and with DC lines."""
    drawn = net.res_bus[["p_mw", "q_mvar"]].copy()
    ward_shunts = net.ward[["pz_mw", "qz_mvar"]].mul(net.res_ward.vm_pu**2 * net.ward.in_service, axis=0)
    for bus, power in [
        (net.shunt.bus, net.res_shunt[drawn.columns]),
        (net.ward.bus, ward_shunts),
        (net.dcline.from_bus, -net.res_dcline[["p_from_mw", "q_from_mvar"]]),
        (net.dcline.to_bus, -net.res_dcline[["p_to_mw", "q_to_mvar"]]),
    ]:
        drawn -= power.set_axis(drawn.columns, axis=1).groupby(bus).sum().reindex(drawn.index, fill_value=0)
    return drawn.astype(float)


def fully_metered(net):
    return set_meters(
        net, voltmeters(net) + flow_meters(net, 0.01) + power_meters(net, "bus", 0.01, injections(net))
    )


def estimated(net, **options):
    return fastse.estimate(*from_pandapower(net, **options), tolerance=1e-9)


def assert_voltages(vm_pu, va_deg, expected, tolerance=1e-7):
    assert_allclose(vm_pu[: len(expected)], expected.vm_pu, rtol=0, atol=tolerance)
    assert_allclose(va_deg[: len(expected)], expected.va_degree, rtol=0, atol=10 * tolerance)


def assert_recovers(net, result):
    buses = result.buses.set_index("id").loc[net.res_bus.index]
    assert_voltages(buses.vm_pu.to_numpy(), buses.va_deg.to_numpy(), net.res_bus)
    assert result.complete
    assert result.objective < 1e-6


def assert_simulates(net):
    truth = fastse.simulate(from_pandapower(net)[0]).truth
    assert_voltages(truth.vm_pu, truth.va_deg, net.res_bus.loc[net.bus.index])
