import itertools
import json

import numpy as np
import pytest

import fastse
from fastse.results.result import assessment_of
from tests.engine.builders import (
    assert_same_voltages,
    at_switches,
    case,
    changed,
    grid,
    joined,
    meters,
    row_of,
    with_status,
)
from tests.references.status_scenarios import LAYOUTS, SCENARIOS, substations

# The six scenarios of Vosgerau and others (2010): the network, and the switches reported wrongly.
PAPER = {
    "A1 exclusion": ("ieee24_a", "D6"),
    "A2 inclusion": ("ieee24_a", "D1 D7 D10"),
    "A3 all open": ("ieee24_a", "D3 D6 D8 D9"),
    "B1 by-pass": ("ieee24_b", "D8 D9 D10"),
    "B2 multiple exclusion": ("ieee24_b", "D1 D5"),
    "B3 all open": ("ieee24_b", "D1 D3 D4 D5 D7 D8 D10 D11 D13"),
}


def with_verdict(result, verdict):
    switches = result.switches
    return set(switches["id"][switches["verdict"] == verdict])


def planted(name, wrong="", **options):
    return fastse.simulate(case(name), wrong_statuses=wrong.split(), **options)


@pytest.mark.parametrize("scenario", PAPER)
def test_the_published_loop_ends_with_the_right_statuses(scenario, solver):
    scan = planted(*PAPER[scenario], model="dc")
    result = fastse.coestimate(scan.reported, scan, model="dc", identify="published", **solver)
    assert result.switches["closed"].tolist() == (case(PAPER[scenario][0]).switches.closed == 1).tolist()
    assert result.chi2_passed


def test_the_published_loop_removes_bad_data_when_chi2_fails():
    scan = planted("ieee24_b", "D5", model="dc", bad_data=["p_branch7_from"])
    result = fastse.coestimate(scan.reported, scan, model="dc", identify="published")
    assert {finding.element for finding in result.findings} == {"D5", "p_branch7_from"}


@pytest.mark.parametrize("identify", ["hypotheses", "collinearity"])
@pytest.mark.parametrize("scenario", ["A1 exclusion", "A3 all open", "B2 multiple exclusion", "B3 all open"])
def test_switches_that_carry_flow_are_corrected(scenario, identify, model, solver):
    name, wrong = PAPER[scenario]
    scan = planted(name, wrong, model=model)
    result = fastse.coestimate(scan.reported, scan, model=model, identify=identify, **solver)
    assert (
        with_verdict(result, "corrected")
        == {finding.element for finding in result.findings}
        == set(wrong.split())
    )
    assert_same_voltages(result, fastse.estimate(case(name), scan, model=model), 1e-6)


def test_a_finding_gives_the_flow_through_a_switch_reported_open():
    scan = planted("ieee24_b", "D5")
    (finding,) = fastse.coestimate(scan.reported, scan).findings
    assert (finding.kind, finding.element_type, finding.unit) == ("switch_status", "switch", "MW")
    assert finding.size == pytest.approx(scan.truth.switch_p_mw[4], abs=4 * finding.size_std)
    assert finding.size_std < 1


@pytest.mark.parametrize("identify", ["hypotheses", "collinearity"])
def test_a_finding_gives_the_angle_across_a_switch_reported_closed(identify, model):
    actual = case("ieee24_a").with_statuses({"D6": False})
    scan = fastse.simulate(actual, model=model, wrong_statuses=["D6"])
    (finding,) = fastse.coestimate(scan.reported, scan, model=model, identify=identify).findings
    assert (finding.element, finding.unit) == ("D6", "deg")
    assert finding.size == pytest.approx(np.subtract(*scan.truth.va_deg[[24, 26]]), abs=4 * finding.size_std)


def test_voltmeters_show_a_line_to_be_open_at_both_ends():
    scan = planted(*PAPER["A2 inclusion"])
    result = fastse.coestimate(scan.reported, scan)
    assert with_verdict(result, "corrected") == {"D1", "D7", "D10"}
    assert with_status(result.buses, "dead") == [29, 30]


def test_an_idle_switch_is_no_evidence_but_the_published_rule_reverses_it():
    network = case("ieee24_b")
    network = network.replace(
        generators=network.generators.replace(p_mw=network.generators.p_mw * (network.generators.bus != 27))
    )
    scan = fastse.simulate(network, model="dc")

    tested = fastse.coestimate(network, scan, model="dc")
    assert with_verdict(tested, "untestable") == {"D2", "D3", "D6", "D9", "D12"}
    assert with_verdict(tested, "corrected") == set()
    assert with_verdict(fastse.coestimate(network, scan, model="dc", identify="published"), "corrected") == {
        "D3"
    }


