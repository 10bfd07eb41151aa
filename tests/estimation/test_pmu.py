import json

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import fastse
from fastse.cli import main
from fastse.engine import frames
from fastse.engine.plan import Plan
from fastse.model.series import Series
from tests.engine.builders import (
    assert_same_voltages,
    at_buses,
    case,
    changed,
    grid,
    joined,
    meters,
    random_network,
    row_of,
    seeded,
    seeds,
    station,
    with_status,
)
from tests.references import phasors as reference
from tests.references.fault_scenarios import Faults

PLANS = [("case30", "case30_pmus"), *(("case22", f"case22_pmus{level}") for level in ("_low", "_medium", ""))]


def bundled(name, plan):
    return fastse.read_network(name), fastse.read_measurements(plan)


def phasors(result):
    return result.vm_pu * np.exp(1j * np.radians(result.va_deg))


def turned(scan, degrees, values=None):
    values = scan.value if values is None else values
    return np.where(np.isin(scan.kind, ["va", "ia"]), (values + degrees + 180) % 360 - 180, values)


def in_per_unit(network):
    return network.replace(buses=network.buses.replace(base_kv=0.0))


@pytest.fixture
def factorizations(monkeypatch):
    """A list that grows with each factorization for frames."""
    made, fit = [], frames.fit_rectangular
    monkeypatch.setattr(frames, "fit_rectangular", lambda *arguments: made.append(1) or fit(*arguments))
    return made


@pytest.mark.parametrize(("name", "plan"), PLANS)
def test_exact_data_is_recovered(name, plan, solver):
    network, scan = bundled(name, plan)
    scan = fastse.simulate(network, scan, noise=False)
    estimator = fastse.Estimator(network, scan, model="pmu", **solver)
    for result in (estimator.estimate(), estimator.estimate(scan.value)):
        assert np.mean(np.abs(phasors(result) - phasors(scan.truth)) ** 2) < 1e-20


@seeded(15)
@given(seed=seeds)
def test_equals_the_dense_estimator_with_full_covariances(seed, solver):
    random = np.random.default_rng(seed)
    network = in_per_unit(random_network(random) if seed % 3 else station())
    scan = fastse.simulate(network, model="pmu", seed=seed)
    injections = meters(at_buses(network, "im ia", [2]), std_dev=[0.002, 0.1], unit=["pu", "deg"])
    scan = joined(scan, fastse.simulate(network, injections, seed=seed))
    statuses = np.where(random.random(len(network.switches)) < 0.2, np.nan, network.switches.closed)
    network = network.replace(switches=network.switches.replace(closed=statuses))

    result = fastse.estimate(network, scan, model="pmu", **solver)

    voltage, covariance, objective, power_variance = reference.estimate(network, scan)
    assert_allclose(phasors(result), voltage, rtol=0, atol=1e-9)
    assert result.objective == pytest.approx(objective, rel=1e-6)
    along = np.column_stack([voltage.real, voltage.imag]) / np.abs(voltage)[:, None]
    variance = [a @ covariance[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] @ a for k, a in enumerate(along)]
    assert_allclose(result.buses["vm_std_pu"], np.sqrt(variance), rtol=1e-2)
    assert_allclose(result.buses["p_std_mw"], 100 * np.sqrt(power_variance.clip(0)), rtol=2e-2, atol=1e-4)


@pytest.mark.parametrize("known", [True, False], ids=["statuses reported", "statuses unknown"])
def test_five_node_example_gives_the_published_figures(known):
    network, scan = bundled("substation5", "substation5_pmus")
    reported = network if known else network.with_statuses(dict.fromkeys(network.switches.id.tolist()))
    result = fastse.coestimate(reported, scan, model="pmu")

    v2, v3 = 0.98787 - 0.03821j, 0.97599 - 0.05091j
    assert_allclose(phasors(result), [1.02, v2, v3, v2, v3], atol=1e-5)
    switches = result.switches
    currents = ((switches["p_mw"] + 1j * switches["q_mvar"]) / 100 / phasors(result)[[1, 1, 2, 2]]).to_numpy()
    assert_allclose(currents.conj(), [-0.89210 + 0.49003j, 0, 0, -0.89566 + 0.50779j], atol=1e-5)
    assert switches["closed"].tolist() == [True, False, False, True]


