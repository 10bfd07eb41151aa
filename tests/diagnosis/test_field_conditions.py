"""Scans with an imperfect model, wrong deviations and many failed meters."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.results.result import assessment_of
from tests.engine.builders import case, changed
from tests.references.fault_scenarios import FAULTS, Faults, with_branch
from tests.references.field_scenarios import Field, in_detail, score


@pytest.mark.parametrize("change", [None, "modelled_open", "modelled_in_service", "bus_split"])
@pytest.mark.parametrize(("name", "seeds"), [("ieee118", range(3)), ("case1354pegase", range(1))])
def test_the_change_and_the_failed_meters_are_named_and_nothing_is_invented(name, seeds, change):
    for seed in seeds:
        field = Field(case(name), seed)
        scenario = field.planted(change) if change else field.read()
        diagnosis = fastse.diagnose(scenario.model, scenario.scan)
        counts = score(scenario, diagnosis)
        assert counts["found"] == counts["planted"]
        assert not counts["invented"]
        assert counts["named"] >= 0.95 * counts["gross"] - 1
        assert counts["right_mode"] >= 0.9 * counts["with_mode"]
        assert counts["blamed"] <= 0.002 * counts["good"] + 1
        assert diagnosis.chi2_passed


@pytest.mark.parametrize("command", [fastse.coestimate, fastse.diagnose])
@pytest.mark.parametrize(
    ("layout", "error"),
    [
        ("ring", "exclusion"),
        ("double_bus", "split"),
        ("breaker_and_a_half", "inclusion_at_one_end"),
        ("ring", None),
    ],
)
def test_a_wrong_status_is_found_with_no_meter_on_any_switch(command, layout, error):
    scenario = in_detail("ieee118", layout, error, 0)
    counts = score(scenario, command(scenario.model, scenario.scan))
    assert (counts["found"], counts["invented"]) == (counts["planted"], 0)
    assert counts["named"] >= counts["gross"] - 1


@pytest.mark.parametrize("command", [fastse.coestimate, fastse.diagnose])
def test_a_dead_line_whose_voltmeters_read_zero_is_found_and_the_rest_estimated(command):
    scenario = in_detail("ieee118", "ring", "inclusion_at_both_ends", 21009)
    result = command(scenario.model, scenario.scan)
    assert result.chi2_passed
    assert any(map(scenario.names, result.findings))


def test_drift_alone_is_no_finding():
    scenario = Field(case("case1354pegase"), 1, failed=0, spread=0, gains=0).read()
    assert not fastse.diagnose(scenario.model, scenario.scan).findings


def test_understated_deviations_are_measured_and_nothing_is_blamed():
    scan = fastse.simulate(case("ieee118"))
    diagnosis = fastse.diagnose(case("ieee118"), scan.replace(std_dev=scan.std_dev / 4))
    assert not diagnosis.findings
    assert diagnosis.conditions["noise"]["power"] == pytest.approx(4, rel=0.15)
    assert not any(diagnosis.conditions["parameter_std"].values())


@pytest.mark.parametrize("name", ["ieee14", "ieee118"])
def test_on_an_ideal_scan_auto_changes_no_finding(name):
    faults = Faults(case(name))
    for seed, fault in enumerate(list(FAULTS)[:8]):
        network, scan = faults.scenario([fault], seed)[1:]
        auto, exact = (fastse.diagnose(network, scan, parameter_std=share) for share in ("auto", 0))
        assert auto.findings == exact.findings


def test_any_number_of_faults_is_settled():
    actual = case("case1354pegase")
    scan = fastse.simulate(actual, "full", bad_data=150)
    taps = np.flatnonzero(actual.branches.tap != 1)[1::8]
    model = with_branch(taps, tap=actual.branches.tap[taps] + 0.04)(actual)
    diagnosis = fastse.diagnose(model, scan)
    named = {f.element for finding in diagnosis.findings for f in (finding, *finding.alternatives)}
    assert taps.size > 25
    assert len(set(scan.truth.bad_data) - named) <= 2
    assert len(set(actual.branches.id[taps].tolist()) - named) <= 1
    assert len(diagnosis.findings) <= 150 + taps.size + 3
    assert assessment_of(diagnosis).conditions.is_ideal


def test_the_summary_leads_with_the_network_and_groups_the_meters():
    scenario = Field(case("case1354pegase"), 2).planted("modelled_open")
    diagnosis = pickle.loads(pickle.dumps(fastse.diagnose(scenario.model, scenario.scan)))
    listed = diagnosis.summary().split("Findings:\n")[1].split("\n  - ")
    assert "is modelled open but carries" in listed[0]
    assert sum("Meters that have their signs reversed" in line for line in listed) == 1
    assert len(listed) < 10 < len(diagnosis.findings)
    assert len(diagnosis.corrected_measurements) == len(scenario.scan) - len(diagnosis.findings) + 1


def test_a_wrong_unit_is_not_taken_for_failed_meters():
    scenario = Field(case("ieee118"), 0, failed=0.003).read()
    scan = scenario.scan
    diagnosis = fastse.diagnose(
        scenario.model, scan.replace(value=np.where(scan.kind == "vm", 100, 1) * scan.value)
    )
    assert not diagnosis.findings
    assert any("wrong unit" in message for message in diagnosis.messages)


def test_on_readings_from_the_power_flow_of_pandapower():
    pp = pytest.importorskip("pandapower")
    net, random = pytest.importorskip("pandapower.networks").case118(), np.random.default_rng(0)
    model = fastse.from_pandapower(net)[0]
    for column, share in (("x_ohm_per_km", 0.03), ("r_ohm_per_km", 0.06), ("c_nf_per_km", 0.04)):
        net.line[column] *= 1 + share * random.standard_normal(len(net.line))
    net.line.loc[30, "in_service"] = False
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    rows = [("vm", "bus", str(k), "", vm) for k, vm in net.res_bus.vm_pu.items()]
    for table, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        for side, own in zip(("from", "to"), sides, strict=True):
            for kind, unit in (("p", "mw"), ("q", "mvar")):
                flows = net[f"res_{table}"][f"{kind}_{own}_{unit}"].fillna(0)
                rows += [(kind, "branch", f"{table}:{k}", side, flow) for k, flow in flows.items()]
    kind, on, element, side, exact = map(np.array, zip(*rows, strict=True))
    stated = np.where(kind == "vm", 0.002, 0.3 + 0.01 * np.abs(exact))
    scan = fastse.Measurements(
        kind, on, element, side=side, value=exact + stated * random.standard_t(6, exact.size), std_dev=stated
    )
    failed = np.flatnonzero((kind == "p") & (np.abs(exact) > 40))[::25]
    diagnosis = fastse.diagnose(model, changed(scan, failed, value=-scan.value[failed]))

    assert [(f.kind, f.element) for f in diagnosis.findings if f.kind != "bad_measurement"] == [
        ("branch_status", "line:30")
    ]
    assert {f.element for f in diagnosis.findings if f.mode == "reversed"} == set(scan.id[failed])
    assert_allclose(diagnosis.vm_pu[: len(net.bus)], net.res_bus.vm_pu, atol=0.005)
