from functools import cache

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

import fastse
from tests.engine.builders import (
    assert_same_voltages,
    case,
    grid,
    random_network,
    seeded,
    seeds,
    station,
    true_state,
)
from tests.references.dense import Equations

EXACT = {"noise": False, "failed_share": 0, "gain_std": 0, "power_gain_std": 0}


def field(network, *meters, **options):
    return fastse.simulate(network, *meters, conditions="field", **options)


@cache
def large():
    return case("case2869pegase"), field(case("case2869pegase"))


def assert_normal(draws, spread):
    assert draws.std() == pytest.approx(spread, rel=3 / np.sqrt(draws.size))
    assert stats.kstest(draws / spread, "norm").pvalue > 1e-3


@pytest.mark.parametrize(("name", "spread"), [("x_pu", 0.02), ("b_pu", 0.03), ("r_pu", 0.05)])
def test_the_real_branches_differ_from_the_model_which_is_reported(name, spread):
    network = case("case_ACTIVSg2000")
    scan = field(network)
    model, real = getattr(network.branches, name), getattr(scan.truth.network.branches, name)
    assert_normal(real[model != 0] / model[model != 0] - 1, spread)
    assert_array_equal(real[model == 0], 0)
    assert_array_equal(getattr(scan.reported.branches, name), model)


def test_parameters_can_be_off_one_by_one():
    model, real = (
        station().branches,
        fastse.simulate(station(), parameter_std=(0, 0, 0.1)).truth.network.branches,
    )
    assert_array_equal([real.x_pu, real.b_pu], [model.x_pu, model.b_pu])
    assert (real.r_pu != model.r_pu).all()


def test_the_shares_of_meters():
    network, scan = large()
    buses, p = network.buses, scan.kind == "p"
    active = (buses.load_mw != 0) | (buses.load_mvar != 0) | np.isin(buses.id, network.generators.bus)
    assert np.sum(scan.kind == "vm") / len(buses) == pytest.approx(0.6, abs=0.001)
    assert np.sum(p & (scan.element_type == "bus")) / active.sum() == pytest.approx(0.85, abs=0.005)
    for side in ("from", "to"):
        assert np.sum(p & (scan.side == side)) / len(network.branches) == pytest.approx(0.8, abs=0.015)
    assert_array_equal(scan.element[p], scan.element[scan.kind == "q"])
    assert "switch" not in field(station()).element_type


def test_stated_and_real_deviations_and_gains():
    _, scan = large()
    truth, vm = scan.truth, scan.kind == "vm"
    reading = truth.gain * truth.values
    assert_allclose(scan.std_dev, np.where(vm, 0.003, 0.5 + 0.007 * np.abs(reading)), rtol=1e-4)
    assert_normal(np.log(truth.std_dev / scan.std_dev), 0.4)
    assert_normal(truth.gain[vm] - 1, 0.001)
    assert_normal(truth.gain[~vm] - 1, 0.005)
    sound = ~np.isin(scan.id, [failure.element for failure in truth.failures])
    assert_normal(((scan.value - reading) / truth.std_dev)[sound], 1)


def test_one_meter_in_a_hundred_fails_as_the_truth_says():
    network, scan = large()
    sound, failures = field(network, failed_share=0), scan.truth.failures
    factors = {each.element: {"reversed": -1, "zero": 0}.get(each.mode, each.factor) for each in failures}
    assert_allclose(scan.value, sound.value * [factors.get(label, 1) for label in scan.id])
    assert len(failures) == round(0.01 * len(scan))
    modes, counts = np.unique([each.mode for each in failures], return_counts=True)
    assert modes.tolist() == ["reversed", "scaled", "zero"]
    assert stats.chisquare(counts).pvalue > 1e-3
    assert (
        stats.kstest([each.factor for each in failures if each.factor], "uniform", (0.5, 1.5)).pvalue > 1e-3
    )
    assert (scan.value[scan.kind == "vm"] >= 0).all()


@seeded(15)
@given(seed=seeds)
def test_exact_readings_are_of_the_real_network_and_give_its_state_back(model, seed):
    network = random_network(np.random.default_rng(seed))
    scan = field(network, model=model, seed=seed, metered_flows=0.3, metered_injections=0.5, **EXACT)
    real = scan.truth.network
    assert_allclose(
        scan.value, Equations(real, model).readings(scan, true_state(real, scan.truth)), atol=1e-6
    )
    result = fastse.estimate(real, scan, model=model, tolerance=1e-10)
    assert result.complete
    assert_same_voltages(result, scan.truth, 1e-6)