def test_a_plain_estimate_reads_unknown_statuses_off_currents_and_voltages():
    network, scan = bundled("substation5", "substation5_pmus")
    unknown = network.with_statuses(dict.fromkeys(network.switches.id.tolist()))
    result = fastse.estimate(unknown, scan, model="pmu")
    assert with_status(result.buses, "unobservable") == [3]
    assert result.switches["closed"].tolist() == [True, False, None, True]
    assert_allclose(result.switches["q_mvar"], [-45, 0, 0, -45], atol=1e-6)


@pytest.mark.parametrize(("name", "plan"), PLANS)
def test_errors_of_turning_frames_match_the_stated_deviations(name, plan, factorizations):
    network, scan = bundled(name, plan)
    count = 600
    series = fastse.simulate(network, scan, frames=count, off_nominal_hz=0.13)
    estimator = fastse.Estimator(network, scan, model="pmu")
    results = [estimator.estimate(values) for values in Series(series).value]

    stated, truth = results[0].buses, series.truth
    angle = (np.array([result.va_deg for result in results]) - truth.va_deg + 180) % 360 - 180
    assert_allclose(np.sqrt(np.mean(angle**2, 0)), stated["va_std_deg"], rtol=0.12)
    assert_allclose(
        (np.array([r.vm_pu for r in results]) - truth.vm_pu).std(0), stated["vm_std_pu"], rtol=0.12
    )
    # A current that may be zero is given a wider deviation across than this simulation's.
    dof, faint = results[0].dof, np.sum((scan.kind == "im") & (scan.value < 5 * scan.std_dev))
    margin = 4 * np.sqrt(2 * dof / count)
    assert dof - faint - margin < np.mean([result.objective for result in results]) < dof + margin
    assert np.nanstd([result.normalized_residuals for result in results]) == pytest.approx(1, abs=0.05)
    assert len(factorizations) <= 3


@pytest.mark.parametrize("degrees", [0, 90, 179.9, -180])
def test_a_turned_frame_gives_the_estimate_of_its_own_weights(degrees, solver, factorizations):
    network = case("ieee24_b")
    first, second = (fastse.simulate(network, model="pmu", seed=seed) for seed in range(2))
    estimator = fastse.Estimator(network, first, model="pmu", **solver)
    estimator.estimate(first.value)

    frame = estimator.estimate(turned(second, degrees))

    own = fastse.estimate(network, second.replace(value=turned(second, degrees)), model="pmu", **solver)
    assert (len(factorizations), frame.iterations) == (1, 1)
    assert_same_voltages(frame, own, 2e-5)
    assert frame.objective == pytest.approx(own.objective, rel=0.01)
    assert_allclose(frame.normalized_residuals, own.normalized_residuals, atol=0.15)
    assert_allclose(frame.branches["p_to_mw"], own.branches["p_to_mw"], atol=0.05)
    assert_allclose(
        frame.measurements["residual"] / first.std_dev, own.measurements["residual"] / first.std_dev, atol=0.2
    )


def test_islands_turn_apart_and_a_change_of_load_renews_the_weights(factorizations):
    def two_grids(load):
        return grid([(1, 2), (3, 4)], sources={1: 1.0, 3: 1.0}, loads={2: 50, 4: load})

    scan = fastse.simulate(two_grids(50), model="pmu")
    estimator = fastse.Estimator(two_grids(50), scan, model="pmu")
    before = estimator.estimate(scan.value)
    apart = estimator.estimate(turned(scan, np.isin(scan.group, ["pmu3", "pmu4"]) * 70.0))
    assert_allclose(apart.va_deg - before.va_deg, [0, 0, 70, 70], atol=1e-8)
    assert len(factorizations) == 1

    heavier = fastse.simulate(two_grids(90), model="pmu")
    assert_same_voltages(
        estimator.estimate(heavier.value), fastse.estimate(two_grids(50), heavier, model="pmu")
    )
    assert len(factorizations) == 2


