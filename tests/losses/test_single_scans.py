"""The dissertation's scenarios, at its meter accuracy, and the static method against brute force."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.base.table import concatenated
from fastse.simulation.theft import Connections
from tests.references.loss_scenarios import PUBLISHED, dissertation_feeder, is_among, named, published_scan

find_losses = partial(fastse.find_losses, power_gain_std=0)  # its meters have no gain errors


def test_power_flow_of_table_1():
    network = dissertation_feeder("feeder33")
    scan, buses = fastse.simulate(network, "feeder", noise=False), [1, 5, 17, 32]
    assert_allclose(scan.truth.vm_pu[buses], [0.9940, 0.9019, 0.8206, 0.8470], atol=1e-4)
    assert_allclose(scan.truth.va_deg[buses], [-0.0049, -0.6384, -2.1281, -1.5213], atol=2e-3)
    assert scan.value[scan.id == "p_bus1"] == pytest.approx(4.09666, abs=2e-4)


@pytest.mark.parametrize("scenario", PUBLISHED)
def test_published_scenario(scenario):
    """Noise now and then puts a neighbour first, and the truth must then be among the alternatives."""
    exact = 0
    for seed in range(3):
        network, scan = published_scan(scenario, seed=seed)
        findings = find_losses(network, scan).findings
        exact += named(findings) == named(scan.truth.thefts)
        places = {(f.kind, f.element): f for own in findings for f in (*own.alternatives, own)}
        for theft in scan.truth.thefts:
            found = places[theft.kind, theft.element]
            assert abs(found.size - theft.size) < 3.5 * found.size_std
            if theft.position:
                low, high = found.position_interval
                assert abs(found.position - theft.position) < 0.05 or low <= theft.position <= high
    assert exact


def test_p_and_q_are_left_out_together_and_the_true_load_is_estimated():
    network, scan = published_scan("33: bus 13")
    result = find_losses(network, scan)
    meters, rest = (
        result.measurements,
        fastse.estimate(network, scan.select(~np.isin(scan.id, ["p_bus13", "q_bus13"]))),
    )
    assert (
        meters.id[meters.status == "bad"].tolist()
        == meters.id[~meters.used].tolist()
        == ["p_bus13", "q_bus13"]
    )
    assert_allclose(result.vm_pu, rest.vm_pu, atol=1e-8)
    assert result.findings[0].consumption_mw == pytest.approx(0.06, rel=0.05)
    assert result.buses.p_mw[12] == pytest.approx(-0.06, rel=0.1)


def test_position_and_evidence_agree_with_a_sweep_of_full_estimates():
    network, scan = published_scan("33: line 13-14")
    result = find_losses(network, scan)
    (found,), steps, sweep = result.findings, np.arange(0.05, 0.96, 0.05), []
    for position in steps:  # the published method: an unmetered bus in the line, here held by vague meters
        cut = Connections(network, {13: (position, 0.1)}).network
        vague = {"kind": ["p", "q"], "element": "tap on 13", "value": 0.0, "std_dev": 10.0, "id": ["p", "q"]}
        sweep.append(
            fastse.estimate(
                cut,
                concatenated(scan.select(scan.id != ""), fastse.Measurements(element_type="bus", **vague)),
            )
        )
    objective = np.array([estimate.objective for estimate in sweep])
    best = objective.argmin()
    assert abs(found.position - steps[best]) <= 0.026
    assert found.size == pytest.approx(-sweep[best].buses.p_mw.iloc[-1], abs=3 * found.size_std)
    table = result.along_lines
    fallen = np.interp(steps, table.position, table.statistic)
    # The finding ties its Q to its P, and the sweep does not, so the sweep's valley is a little wider.
    assert_allclose(fallen.max() - fallen, objective - objective.min(), rtol=0.5, atol=2)


def test_adjacent_frauds_accuse_nobody():
    result = find_losses(*published_scan("33: buses 15, 16"))
    (found,) = result.findings
    assert {("under_metering", 15), ("under_metering", 16)} <= named((found, *found.alternatives))
    assert "do not single out one place" in found.text
    assert "bus 15 together with under-metering at bus 16" in found.text


@pytest.mark.parametrize("seed", range(3))
def test_fraud_with_a_connection(seed):
    findings = find_losses(*published_scan("33: bus 29, line 13-14", seed=seed)).findings
    assert len(findings) == 2
    assert is_among(findings, "under_metering", 29)
    assert is_among(findings, "illegal_connection", 13)


def test_honest_scans_give_no_finding():
    network = dissertation_feeder("feeder33")
    options = {"vm_std_pu": 1e-5, "power_std_share": 0.01}
    assert not any(
        find_losses(network, fastse.simulate(network, "feeder", seed=seed, **options)).findings
        for seed in range(10)
    )


def test_bad_voltmeter_is_not_a_theft():
    network = dissertation_feeder("feeder33")
    scan = fastse.simulate(network, "feeder", vm_std_pu=1e-5, power_std_share=0.01, bad_data=["vm_bus13"])
    assert named(find_losses(network, scan).findings) == {("bad_measurement", "vm_bus13")}


def test_forecast_settles_a_doubtful_case():
    network, scan = published_scan("33: bus 13", vm_std_pu=3e-4, forecast_std=0.05)
    (doubtful,) = find_losses(network, scan).findings
    result = find_losses(network, scan, scan.forecast)
    assert len(doubtful.alternatives) > 2
    assert [(f.element, f.alternatives) for f in result.findings] == [(13, ())]

    reading, expected = (table.select(table.id == "p_bus13") for table in (scan, scan.forecast))
    published = (reading.value - expected.value) / (reading.std_dev + expected.std_dev)
    assert result.normalized_innovations[0, 12] == pytest.approx(published.item())
    assert result.innovations.query("flagged_scans > 0").bus.tolist() == [13]
