"""Rarer elements, options and spellings, and old files."""

import json
import warnings

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose
from pandapower.control import Characteristic, SplineCharacteristic
from pandapower.control.util.characteristic import LogSplineCharacteristic

import fastse
from fastse.converters import ConversionWarning, from_pandapower, pandapower_results
from tests.converters.pandapower_nets import (
    assert_recovers,
    assert_simulates,
    estimated,
    flow_meters,
    fully_metered,
    net_named,
    power_meters,
    set_meters,
    solved,
    voltmeters,
)
from tests.io.helpers import assert_same_table, write

pytestmark = [
    pytest.mark.filterwarnings("error::fastse.converters.ConversionWarning"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]


def from_file(folder, net):
    path = write(folder / "net.json", pp.to_json(net))
    return fastse.estimate(fastse.read_network(path), fastse.read_measurements(path), tolerance=1e-9)


def test_the_measurements_of_the_cgmes_import():
    net = net_named("cigre_mv")
    angles = [("angle", "bus", bus, angle, 0.01, None) for bus, angle in net.res_bus.va_degree.items()]
    ammeter = ("i", "line", 0, -net.res_line.i_from_ka[0], 1e-3, float(net.line.from_bus[0]))
    odd = [(np.nan, "load", 0, 50.0, 0.1, None), ("v", "bus", 3, 7.0, np.nan, None)]
    into_generators = power_meters(net, "sgen", 0.01, -net.res_sgen)
    set_meters(net, [*odd, ammeter, *voltmeters(net), *angles, *into_generators])
    net.measurement["origin_class"] = "AnalogValue"
    with pytest.warns(ConversionWarning) as caught:
        result = estimated(net)
    assert [str(warning.message).split(": ", 1)[1] for warning in caught] == [
        "measurement 0: left out, since it has no measurement_type",
        "measurement 1: not used, since it has no std_dev",
    ]
    assert_recovers(net, result)
    assert result.measurements.status[0] == "unused"


@pytest.mark.parametrize("after_ac", [False, True])
def test_readings_and_tables_of_a_dc_power_flow(after_ac):
    net = net_named("everything")
    # pandapower's DC power flow leaves these out, though its tables have them.
    net.asymmetric_load, net.asymmetric_sgen = net.asymmetric_load[:0], net.asymmetric_sgen[:0]
    if not after_ac:
        pp.reset_results(net)
    with np.errstate(invalid="ignore"):
        pp.rundcpp(net, numba=False)
    set_meters(net, [row for row in flow_meters(net, 0.01) + power_meters(net, "bus", 0.01) if row[0] == "p"])
    with pytest.warns(ConversionWarning, match="with shunts, with the wards' shunts, without DC lines"):
        result = fastse.estimate(*from_pandapower(net), model="dc")
    assert result.objective < 1e-9
    tables = pandapower_results(result, net)
    for key in ("res_load", "res_sgen", "res_gen", "res_ext_grid", "res_shunt", "res_ward", "res_xward"):
        assert_allclose(tables[key].p_mw, net[key].p_mw, atol=1e-7, err_msg=key)
        assert tables[key].q_mvar.isna().all()
    assert_allclose(tables["res_bus"].p_mw[[22, 24]], net.res_bus.p_mw[[22, 24]])


def dc_link(mode, target, dc_mw):
    """Two AC islands. The second has an external grid of its own, unless its converter forms one."""
    net = pp.create_empty_network()
    a, b, c, d = pp.create_buses(net, 4, 110)
    pp.create_ext_grid(net, a)
    pp.create_ext_grid(net, d, in_service=mode != "slack")
    pp.create_loads(net, [b, d], [3, 10], 2)
    pp.create_lines(net, [a, c], [b, d], 20, "149-AL1/24-ST1A 110.0")
    x, y = pp.create_bus_dc(net, 110), pp.create_bus_dc(net, 110)
    pp.create_line_dc_from_parameters(net, x, y, 50, 0.1, 1)
    for bus, pole, controls in [
        (b, x, ("vm_pu", 0.995, "vm_pu", 1.02)),
        (c, y, (mode, target, "p_mw", dc_mw)),
    ]:
        names = ("control_mode_ac", "control_value_ac", "control_mode_dc", "control_value_dc")
        pp.create_vsc(net, bus, pole, 0.1, 5, 0.15, **dict(zip(names, controls, strict=True)))
    return net


@pytest.mark.parametrize(("mode", "target"), [("slack", 1.01), ("vm_pu", 1.002), ("q_mvar", 3)])
def test_converters_in_each_control_mode(mode, target):
    net = fully_metered(solved(dc_link(mode, target, 0 if mode == "slack" else 5)))
    warnings.simplefilter("ignore", ConversionWarning)  # of the DC grid
    assert_recovers(net, result := estimated(net))
    assert_simulates(net)
    found = pandapower_results(result, net)["res_vsc"]
    assert_allclose(found, net.res_vsc[found.columns], atol=1e-6)
    if mode == "q_mvar":  # without a power flow there are its targets, which know of no losses
        network, _ = from_pandapower(dc_link(mode, target, 5))
        generator = network.generators.to_frame().iloc[-1]
        assert_allclose([generator.p_mw, generator.q_mvar], -found.loc[1, ["p_mw", "q_mvar"]], atol=0.05)


def test_a_converter_forms_no_grid_from_a_dead_dc_line():
    net = dc_link("slack", 1.0, 0)
    net.line_dc.in_service = False
    with pytest.warns(ConversionWarning):
        network, _ = from_pandapower(net)
    assert np.isnan(fastse.simulate(network).truth.vm_pu).tolist() == [False, False, True, True]


def test_the_dc_grid_and_each_kind_of_converter_are_warned_of():
    net = net_named("cigre_hv")
    plus, minus = pp.create_bus_dc(net, 320), pp.create_bus_dc(net, 320)
    pp.create_vsc(net, 6, plus, 0.1, 5, 0.1)
    pp.create_vsc_stacked(net, 7, plus, minus, 0.1, 5, 0.1)
    pp.create_vsc_bipolar(net, 8, plus, minus, 0.1, 5, 0.1)
    with pytest.warns(ConversionWarning) as caught:
        network, _ = from_pandapower(net)
    named = sorted(str(warning.message).split(": ")[1] for warning in caught)
    assert named == ["bus_dc 0, 1", "vsc 0", "vsc_bipolar 0", "vsc_stacked 0"]
    assert {6, 7, 8} <= set(network.generators.bus[network.generators.in_service])


@pytest.mark.parametrize("controllable", [False, True])
def test_a_series_compensator(controllable):
    net = pp.create_empty_network()
    a, b, c = pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, a)
    pp.create_load(net, c, 40, 10)
    pp.create_lines(net, [a, b], [c, c], 40, "149-AL1/24-ST1A 110.0")
    pp.create_tcsc(net, a, b, 1, -10, -22, 160, controllable=controllable, min_angle_degree=90)
    solved(net)
    set_meters(net, voltmeters(net) + flow_meters(net, 0.01) + power_meters(net, "tcsc", 0.01))
    if controllable:
        with pytest.warns(ConversionWarning, match="tcsc 0: its control is not followed"):
            result = estimated(net)
    else:
        result = estimated(net)
    assert_recovers(net, result)
    assert_allclose(
        pandapower_results(result, net)["res_tcsc"][net.res_tcsc.columns], net.res_tcsc, atol=1e-5
    )


