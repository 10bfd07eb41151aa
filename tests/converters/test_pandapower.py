import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.estimation
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastse
from fastse.converters import ConversionWarning, from_pandapower, pandapower_results
from tests.converters.pandapower_nets import (
    BUILDERS,
    SIDES,
    assert_recovers,
    assert_simulates,
    assert_voltages,
    estimated,
    flow_meters,
    fully_metered,
    injections,
    net_named,
    power_meters,
    set_meters,
    solved,
    voltmeters,
)

pytestmark = pytest.mark.filterwarnings("error::fastse.converters.ConversionWarning")


@pytest.mark.parametrize("name", BUILDERS)
def test_exact_readings_and_the_simulator_give_back_the_power_flow(name):
    net = fully_metered(net_named(name))
    assert_recovers(net, estimated(net))
    assert_simulates(net)


@pytest.mark.parametrize("name", ["everything", "multivoltage"])
def test_results_are_those_of_pandapower(name):
    net = fully_metered(net_named(name))
    tables = pandapower_results(estimated(net), net)
    # pandapower leaves DC lines out of res_bus, and gives a line's switches the current of its busier end.
    net.res_bus.loc[[*net.dcline.from_bus, *net.dcline.to_bus], ["p_mw", "q_mvar"]] = np.nan
    net.res_switch.loc[(net.switch.et == "l") & net.switch.closed, "i_ka"] = np.nan
    for key, table in tables.items():
        assert key == "res_switch" or table.empty or set(table) >= set(net[key])
        for column in set(table) & set(net[key]):
            expected = net[key][column].dropna()
            assert_allclose(table[column][expected.index], expected, atol=1e-5, err_msg=f"{key}.{column}")
    assert_array_equal(tables["res_switch"].closed, net.switch.closed)


def test_the_result_must_be_of_the_same_net():
    with pytest.raises(fastse.InputError, match="of another network"):
        pandapower_results(estimated(fully_metered(net_named("cigre_hv"))), net_named("everything"))


