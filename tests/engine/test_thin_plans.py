"""With little redundancy, a barely determined bus does not cost the rest of the network its estimate."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.base.table import concatenated
from tests.engine.builders import assert_same_voltages, at_branches, at_buses, case, joined, meters
from tests.references.hostile_plans import error, scores, thin_scan


@pytest.mark.parametrize("pseudo", [False, True])
def test_thin_scans_give_estimates_whose_errors_agree_with_their_deviations(pseudo):
    name, found = "case1354pegase", []
    for seed in range(6):
        result = fastse.estimate(*thin_scan(name, seed, with_constraints=True), pseudo_measurements=pseudo)
        assert result.converged
        found.append(scores(name, result))
    assert np.std(np.concatenate(found)) == pytest.approx(1, abs=0.15)


@pytest.fixture(scope="module")
def with_a_weak_bus():
    """IEEE 14 with a spur 14-15-16. Only the drop along its short line determines the Q in its long one."""
    plain = case("ieee14")
    buses = fastse.Buses([15, 16], load_mw=[0, 2], load_mvar=[0, 1])
    branches = fastse.Branches([14, 15], [15, 16], id=[21, 22], x_pu=[0.001, 0.5])
    network = plain.replace(
        buses=concatenated(plain.buses, buses), branches=concatenated(plain.branches, branches)
    )
    standard = fastse.simulate(plain)
    rest = standard.select(~np.isin(standard.id, ["p_bus14", "q_bus14"]))
    plan = joined(rest, meters(at_buses(network, "vm", [15]) + at_branches(network, "p", branches=[21])))
    return network, plan, len(rest)


def test_a_weak_bus_is_held_only_where_it_must_be_and_leaves_the_rest_as_it_was(with_a_weak_bus):
    network, plan, count = with_a_weak_bus
    held = 0
    for seed in range(8):
        scan = fastse.simulate(network, plan, seed=seed)

        result, without = (
            fastse.estimate(network, scan),
            fastse.estimate(network, scan.select(np.arange(count))),
        )

        assert result.complete
        assert (result.dof, len(result.measurements)) == (without.dof, len(scan))
        assert result.objective == pytest.approx(
            np.sum((result.measurements["residual"] / scan.std_dev) ** 2)
        )
        assert "Barely determined, with a magnitude uncertain by over 0.1 pu: bus 16" in result.messages[0]
        assert result.buses["vm_std_pu"].iloc[-1] > 0.5
        if "Held near the nominal voltage" in result.messages[-1]:
            held += 1
            assert result.vm_pu[-1] == pytest.approx(1, abs=0.05)
        # The spur's voltmeter, now tied to bus 14, is all that the rest gains.
        assert (np.abs(result.vm_pu - without.vm_pu)[:14] < 2 * without.buses["vm_std_pu"][:14]).all()
    assert held >= 4


@pytest.mark.parametrize("estimator", ["lav", "huber"])
def test_the_robust_estimators_hold_a_weak_bus_too(with_a_weak_bus, estimator):
    network, plan, _ = with_a_weak_bus
    result = fastse.estimate(network, fastse.simulate(network, plan, seed=2), estimator=estimator)
    assert result.vm_pu[-1] == pytest.approx(1, abs=0.1)
    assert result.messages[-1].startswith("Held near the nominal voltage")


@pytest.mark.parametrize(("name", "seed"), [("case300", 7), ("case1888rte", 11)])
def test_a_thin_scan_ends_in_no_wrong_local_minimum(name, seed):
    """From its first start, one of these blames a good meter, and the other turns a bus by 180°."""
    result = fastse.estimate(*thin_scan(name, seed, with_constraints=True), pseudo_measurements=True)
    assert not result.findings
    assert error(name, result) < 0.5


def test_a_second_state_that_fits_about_as_well_is_stated():
    network, scan = thin_scan("case300", 5, with_constraints=True)
    truth = fastse.simulate(case("case300")).truth

    result = fastse.estimate(network, scan, pseudo_measurements=True)

    errors = np.abs([result.vm_pu - truth.vm_pu, result.va_deg - truth.va_deg])
    [far_off] = network.buses.id[(errors > 6 * result.buses[["vm_std_pu", "va_std_deg"]].T + 1e-9).any()]
    assert any(text.startswith("Ambiguous") and f"bus {far_off}." in text for text in result.messages)


def test_exact_readings_give_even_a_weak_bus_exactly(with_a_weak_bus):
    network, plan, _ = with_a_weak_bus
    scan = fastse.simulate(network, plan, noise=False)
    result = fastse.estimate(network, scan)
    assert_same_voltages(result, scan.truth, 1e-6)
    assert not any("Held" in message for message in result.messages)


def test_an_isolated_reference_costs_only_the_angles(tmp_path):
    network = case("ieee118")
    scan, branches = fastse.simulate(network, "flows"), network.branches
    at_reference = branches.id[(branches.from_bus == 69) | (branches.to_bus == 69)]
    scan = scan.select(~((scan.element_type == "branch") & np.isin(scan.element, at_reference)))
    moved = network.replace(
        buses=network.buses.replace(reference=network.buses.id == 1, has_load=network.buses.id == 69)
    )
    options = {"zero_injection": "none", "tolerance": 1e-9}

    result, expected = fastse.estimate(network, scan, **options), fastse.estimate(moved, scan, **options)

    assert (result.converged, result.complete, result.network) == (True, False, network)
    assert_allclose(result.vm_pu, expected.vm_pu, atol=1e-8)
    assert_allclose(result.branches["q_to_mvar"], expected.branches["q_to_mvar"], atol=1e-5)
    assert result.buses[["va_deg", "va_std_deg"]].isna().all(axis=None)
    assert result.messages[0] == "Unobservable: bus 69."
    assert "but not its angles" in result.messages[1]
    json.dumps(result.to_dict(), allow_nan=False)
    fastse.write_report(result, tmp_path / "report.html")
    # A prior's angles would be in a frame that the rest does not have.
    with_prior = fastse.estimate(network, scan, prior=fastse.Prior(va_deg=30, va_std_deg=20), **options)
    assert np.isfinite(with_prior.vm_pu).sum() == 1
