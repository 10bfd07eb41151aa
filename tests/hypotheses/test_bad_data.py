import numpy as np
import pytest
from hypothesis import given

import fastse
from tests.engine.builders import (
    assert_same_voltages,
    case,
    changed,
    erased,
    random_network,
    row_of,
    seeded,
    seeds,
    with_status,
)


def shifted(scan, errors):
    rows = [row_of(scan, label) for label in errors]
    return changed(scan, rows, value=scan.value[rows] + list(errors.values()))


@pytest.mark.parametrize("name", ["ieee24", "ieee24_b"])
def test_one_bad_meter_is_found_sized_and_removed(name, model, solver):
    network, label = case(name), "p_branch7_from"
    clean = fastse.simulate(network, model=model)
    scan, options = shifted(clean, {label: -20}), {"model": model, "tolerance": 1e-9} | solver
    kept, removed = (
        fastse.estimate(network, scan, remove_bad_data=flag, **options) for flag in (False, True)
    )

    assert (kept.chi2_passed, removed.chi2_passed) == (False, True)
    assert_same_voltages(removed, fastse.estimate(network, scan.select(scan.id != label), **options))
    assert removed.dof == kept.dof - 1
    for result in (kept, removed):
        (finding,) = [found for found in result.findings if found.kind == "bad_measurement"]
        assert (finding.element_type, finding.element, finding.unit) == ("measurement", label, "MW")
        assert finding.size == pytest.approx(-20, abs=3 * finding.size_std)
        assert finding.statistic == pytest.approx(kept.objective - removed.objective, rel=1e-2)
        assert with_status(result.measurements, "bad") == [label]


def test_errors_that_interact_are_both_found(model):
    network, errors = case("ieee14"), {"p_bus3": 30, "p_branch3_from": 18}
    scan = shifted(fastse.simulate(network, "full", model=model), errors)
    result = fastse.estimate(network, scan, model=model, remove_bad_data=True)
    assert [finding.element for finding in result.findings] == list(errors)
    assert result.chi2_passed


def test_the_textbook_threshold_finds_what_the_default_lets_pass():
    network = case("ieee118")
    scan = shifted(fastse.simulate(network, noise=False), {"vm_bus50": 3.5 * 0.004})
    assert not fastse.estimate(network, scan).findings
    assert [finding.element for finding in fastse.estimate(network, scan, threshold=3).findings] == [
        "vm_bus50"
    ]


def test_about_one_clean_scan_in_a_hundred_raises_an_alarm():
    network = case("ieee118")
    scan = fastse.simulate(network)
    estimator = fastse.Estimator(network, scan)
    noise = scan.std_dev * np.random.default_rng(0).standard_normal((500, len(scan)))
    assert 1 <= sum(bool(estimator.estimate(values).findings) for values in scan.truth.values + noise) <= 12


def test_an_exact_row_is_never_removed():
    network = case("ieee14")
    scan = shifted(fastse.simulate(network), {"p_bus3": 20})
    result = fastse.estimate(network, changed(scan, scan.id == "p_bus3", std_dev=0.0), remove_bad_data=True)
    assert result.measurements["residual"][row_of(scan, "p_bus3")] == pytest.approx(0, abs=1e-6)


@seeded(30)
@given(seed=seeds)
def test_removal_never_loses_a_bus(model, seed):
    random = np.random.default_rng(seed)
    network = random_network(random)
    scan = fastse.simulate(network, model=model, seed=seed, bad_data=2, metered_switches=0.5)
    scan = scan.select((random.random(len(scan)) < 0.75) | (scan.id == scan.id[0]))
    kept, removed = (
        fastse.estimate(network, scan, model=model, remove_bad_data=flag) for flag in (False, True)
    )
    assert removed.converged == kept.converged
    assert removed.buses["status"].equals(kept.buses["status"])


@pytest.mark.parametrize("seed", range(4))
def test_twenty_errors_of_25_deviations_on_case9241pegase(seed):
    network = case("case9241pegase")
    scan = fastse.simulate(network, seed=seed, bad_data=20, bad_data_sigmas=25)
    result = fastse.estimate(erased(network), scan, remove_bad_data=True)
    removed, planted = set(with_status(result.measurements, "bad")), set(scan.truth.bad_data)
    assert removed >= planted
    assert len(removed - planted) <= 1


def test_a_clean_scan_that_is_not_allowed_to_converge_blames_no_meter():
    network = fastse.read_network("ieee14")
    result = fastse.estimate(network, fastse.simulate(network), max_iterations=1, remove_bad_data=True)
    assert (result.converged, result.findings) == (False, ())
