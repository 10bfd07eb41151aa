"""Impedances, shunts and taps as states."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import fastse
from fastse.engine.parameters import with_errors
from fastse.model.taps import with_taps
from tests.engine.builders import case, changed, grid, joined, random_network, seeded, seeds
from tests.references.dense import Equations
from tests.references.field_scenarios import Field

TRANSFORMERS = [7, 8, 9]  # of IEEE 14, by position


def drifted(network, share, random):
    off = {
        name: getattr(network.branches, name) * (1 + share * random.standard_normal(len(network.branches)))
        for name in ("x_pu", "r_pu", "b_pu")
    }
    return network.replace(branches=network.branches.replace(**off))


def test_the_optimum_and_its_deviations_are_those_of_a_dense_fit(solver):
    actual, share = grid([(1, 2), (2, 3), (1, 3), (3, 4)], loads={2: 90, 3: 60, 4: 70}, b_pu=0.05), 0.05
    model, scan = drifted(actual, share, np.random.default_rng(1)), fastse.simulate(actual, "full")

    def residuals(x):
        errors = np.zeros((4, 4))
        errors[:, :3] = x[7:].reshape(4, 3)
        equations = Equations(with_errors(model, np.vstack([errors.reshape(8, 2), np.zeros((4, 2))])))
        return np.append(
            (scan.value - equations.readings(scan, np.append(0, x[:7]))) / scan.std_dev, x[7:] / share
        )

    dense = least_squares(
        residuals, np.repeat([0.0, 1.0, 0.0], [3, 4, 12]), xtol=1e-14, ftol=1e-14, jac="3-point"
    )
    result = fastse.estimate(model, scan, parameter_std=share, tolerance=1e-10, **solver)

    assert result.objective == pytest.approx(2 * dense.cost, rel=1e-8)
    assert result.dof == len(scan) - 7
    assert_allclose(result.vm_pu, dense.x[3:7], atol=1e-8)
    deviations = np.sqrt(np.linalg.inv(dense.jac.T @ dense.jac).diagonal())
    assert_allclose(result.buses["vm_std_pu"], deviations[3:7], rtol=1e-5)
    assert_allclose(np.radians(result.buses["va_std_deg"][1:]), deviations[:3], rtol=1e-5)


@pytest.mark.parametrize("model", ["ac", "dc", "pmu"])
def test_with_the_right_prior_the_objective_averages_its_degrees_of_freedom(model):
    actual, ratios = case("ieee118"), []
    for seed in range(6):
        network = drifted(actual, 0.04, np.random.default_rng(seed))
        scan = fastse.simulate(
            actual, model=model, seed=seed, power_std_mw=0.3, pmu_std_rad=3e-4, pmu_std_pu=5e-4
        )
        results = [fastse.estimate(network, scan, model=model, parameter_std=share) for share in (0, 0.04)]
        ratios.append([result.objective / result.dof for result in results])
    ignored, allowed_for = np.mean(ratios, axis=0)
    assert ignored > 3
    assert allowed_for == pytest.approx(1, abs=0.12)


@given(seeds)
@seeded(15)
def test_an_exact_model_with_switches_gives_back_its_power_flow(seed):
    network = random_network(np.random.default_rng(seed))
    try:
        scan = fastse.simulate(network, "full", noise=False)
    except fastse.PowerFlowError:
        return
    result = fastse.estimate(network, scan, parameter_std=0.05, estimate_taps="all", tolerance=1e-9)
    assert_allclose(result.vm_pu, scan.truth.vm_pu, atol=1e-7)
    assert result.objective < 1e-8


@pytest.fixture(params=["from", "to"])
def stepped(request):
    """IEEE 14 with steps of 1.25%, and the same with its changers moved by 2, -3 and 0 steps."""
    network = case("ieee14")
    ids, taps = network.branches.id[TRANSFORMERS], network.branches.tap[TRANSFORMERS]
    steps = fastse.TapSteps.even(ids, -8, 8, 0.0125, neutral_tap=taps, side=request.param)
    network, positions = network.replace(tap_steps=steps), np.array([2, -3, 0])
    moved = taps * (1 + 0.0125 * positions) ** (1 if request.param == "from" else -1)
    return network, with_taps(network, TRANSFORMERS, moved), positions


def test_exact_readings_give_the_taps_and_their_positions(stepped, solver):
    network, actual, positions = stepped
    scan = fastse.simulate(actual, noise=False)
    result = fastse.estimate(network, scan, estimate_taps="all", tolerance=1e-10, **solver)
    assert_allclose(result.branches["tap"], actual.branches.tap, atol=1e-9)
    assert result.branches["tap_position"][TRANSFORMERS].tolist() == positions.tolist()
    assert result.branches["tap_position"].isna().sum() == len(network.branches) - 3
    assert result.dof == fastse.estimate(actual, scan).dof - 3
    assert_allclose(result.network.branches.x_pu, actual.branches.x_pu, rtol=1e-8)
    assert "(position -3)" in result.summary()


def test_the_errors_of_the_taps_agree_with_their_deviations(stepped):
    network, actual, _ = stepped
    scan = fastse.simulate(actual)
    estimator, random = fastse.Estimator(network, scan, estimate_taps=[8, 9, 10]), np.random.default_rng(0)
    tables = [estimator.estimate(random.normal(scan.truth.values, scan.std_dev)).branches for _ in range(60)]
    errors = [((table["tap"] - actual.branches.tap) / table["tap_std"])[TRANSFORMERS] for table in tables]
    assert np.std(errors) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("std_dev", [0.0, 0.1])
def test_a_tap_that_is_read_is_a_state(stepped, std_dev):
    network, actual, positions = stepped
    taps = fastse.Measurements(
        "tap",
        "branch",
        [8, 9],
        unit=["position", "pu"],
        value=0.0,
        std_dev=[std_dev, std_dev / 100],
    )
    scan = fastse.simulate(actual, joined(fastse.simulate(actual), taps), noise=False)
    assert_allclose(scan.value[-2:], [positions[0], actual.branches.tap[8]])
    result = fastse.estimate(network, scan, tolerance=1e-10)
    assert result.objective < 1e-10
    assert_allclose(result.measurements["estimate"][-2:], scan.value[-2:], atol=1e-7)
    assert_allclose(result.branches["tap"], actual.branches.tap, atol=1e-9)


def test_a_wrong_tap_reading_is_a_bad_meter_in_every_command(stepped):
    network, actual, _ = stepped
    taps = fastse.Measurements("tap", "branch", [8, 9], unit="position", value=[2, 4], std_dev=0.1)
    scan = joined(fastse.simulate(actual), taps)
    for result in (
        fastse.estimate(network, scan, remove_bad_data=True),
        fastse.diagnose(network, scan),
        fastse.coestimate(network, scan),
    ):
        assert [finding.element for finding in result.findings] == [scan.id[-1]]
        assert result.branches["tap_position"][8] == -3
        assert result.to_dict()["branches"][8]["tap_position"] == -3
    assert fastse.observe(network, scan).to_dict()["islands"] == [network.buses.id.tolist()]
    assert fastse.profile(network, scan, repeats=1, sweep="none").to_dict()["schema"] == 1


def test_a_position_needs_steps():
    scan = fastse.Measurements("tap", "branch", [8], unit="position", value=1, std_dev=0.1)
    with pytest.raises(fastse.InputError, match="row 1: a position needs the tap steps of branch 8"):
        fastse.estimate(case("ieee14"), scan)


def test_a_tap_with_no_voltmeter_behind_it_is_not_observable(solver):
    network = grid([(1, 2), (2, 3), (1, 2)], tap=[1, 0.97, 1])
    scan = fastse.simulate(network, "full")
    estimator = fastse.Estimator(network, scan, estimate_taps="all", **solver)
    assert estimator.estimate().branches["tap"][1] == pytest.approx(0.97, abs=0.015)

    blind = estimator.estimate(np.where(scan.id == "vm_bus3", np.nan, scan.value))
    assert blind.complete
    assert blind.branches[["tap", "tap_std"]].iloc[1].isna().all()
    assert blind.buses["vm_std_pu"][2] > 0.03  # which now rests on the model's tap
    assert any(message.startswith("The tap is not observable on branch 2") for message in blind.messages)


def test_a_tap_beyond_its_limits_is_said_to_be(stepped):
    network = stepped[0]
    result = fastse.estimate(network, fastse.simulate(with_taps(network, [7], [1.2])), estimate_taps="all")
    assert abs(result.branches["tap_position"][7]) == 8
    assert any("beyond its changer's limits on branch 8" in message for message in result.messages)


@pytest.mark.parametrize(
    "options",
    [{"estimator": "lav"}, {"estimator": "huber"}, {"model": "pmu"}, {"pseudo_measurements": "all"}],
)
def test_the_other_estimators_take_taps_and_drift_too(stepped, options):
    network, actual, positions = stepped
    scan = fastse.simulate(actual, model=options.get("model", "ac"), noise=False)
    estimator = fastse.Estimator(network, scan, estimate_taps="all", parameter_std=0.01, **options)
    batch = pickle.loads(pickle.dumps(estimator)).estimate_many([scan.value] * 3, workers=2)
    assert_allclose(batch.vm_pu[-1], scan.truth.vm_pu, atol=1e-5)
    assert estimator.estimate().branches["tap_position"][TRANSFORMERS].tolist() == positions.tolist()


def test_taps_that_pandapower_has_moved_are_found():
    pp = pytest.importorskip("pandapower")
    net = pytest.importorskip("pandapower.networks").example_simple()
    network = fastse.from_pandapower(net)[0]
    net.trafo.loc[0, "tap_pos"] = 3
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    for bus, vm in net.res_bus.vm_pu.items():
        pp.create_measurement(net, "v", "bus", vm, 0.002, bus)
    for table, side in (("line", "from"), ("trafo", "hv")):
        for k, row in net[f"res_{table}"].iterrows():
            pp.create_measurement(net, "p", table, row[f"p_{side}_mw"], 0.05, k, side=side)
            pp.create_measurement(net, "q", table, row[f"q_{side}_mvar"], 0.05, k, side=side)
    result = fastse.estimate(network, fastse.from_pandapower(net)[1], estimate_taps="all")
    assert result.branches.set_index("id")["tap_position"]["trafo:0"] == 3
    assert result.objective < 1e-4


def test_auto_finds_the_conditions_once_for_later_scans():
    field = Field(case("case1354pegase"), 0, failed=0)
    today, tomorrow = field.read(), field.read()
    estimator = fastse.Estimator(today.model, today.scan, parameter_std="auto")
    later = estimator.estimate(tomorrow.scan.value, std_dev=tomorrow.scan.std_dev)
    assert later.objective / later.dof == pytest.approx(1, abs=0.06)
    assert later.conditions["parameter_std"]["reactance"] == pytest.approx(0.02, rel=0.15)
    assert later.conditions["parameter_std"]["resistance"] == pytest.approx(0.05, rel=0.2)
    assert later.conditions["noise"]["power"] == pytest.approx(np.exp(0.4**2), rel=0.06)
    assert later.conditions["gain_std"] == pytest.approx(0.005, rel=0.3)
    assert 5 <= later.conditions["tail_dof"] <= 14
    assert "The model is off by about" in later.summary()


def test_auto_changes_nothing_on_an_ideal_scan():
    scan = fastse.simulate(case("ieee118"), bad_data=2)
    plain, auto = (fastse.estimate(case("ieee118"), scan, parameter_std=share) for share in (0, "auto"))
    assert auto.to_dict() == plain.to_dict()


def test_a_suspect_reading_is_blamed_before_its_equal():
    network = grid([(1, 2)], loads={2: 50})
    scan = fastse.simulate(network, "full", noise=False)
    scan = scan.select(~np.isin(scan.id, ["p_bus1", "p_bus2"]))
    scan = changed(scan, np.flatnonzero(scan.id == "p_branch1_to"), value=-70.0)
    for suspect in ("p_branch1_from", "p_branch1_to"):
        marked = scan.replace(quality=np.where(scan.id == suspect, "suspect", ""))
        estimator = fastse.Estimator(network, scan, remove_bad_data=True)
        for result in (
            fastse.estimate(network, marked, remove_bad_data=True),
            estimator.estimate(scan.value, suspect=scan.id == suspect),
            fastse.diagnose(network, marked),
            fastse.coestimate(network, marked),
        ):
            assert [finding.element for finding in result.findings] == [suspect]
            assert result.chi2_passed


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"parameter_std": -0.1}, "parameter_std must be"),
        ({"parameter_std": 2}, "a share from 0 to 0.5"),
        ({"parameter_std": "some"}, "parameter_std must be"),
        ({"estimate_taps": [99]}, "there is no branch 99"),
        ({"estimate_taps": True}, "estimate_taps must be"),
        ({"estimate_taps": "all", "model": "dc"}, "use the AC model"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(fastse.InputError, match=cause):
        fastse.estimate(case("ieee14"), fastse.simulate(case("ieee14")), **options)
