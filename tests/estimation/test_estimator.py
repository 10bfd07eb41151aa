import sys
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import fastse
from tests.engine.builders import (
    assert_same_voltages,
    at_branches,
    at_buses,
    case,
    changed,
    erased,
    grid,
    joined,
    meters,
    station,
    with_status,
)


@pytest.fixture(scope="module")
def network():
    return case("ieee14")


@pytest.fixture(scope="module")
def scan(network):
    return fastse.simulate(network, "full")


def test_new_values_equal_a_new_estimator(network, scan, solver):
    estimator, later = fastse.Estimator(network, scan, **solver), fastse.simulate(network, "full", seed=1)
    estimator.estimate()
    assert estimator.estimate(later.value).to_dict() == fastse.estimate(network, later, **solver).to_dict()


def test_a_plan_without_values_takes_them_later(network, scan, solver):
    estimator = fastse.Estimator(network, scan.replace(value=np.nan), **solver)
    assert not estimator.estimate().converged
    assert_same_voltages(estimator.estimate(scan.value), fastse.estimate(network, scan, **solver))


def test_a_passive_bus_is_a_zero_injection_only_while_its_meter_is_missing(network, scan):
    scan = joined(scan, meters(at_buses(network, "p q", [7]), value=2.0))
    estimator = fastse.Estimator(network, scan)
    assert estimator.estimate().constraints.empty
    result = estimator.estimate(np.append(scan.value[:-2], [np.nan, np.nan]))
    assert result.constraints["element"].tolist() == [7, 7]
    assert result.buses["p_mw"][6] == pytest.approx(0, abs=1e-8)


def test_a_cold_start_reads_no_stored_voltage_but_the_reference_angle():
    network = case("ieee118")
    scan = fastse.simulate(network)
    result = fastse.estimate(network, scan)
    assert result.to_dict() == fastse.estimate(erased(network), scan).to_dict()
    assert result.va_deg[network.buses.reference] == pytest.approx(30, abs=1e-12)


def test_an_angle_meter_frees_the_reference(network, scan, model):
    result = fastse.estimate(
        network, joined(scan, meters(at_buses(network, "va", [5]), value=100.0)), model=model
    )
    expected = fastse.estimate(network, scan, model=model).va_deg
    assert_allclose(result.va_deg, expected - expected[4] + 100, atol=1e-5)


def test_a_warm_start_saves_iterations_and_keeps_the_answer(network, scan, solver):
    estimator = fastse.Estimator(network, scan, tolerance=1e-9, **solver)
    cold = estimator.estimate()
    warm = estimator.estimate(start=cold)
    assert (warm.iterations, cold.iterations > 2) == (1, True)
    assert_same_voltages(warm, cold)


def test_a_warm_start_from_a_corrupted_scan_keeps_the_answer(network):
    scan = fastse.simulate(network)
    estimator = fastse.Estimator(network, scan, tolerance=1e-9)
    for row in np.flatnonzero(scan.kind == "q"):
        corrupted = estimator.estimate(changed(scan, row, value=1000 * scan.value[row]).value)
        assert_same_voltages(estimator.estimate(start=corrupted), estimator.estimate())


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_tolerance_bounds_the_error(network, scan, tolerance):
    result = fastse.estimate(network, scan, tolerance=tolerance)
    assert_same_voltages(result, fastse.estimate(network, scan, tolerance=1e-12), tolerance)


def test_the_dc_model_marks_what_it_cannot_use(network, scan):
    result = fastse.estimate(network, scan, model="dc")
    assert_array_equal(result.measurements["status"] == "unused", scan.kind != "p")
    assert result.dof == np.sum(scan.kind == "p") + 1 - 13


@pytest.mark.parametrize(
    "exact",
    [["p_branch3_from", "p_branch3_to"], ["q_branch3_from", "vm_bus2", "vm_bus3"]],
    ids=["both ends of a lossy line", "two voltages and the reactive flow"],
)
def test_true_exact_readings_are_no_contradiction(network, scan, exact, solver):
    rows = np.isin(scan.id, exact)
    result = fastse.estimate(
        network, changed(scan, rows, value=scan.truth.values[rows], std_dev=0.0), tolerance=1e-9, **solver
    )
    assert result.chi2_passed
    # Only losses set one row apart from the others. It may be held loosely, but then a message names it.
    table = result.measurements[rows]
    loose = table["id"][table["residual"].abs() > 1e-8].tolist()
    assert len(loose) <= 1
    assert all(label in " ".join(result.messages) for label in loose)
    assert (table["residual"].abs() < 0.05 * scan.std_dev[rows]).all()


@pytest.mark.parametrize("label", ["p_bus4", "p_branch3_from", "vm_bus4"])
@pytest.mark.parametrize("std_dev", [1e-6, 1e-7, 1e-9])
def test_a_tiny_deviation_acts_as_an_exact_row_in_the_tableau(network, scan, label, std_dev):
    exact, tiny = (
        fastse.estimate(network, changed(scan, scan.id == label, std_dev=each), tolerance=1e-9)
        for each in (0.0, std_dev)
    )
    assert_same_voltages(tiny, exact)
    assert_allclose(tiny.normalized_residuals, exact.normalized_residuals, atol=1e-3)


