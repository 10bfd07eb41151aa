"""Random small networks with switches, under sparse meter plans."""

import numpy as np
import pytest
from hypothesis import assume, given
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import fastse
from tests.engine.builders import (
    assert_same_voltages,
    at_branches,
    at_buses,
    at_switches,
    changed,
    meters,
    random_network,
    seeded,
    seeds,
)
from tests.references.decoupled import Observability


def sparse_problem(seed, model, *, noise=False, paired=True):
    """A network with a few statuses unknown, and a scan from a random share of its places."""
    random = np.random.default_rng(seed)
    network = random_network(random)
    powers = at_buses(network, "p q") + at_branches(network, "p q", "from to") + at_switches(network, "p q")
    chosen = random.random(len(powers)) < random.uniform(0.15, 0.7)
    if paired:
        chosen[1::2] = chosen[::2]
    rows = [row for row, keep in zip(powers, chosen, strict=True) if keep] + at_buses(network, "vm", [1])
    rows += [row for row in at_buses(network, "vm") if random.random() < 0.3]
    rows += [row for row in at_buses(network, "va") if seed % 4 == 0 and random.random() < 0.3]
    scan = fastse.simulate(network, meters(rows), model=model, noise=noise, seed=seed)
    unknown = network.switches.id[random.random(len(network.switches)) < 0.15]
    return network.with_statuses(dict.fromkeys(unknown.tolist())), scan


@pytest.mark.parametrize("paired", [True, False], ids=["P with Q", "P and Q apart"])
@seeded(20)
@given(seed=seeds)
def test_observable_buses_and_critical_meters_match_the_decoupled_model(model, solver, paired, seed):
    network, scan = sparse_problem(seed, model, paired=paired)
    reference = Observability(network, scan, model)
    result = fastse.estimate(network, scan, model=model, tolerance=1e-10, **solver)

    assert_array_equal(result.buses["status"], np.where(reference.unobservable, "unobservable", "estimated"))
    assert np.isnan(result.va_deg[reference.unobservable]).all()
    assert result.converged == (not reference.unobservable.all())
    assert_same_voltages(result, scan.truth, 1e-7, where=~reference.unobservable)
    if result.converged:
        expected = np.select([~reference.used, reference.critical], ["unused", "critical"], "good")
        assert_array_equal(result.measurements["status"], expected)


@seeded(20)
@given(seed=seeds)
def test_all_solvers_agree_on_a_noisy_sparse_scan(model, solver, seed):
    network, scan = sparse_problem(seed, model, noise=True)
    default = fastse.estimate(network, scan, model=model, tolerance=1e-10)
    result = fastse.estimate(
        network, scan.select(np.arange(len(scan))[::-1]), model=model, tolerance=1e-10, **solver
    )

    assert result.converged == (result.buses["status"] == "estimated").any()
    assert result.dof == default.dof
    assert_same_voltages(result, default)
    assert_allclose(result.normalized_residuals[::-1], default.normalized_residuals, atol=1e-4)
    assert_frame_equal(result.branches, default.branches, atol=1e-5)


@seeded(10)
@given(seed=seeds)
def test_missing_values_equal_a_plan_without_those_rows(model, solver, seed):
    network, scan = sparse_problem(seed, model, noise=True)
    random = np.random.default_rng(seed)
    kept = (random.random(len(scan)) < 0.8) | (scan.kind == "vm")
    options = {"model": model, "tolerance": 1e-10} | solver
    result = fastse.Estimator(network, scan, **options).estimate(np.where(kept, scan.value, np.nan))
    rebuilt = fastse.estimate(network, scan.select(kept), **options)

    assert (result.converged, result.dof) == (rebuilt.converged, rebuilt.dof)
    assert_frame_equal(result.buses, rebuilt.buses, atol=1e-6)
    assert_allclose(result.normalized_residuals[kept], rebuilt.normalized_residuals, atol=1e-4)
    assert_array_equal(result.measurements["status"][kept], rebuilt.measurements["status"])
    assert (result.measurements["status"][~kept] == "unused").all()


PLANS = {
    "injections": lambda n: at_buses(n, "p q") + at_buses(n, "vm", [2]),
    "flows": lambda n: at_branches(n, "p q", "to") + at_buses(n, "vm", [2]),
    "phasors": lambda n: at_buses(n, "vm va") + at_branches(n, "im ia"),
    "one voltage phasor": lambda n: at_buses(n, "vm va", [2]) + at_branches(n, "im ia"),
    "current angles": lambda n: at_buses(n, "vm") + at_branches(n, "p q") + at_branches(n, "im ia", "to"),
}


@pytest.mark.parametrize("plan", PLANS)
@seeded(12)
@given(seed=seeds)
def test_plans_of_one_sort_recover_the_truth_from_cold(plan, solver, seed):
    network = random_network(np.random.default_rng(seed))
    scan = fastse.simulate(network, meters(PLANS[plan](network)), noise=False)
    if "ia" in scan.kind:  # then the file's angle must not matter
        assume(scan.value[scan.kind == "im"].max() > 1e-6)
        network = network.replace(buses=network.buses.replace(va_deg=-140.0))
    result = fastse.estimate(network, scan, tolerance=1e-10, **solver)
    assert result.complete
    assert_same_voltages(result, scan.truth)


@seeded(10)
@given(seed=seeds)
def test_making_true_readings_exact_changes_nothing(model, solver, seed):
    network, scan = sparse_problem(seed, model)
    exact = changed(scan, np.random.default_rng([seed, 1]).random(len(scan)) < 0.5, std_dev=0.0)
    result = fastse.estimate(network, exact, model=model, tolerance=1e-9, **solver)
    assert_same_voltages(result, fastse.estimate(network, scan, model=model, tolerance=1e-9), 1e-6)


@seeded(10)
@given(seed=seeds)
def test_random_outages_leave_every_live_island_estimated(model, solver, seed):
    random = np.random.default_rng(seed)
    network = random_network(random)
    buses, branches, switches = network.buses, network.branches, network.switches
    network = network.replace(
        buses=buses.replace(in_service=(random.random(len(buses)) < 0.9) | buses.reference),
        branches=branches.replace(in_service=random.random(len(branches)) < 0.85),
        switches=switches.replace(closed=random.random(len(switches)) < 0.6),
        generators=fastse.Generators([1, len(buses)], vm_pu=[1.02, 1.0]),
    )
    scan = fastse.simulate(network, model=model, noise=False, metered_switches=0.5)
    result = fastse.estimate(network, scan, model=model, tolerance=1e-9, **solver)
    assert result.complete
    assert_same_voltages(result, scan.truth)


@seeded(30)
@given(seed=seeds)
def test_transformers_of_any_vector_group_converge_from_cold(model, seed):
    random = np.random.default_rng(seed)
    network = random_network(random, switches=False)
    branches, clock = network.branches, 30 * random.integers(12, size=len(network.buses) + 1)
    shift = (branches.shift_deg + clock[branches.from_bus] - clock[branches.to_bus] + 180) % 360 - 180
    network = network.replace(branches=branches.replace(shift_deg=shift))
    angles = [row for row in at_buses(network, "va") if random.random() < 0.25]
    plan = meters(at_buses(network, "vm") + at_branches(network, "p q") + angles)
    scan = fastse.simulate(network, plan, model=model, noise=False)
    assert np.abs(scan.value[scan.kind == "p"]).max() < 200  # no whole turn drives a flow round a loop
    assert_same_voltages(fastse.estimate(network, scan, model=model, tolerance=1e-9), scan.truth)