def test_a_pmu_that_drops_out_and_returns_takes_no_new_plan(monkeypatch, factorizations):
    network = case("ieee30")
    scan = fastse.simulate(network, model="pmu")
    gaps = changed(scan, scan.group == "pmu6", value=np.nan)
    expected = fastse.estimate(network, scan.select(scan.group != "pmu6"), model="pmu")
    estimator = fastse.Estimator(network, scan, model="pmu", remove_bad_data=True)
    monkeypatch.setattr(Plan, "__init__", None)

    for _ in range(3):
        assert estimator.estimate(scan.value).dof == expected.dof + np.sum(scan.group == "pmu6")
        assert_same_voltages(estimator.estimate(gaps.value), expected)
    assert len(factorizations) == 2


@pytest.mark.parametrize(
    ("meter", "error"),
    [
        ("vm_bus6", 0.05),
        ("va_bus6", 3.0),
        ("im_branch7_from", 0.03),
        ("ia_branch7_from", 5.0),
        ("ia_branch7_from", 180.0),
    ],
)
def test_a_bad_phasor_is_named_and_removed_whole(meter, error):
    network = case("ieee30")
    scan = fastse.simulate(network, model="pmu")
    row = row_of(scan, meter)
    estimator = fastse.Estimator(network, scan, model="pmu", remove_bad_data=True)
    estimator.estimate(scan.value)

    result = estimator.estimate(changed(scan, row, value=scan.value[row] + error).value)

    assert [finding.element for finding in result.findings] == [meter]
    assert abs(result.findings[0].size) == pytest.approx(error, rel=0.2)
    assert with_status(result.measurements, "unused") == [scan.id[row ^ 1]]
    assert_same_voltages(result, fastse.estimate(network, changed(scan, row, value=np.nan), model="pmu"))


@pytest.mark.parametrize("model", ["pmu", "ac"])
@pytest.mark.parametrize("angle", [0.0, 77.0, -180.0])
def test_a_current_that_reads_zero_may_have_any_angle(angle, model):
    network = grid([(1, 2), (2, 3)], loads={2: 50, 3: 0.05 * (model == "pmu") + 1e-9})
    scan = fastse.simulate(network, model="pmu", noise=False)
    idle = (scan.element_type == "branch") & (scan.element == 2)
    scan = changed(changed(scan, idle, value=0.0), idle & (scan.kind == "ia"), value=angle)
    result = fastse.estimate(network, scan, model=model)
    assert result.objective < 0.5
    assert_same_voltages(result, fastse.simulate(network).truth, 1e-4)


def test_unpaired_rows_and_powers_are_unused_and_reported():
    network = case("ieee14")
    scan = fastse.simulate(network, "injections", pmus="fewest")
    scan = scan.select(scan.id != "pmu_ia_branch1_to")
    result = fastse.estimate(network, scan, model="pmu")

    assert with_status(result.buses, "unobservable") == [1]
    assert set(with_status(result.measurements, "unused")) == {
        "pmu_im_branch1_to",
        *scan.id[scan.group == ""],
    }
    assert any("Unpaired" in message and "pmu_im_branch1_to" in message for message in result.messages)
    assert any("reads no powers" in message for message in result.messages)


@pytest.mark.parametrize(("name", "degrees"), [("ieee30", 0), ("ieee118", 150), ("case1354pegase", -179)])
def test_scada_and_pmus_together_from_cold(name, degrees):
    network = case(name)
    scan = fastse.simulate(network, pmus=network.buses.id[::7])
    result = fastse.estimate(network, scan.replace(value=turned(scan, degrees)))
    assert result.chi2_passed
    error = (result.va_deg - scan.truth.va_deg - degrees + 180) % 360 - 180
    assert (np.abs(error) < 4.5 * result.buses["va_std_deg"]).all()