def test_without_a_voltmeter_nothing_is_observable(network, scan, solver):
    result = fastse.estimate(network, scan.select(scan.kind != "vm"), **solver)
    assert not result.converged
    assert with_status(result.buses, "unobservable") == list(range(1, 15))
    assert "voltage magnitude meter" in " ".join(result.messages)


def test_an_ammeter_alone_does_not_make_a_bus_observable():
    network = grid([(1, 2), (2, 3)])
    rows = at_buses(network, "vm") + at_branches(network, "p q", "from", [1]) + at_branches(network, "im")
    result = fastse.estimate(network, fastse.simulate(network, meters(rows)))
    assert with_status(result.buses, "unobservable") == [3]


@pytest.mark.parametrize("angle", [-60.0, 0.0, 21.0, 77.0])
def test_the_angle_of_a_nil_current_sets_no_frame(angle):
    network = grid([(1, 2)], loads={}, b_pu=0.03)
    scan = fastse.simulate(network, "flows", noise=False)
    phasor = meters(at_branches(network, "im ia", "to"), value=[0.0, angle])
    buses = fastse.estimate(network, joined(scan, phasor)).buses
    assert not (np.abs(buses["va_deg"] - scan.truth.va_deg) > 5 * buses["va_std_deg"] + 1e-6).any()


def test_threads_may_share_an_estimator(solver):
    network, random = case("ieee118"), np.random.default_rng(0)
    scan = fastse.simulate(network)
    scans = scan.truth.values + scan.std_dev * random.standard_normal((24, len(scan)))
    scans[::2][random.random((12, len(scan))) < 0.05] = np.nan

    def figures(estimator, values):
        result = estimator.estimate(values)
        return np.concatenate([result.vm_pu, result.va_deg, result.normalized_residuals])

    shared, alone = (fastse.Estimator(network, scan, **solver) for _ in range(2))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(figures, [shared] * len(scans), scans))
    assert_array_equal(together, [figures(alone, values) for values in scans])


def test_inputs_are_left_as_they_were(solver):
    network = station()
    scan = fastse.simulate(network, bad_data=1)
    values, prior = scan.value.copy(), np.ones(8)
    tables = [network.buses, network.branches, network.generators, network.switches, scan]
    inputs = [values, prior, *(table.columns() for table in tables)]
    before = deepcopy(inputs)
    options = {"prior": fastse.Prior(vm_pu=prior, vm_std_pu=0.1), "remove_bad_data": True}
    fastse.Estimator(network, scan, **options, **solver).estimate(values).to_dict()
    assert_equal(inputs, before)
    assert values.flags.writeable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "AC"}, "model must be one of ac, dc"),
        ({"method": "qr"}, "method must be one of tableau, normal"),
        ({"backend": None}, "backend must be one of native, cholmod"),
        ({"tolerance": 0}, "tolerance must be a positive number"),
        ({"tolerance": np.nan}, "tolerance must be a positive number"),
        ({"max_iterations": 2.5}, "max_iterations must be a whole number from 1 up"),
        ({"threshold": -3}, "threshold must be a positive number"),
        ({"zero_injection": "all"}, "zero_injection"),
        ({"zero_injection": None}, "zero_injection"),
        ({"zero_injection": [99]}, r"no bus 99 \(it has 1 to 14\)"),
        ({"prior": 1.0}, "[Pp]rior"),
    ],
)
def test_a_wrong_option_is_named(network, scan, options, message):
    with pytest.raises(fastse.InputError, match=message):
        fastse.Estimator(network, scan, **options)


def test_wrong_arguments_are_named(network, scan):
    estimator = fastse.Estimator(network, scan)
    for call, message in [
        (lambda: fastse.estimate("ieee14", scan), "read_network"),
        (lambda: fastse.estimate(network, scan.to_frame()), "read_measurements"),
        (lambda: estimator.estimate(scan.value[1:]), f"the scan has {len(scan)} rows"),
        (lambda: estimator.estimate(["high"] * len(scan)), "must be numbers"),
        (lambda: estimator.estimate(np.append(np.inf, scan.value[1:])), "row 1: the value is infinite"),
        (lambda: estimator.estimate(start=np.ones(14)), "start must be an earlier Result"),
        (
            lambda: fastse.estimate(network, meters(at_buses(network, "im", [2]), value=1)),
            "base voltage of bus 2",
        ),
        (lambda: fastse.estimate(network, scan.replace(time=np.arange(len(scan)) % 2)), "series of 2 scans"),
        (lambda: fastse.estimate(network, None), "Measurements"),
    ]:
        with pytest.raises(fastse.InputError, match=message):
            call()


def test_cholmod_when_absent_says_how_to_install_it(network, scan, monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", None)
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    with pytest.raises(fastse.MissingExtraError, match=r"libsuitesparse-dev.*pip install \".\[cholmod\]\""):
        fastse.Estimator(network, scan, backend="cholmod")
    assert fastse.estimate(network, scan).converged