@pytest.mark.parametrize("wrong", ["", "D5"])
@pytest.mark.parametrize("meter", ["p_switchD5", "q_switchD5", "p_switchD6", "p_branch23_from", "vm_bus29"])
def test_a_bad_meter_is_told_from_a_wrong_status_in_the_same_place(meter, wrong):
    scan = planted("ieee24_b", wrong, bad_data=[meter])
    result = fastse.coestimate(scan.reported, scan)
    assert with_verdict(result, "corrected") == set(wrong.split())
    assert with_status(result.measurements, "bad") == [meter]
    assert result.chi2_passed


@pytest.mark.parametrize("factor", [0, 1000])
@pytest.mark.parametrize("meter", ["p_switchD8", "p_bus3", "vm_bus28"])
def test_a_wild_reading_does_not_bend_the_statuses(meter, factor):
    scan = planted("ieee24_b", "D5")
    row = row_of(scan, meter)
    result = fastse.coestimate(scan.reported, changed(scan, row, value=factor * scan.value[row]))
    assert {finding.element for finding in result.findings} == {"D5", meter}


def twin_breakers():
    """A loop whose two breakers in series, S1 and S2, are open and closed, with nothing measured between."""
    network = grid([(1, 2), (1, 3), (3, 5)], switches=[(2, 4, 0), (4, 5, 1)], loads={2: 10, 3: 90})
    scan = fastse.simulate(network, wrong_statuses=["S1"])
    return scan.reported, scan.select(scan.id != "vm_bus4")


@pytest.mark.parametrize("identify", ["hypotheses", "collinearity"])
def test_statuses_that_fit_equally_are_given_as_alternatives(identify):
    result = fastse.coestimate(*twin_breakers(), identify=identify)
    (finding,) = result.findings
    assert {finding.element, *(other.element for other in finding.alternatives)} == {"S1", "S2"}
    assert sorted(result.switches["verdict"]) == ["corrected", "untestable"]
    assert result.chi2_passed


@pytest.mark.parametrize("confidence", [0.9999, 1.0])
@pytest.mark.parametrize("trusted", [0, 1])
def test_confidence_decides_between_equal_explanations(trusted, confidence):
    network, scan = twin_breakers()
    switches = network.switches.replace(confidence=np.where(np.arange(2) == trusted, confidence, np.nan))
    (finding,) = fastse.coestimate(network.replace(switches=switches), scan).findings
    assert (finding.element, finding.alternatives) == (["S2", "S1"][trusted], ())


def test_a_slight_error_with_an_equal_rival_is_not_guessed():
    network = grid([(1, 2)], switches=[(2, 3, 1), (2, 4, 1), (3, 4, 0)], loads={3: 30, 4: 0.5})
    scan = fastse.simulate(network, wrong_statuses=["S2"])
    result = fastse.coestimate(scan.reported, scan)
    assert result.switches["closed"].tolist() == [True, False, False]
    assert with_verdict(result, "untestable") == {"S2", "S3"}
    (finding,) = result.findings
    assert {finding.element, finding.alternatives[0].element} == {"S2", "S3"}
    assert result.vm_pu[3] == pytest.approx(scan.truth.vm_pu[3], abs=0.01)


def test_a_certain_status_is_never_changed():
    scan = planted("ieee24_b", "D5")
    network = scan.reported.replace(switches=scan.reported.switches.replace(confidence=1.0))
    result = fastse.coestimate(network, scan)
    assert result.switches["closed"].tolist() == result.switches["reported"].tolist()
    assert any("certain" in message and "D5" in message for message in result.messages)


def test_unknown_statuses_are_settled_where_the_data_allow():
    network = case("ieee24_b")
    unknown = network.replace(switches=network.switches.replace(closed=np.nan))
    result = fastse.coestimate(unknown, fastse.simulate(network))
    assert result.switches["closed"].tolist() == [
        True if closed else None for closed in network.switches.closed
    ]
    assert with_verdict(result, "untestable") == {"D2", "D6", "D9", "D12"}
    assert result.complete
    assert not result.findings
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_network_without_switches_has_its_bad_data_removed():
    scan = fastse.simulate(case("ieee14"), bad_data=1)
    assert tuple(f.element for f in fastse.coestimate(case("ieee14"), scan).findings) == scan.truth.bad_data


