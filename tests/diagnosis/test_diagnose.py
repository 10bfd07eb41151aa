import json
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from tests.engine.builders import assert_same_voltages, case, changed, grid, row_of, with_status
from tests.references.fault_scenarios import FAULTS, Faults, split, with_branch
from tests.references.status_scenarios import substations

# The cases of Coelho (2007): the network, the line, and whether it is wrongly included.
PUBLISHED = [
    *(("ieee30", line, False) for line in [(14, 15), (12, 16), (1, 3)]),
    ("ieee30", (12, 15), True),
    *(("ieee14", line, False) for line in [(2, 3), (3, 4), (9, 14), (1, 5)]),
    ("ieee14", (11, 14), True),
]
PARAMETERS = {
    "tap": ("branches", "tap"),
    "impedance": ("branches", "x_pu"),
    "phase_shift": ("branches", "shift_deg"),
    "shunt": ("buses", "shunt_mvar"),
}


def with_line(name, line):
    """The network and the line's position. IEEE 14 has no line 11-14, so it gets one like 13-14."""
    network = case(name)
    branches = network.branches
    if line == (11, 14):
        added = branches.select([19]).replace(id=21, from_bus=11)
        branches = branches.replace(
            **{n: np.append(c, getattr(added, n)) for n, c in branches.columns().items()}
        )
    return network.replace(branches=branches), int(
        np.argmax((branches.from_bus == line[0]) & (branches.to_bus == line[1]))
    )


def published_case(name, line, included, model):
    network, k = with_line(name, line)
    without = with_branch(k, in_service=False)(network)
    scan = fastse.simulate(
        without if included else network,
        fastse.simulate(network, "full", model=model, power_std_mw=0.1),
        model=model,
        seed=1,
    )
    if not included:  # as in the paper, a line that is not in the model has no meters
        scan = scan.select((scan.element_type == "bus") | (scan.element != k + 1))
    return network if included else without, scan, k + 1


@pytest.mark.parametrize(("name", "line", "included"), PUBLISHED)
def test_the_faulty_line_has_the_top_correlation_index_and_is_the_finding(name, line, included, model):
    network, scan, branch = published_case(name, line, included, model)
    diagnosis = fastse.diagnose(network, scan, model=model)
    zone = diagnosis.zones[0]
    assert zone.correlation_indices[branch] == max(zone.correlation_indices.values())
    assert set(line) <= set(zone.buses)
    assert (diagnosis.findings[0].kind, diagnosis.findings[0].element) == ("branch_status", branch)
    assert diagnosis.network.branches.in_service[branch - 1] != included


@pytest.mark.parametrize(
    ("name", "line", "radial", "length"), [("ieee14", (1, 5), {6}, 4), ("ieee30", (14, 15), {12, 18, 23}, 6)]
)
def test_closing_paths_are_as_short_as_the_papers(name, line, radial, length):
    network, scan, _ = published_case(name, line, False, "dc")
    (zone,) = fastse.diagnose(network, scan, model="dc").zones
    lines = {frozenset(ends) for ends in zip(network.branches.from_bus, network.branches.to_bus, strict=True)}

    assert zone.buses == line
    assert set(zone.symptomatic) == {f"p_bus{bus}" for bus in line}
    assert radial <= {bus for path in zone.paths for bus in (path[0], path[-1])}
    for path in zone.paths:
        assert len(path) - 1 == length
        assert not set(path) & set(line)
        assert all(frozenset(step) in lines for step in pairwise(path))
        assert set(path) <= set(zone.network.buses.id)


@pytest.mark.parametrize("identify", ["hypotheses", "collinearity"])
@pytest.mark.parametrize(("name", "line", "included"), [PUBLISHED[0], PUBLISHED[7], PUBLISHED[8]])
def test_stage_two_names_the_wrong_breakers(name, line, included, identify, model):
    """The substations are reconstructions: double buses, so that a line has one breaker at each end."""
    network, k = with_line(name, line)
    network = fastse.expand_substations(network, layout="double_bus")
    switches, terminals = network.switches, (network.branches.from_bus[k], network.branches.to_bus[k])
    breakers = switches.id[np.isin(switches.to_bus, terminals) & (switches.closed == 1)].tolist()
    actual = network.with_statuses(dict.fromkeys(breakers, not included))
    scan = fastse.simulate(actual, "full", model=model, power_std_mw=0.2, wrong_statuses=breakers)

    diagnosis = fastse.diagnose(scan.reported, scan, model=model, identify=identify)

    named = {f.element for finding in diagnosis.findings for f in (finding, *finding.alternatives)}
    # Without voltmeters or charging, one open end explains as much as two.
    assert (
        named & set(breakers)
        if included and (model, identify) != ("ac", "hypotheses")
        else set(breakers) <= named
    )
    assert {finding.kind for finding in diagnosis.findings} == {"switch_status"}
    assert diagnosis.chi2_passed


