from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import fastse
from fastse.cli import main
from fastse.simulation.theft import Theft
from tests.engine.builders import (
    at_branches,
    at_buses,
    at_switches,
    case,
    erased,
    grid,
    meters,
    random_network,
    seeded,
    seeds,
    station,
    true_state,
)
from tests.references.dense import Equations, constraint_rows

BY_SCAN = ("vm_pu", "va_deg", "switch_p_mw", "switch_q_mvar")


def check_power_flow(network, model):
    """The truth meets every set point and status in the dense equations, and the meters read it."""
    scan = fastse.simulate(network, "full", model=model, noise=False)
    equations, x = Equations(network, model), true_state(network, scan.truth)
    buses, generators = network.buses, network.generators.select(network.generators.in_service)
    at = generators.bus == buses.id[:, None]
    regulating = np.isfinite(generators.vm_pu)
    p, q = (equations.evaluate(at_buses(network, kind), x)[0] * network.base_mva for kind in "pq")

    assert_allclose(p[~buses.reference], (at @ generators.p_mw - buses.load_mw)[~buses.reference], atol=1e-6)
    assert_allclose(scan.truth.va_deg[buses.reference], buses.va_deg[buses.reference], atol=1e-12)
    constraints = list(filter(equations.can_use, constraint_rows(network, scan)))
    assert_allclose(equations.evaluate(constraints, x)[0], 0, atol=1e-9)
    assert_allclose(scan.value, equations.readings(scan, x), atol=1e-6)
    if model == "ac":
        free = ~at[:, regulating].any(1)
        assert_allclose(q[free], (at @ generators.q_mvar - buses.load_mvar)[free], atol=1e-6)
        assert_allclose((scan.truth.vm_pu @ at)[regulating], generators.vm_pu[regulating], atol=1e-9)


@pytest.mark.parametrize("name", ["ieee14", "ieee24_b", "ieee118", "case89pegase"])
def test_power_flow_of_a_case_solves_the_dense_equations(name, model):
    check_power_flow(case(name), model)


@seeded(20)
@given(seed=seeds)
def test_power_flow_of_a_random_network_solves_the_dense_equations(model, seed):
    check_power_flow(random_network(np.random.default_rng(seed)), model)


def test_power_flow_from_cold_finds_the_published_ieee14_solution():
    buses, truth = case("ieee14").buses, fastse.simulate(erased(case("ieee14"))).truth
    assert_allclose(truth.vm_pu, buses.vm_pu, atol=1.5e-3)
    assert_allclose(truth.va_deg, buses.va_deg, atol=0.02)


def test_every_kind_of_meter_reads_the_truth_in_its_own_unit():
    network, kinds = station(), "vm va p q im ia"
    rows = at_buses(network, kinds, [1, 3]) + at_branches(network, kinds, "from to")
    plan = meters(rows + at_switches(network, kinds, "from to", ["S1", "S4"]))
    other = {"vm": "kV", "va": "rad", "p": "kW", "q": "var", "im": "A", "ia": "rad"}
    for each in (plan, plan.replace(unit=[other[kind] for kind in plan.kind])):
        scan = fastse.simulate(network, each, noise=False)
        expected = Equations(network).readings(scan, true_state(network, scan.truth))
        turn = np.select([scan.unit == "deg", scan.unit == "rad"], [360, 2 * np.pi], 1e300)
        assert_allclose(scan.value, expected - turn * np.rint(expected / turn), rtol=1e-8, atol=1e-5)


def test_flow_divides_evenly_round_a_loop_of_switches():
    network = grid([(1, 2)], switches=[(2, 3, 1), (3, 4, 1), (2, 4, 1)], loads={4: 30})
    assert_allclose(fastse.simulate(network).truth.switch_p_mw, [10, 10, 20], atol=1e-6)


@pytest.mark.parametrize(
    ("plan", "count"), [("standard", 80), ("full", 120), ("flows", 54), ("injections", 40)]
)
def test_named_plans_on_ieee14(plan, count):
    scan = fastse.simulate(case("ieee14"), plan)
    assert len(scan) == count
    assert_array_equal(scan.std_dev, np.where(scan.kind == "vm", 0.004, 1.0))
    assert scan.kind[(scan.element_type == "bus") & (scan.element == 7)].tolist() == ["vm"]