@pytest.mark.parametrize("name", ["ieee118", "case300", "case1354pegase"])
def test_twice_the_errors_still_give_a_power_flow_near_the_models(name):
    scan = field(case(name), parameter_std=0.04, **EXACT)
    assert_same_voltages(fastse.estimate(scan.truth.network, scan, tolerance=1e-9), scan.truth, 1e-6)
    assert_same_voltages(fastse.simulate(case(name)).truth, scan.truth, 0.1)


def test_a_power_flow_that_the_errors_break_says_so():
    network = grid([(1, 2)], loads={2: 340})
    fastse.simulate(network)
    with pytest.raises(fastse.PowerFlowError, match=r"random errors \(50% in reactance\)"):
        [fastse.simulate(network, seed=seed, parameter_std=(0.5, 0, 0)) for seed in range(10)]


def test_options_override_the_conditions_also_with_their_ideal_values():
    shares = dict.fromkeys(
        ["metered_voltages", "metered_injections", "metered_flows", "metered_switches"], 1.0
    )
    zeros = [
        "parameter_std",
        "power_std_added",
        "deviation_spread",
        "failed_share",
        "gain_std",
        "power_gain_std",
    ]
    scan = field(station(), vm_std_pu=0.004, power_std_mw=1, **shares, **dict.fromkeys(zeros, 0.0))
    ideal = fastse.simulate(station(), "full")
    assert_array_equal([scan.value, scan.std_dev], [ideal.value, ideal.std_dev])


@pytest.mark.parametrize(
    ("option", "gone"),
    [("metered_voltages", "vm_"), ("metered_injections", "p_bus"), ("metered_flows", "p_branch")],
)
def test_a_share_of_nothing_leaves_no_such_meter(option, gone):
    assert not np.strings.startswith(field(case("ieee30"), **{option: 0}).id, gone).any()


def test_own_meters_keep_their_places_and_deviations():
    plan = fastse.simulate(station())
    scan = field(station(), plan)
    assert_array_equal(scan.id, plan.id)
    assert_array_equal(scan.std_dev, plan.std_dev)
    assert (scan.truth.gain != 1).all()


def test_the_next_day_has_the_same_installation_and_other_loads_and_noise():
    def day(**options):
        return field(case("ieee30"), days=1, step_minutes=240, skew_seconds=4, failed_share=0.05, **options)

    first, second = day(seed=1), day(seed=2, installation_seed=1, start="2024-01-02")
    assert_array_equal(first.value, day(seed=1, installation_seed=1).value)
    assert_array_equal(first.id, second.id)
    assert first.truth.failures == second.truth.failures != day(seed=2).truth.failures
    assert_array_equal(first.truth.network.branches.x_pu, second.truth.network.branches.x_pu)
    assert_array_equal(first.truth.gain, second.truth.gain)
    assert_array_equal(first.truth.delay_seconds, second.truth.delay_seconds)
    assert_allclose(*(each.truth.std_dev.ravel() / each.std_dev for each in (first, second)))
    assert (first.truth.va_deg != second.truth.va_deg)[:, 1:].all()
    noises = [
        (each.value.reshape(6, -1) - each.truth.values * each.truth.gain) / each.truth.std_dev
        for each in (first, second)
    ]
    sound = ~np.isin(first.id[: noises[0].shape[1]], [each.element for each in first.truth.failures])
    assert abs(np.corrcoef(*(noise[:, sound].ravel() for noise in noises))[0, 1]) < 0.15


def test_each_pmu_channel_has_a_constant_ratio_error_and_phase_error():
    scan = field(case("case300"), model="pmu", frames=2, noise=False, failed_share=0)
    truth, kind, value = scan.truth, scan.scans()[0].kind, scan.value.reshape(2, -1)
    assert_allclose(value, truth.values * truth.gain + truth.phase_error)
    for magnitude, angle, spread in (("vm", "va", 0.001), ("im", "ia", 0.005)):
        assert_normal(truth.gain[kind == magnitude] - 1, spread)
        assert_normal(np.radians(truth.phase_error[kind == angle]), spread)
        assert_array_equal([truth.gain[kind == angle] - 1, truth.phase_error[kind == magnitude]], 0)
    alone = fastse.simulate(case("case300"), model="pmu", phase_std_rad=0.01).truth
    assert_normal(np.radians(alone.phase_error[np.isin(kind, ("va", "ia"))]), 0.01)