def test_a_plain_estimate_points_at_a_status_that_the_scan_contradicts():
    scan = planted("ieee24_a", "D6")
    result = fastse.estimate(scan.reported, scan)
    assert any("D6" in message for message in result.messages)
    assert result.switches.set_index("id")["verdict"].isna()["D6"]


def test_a_small_study_gets_nearly_every_scenario_right():
    right, iterations = [], []
    for layout, name, seed in itertools.product(LAYOUTS, SCENARIOS, range(4)):
        scenario = substations("ieee24", layout).scenario(name, metered=1.0, seed=seed)
        result = fastse.coestimate(scenario.reported, scenario.scan)
        right.append(scenario.judge(result) == (True, False))
        iterations += assessment_of(result).review.interior_point_iterations
        if not right[-1]:  # then the data could not tell, and the result says so
            assert any(finding.alternatives for finding in result.findings)
    assert np.mean(right) >= 0.98
    assert np.median(iterations) <= 15


def test_clean_scans_seldom_change_a_status():
    network = substations("ieee24", "double_bus").network
    results = (fastse.coestimate(network, fastse.simulate(network, seed=seed)) for seed in range(100))
    assert sum(bool(with_verdict(result, "corrected")) for result in results) <= 2


def feeder_behind_an_open_breaker(loads):
    """Breaker S1 feeds bus 3 and is wrongly reported open; S2 rightly is, with a dead feeder behind it."""
    lines = [(1, 2), *((bus, bus + 1) for bus in range(4, 3 + loads))]
    network = grid(lines, switches=[(2, 3, 1), (2, 4, 0)], loads=dict.fromkeys(range(3, 4 + loads), 20))
    return fastse.simulate(network, wrong_statuses=["S1"])


@pytest.mark.parametrize("loads", [3, 30])
def test_noise_on_a_dead_feeder_does_not_close_its_breaker(loads):
    scan = feeder_behind_an_open_breaker(loads)
    result = fastse.coestimate(
        scan.reported, scan.select(~np.isin(scan.id, [f"vm_bus{k}" for k in range(4, 40)]))
    )
    assert with_verdict(result, "corrected") == {"S1"}


@pytest.mark.parametrize("loads", [1, 3])
def test_a_stopped_generator_behind_an_open_breaker_harms_nothing(loads):
    scan = feeder_behind_an_open_breaker(loads)
    network = scan.reported.replace(generators=fastse.Generators([1, 4]))
    result = fastse.coestimate(network, scan)
    assert with_verdict(result, "corrected") == {"S1"}
    assert with_status(result.buses, "dead") == list(range(4, 4 + loads))

    plain = fastse.estimate(network.with_statuses({"S1": True}), scan)
    assert plain.chi2_passed
    assert with_status(plain.buses, "unobservable") == list(range(4, 4 + loads))
    assert any("No voltmeter reads a voltage" in message for message in plain.messages)


def test_exact_readings_overrule_a_status():
    scan = planted("ieee24_b", "D5", noise=False)
    exact = changed(scan, scan.element_type == "switch", std_dev=0.0)
    result = fastse.coestimate(scan.reported, exact)
    assert with_verdict(result, "corrected") == {"D5"}
    assert_same_voltages(result, scan.truth, 1e-6)


def test_an_ammeter_shows_a_breaker_in_a_loop_to_be_closed():
    network = fastse.expand_substations(case("ieee24"), [15])
    scan = fastse.simulate(network, metered_switches=0)
    ammeters = fastse.simulate(network, meters(at_switches(network, "im"), std_dev=0.003))
    result = fastse.coestimate(network.with_statuses({"S15-1": False}), joined(scan, ammeters))
    assert [finding.element for finding in result.findings] == ["S15-1"]


def test_no_status_is_bent_to_a_scan_in_the_wrong_units():
    scan = planted("ieee24_b")
    result = fastse.coestimate(
        scan.reported, scan.replace(value=scan.value * np.where(scan.kind == "vm", 138, 1))
    )
    assert not result.chi2_passed
    assert with_verdict(result, "corrected") == set()


def test_no_status_is_changed_merely_to_make_a_bus_observable():
    network = case("ieee24_a")
    full = fastse.simulate(network, "flows")
    for seed in range(25, 40):
        kept = np.random.default_rng(seed).random(len(full)) < 0.5
        at_reference = np.isin(full.id, [f"{kind}_branch{k}_from" for kind in "pq" for k in (18, 20, 22)])
        assert not fastse.coestimate(network, full.select(kept & ~at_reference)).findings