def test_a_share_of_the_switches_is_metered():
    scan = fastse.simulate(case("ieee24_a"), metered_switches=0.4)
    assert np.sum(scan.element_type == "switch") == 2 * 4


def test_noise_is_seeded_and_has_the_stated_deviation():
    scan, again, other = (fastse.simulate(case("case300"), seed=seed, power_std_mw=3) for seed in (5, 5, 6))
    assert_array_equal(scan.value, again.value)
    assert (scan.value != other.value).all()
    errors = (scan.value - scan.truth.values) / np.where(scan.kind == "vm", 0.004, 3)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.07)


def test_a_seed_draws_what_it_drew_when_released():
    options = {"gain_std": 0.01, "metered_switches": 0.5, "missing": 0.1, "days": 0.03, "forecast_std": 0.1}
    scan = fastse.simulate(station(), seed=3, bad_data=1, wrong_statuses=1, **options)
    assert (scan.truth.bad_data, scan.truth.wrong_statuses) == (("p_switchS3",), ("S3",))
    assert (np.nansum(scan.value), scan.forecast.value.sum()) == pytest.approx((202.002859, -247.298369))


@pytest.mark.parametrize("bad_data", [3, ["vm_bus2", "p_bus3", "q_switchS1"]])
def test_planted_errors_leave_the_noise_as_it_was(bad_data):
    clean, scan = (
        fastse.simulate(station()),
        fastse.simulate(station(), bad_data=bad_data, bad_data_sigmas=10),
    )
    planted = np.isin(scan.id, scan.truth.bad_data)
    assert planted.sum() == 3
    assert bad_data == 3 or set(scan.truth.bad_data) == set(bad_data)
    assert_allclose(np.abs(scan.value - clean.value) / scan.std_dev, 10 * planted, atol=1e-9)


def test_wrong_statuses_change_the_report_and_not_the_readings():
    scan = fastse.simulate(station(), wrong_statuses=["S1", "S3"])
    assert scan.truth.wrong_statuses == ("S1", "S3")
    assert_array_equal(scan.reported.switches.closed, [0, 1, 1, 1, 0])
    assert_array_equal(scan.value, fastse.simulate(station()).value)


def test_an_overloaded_network_has_no_power_flow():
    with pytest.raises(fastse.PowerFlowError, match="does not converge"):
        fastse.simulate(grid([(1, 2)], loads={2: 2000}))


def test_a_power_flow_needs_every_status():
    with pytest.raises(fastse.InputError, match=r"row 2: .*status of every switch"):
        fastse.simulate(station().with_statuses({"S2": None}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"meters": "all"}, "meters must be one of standard"),
        ({"seed": -1}, "seed must be"),
        ({"metered_switches": 2}, "share from 0 to 1"),
        ({"power_std_mw": 0}, "power_std_mw must be a positive"),
        ({"bad_data": 1000}, "cannot plant 1000"),
        ({"bad_data": ["v9"]}, "no measurement v9"),
        ({"wrong_statuses": ["S9"]}, "no switch S9"),
        ({"pmus": 3}, "unless a list of buses"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(fastse.InputError, match=message):
        fastse.simulate(station(), **options)


def test_an_empty_list_of_pmus_adds_nothing():
    assert_array_equal(fastse.simulate(station(), pmus=[]).value, fastse.simulate(station()).value)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--connection 3=0.2,0.1 --connection 3=0.7,0.1", "names 3 more than once"),
        ("--meters standrd", "must be one of standard"),
        ("--disconnectors", "needs --substations"),
        ("--failed-meter p_bus3=zero --failed-meter p_bus3=reversed", "names p_bus3 more than once"),
        ("--failed-meter p_bus3=broken", "mode of meter p_bus3 must be one of reversed"),
    ],
)
def test_a_wrong_flag_is_named(flags, cause, tmp_path, capsys):
    assert main(["simulate", "feeder33", "--out", str(tmp_path / "scan.csv"), *flags.split()]) == 2
    assert cause in capsys.readouterr().err