def test_late_readings_balance_within_a_substation_and_not_along_a_line():
    network = grid([(1, 2), (2, 3), (3, 1)], r_pu=0)
    scan = fastse.simulate(network, "full", noise=False, skew_seconds=5, load_ramp_std=0.01)
    read = dict(zip(scan.id, scan.value, strict=True))
    assert read["p_bus2"] == pytest.approx(read["p_branch1_to"] + read["p_branch2_from"], abs=1e-8)
    assert abs(read["p_branch1_from"] + read["p_branch1_to"]) > 1e-3
    assert_allclose(scan.truth.values, fastse.simulate(network, "full", noise=False).value)


def test_a_load_moves_in_proportion_to_the_delay_and_phasors_are_on_time():
    network = case("case300")
    scan = fastse.simulate(network, noise=False, skew_seconds=4, pmus=[1, 2])
    truth, pmu = scan.truth, scan.group != ""
    loads = np.setdiff1d(network.buses.id[network.buses.load_mw > 0], network.generators.bus)
    rows = np.isin(scan.id, "p_bus" + loads.astype(str))
    assert_normal((scan.value[rows] / truth.values[rows] - 1) / truth.delay_seconds[rows], 0.001)
    assert stats.kstest(truth.delay_seconds[rows], "uniform", (0, 4)).pvalue > 1e-3
    assert_array_equal(scan.value[pmu], truth.values[pmu])


def pieces(network, buses):
    ends = np.concatenate([network.branch_ends[network.branches.in_service], network.switch_ends])
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=[len(buses)] * 2)
    return connected_components(graph[buses][:, buses], directed=False)[0]


@pytest.mark.parametrize("conditions", ["ideal", "field"])
@pytest.mark.parametrize("seed", range(3))
def test_a_neighbours_area_is_connected_and_metered_only_at_our_ends_of_the_ties(conditions, seed):
    network = case("ieee118")
    scan = fastse.simulate(network, conditions=conditions, seed=seed, unmetered_area=0.3, pmus="all", **EXACT)
    area, branches = np.isin(network.buses.id, scan.truth.unmetered_buses), network.branches
    assert area.mean() == pytest.approx(0.3, abs=0.05)
    assert (pieces(network, area), pieces(network, ~area)) == (1, 1)
    assert not np.isin(scan.element[scan.element_type == "bus"], scan.truth.unmetered_buses).any()
    ends = area[network.branch_ends]
    for end, side in enumerate(("from", "to")):
        assert not np.isin(branches.id[ends[:, end]], scan.element[scan.side == side]).any()
        ties = branches.id[ends[:, 1 - end] & ~ends[:, end]]
        assert np.isin(ties, scan.element[(scan.side == side) & (scan.kind == "p")]).all()
    result = fastse.estimate(scan.truth.network, scan.select(~np.strings.startswith(scan.id, "pmu_")))
    assert_same_voltages(result, scan.truth, 1e-5, ~area)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"conditions": "real"}, "conditions must be one of ideal, field"),
        ({"installation_seed": -1}, "installation_seed must be"),
        ({"parameter_std": "auto"}, "parameter_std must be a share"),
        ({"parameter_std": (0.1, 0.1)}, "three for reactance, charging and resistance"),
        ({"metered_flows": 80}, "metered_flows must be a share"),
        ({"metered_flows": 0.5, "model": "pmu"}, "metered_flows thins out a named plan"),
        ({"unmetered_area": 1}, "must leave the reference's substation"),
        ({"deviation_spread": -1}, "deviation_spread must be a number from 0"),
        ({"skew_seconds": np.nan}, "skew_seconds must be a number from 0"),
        ({"power_std_mw": 0, "power_std_added": 0}, "power_std_mw must be a positive"),
    ],
)
def test_a_wrong_condition_is_named(options, cause):
    with pytest.raises(fastse.InputError, match=cause):
        fastse.simulate(station(), **{"conditions": "field"} | options)
