"""Scan after scan, through changes of the readings and of the network: an update must equal a rebuild."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.estimation.estimator import prepared_of
from tests.engine.builders import assert_same_voltages, case, changed, joined, row_of

# What each change leaves of the plan.
KEPT = {
    "nothing, in a copy": "rows",
    "tap": "rows",
    "shift": "rows",
    "status": "meters",
    "branch out": "meters",
    "shunt": "meters",
    "short line": "meters",
    "order of buses": "nothing",
}


def after_change(network, change):
    buses, branches, one = network.buses, network.branches, network.branches.id == 7
    if change == "status":
        return network.with_statuses({"D5": False})
    if change == "nothing, in a copy":
        return pickle.loads(pickle.dumps(network))
    return network.replace(
        **{
            "tap": {"branches": branches.replace(tap=branches.tap + 0.02 * one)},
            "shift": {"branches": branches.replace(shift_deg=5.0 * one)},
            "branch out": {"branches": changed(branches, one, in_service=False)},
            "shunt": {"buses": changed(buses, 2, shunt_mvar=30.0)},
            "short line": {"branches": changed(branches, one, r_pu=0.0, x_pu=1e-7)},
            "order of buses": {"buses": buses.select(np.arange(len(buses))[::-1])},
        }[change]
    )


@pytest.mark.parametrize("change", KEPT)
def test_an_estimator_on_a_changed_network_equals_a_new_one(change, model):
    before = case("ieee24_b")
    after = after_change(before, change)
    old = fastse.Estimator(before, fastse.simulate(before), model=model, tolerance=1e-9)
    start, scan = old.estimate(), fastse.simulate(after, fastse.simulate(before))

    new = old.with_network(after)

    expected = fastse.estimate(after, scan, model=model, tolerance=1e-9)
    for estimator in (new, pickle.loads(pickle.dumps(new))):
        assert_same_voltages(estimator.estimate(scan.value, start=start), expected)
    new_plan, old_plan = prepared_of(new).plan, prepared_of(old).plan
    shared = [part for part in ("rows", "meters") if getattr(new_plan, part) is getattr(old_plan, part)]
    assert [*shared, "nothing"][0] == KEPT[change]
    assert_same_voltages(old.estimate(), start)


def test_a_line_that_is_shortened_little_by_little_is_planned_for_again():
    network = case("ieee14")
    first = estimator = fastse.Estimator(network, fastse.simulate(network))
    for factor in (0.3, 0.09):
        assert prepared_of(estimator).plan.rows is prepared_of(first).plan.rows
        branches = changed(network.branches, 7, x_pu=factor * network.branches.x_pu[7])
        estimator = estimator.with_network(network.replace(branches=branches))
    assert prepared_of(estimator).plan.rows is not prepared_of(first).plan.rows


@pytest.mark.parametrize("layout", ["ring", "breaker_and_a_half", "double_bus"])
def test_a_long_run_of_switching_gives_the_answers_of_new_estimators(layout, solver):
    """Past the life of one order, and on to dead sections, which then come back."""
    network, random = fastse.expand_substations(case("ieee14"), layout=layout), np.random.default_rng(1)
    scan = fastse.simulate(network, "full")
    estimator, result, compared = fastse.Estimator(network, scan, tolerance=1e-9, **solver), None, 0
    flips = random.choice(len(network.switches), (6, 4), replace=False)
    for flipped in [*flips, *flips]:
        closed = 1 - network.switches.closed[flipped]
        network = network.replace(switches=changed(network.switches, flipped, closed=closed))
        estimator = estimator.with_network(network)
        try:
            scan = fastse.simulate(network, scan)
        except fastse.PowerFlowError:
            continue
        result, expected = (
            estimator.estimate(scan.value, start=result),
            fastse.estimate(network, scan, tolerance=1e-9),
        )
        assert_same_voltages(result, expected)
        assert_allclose(result.switches.p_mw, expected.switches.p_mw, atol=1e-5)
        assert result.dof == expected.dof
        compared += result.converged
    assert compared >= 6


@pytest.mark.parametrize("name", ["ieee24_b", "ieee118"])
def test_tracking_through_changing_loads_and_gaps_gives_the_cold_answers(name, solver):
    series = fastse.simulate(case(name), days=0.5, step_minutes=45)
    scans = series.scans()
    estimator, result = fastse.Estimator(case(name), scans[0], tolerance=1e-9, **solver), None
    for count, scan in enumerate(scans):
        scan = changed(scan, [count] * (count % 5 == 4), value=np.nan)
        result = estimator.estimate(scan.value, start=result)
        assert_same_voltages(result, fastse.estimate(case(name), scan, tolerance=1e-9))


def test_a_repeated_cold_start_owes_nothing_to_the_scans_between():
    network = case("ieee118")
    first, other = (fastse.simulate(network, seed=seed, bad_data=seed) for seed in range(2))
    estimator = fastse.Estimator(network, first)
    fresh = estimator.estimate()
    for _ in range(3):
        estimator.estimate(other.value, start=estimator.estimate(other.value))
    assert_same_voltages(estimator.estimate(), fresh, tolerance=0)


@pytest.fixture(scope="module")
def idle_spur():
    """A feeder with an ammeter before its last load, and that plan's readings at shares of the load."""
    feeder = fastse.read_network("feeder33")

    def loaded(share):
        buses = feeder.buses.replace(has_load=True)
        load = {name: share * getattr(buses, name)[17] for name in ("load_mw", "load_mvar")}
        return feeder.replace(buses=changed(buses, 17, **load))

    ammeter = fastse.Measurements("im", "branch", 17, side="from", value=np.nan, std_dev=2e-4)
    plan = joined(fastse.simulate(loaded(1), power_std_mw=0.01), ammeter)
    return (
        loaded(1),
        plan,
        {share: fastse.simulate(loaded(share), plan, noise=False).value for share in (0, 0.3)},
    )


