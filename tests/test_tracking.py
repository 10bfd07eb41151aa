"""Scan after scan, through changes of the readings and of the network: an update must equal a rebuild."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from tests.engine.builders import assert_same_voltages, case, changed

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
    shared = [part for part in ("rows", "meters") if getattr(new._plan, part) is getattr(old._plan, part)]
    assert [*shared, "nothing"][0] == KEPT[change]
    assert_same_voltages(old.estimate(), start)


def test_a_line_that_is_shortened_little_by_little_is_planned_for_again():
    network = case("ieee14")
    first = estimator = fastse.Estimator(network, fastse.simulate(network))
    for factor in (0.3, 0.09):
        assert estimator._plan.rows is first._plan.rows
        branches = changed(network.branches, 7, x_pu=factor * network.branches.x_pu[7])
        estimator = estimator.with_network(network.replace(branches=branches))
    assert estimator._plan.rows is not first._plan.rows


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
