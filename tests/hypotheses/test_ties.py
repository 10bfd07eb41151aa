"""A tie is worded as one, and its finding's fields still name the likeliest member."""

import numpy as np
import pytest

import fastse
from tests.engine.builders import case, changed, grid, row_of
from tests.references.fault_scenarios import with_branch


def breakers_in_series(ids=("S22", "S27")):
    network = grid([(1, 2), (1, 3), (3, 5)], switches=[(2, 4, 0), (4, 5, 1)], loads={2: 10, 3: 90})
    network = network.replace(switches=network.switches.replace(id=list(ids)))
    scan = fastse.simulate(network, wrong_statuses=ids[:1], metered_switches=0)
    return scan.reported, scan.select(scan.id != "vm_bus4")


@pytest.mark.parametrize("job", [fastse.coestimate, fastse.diagnose])
@pytest.mark.parametrize("identify", ["hypotheses", "collinearity"])
def test_one_of_two_breakers_in_series_is_open(job, identify):
    (finding,) = job(*breakers_in_series(), identify=identify).findings
    first, second = finding.element, finding.alternatives[0].element
    assert {first, second} == {"S22", "S27"}
    assert finding.text.startswith(f"One of {first} and {second} is open. The scan cannot tell which.")
    assert (finding.kind, finding.unit) == ("switch_status", "deg")
    assert abs(finding.size) > 5 * finding.size_std


def test_switches_with_numbers_for_ids_are_called_switches():
    (finding,) = fastse.coestimate(*breakers_in_series((22, 27))).findings
    assert finding.text.startswith(("One of switch 22 and switch 27 is", "One of switch 27 and switch 22 is"))


def test_a_slight_tie_says_that_nothing_was_changed():
    network = grid([(1, 2)], switches=[(2, 3, 1), (2, 4, 1), (3, 4, 0)], loads={3: 30, 4: 0.5})
    scan = fastse.simulate(network, wrong_statuses=["S2"])
    (finding,) = fastse.coestimate(scan.reported, scan).findings
    assert "is closed. The scan cannot tell which." in finding.text
    assert finding.text.count("is closed, but it is left as reported.") == 1


def test_one_of_two_unmetered_parallel_lines_is_open():
    network = case("ieee24")
    scan = fastse.simulate(with_branch(24, in_service=False)(network))
    scan = scan.select((scan.element_type == "bus") | ~np.isin(scan.element, [25, 26]))
    (finding,) = fastse.diagnose(network, scan).findings
    assert all(words in finding.text.split(".")[0] for words in ("branch 25", "branch 26", "in service"))
    assert finding.text.startswith(("One of", "Either"))


def test_meters_of_a_critical_set_are_all_named_and_none_is_accused():
    network = grid([(1, 2)], loads={2: 30})
    scan = fastse.simulate(network)
    scan = scan.select(np.isin(scan.id, ["vm_bus1", "p_bus2", "q_bus2", "p_branch1_from"]))
    row = row_of(scan, "p_bus2")
    result = fastse.estimate(network, changed(scan, row, value=scan.value[row] - 20), remove_bad_data=True)
    (finding,) = result.findings
    assert finding.text.startswith("One of meter ")
    assert all(words in finding.text for words in ("p_bus2", "p_branch1_from", "none was left out"))
    assert "too" not in finding.text


def test_a_pair_that_holds_the_bad_meter_is_no_alternative_to_it():
    scan = fastse.simulate(case("ieee118"))
    row = row_of(scan, "q_branch60_from")
    (finding,) = fastse.diagnose(case("ieee118"), changed(scan, row, value=scan.value[row] + 30)).findings
    assert (finding.element, finding.alternatives) == ("q_branch60_from", ())


def test_a_tie_between_two_pairs_of_meters_accuses_none_of_the_four():
    network = grid([(1, 2), (2, 3), (3, 1), (3, 4)])
    scan = fastse.simulate(network, "full")
    scan = scan.select(~np.isin(scan.id, ["p_branch4_from", "q_branch4_from", "p_bus3", "q_bus3", "vm_bus4"]))
    rows = [row_of(scan, "p_bus4"), row_of(scan, "q_bus4")]
    findings = fastse.diagnose(network, changed(scan, rows, value=scan.value[rows] + [20, 15])).findings
    assert sorted(sorted([one.element, one.alternatives[0].element]) for one in findings) == [
        ["p_branch4_to", "p_bus4"],
        ["q_branch4_to", "q_bus4"],
    ]
    assert all(finding.text.startswith("One of") for finding in findings)


@pytest.mark.parametrize("job", [fastse.diagnose, fastse.estimate])
def test_no_finding_is_also_the_alternative_to_a_finding(job):
    for seed in range(12):
        scan = fastse.simulate(case("ieee14"), seed=seed, bad_data=5, bad_data_sigmas=8)
        findings = job(case("ieee14"), scan).findings
        rivals = {(other.kind, other.element) for finding in findings for other in finding.alternatives}
        assert not rivals & {(finding.kind, finding.element) for finding in findings}