def test_an_ammeter_that_reads_below_zero_still_gives_the_least_objective(idle_spur):
    network, plan, exact = idle_spur
    estimator, random = fastse.Estimator(network, plan), np.random.default_rng(0)
    for _ in range(40):
        values = random.normal(exact[0], plan.std_dev)
        below = -abs(values[-1])
        result, at_zero = (estimator.estimate(np.append(values[:-1], reading)) for reading in (below, 0.0))
        current = at_zero.measurements["estimate"].iloc[-1]
        rival = at_zero.objective + ((current - below) ** 2 - current**2) / plan.std_dev[-1] ** 2
        assert result.converged
        assert at_zero.objective < result.objective < rival + 0.02


def test_a_factor_from_when_a_current_was_nil_does_not_stop_the_next_scan_early(idle_spur):
    network, plan, exact = idle_spur
    noise = np.random.default_rng(0).normal(0, plan.std_dev, (1272, len(plan)))[-3:]
    estimator, result = fastse.Estimator(network, plan), None
    for share, errors in zip((0, 0, 0.3), noise, strict=True):
        start, values = result, exact[share] + errors
        result = estimator.estimate(values, start=start)
    assert_same_voltages(result, fastse.Estimator(network, plan).estimate(values, start=start), 1e-6)
    assert not result.findings


@pytest.mark.parametrize("estimator", ["wls", "lav", "huber"])
@pytest.mark.parametrize("planned_for", ["a precise meter", "a short line", "no deviation"])
def test_a_row_that_becomes_ordinary_is_treated_so(planned_for, estimator):
    network = case("ieee14")
    scan = fastse.simulate(network, "full")
    row = row_of(scan, "p_branch3_from")
    scan = changed(scan, row, value=scan.value[row] + 100)
    before = {
        "a precise meter": (network, changed(scan, row, std_dev=1e-4)),
        "a short line": (network.replace(branches=changed(network.branches, 2, r_pu=0, x_pu=1e-6)), scan),
        "no deviation": (network, changed(scan, row, value=np.nan, std_dev=np.nan)),
    }[planned_for]

    reused = fastse.Estimator(*before, estimator=estimator).with_network(network)
    result = reused.estimate(scan.value, std_dev=scan.std_dev)

    assert_same_voltages(result, fastse.estimate(network, scan, estimator=estimator), 1e-5)
    assert [finding.element for finding in result.findings] == ["p_branch3_from"]


def test_pseudo_measurements_owe_nothing_to_the_planned_scan():
    network, options = case("ieee118"), {"pseudo_measurements": True, "tolerance": 1e-9}
    scan, random = fastse.simulate(network), np.random.default_rng(0)
    estimator = fastse.Estimator(network, scan, model="dc", **options)
    for _ in range(5):
        values = np.where(random.random(len(scan)) < 0.6, np.nan, scan.value)
        std_dev = scan.std_dev * random.uniform(1, 3, len(scan))
        result = estimator.estimate(values, std_dev=std_dev)
        expected = fastse.estimate(
            network, scan.replace(value=values, std_dev=std_dev), model="dc", **options
        )
        assert result.measurements["pseudo"].any()
        assert result.measurements["id"].tolist() == expected.measurements["id"].tolist()
        assert_same_voltages(result, expected)


def test_a_frame_can_be_pickled(solver):
    scan = fastse.simulate(case("ieee14"), model="pmu")
    frame = fastse.Estimator(case("ieee14"), scan, model="pmu", **solver).estimate(scan.value)
    copy = pickle.loads(pickle.dumps(frame))
    assert_allclose(copy.normalized_residuals, frame.normalized_residuals)
    assert_allclose(copy.buses["vm_std_pu"], frame.buses["vm_std_pu"])