def feeder_day(**options):
    options = {"days": 1, "step_minutes": 60, "vm_std_pu": 0.001, "power_std_share": 0.01} | options
    return fastse.simulate(fastse.read_network("feeder33"), "feeder", **options)


def test_every_scan_of_a_series_is_a_power_flow():
    network, series = fastse.read_network("feeder33"), feeder_day(noise=False)
    scans, equations = series.scans(), Equations(network, "ac")
    assert np.unique(np.diff([scan.time[0] for scan in scans])) == np.timedelta64(1, "h")
    for k in (0, 9, 20):
        truth = replace(series.truth, **{name: getattr(series.truth, name)[k] for name in BY_SCAN})
        assert_allclose(scans[k].value, equations.readings(scans[k], true_state(network, truth)), atol=1e-7)
    head = series.value[series.id == "p_bus1"]
    assert head.max() > 2 * head.min()
    assert_allclose(series.std_dev[series.id == "p_bus1"], 0.01 * head)


def test_under_metering_changes_only_its_own_meters_from_its_start():
    honest = feeder_day(noise=False)
    cheated = feeder_day(noise=False, under_metering={13: 0.6}, theft_start="2024-01-01T06:00")
    tampered = np.isin(honest.id, ["p_bus13", "q_bus13"]) & (honest.time >= np.datetime64("2024-01-01T06"))
    assert_allclose(cheated.value, honest.value * np.where(tampered, 0.6, 1))
    (theft,) = cheated.truth.thefts
    assert (theft.kind, theft.element) == ("under_metering", 13)
    assert theft.size == pytest.approx((cheated.value - honest.value)[honest.kind == "p"].sum() / 24)


def test_connection_equals_a_loaded_bus_in_the_line():
    whole = grid([(1, 2)], loads={2: 10.0}, r_pu=0.1, x_pu=0.2)
    cut = grid([(1, 3), (3, 2)], loads={2: 10.0, 3: 5.0}, r_pu=[0.03, 0.07], x_pu=[0.06, 0.14])
    tapped = fastse.simulate(whole, "full", noise=False, connections={1: (0.3, 5.0)})
    reference = fastse.simulate(cut, "full", noise=False)
    same = [name.replace("branch1_to", "branch2_to") for name in tapped.id]
    assert_allclose(tapped.value, reference.to_frame().set_index("id").value[same], atol=1e-8)
    assert tapped.truth.thefts == (Theft("illegal_connection", 1, 5.0, 0.3),)


def test_gain_errors_are_constant_and_leave_the_rest_alone():
    ratio = (feeder_day(noise=False, gain_std=0.001).value / feeder_day(noise=False).value).reshape(24, -1)
    assert_allclose(ratio, np.tile(ratio[0], (24, 1)))
    assert ratio[0, :33].std() == pytest.approx(0.001, rel=0.35)
    assert_array_equal(ratio[0, 33:], 1)


def test_forecast_is_of_the_true_loads_and_gaps_are_empty():
    series = feeder_day(under_metering={13: 0.6}, forecast_std=0.05, missing=0.1)
    forecast, true = series.forecast, series.truth.values.ravel()
    errors = (forecast.value - true[np.isin(series.id, forecast.id)]) / forecast.std_dev
    assert (len(forecast), errors.std()) == (24 * 64, pytest.approx(1, rel=0.1))
    assert np.isnan(series.value).mean() == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"under_metering": {13: 60}}, "share from 0 to below 1"),
        ({"under_metering": {1: 0.6}}, "no load"),
        ({"under_metering": [13]}, "must map buses"),
        ({"connections": {13: (1.0, 0.1)}}, "position must lie between"),
        ({"connections": {13: 0.5}}, r"expected \(position, MW\)"),
        ({"connections": {13: (0.5, (1, 2))}}, r"expected \(position, MW\)"),
        ({"connections": {35: (0.5, 0.1)}}, "line in service"),
        ({"theft_start": "soon"}, "theft_start must be a time"),
        ({"theft_start": "2024-01-02", "days": None}, "needs a series"),
        ({"missing": 2}, "missing must be a share"),
    ],
)
def test_impossible_series_is_refused(options, cause):
    with pytest.raises(fastse.InputError, match=cause):
        feeder_day(**options)