def with_curves(create):
    net = net_named("multivoltage")
    for kind, name in (("trafo", "vk_percent"), ("trafo3w", "vk_mv_percent")):
        net[kind] = net[kind].drop(columns="tap_dependency_table")
        curve = create(net, np.array([-4, -1, 2, 5]), net[kind].at[0, name] * np.array([0.8, 0.95, 1.1, 1.5]))
        net[kind].loc[0, ["tap_pos", f"{name}_characteristic"]] = 1, curve.index
        net[kind]["tap_dependent_impedance"] = net[kind].index == 0
    return net


@pytest.mark.parametrize(
    "create",
    [
        SplineCharacteristic,
        lambda *points: SplineCharacteristic(*points, kind="cubic"),
        lambda *points: SplineCharacteristic(*points, interpolator_kind="Pchip"),
        Characteristic,
    ],
)
def test_impedances_that_follow_a_curve(tmp_path, create):
    net = fully_metered(solved(with_curves(create)))
    assert_recovers(net, estimated(net))
    assert_recovers(net, from_file(tmp_path, net))


def test_a_curve_of_another_class_is_named():
    net = with_curves(lambda net, x, y: LogSplineCharacteristic(net, x + 5, y))
    with pytest.raises(fastse.InputError, match=r"trafo 0: .*a LogSplineCharacteristic is not supported"):
        from_pandapower(net)