def test_a_sub_network_fits_its_equivalent_injections_once_the_fault_is_mended():
    """Their deviations are right if the part's objective averages its degrees of freedom."""
    network = case("ieee118")
    modelled, ratios = with_branch(40, in_service=False)(network), []
    for seed in range(25):
        (zone,) = fastse.diagnose(modelled, fastse.simulate(network, "full", seed=seed)).zones
        part = zone.network.replace(branches=zone.network.branches.replace(in_service=True))
        result = fastse.estimate(part, zone.measurements)
        assert result.complete
        assert len(part.buses) < 30
        ratios.append(result.objective / result.dof)
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_separate_faults_give_separate_zones_and_a_spur_is_left_open():
    network = case("ieee118")
    lines = [(8, 30), (103, 110)]
    rows = [with_line("ieee118", line)[1] for line in lines]
    zones = fastse.diagnose(
        with_branch(rows, in_service=False)(network), fastse.simulate(network, "full")
    ).zones
    assert len(zones) == 2
    assert all(any(set(line) <= set(zone.buses) for zone in zones) for line in lines)
    assert {9, 111, 112} <= {bus for zone in zones for bus in zone.spurs}


@pytest.fixture(scope="module")
def faults():
    return Faults(case("ieee118"))


@pytest.mark.parametrize("name", FAULTS)
def test_each_kind_of_fault_is_named_and_corrected(faults, name):
    for seed in range(5):
        (fault,), network, scan = faults.scenario([name], seed)
        diagnosis = fastse.diagnose(network, scan)
        first = diagnosis.findings[0]
        assert fault.is_named_by(first)
        again = fastse.estimate(diagnosis.network, diagnosis.corrected_measurements)
        assert again.objective == pytest.approx(diagnosis.objective)
        assert again.objective < again.dof + 4 * np.sqrt(2 * again.dof)
        if first.alternatives:
            continue
        if name == "bus split":
            assert list(first.feeders) == fault.detail
        elif first.kind in PARAMETERS:
            table, column = PARAMETERS[first.kind]
            elements = getattr(network, table)
            modelled = getattr(elements, column)[elements.id == first.element].item()
            assert modelled + first.size == pytest.approx(fault.detail, abs=4 * first.size_std)
        elif fault.offsets:
            planted = fault.offsets[first.element] * scan.std_dev[row_of(scan, first.element)]
            assert first.size == pytest.approx(planted, abs=4 * first.size_std)


def test_three_faults_are_all_found(faults, solver):
    planted, network, scan = faults.scenario(["bus split", "tap", "branch modelled open"], seed=0)
    diagnosis = fastse.diagnose(network, scan, **solver)
    assert len(diagnosis.findings) == 3
    assert all(any(fault.is_named_by(finding) for finding in diagnosis.findings) for fault in planted)
    statistics = [finding.statistic for finding in diagnosis.findings]
    assert statistics == sorted(statistics, reverse=True)
    json.dumps(diagnosis.to_dict(), allow_nan=False)


def test_clean_scans_seldom_give_a_finding(model):
    network = case("ieee30")
    scans = (fastse.simulate(network, model=model, seed=seed) for seed in range(100))
    assert sum(bool(fastse.diagnose(network, scan, model=model).findings) for scan in scans) <= 2


def test_a_line_modelled_open_reads_like_a_colleague():
    network, k = with_line("ieee30", (12, 15))
    scan = fastse.simulate(network)
    (finding,) = fastse.diagnose(with_branch(k, in_service=False)(network), scan).findings
    assert finding.size == pytest.approx(
        scan.truth.values[row_of(scan, f"p_branch{k + 1}_from")], abs=3 * finding.size_std
    )
    assert (
        str(finding)
        == f"Line 12-15 is modelled open but carries {finding.size:.1f} ± {finding.size_std:.1f} MW."
    )


def test_an_unmetered_parallel_twin_is_an_alternative():
    network = case("ieee24")
    scan = fastse.simulate(with_branch(24, in_service=False)(network))
    scan = scan.select((scan.element_type == "bus") | ~np.isin(scan.element, [25, 26]))
    (finding,) = fastse.diagnose(network, scan).findings
    assert {(f.kind, f.element) for f in (finding, finding.alternatives[0])} == {
        ("branch_status", 25),
        ("branch_status", 26),
    }


