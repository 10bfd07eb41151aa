"""Every figure of a result against the dense reference, on each method and back end."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import fastse
from tests.engine.builders import (
    at_branches,
    at_buses,
    at_switches,
    case,
    changed,
    meters,
    random_network,
    seeded,
    seeds,
    station,
    true_state,
)
from tests.references import dense


def usual_rows(network):
    loaded = network.buses.id[network.buses.load_mw != 0].tolist()
    return at_buses(network, "vm") + at_buses(network, "p q", loaded) + at_branches(network, "p q")


def every_kind(network):
    closed = network.switches.id[network.switches.closed == 1].tolist()
    return (
        at_buses(network, "vm va")
        + at_buses(network, "p q im ia", [1, 3, 4, 7])
        + at_branches(network, "vm va p q im ia", "from to")
        + at_switches(network, "vm va p q im ia", "from to", closed)
    )


def in_all_units(network):
    units = {
        "vm": {"pu": 0.004, "kV": 0.6, "V": 700},
        "va": {"deg": 0.1, "rad": 0.002},
        "p": {"MW": 1, "kW": 800, "W": 2e6, "pu": 0.01},
        "q": {"Mvar": 1, "kvar": 800, "var": 2e6, "pu": 0.01},
        "im": {"kA": 0.005, "A": 4, "pu": 0.01},
        "ia": {"deg": 0.5, "rad": 0.01},
    }
    entries = [(row, *entry) for row in every_kind(network) for entry in units[row.kind].items()]
    rows, unit, std_dev = zip(*entries[::5], strict=True)
    assert len(set(unit)) == 13
    return meters(rows, unit=unit, std_dev=std_dev)


def with_exact_rows(network):
    plan = meters(usual_rows(network))
    return changed(plan, [0, 8, 11, 16, 17, 22], std_dev=0.0)


def rings():
    return fastse.expand_substations(case("ieee14"), [2, 4, 7], "ring")


PRIOR = fastse.Prior(
    vm_std_pu=0.02,
    va_deg=[np.nan, 10, 9, 10, np.nan, 10, 9, 8],
    va_std_deg=1.0,
    switch_p_mw=5.0,
    switch_p_std_mw=[20, np.inf, 20, 30, 40],
    switch_q_std_mvar=15.0,
)

# Name -> (network, its meters, options). The option `unknown` names switches reported without a status.
SCENARIOS = {
    "bus-branch": (lambda: case("ieee14"), lambda n: "standard", {}),
    "both ends": (lambda: case("ieee30"), lambda n: "full", {}),
    "flows": (lambda: case("ieee30"), lambda n: "flows", {}),
    "injections": (lambda: case("ieee14"), lambda n: "injections", {}),
    "no zero injections": (lambda: case("ieee14"), lambda n: "standard", {"zero_injection": "none"}),
    "listed zero injections": (lambda: case("ieee30"), lambda n: "standard", {"zero_injection": [6, 25]}),
    "metered switches": (station, lambda n: "standard", {}),
    "unmetered switches": (station, lambda n: meters(usual_rows(n)), {}),
    "unknown switches": (station, lambda n: "standard", {"unknown": ["S1", "S3"]}),
    "unknown unmetered switches": (station, lambda n: meters(usual_rows(n)), {"unknown": ["S2", "S5"]}),
    "metered loops": (rings, lambda n: "standard", {}),
    "unmetered loops": (rings, lambda n: meters(usual_rows(n)), {}),
    "one metered loop": (
        rings,
        lambda n: meters(usual_rows(n) + at_switches(n, "p q", "to", ["S4-2"])),
        {},
    ),
    "substations": (lambda: case("ieee24_b"), lambda n: "standard", {}),
    "duplicates": (station, lambda n: meters(usual_rows(n) + usual_rows(n)[::2] + usual_rows(n)[::3]), {}),
    "exact rows": (station, with_exact_rows, {}),
    "every kind": (station, lambda n: meters(every_kind(n)), {}),
    "every unit": (station, in_all_units, {}),
    "ammeters": (station, lambda n: meters(usual_rows(n) + at_branches(n, "im", "to")), {}),
    "prior": (station, lambda n: meters(usual_rows(n)), {"prior": PRIOR}),
}


@cache
def scenario(name, model):
    build, plan, options = SCENARIOS[name]
    network, options = build(), options | {"model": model}
    scan = fastse.simulate(network, plan(network), model=model, seed=1)
    network = network.with_statuses(dict.fromkeys(options.pop("unknown", [])))
    return network, scan, options, dense.Estimate(network, scan, true_state(network, scan.truth), **options)


def check_states(result, reference):
    assert result.converged
    assert_allclose(np.radians(result.va_deg), np.radians(reference.va_deg), rtol=0, atol=1e-8)
    assert_allclose(result.vm_pu, np.nan if reference.equations.dc else reference.vm_pu, rtol=0, atol=1e-8)
    assert result.objective == pytest.approx(reference.objective, rel=1e-7, abs=1e-9)
    assert result.dof == reference.dof


def check_flows_and_deviations(result, reference):
    network = result.network
    buses, branches, switches = result.buses, result.branches, result.switches
    for table, rows, name, unit in [
        (buses, at_buses(network, "vm"), "vm", "pu"),
        (buses, at_buses(network, "va"), "va", "deg"),
        *((branches, at_branches(network, "p", side), f"p_{side}", "MW") for side in ("from", "to")),
        *((branches, at_branches(network, "q", side), f"q_{side}", "Mvar") for side in ("from", "to")),
        (switches, at_switches(network, "p"), "p", "MW"),
        (switches, at_switches(network, "q"), "q", "Mvar"),
    ]:
        value, deviation = reference.quantities(rows, unit)
        assert_allclose(table[f"{name}_{unit.lower()}"], value, rtol=0, atol=1e-6, err_msg=name)
        assert_allclose(table[f"{name}_std_{unit.lower()}"], deviation, rtol=1e-5, atol=1e-6, err_msg=name)
    assert_allclose(buses["p_mw"], reference.quantities(at_buses(network, "p"), "MW")[0], atol=1e-6)
    assert_allclose(buses["q_mvar"], reference.quantities(at_buses(network, "q"), "Mvar")[0], atol=1e-6)


def check_multipliers(result, reference, scan):
    table, constraints = result.measurements, result.constraints
    names = zip(constraints["kind"], constraints["element_type"], constraints["element"], strict=True)
    assert list(names) == [row[:3] for row in reference.constraints]
    assert_array_equal(table["used"], reference.used[reference.meters])

    redundant = np.zeros(reference.used.size, bool)
    redundant[reference.constrained] = constraints["status"] == "redundant"
    count = reference.constrained.stop
    multiplier, covariance = reference.multipliers(redundant)
    # In per unit, so that one tolerance suits all rows.
    base = reference.base[:count]
    multiplier, covariance = multiplier[:count] * base, covariance[:count, :count] * np.outer(base, base)
    spread = np.sqrt(covariance.diagonal())

    used = reference.used[reference.meters]
    residual = reference.residual[reference.meters]
    assert_allclose(
        (table["residual"] / base[: len(scan)])[used], (residual / base[: len(scan)])[used], atol=1e-8
    )
    assert_allclose((table["estimate"] + table["residual"])[used], scan.value[used], rtol=1e-12, atol=1e-9)
    assert_allclose(
        constraints["multiplier"] * base[len(scan) :], multiplier[len(scan) :], rtol=1e-5, atol=1e-4
    )

    normalized = np.concatenate([result.normalized_residuals, constraints["normalized_multiplier"]])
    well_checked, unchecked = spread > 1.0, spread < 1e-6
    assert_allclose(normalized[well_checked], multiplier[well_checked] / spread[well_checked], atol=1e-5)
    assert np.isnan(normalized[unchecked]).all()

    columns = result.multiplier_covariance(scan.id, range(len(constraints))) * np.outer(base, base)
    scale = np.outer(spread + 1, spread + 1)
    assert_allclose(columns / scale, covariance / scale, atol=1e-5)


@pytest.mark.parametrize("name", SCENARIOS)
def test_result_matches_the_dense_reference(name, model, solver):
    network, scan, options, reference = scenario(name, model)
    result = fastse.estimate(network, scan, tolerance=1e-10, **options, **solver)
    check_states(result, reference)
    check_flows_and_deviations(result, reference)
    check_multipliers(result, reference, scan)


def test_near_zero_current_phasors_stay_close_to_the_polar_reference(solver):
    """Within a few deviations of zero the estimator takes a phasor in rectangular form."""
    network, plan = station(), meters(every_kind(station()))
    scan = fastse.simulate(network, changed(plan, plan.kind == "im", std_dev=0.005), seed=1)
    assert scan.value[scan.kind == "im"].min() < 5 * 0.005
    reference = dense.Estimate(network, scan, true_state(network, scan.truth))
    buses = fastse.estimate(network, scan, **solver).buses
    assert (np.abs(buses["va_deg"] - reference.va_deg) < 0.1 * buses["va_std_deg"]).all()
    assert (np.abs(buses["vm_pu"] - reference.vm_pu) < 0.1 * buses["vm_std_pu"]).all()


@seeded(8)
@given(seed=seeds)
def test_random_networks_match_the_dense_reference(model, solver, seed):
    network = random_network(np.random.default_rng(seed))
    scan = fastse.simulate(network, model=model, seed=seed, metered_switches=0.5)
    reference = dense.Estimate(network, scan, true_state(network, scan.truth), model=model)
    result = fastse.estimate(network, scan, model=model, tolerance=1e-10, **solver)
    check_states(result, reference)
    check_flows_and_deviations(result, reference)
    check_multipliers(result, reference, scan)