def test_what_the_power_flow_ignores_is_ignored(tmp_path):
    net = net_named("everything")
    net.trafo = net.trafo.drop(columns="tap2_changer_type")
    net.trafo3w.loc[0, "loss_side"] = "star"
    net.trafo.loc[5, ["in_service", "tap_pos", "vk_percent"]] = False, 7, np.nan
    net.line.loc[0, "length_km"] = np.nan
    pp.set_user_pf_options(net, calculate_voltage_angles=np.False_, trafo_loading="power")
    assert_recovers(net, result := estimated(fully_metered(solved(net))))
    assert_recovers(net, from_file(tmp_path, net))
    loading = pandapower_results(result, net)["res_trafo"].loading_percent
    assert_allclose(loading[:4], net.res_trafo.loading_percent[:4])


def test_options_that_are_not_followed_are_named():
    net = net_named("cigre_mv")
    net.line["tdpf"], net.line["r_theta_kelvin_per_mw"], net.line["alpha"] = True, 500.0, 0.004
    net.line["temperature_degree_celsius"], net.line["air_temperature_degree_celsius"] = 20.0, 35.0
    net.line["reference_temperature_degree_celsius"] = 20.0
    pp.set_user_pf_options(net, tdpf=True, tdpf_update_r_theta=False)
    with pytest.warns(ConversionWarning, match="tdpf is not followed"):
        assert_recovers(net, estimated(fully_metered(solved(net))))

    pp.set_user_pf_options(net, overwrite=True, neglect_open_switch_branches=True)
    with pytest.warns(ConversionWarning, match="switch 1, 2, 4: neglect_open_switch_branches is not"):
        from_pandapower(net)


def test_a_net_without_a_slack_is_told_so():
    net = net_named("cigre_mv")
    net.ext_grid.in_service = False
    with pytest.warns(ConversionWarning, match="no ext_grid, or gen with slack=True, is in service"):
        from_pandapower(net)


@pytest.mark.parametrize("version", ["2.3.1", "2.0.0", 2.0])
def test_bus_powers_before_format_2_4_are_positive_for_generation(tmp_path, version):
    net = fully_metered(net_named("cigre_mv"))
    document = json.loads(pp.to_json(net))
    del document["_object"]["format_version"]
    document["_object"]["version"] = version
    if version != "2.3.1":  # then the tables were one string
        document["_object"] = json.dumps(document["_object"])
    path = write(tmp_path / "old.json", json.dumps(document))
    scan = fastse.read_measurements(path)
    assert_allclose(scan.value, net.measurement.value, atol=1e-12)
    if version == "2.3.1":
        assert_same_table(scan, from_pandapower(pp.from_json(str(path), skip_checks=True))[1])


TABLES = ("bus", "line", "ext_grid")
SPLIT = {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": "{}", "orient": "split"}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", {kind: {"name": {"0": "x"}} for kind in TABLES}, r"format 1\.x is too old.*from_json"),
        ("b.json", dict.fromkeys(TABLES, SPLIT) | {"version": 1.6}, r"format 1\.6 is too old.*from_json"),
        ("c.p", 0, "never read.*from_pickle"),
        ("d.xlsx", 0, "Excel or SQLite.*to_json"),
        ("e.msgpack", 0, "msgpack.*json_serialize_to_file"),
    ],
)
def test_older_and_other_forms_are_told_how_to_update(tmp_path, name, content, message):
    with pytest.raises(fastse.InputError, match=message):
        fastse.read_network(write(tmp_path / name, json.dumps(content)))
