"""Kinds of input that ordinary files and real networks produce, and that estimators often get wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import fastse
from tests.engine.builders import (
    assert_same_voltages,
    at_branches,
    at_buses,
    case,
    changed,
    erased,
    grid,
    joined,
    meters,
    row_of,
    station,
    with_status,
)

MESH = [(1, 2), (2, 3), (3, 4), (4, 1), (2, 4)]


@pytest.mark.parametrize(
    ("name", "lowest"), [("case33bw", 0.9131), ("case69", 0.9092), ("case136ma", 0.9307), ("case22", 0.9729)]
)
def test_feeders_in_ohms_and_kilowatts_have_their_known_lowest_voltage(name, lowest):
    scan = fastse.simulate(case(name), noise=False)
    assert scan.truth.vm_pu.min() == pytest.approx(lowest, abs=5e-5)
    assert_same_voltages(fastse.estimate(case(name), scan, tolerance=1e-9), scan.truth)


@pytest.mark.parametrize("name", ["case533mt_hi", "case141", "case8387pegase", "case_RTS_GMLC"])
def test_cases_with_expressions_and_statements_are_estimated(name):
    scan = fastse.simulate(case(name), noise=False)
    assert_same_voltages(fastse.estimate(erased(case(name)), scan, tolerance=1e-9), scan.truth, 1e-7)


def test_a_dc_line_terminal_is_not_a_zero_injection(tmp_path):
    (tmp_path / "link.m").write_text(
        "function mpc = link\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 2 0; 2 1 0 0 0 0 1 1 0 230 1 2 0; 3 1 0 0 0 0 1 1 0 230 1 2 0];\n"
        "mpc.gen = [1 0 0 9 -9 1 100 1 99 0];\n"
        "mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1; 2 3 0 0.1 0 0 0 0 0 0 1];\n"
        "mpc.dcline = [1 3 1 50 50 0 0 1 1 0 99 -9 9 -9 9 0 0];\n"
    )
    network = fastse.read_network(tmp_path / "link.m")
    result = fastse.estimate(network, fastse.simulate(network, "flows", noise=False))
    assert set(result.constraints["element"]) == {2}
    assert result.buses["p_mw"][2] == pytest.approx(50)


@pytest.mark.parametrize("base_mva", [1, 1000])
def test_the_base_power_does_not_change_megawatts(base_mva, model, solver):
    network = station()
    scan, branches, ratio = fastse.simulate(network, model=model), network.branches, base_mva / 100
    branches = branches.replace(
        r_pu=branches.r_pu * ratio, x_pu=branches.x_pu * ratio, b_pu=branches.b_pu / ratio
    )
    expected, actual = (
        fastse.estimate(each, scan, model=model, tolerance=1e-9, **solver)
        for each in (network, network.replace(base_mva=base_mva, branches=branches))
    )
    for table in ("buses", "branches", "measurements", "constraints"):
        assert_frame_equal(getattr(actual, table), getattr(expected, table), atol=1e-6)
    assert_allclose(actual.switches["p_mw"], expected.switches["p_mw"], atol=1e-6)


@pytest.mark.parametrize("labels", [[7, 1000, 42, -3], ["north", "2", "Süd", "007"]])
def test_bus_ids_are_labels_in_any_order(labels):
    network, labels, order = grid(MESH), np.array([labels[0], *labels]), [2, 0, 3, 1]
    scan, branches = fastse.simulate(network), network.branches
    renamed = fastse.Network(
        network.buses.replace(id=labels[1:]).select(order),
        branches.replace(from_bus=labels[branches.from_bus], to_bus=labels[branches.to_bus]),
        network.generators.replace(bus=labels[network.generators.bus]),
    )
    at_bus = scan.element_type == "bus"
    elements = np.where(at_bus, labels[scan.element * at_bus].astype(str), scan.element.astype(str))
    result, expected = (
        fastse.estimate(renamed, scan.replace(element=elements)),
        fastse.estimate(network, scan),
    )
    assert result.buses["id"].tolist() == labels[1:][order].tolist()
    assert_allclose(result.vm_pu, expected.vm_pu[order], rtol=0, atol=1e-8)
    assert_allclose(result.va_deg, expected.va_deg[order], rtol=0, atol=1e-6)


def test_the_reference_magnitude_is_estimated_from_a_voltmeter_elsewhere(solver):
    network = grid(MESH, sources={1: 1.04})
    scan = fastse.simulate(
        network, meters(at_buses(network, "vm", [3]) + at_branches(network, "p q")), noise=False
    )
    result = fastse.estimate(network.replace(generators=fastse.Generators([1], vm_pu=1.0)), scan, **solver)
    assert result.vm_pu[0] == pytest.approx(1.04, abs=1e-7)


@pytest.mark.parametrize("angle_meters", [[], [4], [1, 2, 3, 4]])
@pytest.mark.parametrize("turns", [0, 1])
def test_two_150_degree_transformers_in_series(angle_meters, turns, solver):
    network = grid([(1, 2), (2, 3), (3, 4)], shift_deg=[150, 150, 0])
    rows = at_buses(network, "vm p q") + at_branches(network, "p q") + at_buses(network, "va", angle_meters)
    scan = fastse.simulate(network, meters(rows), noise=False)
    assert scan.truth.va_deg[2] == pytest.approx(60, abs=4)
    result = fastse.estimate(
        network, scan.replace(value=scan.value + 360 * turns * (scan.kind == "va")), **solver
    )
    assert_same_voltages(result, scan.truth, 1e-6)
    assert_allclose(result.measurements["residual"], 0, atol=1e-4)


@pytest.mark.parametrize("plan", ["standard", "injections", "flows"])
@pytest.mark.parametrize(
    ("r_pu", "x_pu"),
    [
        pytest.param(
            [0, 0.01, 0.01, 0.01, 0.01], [1e-8, 0.1, 0.1, 0.1, 0.1], id="tiny link at the reference"
        ),
        pytest.param([0.01, 0.01, 0, 0.01, 0.01], [0.1, 0.1, 1e-8, 0.1, 0.1], id="tiny link in the mesh"),
        pytest.param(0.01, [0.1, -0.04, 0.1, 0.15, -0.03], id="negative reactances"),
        pytest.param(0.2, 1e-4, id="r far above x"),
        pytest.param(0.1, 0.0, id="no reactance"),
    ],
)
def test_extreme_impedances_converge_or_name_the_branch(r_pu, x_pu, plan, solver):
    network = grid([(1, 2), (2, 3), (3, 4), (4, 5), (5, 2)], r_pu=r_pu, x_pu=x_pu)
    scan = fastse.simulate(network, plan, noise=False)
    result = fastse.estimate(network, scan, **solver)
    if result.converged or np.min(np.hypot(r_pu, x_pu)) > 1e-6:
        assert result.complete
        assert_same_voltages(result, scan.truth, 1e-6)
        assert result.objective < 1e-3
    else:
        assert f"Branch {np.argmin(x_pu) + 1} " in " ".join(result.messages)


def test_meters_on_a_parallel_line_out_of_service_are_unused(model, solver):
    network = grid([(1, 2), *MESH], x_pu=[0.1, 0.2, 0.1, 0.15, 0.3, 0.1], in_service=[0, 1, 1, 1, 1, 1])
    rows = at_buses(network, "vm") + at_branches(network, "p q", "from to")
    scan = fastse.simulate(network, meters(rows), model=model, noise=False)
    on_it = (scan.element_type == "branch") & (scan.element == 1)
    result = fastse.estimate(network, changed(scan, on_it, value=55.0), model=model, **solver)
    assert_array_equal(
        result.measurements["status"] == "unused", on_it | ((scan.kind != "p") & (model == "dc"))
    )
    assert_same_voltages(result, scan.truth, 1e-6)
    assert_allclose(
        result.branches["p_from_mw"], scan.value[(scan.kind == "p") & (scan.side == "from")], atol=1e-4
    )
    assert result.branches["p_from_mw"][0] == 0


def test_a_dead_bus_a_line_open_at_one_end_and_two_islands(model, solver):
    network = grid(
        [(1, 2), (2, 3), (4, 5), (2, 6), (7, 8)],
        switches=[(3, 4, 0), (6, 7, 0)],
        loads={2: 20, 5: 10, 8: 5},
        sources={1: 1.02, 4: 0.99},
        b_pu=0.1,
    )
    scan = fastse.simulate(network, model=model, noise=False)
    result = fastse.estimate(network, scan, model=model, **solver)
    assert result.complete
    assert result.buses["status"].tolist() == ["estimated"] * 6 + ["dead"] * 2
    assert np.isnan(result.va_deg[6:]).all()
    assert_same_voltages(result, scan.truth, 1e-6)
    assert_allclose(result.va_deg[[0, 3]], 0)
    assert_allclose(result.branches["p_to_mw"][1:], [0, -10, 0, 0], atol=1e-4)
    if model == "ac":
        assert result.branches["q_from_mvar"][1] == pytest.approx(-10 * result.vm_pu[1] ** 2, rel=0.01)
    assert "buses 7, 8" in result.messages[0]


def test_two_meters_on_one_quantity_give_their_weighted_mean(solver):
    network = grid([(1, 2)])
    scan = meters(at_buses(network, "p p", [2]), value=[-10, -15], std_dev=[1, 2])
    result = fastse.estimate(network, scan, model="dc", **solver)
    assert_allclose(result.measurements["estimate"], -11)
    assert (result.objective, result.dof) == (pytest.approx(5), 1)


def test_a_capacitor_is_not_part_of_the_injection():
    network = grid([(1, 2)], r_pu=0.0, loads={2: 1.0})
    network = network.replace(buses=network.buses.replace(shunt_mvar=[0, 30]))
    # At 1 pu the capacitor supplies the whole load, so nothing flows in the line.
    rows = at_buses(network, "vm p q", [2]) + at_buses(network, "vm", [1]) + at_branches(network, "p q")
    result = fastse.estimate(network, meters(rows, value=[1, 0, -30, 1, 0, 0]))
    assert (result.objective, result.dof) == (pytest.approx(0, abs=1e-12), 3)


@pytest.mark.parametrize("zero_injection", ["auto", "none", [7], [7, 7]])
@pytest.mark.parametrize("copies", [1, 2])
def test_exact_meters_equal_a_zero_injection_however_often_it_is_given(zero_injection, copies, solver):
    network = case("ieee14")
    scan = fastse.simulate(network)
    exact = meters(at_buses(network, "p q", [7]) * copies, value=0.0, std_dev=0.0)
    result = fastse.estimate(
        network, joined(scan, exact), zero_injection=zero_injection, tolerance=1e-9, **solver
    )
    expected = fastse.estimate(network, scan, tolerance=1e-9)
    assert_same_voltages(result, expected)
    assert result.dof == expected.dof


def test_no_zero_injection_anywhere(solver):
    scan = fastse.simulate(grid(MESH), noise=False)
    result = fastse.estimate(grid(MESH), scan, **solver)
    assert result.constraints.empty
    assert_same_voltages(result, scan.truth, 1e-6)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("p,branch,1,from,12,0", r"contradicts .*scan\.csv row 2"),
        ("p,branch,1,to,-10,-1", "std_dev is negative"),
        ("p,branch,912,from,10,1", r"branch 912 is not in the network \(it has 1 to 2\)"),
        ("p,switch,S9,from,10,1", "switch S9 is not in the network"),
        ("p,bus,2,,ten,1", "'ten', which is not a number"),
    ],
)
def test_a_faulty_row_is_named_with_its_file_and_cause(tmp_path, row, cause):
    rows = [
        "vm,bus,1,,1,0.01",
        "p,branch,1,from,10,0",
        "q,branch,1,from,3,1",
        "p,bus,3,,-5,1",
        "q,bus,3,,-1,1",
    ]
    path = tmp_path / "scan.csv"
    path.write_text("\n".join(["kind,element_type,element,side,value,std_dev", *rows, row]))
    with pytest.raises(fastse.InputError, match=rf"scan\.csv row 6.*{cause}"):
        fastse.estimate(grid([(1, 2), (2, 3)]), fastse.read_measurements(path))


def test_an_exact_flow_through_an_open_switch_is_a_contradiction(model, solver):
    scan = fastse.simulate(station(), model=model)
    scan = changed(scan, row_of(scan, "p_switchS3"), value=8.0, std_dev=0.0)
    with pytest.raises(fastse.InputError, match="contradicts the status of switch S3"):
        fastse.estimate(station(), scan, model=model, **solver)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("kinds", ["im", "im ia"])
def test_an_ammeter_reading_zero_from_cold(kinds, noise, solver):
    network = grid([*MESH, (3, 5)], loads={2: 10, 3: 10, 4: 10})
    rows = at_buses(network, "vm va p q") + at_branches(network, "p q")
    scan = fastse.simulate(network, meters(rows), noise=noise)
    ammeter = meters(at_branches(network, kinds, "from", [6]), value=0.0)
    result = fastse.estimate(network, joined(scan, ammeter), **solver)
    assert result.chi2_passed
    assert not result.buses.isna().any(axis=None)
    assert_same_voltages(result, scan.truth, 0.01 if noise else 1e-6)


@pytest.mark.parametrize("label", ["p_branch3_from", "vm_bus4", "q_bus9"])
def test_a_row_deleted_empty_or_of_infinite_deviation(label, solver):
    network = case("ieee14")
    scan = fastse.simulate(network)
    row = scan.id == label
    expected = fastse.estimate(network, scan.select(~row), tolerance=1e-9, **solver)
    for variant in (changed(scan, row, value=np.nan), changed(scan, row, std_dev=np.inf)):
        result = fastse.estimate(network, variant, tolerance=1e-9, **solver)
        assert_frame_equal(result.buses, expected.buses, atol=1e-7)
        assert (result.objective, result.dof) == (pytest.approx(expected.objective), expected.dof)
        assert with_status(result.measurements, "unused") == [label]


def test_one_blind_leaf_among_plenty_of_meters(model, solver):
    network = case("ieee14")
    rows = at_buses(network, "vm p q", [bus for bus in range(1, 15) if bus not in (7, 8)])
    rows += at_branches(network, "p q", "from to", [k for k in range(1, 21) if k != 14])
    scan = fastse.simulate(network, meters(rows), model=model, noise=False)
    result = fastse.estimate(network, scan, model=model, zero_injection="none", **solver)
    assert (result.converged, result.complete) == (True, False)
    assert with_status(result.buses, "unobservable") == [8]
    assert result.buses.iloc[7].drop(["id", "status"]).isna().all()
    assert result.branches["id"][result.branches["p_from_mw"].isna()].tolist() == [14]
    assert_same_voltages(result, scan.truth, 1e-6, where=network.buses.id != 8)
    assert result.messages == ("Unobservable: bus 8.",)


@pytest.mark.parametrize(
    "label", ["p_bus3", "q_bus2", "q_bus9", "p_branch1_from", "q_branch10_from", "vm_bus5"]
)
def test_a_reading_a_thousand_times_too_large_is_named_and_left_out(label, solver):
    network = case("ieee14")
    scan = fastse.simulate(network)
    row = scan.id == label
    faulty = changed(scan, row, value=1000 * scan.value[row])
    assert [found.element for found in fastse.estimate(network, faulty, **solver).findings[:1]] == [label]
    result = fastse.estimate(network, faulty, remove_bad_data=True, tolerance=1e-9, **solver)
    assert with_status(result.measurements, "bad") == [label]
    assert_same_voltages(result, fastse.estimate(network, scan.select(~row), tolerance=1e-9))


@pytest.mark.parametrize("name", ["ieee14", "ieee118"])
@pytest.mark.parametrize("remove", [False, True])
def test_injections_of_the_opposite_sign_are_pointed_out(name, model, remove):
    scan = fastse.simulate(case(name), model=model)
    injections = (scan.element_type == "bus") & (scan.kind != "vm")
    faulty = changed(scan, injections, value=-scan.value[injections])
    result = fastse.estimate(case(name), faulty, model=model, remove_bad_data=remove)
    assert not result.chi2_passed
    assert "opposite sign" in " ".join(result.messages)
    assert not with_status(result.measurements, "bad")


def with_a_spur(model, sides):
    """A well metered mesh, and a spur that only its own flow meters see. The first of those is far off."""
    network = grid([*MESH, (3, 5)])
    rows = at_branches(network, "p q", sides, [6]) + at_buses(network, "vm p q", [1, 2, 4])
    rows += at_branches(network, "p q", "from to", [1, 2, 3, 4, 5])
    scan = fastse.simulate(network, meters(rows), model=model)
    return network, changed(scan, 0, value=scan.value[0] + 30)


def test_a_critical_meter_in_error_is_never_removed(model, solver):
    result = fastse.estimate(*with_a_spur(model, "from"), model=model, remove_bad_data=True, **solver)
    assert result.complete
    assert result.measurements.loc[0, ["status", "used"]].tolist() == ["critical", True]
    assert np.isnan(result.normalized_residuals[0])
    assert not result.findings


@pytest.mark.parametrize("remove", [False, True])
def test_an_error_in_a_critical_set_names_the_whole_set(model, solver, remove):
    result = fastse.estimate(*with_a_spur(model, "from to"), model=model, remove_bad_data=remove, **solver)
    (finding,) = result.findings
    assert {finding.element, *(other.element for other in finding.alternatives)} == {1, 3}
    assert result.measurements["status"][[0, 2]].tolist() == ["critical"] * 2
    assert result.measurements["used"][[0, 2]].all()
    assert not with_status(result.measurements, "bad")


@pytest.mark.parametrize("statuses", [{"S3": True}, {"S1": False}, {"S4": False, "S5": True}, {"S2": False}])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_warm_start_from_before_switching_gives_the_cold_answer(statuses, direction, solver):
    before, after = [station(), station().with_statuses(statuses)][::direction]
    earlier = fastse.estimate(before, fastse.simulate(before), **solver)
    estimator = fastse.Estimator(after, fastse.simulate(after, seed=1), tolerance=1e-9, **solver)
    assert_same_voltages(estimator.estimate(start=earlier), estimator.estimate())


def test_a_warm_start_from_when_a_bus_was_dead_gives_the_cold_answer():
    after = grid([(1, 2), (3, 4)], switches=[(2, 3, 1)], shift_deg=[0, 150])
    before = after.with_statuses({"S1": False})
    earlier, scan = fastse.estimate(before, fastse.simulate(before)), fastse.simulate(after, noise=False)
    assert_same_voltages(fastse.Estimator(after, scan).estimate(start=earlier), scan.truth, 1e-6)


def test_a_barely_determined_bus_is_named_and_its_magnitude_is_never_negative():
    network = grid([(1, 2)], r_pu=0.0, x_pu=1.0)
    rows = [*at_buses(network, "vm", [1]), *at_branches(network, "p q")]
    for q_mvar in (10.0, 150.0):
        result = fastse.estimate(network, meters(rows, value=[1.0, 5.0, q_mvar], std_dev=[0.004, 1.0, 50.0]))
        phasor = 1 - 1j * (0.05 - 0.01j * q_mvar)
        assert_allclose([result.vm_pu[1], result.va_deg[1]], [abs(phasor), np.angle(phasor, deg=True)])
        assert [
            message for message in result.messages if "Barely determined" in message and "bus 2" in message
        ]
    assert not fastse.estimate(network, meters(rows, value=[1.0, 5.0, 10.0])).messages


@pytest.mark.parametrize("sentinel", [3.4e38, -1.7e308])
def test_a_sentinel_in_place_of_a_reading_is_named_and_can_be_removed(sentinel):
    network = case("ieee14")
    scan = fastse.simulate(network)
    row = row_of(scan, "p_bus9")
    spoilt = changed(scan, row, value=sentinel)
    kept, removed = (fastse.estimate(network, spoilt, remove_bad_data=remove) for remove in (False, True))
    assert not kept.converged
    assert [finding.element for finding in (*kept.findings, *removed.findings)] == ["p_bus9"] * 2
    assert_same_voltages(removed, fastse.estimate(network, changed(scan, row, std_dev=np.inf)), 1e-6)
    assert "p_bus9" in removed.summary()
