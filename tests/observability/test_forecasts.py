"""pseudo_measurements="all": the network's loads as forecasts, which a few meters refine."""

import json
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.cli import main
from tests.engine.builders import (
    assert_same_voltages,
    at_branches,
    at_buses,
    case,
    changed,
    joined,
    meters,
    true_state,
)
from tests.references import dense

FEEDER = fastse.read_network("feeder33")


def really(seed, spread=0.3):
    """The feeder with the loads that it has today."""
    factors = np.random.default_rng(seed).normal(1, spread, (2, len(FEEDER.buses)))
    buses = FEEDER.buses
    return FEEDER.replace(
        buses=buses.replace(load_mw=buses.load_mw * factors[0], load_mvar=buses.load_mvar * factors[1])
    )


def few_meters(network, **options):
    rows = at_buses(FEEDER, "vm", [1, 18, 33]) + at_branches(FEEDER, "im", branches=[1, 6, 18, 22, 25])
    return fastse.simulate(network, meters(rows, std_dev=[0.001] * 3 + [0.0005] * 5), **options)


def test_forecasts_count_as_the_meters_that_they_stand_for(solver):
    scan, loaded = few_meters(really(0)), FEEDER.buses.select(~FEEDER.buses.reference)
    power = np.column_stack([loaded.load_mw, loaded.load_mvar])
    std_dev = 0.3 * np.maximum(power, 0.2 * np.hypot(*power.T)[:, None])
    forecasts = meters(at_buses(FEEDER, "p q", loaded.id), value=-power.ravel(), std_dev=std_dev.ravel())
    expected = dense.Estimate(FEEDER, joined(scan, forecasts), true_state(FEEDER, scan.truth))

    result = fastse.estimate(FEEDER, scan, pseudo_measurements="all", tolerance=1e-10, **solver)

    assert_same_voltages(result, expected)
    assert (result.objective, result.dof) == (pytest.approx(expected.objective), expected.dof)
    assert result.measurements["pseudo"].tolist() == [False] * len(scan) + [True] * len(forecasts)


def test_ammeters_and_voltmeters_refine_the_forecasts_within_the_stated_deviations():
    estimator = fastse.Estimator(FEEDER, few_meters(FEEDER), pseudo_measurements="all")
    forecast_alone, errors, scores = fastse.simulate(FEEDER).truth.vm_pu, [], []
    for seed in range(40):
        scan = few_meters(really(seed), seed=seed)
        result = estimator.estimate(scan.value)
        errors.append([result.vm_pu - scan.truth.vm_pu, forecast_alone - scan.truth.vm_pu])
        scores.append(errors[-1][0] / result.buses["vm_std_pu"])

    refined, unrefined = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    assert refined < unrefined / 4
    assert np.std(scores) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("level", [0.3, 0.5, 1.5])
def test_the_forecasts_follow_the_level_of_load_and_no_good_meter_is_blamed(level):
    buses = FEEDER.buses
    today = FEEDER.replace(
        buses=buses.replace(load_mw=level * buses.load_mw, load_mvar=level * buses.load_mvar)
    )
    scan = few_meters(today, noise=False)

    result = fastse.estimate(FEEDER, scan, pseudo_measurements="all", remove_bad_data=True)

    assert not result.findings
    assert_same_voltages(result, scan.truth, 1e-4)
    assert f"at about {level:.0%} of the network's" in result.messages[0]


def test_a_forecast_that_is_far_off_is_not_called_a_meter():
    scan = fastse.simulate(FEEDER, "flows", power_std_mw=0.002)
    stale = FEEDER.replace(buses=changed(FEEDER.buses, 23, load_mw=0.04))
    [finding] = fastse.estimate(stale, scan, pseudo_measurements="all").findings
    assert finding.text.startswith("Pseudo-measurement pseudo_p_bus24 (p at bus 24) reads")
    assert finding.size == pytest.approx(0.42 - 0.04, abs=0.03)


def test_a_reference_and_a_regulated_q_get_no_forecast_so_true_schedules_give_the_power_flow():
    network = case("ieee118")
    scan = fastse.simulate(network, meters(at_buses(network, "vm", [69])), noise=False)

    result = fastse.estimate(network, scan, pseudo_measurements="all", tolerance=1e-10)

    assert_same_voltages(result, scan.truth)


def test_a_load_has_a_forecast_only_in_the_scans_that_lack_its_meter():
    scan = fastse.simulate(FEEDER, "feeder")
    estimator = pickle.loads(pickle.dumps(fastse.Estimator(FEEDER, scan, pseudo_measurements="all")))

    whole, gap = estimator.estimate(), estimator.estimate(np.where(scan.id == "q_bus7", np.nan, scan.value))

    assert not whole.measurements["pseudo"].any()
    assert gap.measurements.query("pseudo")["id"].tolist() == ["pseudo_q_bus7"]


def test_without_a_voltmeter_the_set_point_stands_in_too():
    scan = fastse.simulate(FEEDER, meters(at_branches(FEEDER, "im", branches=[1])), noise=False)
    assert_same_voltages(fastse.estimate(FEEDER, scan, pseudo_measurements="all"), scan.truth, 1e-6)


def test_the_dc_model_forecasts_only_active_powers():
    scan = fastse.simulate(FEEDER, meters(at_branches(FEEDER, "p", branches=[1])), model="dc", noise=False)
    result = fastse.estimate(FEEDER, scan, model="dc", pseudo_measurements="all")
    assert result.dof == 1
    assert_allclose(result.va_deg, scan.truth.va_deg, atol=1e-9)


def test_a_metered_appliance_of_a_converted_net_has_no_forecast():
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    net.sgen.loc[0, "p_mw"] *= 50  # today, and not in the model
    pp.runpp(net, numba=False)
    net.sgen.loc[0, "p_mw"] /= 50
    pp.create_measurement(net, "v", "bus", net.res_bus.vm_pu[0], 0.002, 0)
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        pp.create_measurement(net, kind, "sgen", net.res_sgen.loc[0, f"{kind}_{unit}"], 0.01, 0)

    result = fastse.estimate(*fastse.from_pandapower(net), pseudo_measurements="all")

    assert_allclose(result.vm_pu[: len(net.bus)], net.res_bus.vm_pu, atol=1e-6)


@pytest.mark.parametrize(
    ("words", "forecasts"),
    [
        ("feeder33 FILE --pseudo-measurements all --load-std 0.2", True),
        ("--pseudo-measurements=all feeder33 FILE --load-std 0.2", True),
        ("--pseudo-measurements feeder33 FILE", False),
    ],
)
def test_the_flag_takes_all_and_never_a_file(words, forecasts, tmp_path, capsys):
    scan = few_meters(really(1))
    fastse.write_measurements(scan, tmp_path / "scan.csv")
    options = {"pseudo_measurements": "all", "load_std": 0.2} if forecasts else {"pseudo_measurements": True}

    assert main(["estimate", *words.replace("FILE", str(tmp_path / "scan.csv")).split(), "--json"]) == 0

    expected = fastse.estimate(FEEDER, scan, **options).objective
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(expected)


def test_another_word_is_refused():
    with pytest.raises(fastse.InputError, match=r"pseudo_measurements.* must be one of all, not 'every'"):
        fastse.estimate(FEEDER, few_meters(FEEDER), pseudo_measurements="every")