@pytest.mark.parametrize("name", ["ieee24_a", "ieee24_b"])
def test_each_wrong_status_that_changes_a_phasor_is_corrected(name):
    network = case(name)
    for switch, closed in zip(network.switches.id, network.switches.closed, strict=True):
        scan = fastse.simulate(network, model="pmu", wrong_statuses=[switch])
        result = fastse.coestimate(scan.reported, scan, model="pmu")
        verdicts = result.switches.set_index("id")
        assert result.chi2_passed
        assert [s for s in verdicts.index[verdicts["verdict"] == "corrected"] if s != switch] == []
        if fastse.estimate(scan.reported, scan, model="pmu").findings or closed:
            assert (verdicts["verdict"][switch], verdicts["closed"][switch]) == ("corrected", closed)


@pytest.mark.parametrize("name", ["ieee24_a", "ieee24_b"])
def test_with_no_pmu_in_the_added_sections_a_wrong_status_is_not_put_down_to_a_phasor(name):
    network = case(name)
    for switch in network.switches.id:
        scan = fastse.simulate(network, model="pmu", pmus=range(1, 25), wrong_statuses=[switch])
        result = fastse.coestimate(scan.reported, scan, model="pmu")
        assert result.objective < 1.5 * result.dof
        assert all(finding.kind == "switch_status" for finding in result.findings)


def test_deviations_in_proportion_to_the_reading_make_a_zero_current_exact():
    network = case("case30")
    scan = fastse.simulate(network, model="pmu", noise=False)
    scan = changed(scan, scan.kind == "im", std_dev=0.002 * scan.value[scan.kind == "im"].round(12))
    assert (scan.std_dev == 0).any()
    assert fastse.estimate(network, scan, model="pmu").objective < 1e-9


@pytest.mark.parametrize("estimator", ["lav", "huber"])
def test_robust_estimators_resist_a_bad_phasor(estimator):
    scan = fastse.simulate(case("ieee30"), model="pmu", bad_data=["im_branch7_from"], bad_data_sigmas=100)
    result = fastse.estimate(case("ieee30"), scan, model="pmu", estimator=estimator)
    assert [finding.element for finding in result.findings] == ["im_branch7_from"]
    assert_same_voltages(result, scan.truth, 2e-3)


@pytest.mark.parametrize("fault", ["tap", "impedance", "branch modelled in service", "bus split"])
def test_a_wrong_model_is_diagnosed_from_phasors(fault):
    (planted,), network, scan = Faults(case("ieee30"), model="pmu").scenario([fault], seed=0)
    assert planted.is_named_by(fastse.diagnose(network, scan, model="pmu").findings[0])


@pytest.mark.parametrize("share", [0.0, 0.2, 0.8])
def test_planted_generation_is_recovered_within_its_deviation(share):
    network, plan = bundled("case22", "case22_pmus")
    buses, errors = network.buses, []
    for seed in range(20):
        random = np.random.default_rng(seed)
        planted = np.zeros(22)
        planted[1 + random.permutation(21)[: round(22 * share)]] = random.uniform(
            0.03, 0.075, round(22 * share)
        )
        demand = buses.load_mw * (1 + 0.02 * random.standard_normal(22))
        real = network.replace(buses=buses.replace(load_mw=demand - planted))
        result = fastse.estimate(network, fastse.simulate(real, plan, seed=seed), model="pmu", load_std=0.02)
        table = result.buses
        errors += ((table["generation_mw"] - planted) / table["generation_std_mw"])[1:].tolist()
        assert set(result.unlisted_generation) >= set(buses.id[planted > 0])
        assert len(result.unlisted_generation) <= np.count_nonzero(planted) + (seed % 10 == 0)
    assert np.std(errors) == pytest.approx(1, abs=0.15)


def test_a_series_of_frames_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert (
        main(
            [
                "simulate",
                "case30",
                "--model",
                "pmu",
                "--pmus",
                "fewest",
                "--frames",
                "5",
                "--off-nominal-hz",
                "0.5",
                "--out",
                "f.csv",
            ]
        )
        == 0
    )
    capsys.readouterr()
    assert main(["estimate", "case30", "f.csv", "--model", "pmu", "--json"]) == 0
    angles = [scan["buses"][0]["va_deg"] for scan in json.loads(capsys.readouterr().out)["scans"]]
    assert_allclose(angles, 3.6 * np.arange(5), atol=0.2)
