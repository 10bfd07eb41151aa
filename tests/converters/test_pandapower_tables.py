"""The tables of loads and generators."""

import numpy as np
import pandapower as pp
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.converters import from_pandapower, pandapower_results
from tests.converters.pandapower_nets import (
    estimated,
    flow_meters,
    fully_metered,
    net_named,
    power_meters,
    set_meters,
    solved,
    voltmeters,
)
from tests.converters.pandapower_sweep import APPLIANCES, POWER

pytestmark = pytest.mark.filterwarnings("error::fastse.converters.ConversionWarning")


def crowded():
    """Elements share buses in each way for which pandapower has a rule; others are dead or switched off."""
    net = net_named("everything")
    pp.create_ext_grid(net, 40, 1.03, 10.0)
    pp.create_load(net, 40, 4, 1)
    pp.create_gen(net, 12, 3, 1.02, min_q_mvar=-5, max_q_mvar=20)
    net.gen.loc[0, ["min_q_mvar", "max_q_mvar"]] = -30, 40
    pp.create_xward(net, 12, 0.5, 0.2, 0.1, -0.3, 8.0, 90.0, 1.0)
    pp.create_gen(net, 15, 1, 1.025)
    pp.create_load(net, 7, 2, 1)
    for bus, on in ((28, True), (21, False)):
        pp.create_gen(net, bus, 1, in_service=on)
        pp.create_shunt(net, bus, 1, in_service=on)
        pp.create_ward(net, bus, 1, 1, 1, 1, in_service=on)
        pp.create_xward(net, bus, 1, 1, 1, 1, 1, 1, 1, in_service=on)
    return solved(net)


def assert_tables(tables, net, kinds=(*APPLIANCES, "dcline")):
    for key in (f"res_{kind}" for kind in kinds):
        assert_allclose(tables[key][net[key].columns], net[key].astype(float), atol=1e-5, err_msg=key)


def test_exact_readings_at_buses_give_back_every_table():
    net = fully_metered(crowded())
    assert_tables(pandapower_results(estimated(net), net), net)


def test_loads_that_depend_on_the_voltage_and_a_distributed_slack():
    net = net_named("cigre_hv")
    net.load.loc[0, ["const_z_p_percent", "const_i_q_percent"]] = 40, 70
    pp.create_load(net, net.load.bus[0], 30, 5, const_z_p_percent=40, const_i_q_percent=70)
    pp.create_load(net, net.gen.bus[0], 50, 10)
    net.gen.slack_weight = 1.0
    pp.set_user_pf_options(net, distributed_slack=True)
    assert_tables(pandapower_results(estimated(fully_metered(solved(net))), net), net, ("load", "gen"))


@pytest.mark.parametrize("bus_meters", ["injections", "res_bus"])
def test_noisy_parts_sum_to_their_bus_and_metered_ones_have_their_own_estimate(bus_meters):
    net = crowded()
    rows = power_meters(net, "load", 0.01, net.res_load[:1]) + power_meters(
        net, "ward", 0.01, net.res_ward[:1]
    )
    rows += power_meters(net, "gen", 0.01, net.res_gen[:1])[:1]
    own = len(rows)
    rows += fully_metered(net).measurement.drop(columns="name").itertuples(index=False)
    set_meters(net, rows).measurement.value += np.random.default_rng(0).normal(0, net.measurement.std_dev)
    result = estimated(net, bus_meters=bus_meters)
    tables = pandapower_results(result, net)

    left = tables["res_bus"][POWER].copy()
    for kind in APPLIANCES:
        drawn = tables[f"res_{kind}"][POWER] * (-1 if kind.endswith(("gen", "grid")) else 1)
        left = left.sub(drawn.groupby(net[kind].bus).sum(), fill_value=0)
    assert_allclose(left.drop([3, 14, 15, 26]), 0, atol=1e-7)  # without elements; a DC line's; out of service
    for meter, estimate in zip(
        net.measurement[:own].itertuples(), result.measurements.estimate, strict=False
    ):
        found = tables[f"res_{meter.element_type}"].at[
            meter.element, POWER["pq".index(meter.measurement_type)]
        ]
        assert found == pytest.approx(estimate if meter.element_type == "gen" else -estimate, abs=1e-7)


def feeder():
    net = pp.create_empty_network()
    a, b, c = pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, a)
    pp.create_lines(net, [a, b], [b, c], 4.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_loads(net, [b, b, c], [3, 1, 2])
    return solved(net)


def test_the_remainder_goes_by_size_to_what_has_no_meter():
    net = feeder()
    set_meters(net, voltmeters(net) + flow_meters(net, 0.01)).load.scaling = 0.5
    assert_allclose(pandapower_results(estimated(net), net)["res_load"].p_mw, [3, 1, 2])
    pp.create_measurement(net, "p", "load", 2.5, 0.01, 0)
    assert_allclose(pandapower_results(estimated(net), net)["res_load"].p_mw, [2.5, 1.5, 2])


def test_an_unknown_injection_is_not_shared_unless_it_is_forecast():
    net = feeder()
    set_meters(net, voltmeters(net)[:1] + power_meters(net, "load", 0.01, net.res_load[1:2]))
    assert_allclose(pandapower_results(estimated(net), net)["res_load"].p_mw, [np.nan, 1, np.nan])
    result = fastse.estimate(*from_pandapower(net), pseudo_measurements=True)
    assert_tables(pandapower_results(result, net), net, ("load", "ext_grid"))


def test_another_scan_on_the_same_network():
    net = crowded()
    network, _ = from_pandapower(set_meters(net, power_meters(net, "load", 0.01)))
    scan = fastse.simulate(network, noise=0)
    assert_tables(pandapower_results(fastse.estimate(network, scan), net), net, ("load", "sgen", "ward"))