@pytest.mark.parametrize("name", ["cigre_mv", "case118"])
def test_a_noisy_scan_matches_pandapowers_estimator(name):
    net = fully_metered(net_named(name))
    net.measurement.loc[net.measurement.measurement_type != "v", "std_dev"] = net.sn_mva / 100
    net.measurement.value += np.random.default_rng(1).normal(0, net.measurement.std_dev)
    result = estimated(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert pandapower.estimation.estimate(net, tolerance=1e-9)["success"]
    assert_voltages(result.vm_pu, result.va_deg, net.res_bus_est, 1e-6)
    assert np.abs(net.res_bus_est.vm_pu - net.res_bus.vm_pu).max() > 1e-5


def test_readings_copied_from_res_bus_are_recognised():
    net = net_named("everything")
    set_meters(net, voltmeters(net) + flow_meters(net, 0.01) + power_meters(net, "bus", 0.01))
    with pytest.warns(
        ConversionWarning, match="with shunts, with the wards' shunts, without DC lines"
    ) as caught:
        converted = from_pandapower(net)
    assert_recovers(net, fastse.estimate(*converted, tolerance=1e-9))
    assert caught[0].filename == __file__
    assert_recovers(net, result := estimated(net, bus_meters="res_bus"))
    assert_allclose(pandapower_results(result, net)["res_bus"].q_mvar[[7, 22]], net.res_bus.q_mvar[[7, 22]])
    assert not estimated(net, bus_meters="injections").chi2_passed

    net.measurement.value += np.random.default_rng(0).normal(0, net.measurement.std_dev)
    with pytest.warns(ConversionWarning, match="with shunts"):
        assert estimated(net).chi2_passed


def test_a_power_flow_of_another_time_does_not_change_the_convention():
    net = net_named("cigre_hv")
    net.load.scaling = 0.8
    fully_metered(solved(net)).res_bus = net_named("cigre_hv").res_bus
    assert estimated(net).objective < 1e-6


@pytest.mark.parametrize("at_buses", [None, "injections", "res_bus"])
def test_meters_on_single_elements(at_buses):
    net = net_named("everything")
    rows = voltmeters(net) + flow_meters(net, 0.01) + power_meters(net, "impedance", 0.01)
    rows += (
        power_meters(net, "bus", 0.01, injections(net) if at_buses == "injections" else None)
        if at_buses
        else []
    )
    for kind in ("load", "sgen", "gen", "ext_grid", "shunt", "ward", "xward", "storage", "motor"):
        rows += power_meters(net, kind, 0.01)
    # The impedance of a switch has no meter to say what lies behind it.
    rows += [] if at_buses else power_meters(net, "bus", 0.01, injections(net).loc[[25]])
    set_meters(net, rows)
    result = estimated(net, bus_meters=at_buses or "injections")
    assert_recovers(net, result)
    assert_array_equal(result.measurements.id, net.measurement.index)
    unused = net.measurement[result.measurements.status == "unused"]
    assert set(unused.query("element_type == 'load'").element) == {
        6,
        7,
        8,
    }  # two are dead, one is switched off
    drawn = pandapower_results(result, net)["res_bus"]
    assert_allclose(drawn.p_mw[[21, 22, 7, 40]], net.res_bus.p_mw[[21, 22, 7, 40]])


def test_a_bad_meter_on_one_of_two_loads_is_named():
    net = net_named("everything")
    rows = power_meters(net, "bus", 0.01, injections(net)) + power_meters(net, "sgen", 0.01)
    set_meters(net, voltmeters(net) + flow_meters(net, 0.01) + rows + power_meters(net, "load", 0.01) * 2)
    bad = net.measurement.query("element_type == 'load' and element == 1").index[0]
    net.measurement.loc[bad, "value"] += 0.5
    assert [finding.element for finding in estimated(net).findings] == [bad]


def test_currents_angles_and_sides_given_as_buses():
    net = net_named("multivoltage")
    rows = [("va", "bus", bus, angle, 0.1, None) for bus, angle in net.res_bus.va_degree.items()]
    for kind in ("line", "trafo", "trafo3w"):
        for side in SIDES[kind]:
            for element, end in net[f"res_{kind}"].iterrows():
                power, bus = (
                    complex(end[f"p_{side}_mw"], end[f"q_{side}_mvar"]),
                    net[kind].at[element, f"{side}_bus"],
                )
                if abs(power) > 1e-4:
                    angle = end[f"va_{side}_degree"] - np.angle(power, deg=True)
                    rows += [
                        ("i", kind, element, end[f"i_{side}_ka"], 1e-3, bus),
                        ("ia", kind, element, angle, 0.5, side),
                    ]
    net.ext_grid.va_degree += 20  # with angle meters, no angle is fixed
    assert_recovers(net, estimated(set_meters(net, voltmeters(net) + rows)))


def test_a_wrong_line_switch_is_corrected_under_its_index():
    net = fully_metered(net_named("cigre_mv"))
    wrong = net.switch.index[net.switch.et == "t"][1]
    net.switch.loc[wrong, "closed"] = False
    result = fastse.coestimate(*from_pandapower(net))
    assert [(finding.kind, finding.element) for finding in result.findings] == [("switch_status", wrong)]
    assert pandapower_results(result, net)["res_switch"].verdict[wrong] == "corrected"


def test_a_net_without_loads_has_no_zero_injections():
    net = net_named("cigre_mv")
    set_meters(net, voltmeters(net) + flow_meters(net, 0.01))
    net.load, net.sgen, net.storage = net.load[:0], net.sgen[:0], net.storage[:0]
    assert_recovers(net, estimated(net))


def test_a_load_of_zero_is_still_a_load():
    net = net_named("cigre_mv")
    set_meters(net, voltmeters(net) + flow_meters(net, 0.01)).load.scaling = 0.0
    assert_recovers(net, estimated(net))


def test_power_flow_options_and_rarer_elements():
    net = net_named("everything")
    net.trafo3w = net.trafo3w.drop(columns="loss_side")
    pp.create_line_from_parameters(net, 21, 21, 2.0, 0.1, 0.3, 250, 1)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    pp.set_user_pf_options(
        net, trafo_model="pi", trafo3w_losses="star", switch_rx_ratio=0.5, consider_line_temperature=True
    )
    pp.create_ext_grid(net, 15, 1.025, 9.9)
    pp.create_shunt(net, 21, 0, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=4)
    net.shunt_characteristic_table = pd.DataFrame(
        {"id_characteristic": 4, "step": [1, 2], "q_mvar": [1, 1.5], "p_mw": 0.0}
    )
    assert_simulates(solved(net))


def test_a_static_compensator_is_an_injection():
    net = net_named("cigre_hv")
    pp.create_svc(net, 3, 1, -10, 0.97, 145)
    assert_simulates(solved(net))
    assert_recovers(net, estimated(fully_metered(net)))


def test_the_net_is_left_as_it_is():
    net = fully_metered(net_named("everything"))
    before = copy.deepcopy(net)
    pandapower_results(estimated(net), net)
    assert net.keys() == before.keys()
    for key, table in before.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(net[key], table)


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "message"),
    [
        ("line", 4, "to_bus", 77, "line 4: to_bus is '77', but there is no such bus"),
        ("line", 4, "length_km", np.nan, "line 4: length_km is missing"),
        ("bus", 21, "vn_kv", 0, "bus 21: vn_kv must be positive"),
        ("trafo", 1, "vkr_percent", 20, "trafo 1: vkr_percent exceeds vk_percent"),
        ("trafo", 1, "tap_changer_type", "Magic", "trafo 1: tap_changer_type is 'Magic'"),
        ("trafo", 5, "tap_pos", 7, "trafo 5: trafo_characteristic_table has no row for its tap_pos"),
        ("switch", 38, "bus", 3, "switch 38: bus is '3', which is no end of line 20"),
        ("measurement", 20, "side", "mv", "measurement 20: side is 'mv', which is no end of line"),
        ("measurement", 0, "element", 1, "measurement 0: element is '1', but there is no such bus"),
        ("measurement", 0, "std_dev", -1, "measurement 0: the deviation is missing or negative"),
    ],
)
def test_faults_name_the_element(table, row, column, value, message):
    net = net_named("everything")
    set_meters(net, voltmeters(net) + flow_meters(net, 1))[table].loc[row, column] = value
    with pytest.raises(fastse.InputError, match=message):
        from_pandapower(net)


def test_what_cannot_be_converted():
    net = net_named("cigre_hv")
    net["upfc"] = pd.DataFrame({"from_bus": [0], "to_bus": 1, "in_service": True})
    with pytest.raises(fastse.InputError, match="upfc 0: this kind of branch is not supported"):
        from_pandapower(net)
    with pytest.raises(fastse.InputError, match="expected a pandapower net, not str"):
        from_pandapower("net.json")