@pytest.mark.parametrize("modelled_open", [True, False])
def test_the_status_of_a_radial_line_is_found(modelled_open, model):
    network = grid([(1, 2), (2, 3), (3, 1), (3, 4)], loads={2: 30, 3: 20, 4: 40})
    without = with_branch(3, in_service=False)(network)
    scan = fastse.simulate(
        network if modelled_open else without, fastse.simulate(network, model=model), model=model
    )
    findings = fastse.diagnose(without if modelled_open else network, scan, model=model).findings
    # In DC a dead bus looks like one with no load.
    assert [(f.kind, f.element) for f in findings] == [("branch_status", 4)] * (
        modelled_open or model == "ac"
    )


@pytest.mark.parametrize("meter", ["p_branch8_from", "vm_bus10", "q_bus59"])
def test_a_reading_that_stops_convergence_is_diagnosed(meter):
    scan = fastse.simulate(case("ieee118"))
    row = row_of(scan, meter)
    diagnosis = fastse.diagnose(case("ieee118"), changed(scan, row, value=1000 * scan.value[row]))
    assert (
        with_status(diagnosis.measurements, "bad")
        == [finding.element for finding in diagnosis.findings]
        == [meter]
    )
    assert meter not in diagnosis.corrected_measurements.id
    assert_same_voltages(diagnosis, scan.truth, 0.01)


@pytest.mark.parametrize(
    ("column", "factor", "kind"),
    [("tap", 3.0, "tap"), ("x_pu", 100, "impedance"), ("x_pu", 0.01, "impedance")],
)
def test_a_wildly_wrong_parameter_is_diagnosed(column, factor, kind):
    network = case("ieee118")
    modelled = with_branch(7, **{column: factor * getattr(network.branches, column)[7]})(network)
    diagnosis = fastse.diagnose(modelled, fastse.simulate(network))
    assert [(finding.kind, finding.element) for finding in diagnosis.findings] == [(kind, 8)]
    assert_allclose(getattr(diagnosis.network.branches, column), getattr(network.branches, column), rtol=0.02)


def test_several_faults_that_each_stop_convergence_are_diagnosed():
    scan = fastse.simulate(case("ieee118"))
    rows = [row_of(scan, meter) for meter in ("p_branch8_from", "p_bus80", "p_bus59")]
    wild = changed(scan, rows, value=1000 * scan.value[rows])
    assert not fastse.estimate(case("ieee118"), wild).converged
    assert {f.element for f in fastse.diagnose(case("ieee118"), wild).findings} == set(scan.id[rows])


def test_a_split_is_found_with_zero_injections_given_as_a_list(faults):
    (fault,), network, scan = faults.scenario(["bus split"], seed=0)
    (finding,) = fastse.diagnose(network, scan, zero_injection=[5, 9]).findings
    assert (finding.element, list(finding.feeders)) == (fault.elements[0], fault.detail)


def test_a_slight_status_error_with_an_equal_rival_is_not_guessed():
    network = grid([(1, 2)], switches=[(2, 3, 1), (2, 4, 1), (3, 4, 0)], loads={3: 30, 4: 0.5})
    scan = fastse.simulate(network, wrong_statuses=["S2"])
    diagnosis = fastse.diagnose(scan.reported, scan)
    assert diagnosis.switches["closed"].tolist() == [True, False, False]
    assert {f.element for f in (diagnosis.findings[0], *diagnosis.findings[0].alternatives)} == {
        "S2",
        "S3",
        "vm_bus4",
    }


def test_a_split_that_divides_the_load_is_found():
    network = case("ieee118")
    parting = network.branches.id[network.branches.to_bus == 59][:3].tolist()
    actual = split(59, parting)(network)
    actual = actual.replace(buses=changed(actual.buses, [58, 118], load_mw=[177, 100]))
    scan = fastse.simulate(actual, fastse.simulate(network))
    row = row_of(scan, "p_bus59")
    (finding,) = fastse.diagnose(network, changed(scan, row, value=scan.value[row] - 100)).findings
    assert (finding.kind, finding.element) == ("bus_split", 59)


@pytest.mark.parametrize(
    "name", ["line exclusion", "bus split", "three errors", "status error and bad meter"]
)
def test_statuses_are_found_with_every_substation_in_detail(name):
    scenario = substations("ieee24", "ring").scenario(name, metered=1.0, seed=0)
    assert scenario.judge(fastse.diagnose(scenario.reported, scenario.scan)) == (True, False)


def test_a_tap_is_not_blamed_on_the_switches_beside_it():
    network = case("ieee24_a").with_statuses({"D1": True, "D7": True})
    modelled = with_branch(6, tap=0.98)(network).with_statuses({"D6": False})
    findings = fastse.diagnose(modelled, fastse.simulate(network)).findings
    assert {(f.kind, f.element) for f in findings} == {("tap", 7), ("switch_status", "D6")}


def series(network, count):
    scans = []
    for seed, level in enumerate(np.linspace(0.7, 1.1, count)):
        buses = network.buses.replace(load_mw=level * network.buses.load_mw)
        scan = fastse.simulate(network.replace(buses=buses), seed=seed)
        scan = scan.replace(time=np.datetime64("2026-01-01") + np.timedelta64(15 * seed, "m"))
        scans.append(
            scan.select(np.random.default_rng(seed).permutation(len(scan))[3:])
        )  # with gaps, in any order
    return fastse.Measurements(
        **{name: np.concatenate([getattr(s, name) for s in scans]) for name in scans[0].COLUMNS}
    )


@pytest.mark.parametrize(
    ("k", "column", "factor", "kind"), [(7, "tap", 1.005, "tap"), (2, "x_pu", 1.04, "impedance")]
)
def test_a_series_finds_what_no_single_scan_can(k, column, factor, kind):
    network = case("ieee14")
    true_value = getattr(network.branches, column)[k]
    modelled, scans = with_branch(k, **{column: factor * true_value})(network), series(network, 60)
    assert sum(bool(fastse.diagnose(modelled, scan).findings) for scan in scans.scans()[::6]) <= 1
    assert not fastse.diagnose(network, scans).findings

    (finding,) = fastse.diagnose(modelled, scans).findings

    assert (finding.kind, finding.element) == (kind, k + 1)
    assert factor * true_value + finding.size == pytest.approx(true_value, abs=3 * finding.size_std)


def test_a_series_finds_a_biased_meter():
    scans = series(case("ieee14"), 60)
    diagnosis = fastse.diagnose(
        case("ieee14"), scans.replace(value=scans.value + 1.5 * (scans.id == "p_bus4"))
    )
    (finding,) = diagnosis.findings
    assert finding.element == "p_bus4"
    assert finding.size == pytest.approx(1.5, abs=3 * finding.size_std)
    assert set(scans.id) - set(diagnosis.corrected_measurements.id) == {"p_bus4"}


def test_corrections_that_bring_no_estimate_are_not_reported():
    network = case("ieee24_b")
    scan = fastse.simulate(network)
    diagnosis = fastse.diagnose(network, scan.replace(value=1000 * scan.value), max_iterations=3)
    assert (diagnosis.converged, diagnosis.findings) == (False, ())


@pytest.mark.parametrize(
    ("name", "value", "std_dev", "advice"),
    [("ieee118", 1, 0.1, "Most readings are off"), ("case300", 1000, 1, "No few corrections")],
)
def test_a_scan_that_is_off_everywhere_is_given_up_and_nothing_is_blamed(name, value, std_dev, advice):
    scan = fastse.simulate(case(name))
    wrong = scan.replace(value=value * scan.value, std_dev=std_dev * scan.std_dev)
    diagnosis = fastse.diagnose(case(name), wrong, parameter_std=0)
    assert not diagnosis.findings
    assert diagnosis.messages[-1].startswith(advice)
    assert not any("cut short" in message for message in diagnosis.messages)


def test_a_wrong_status_is_found_behind_wild_meters():
    scan = fastse.simulate(case("ieee24_b"), wrong_statuses=["D5"])
    rows = [row_of(scan, meter) for meter in ("p_branch7_from", "p_bus3", "p_branch30_from")]
    diagnosis = fastse.diagnose(scan.reported, changed(scan, rows, value=1000 * scan.value[rows]))
    assert {finding.element for finding in diagnosis.findings} == {"D5", *scan.id[rows]}


def test_many_wild_meters_are_not_taken_for_a_scan_that_is_off_everywhere():
    scan = fastse.simulate(case("ieee118"))
    rows = np.random.default_rng(18).choice(len(scan), 18, replace=False)
    diagnosis = fastse.diagnose(case("ieee118"), changed(scan, rows, value=1000 * scan.value[rows]))
    assert {finding.element for finding in diagnosis.findings} == set(scan.id[rows])
