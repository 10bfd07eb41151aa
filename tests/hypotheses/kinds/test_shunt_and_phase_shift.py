import json
from itertools import product

import numpy as np
import pytest

import fastse
from fastse.engine.plan import Settings
from fastse.hypotheses.corrected import Case, CorrectedEstimate
from fastse.hypotheses.kinds.bus_split import BusSplit
from fastse.hypotheses.kinds.shunt import WrongShunt
from tests.engine.builders import case, changed, row_of
from tests.references.fault_scenarios import with_branch, with_bus


def named(finding):
    return [(one.kind, one.element) for one in (finding, *finding.alternatives)]


def test_a_bank_that_is_switched_off_ties_with_its_meter_and_is_named_first():
    network = case("ieee118")
    k = int(np.argmax(network.buses.id == 82))
    diagnosis = fastse.diagnose(network, fastse.simulate(with_bus(k, shunt_mvar=0.0)(network)))
    (finding,) = diagnosis.findings
    assert named(finding) == [("shunt", 82), ("bad_measurement", "q_bus82")]
    assert finding.text.startswith("Either bus 82 has a shunt of")
    assert (finding.element_type, finding.unit) == ("bus", "Mvar")
    assert finding.size == pytest.approx(-20, abs=3 * finding.size_std)
    assert diagnosis.network.buses.shunt_mvar[k] == pytest.approx(20 + finding.size)


def test_where_the_model_has_no_shunt_the_meter_is_blamed_and_the_shunt_is_an_alternative():
    scan = fastse.simulate(case("ieee118"))
    row = row_of(scan, "q_bus59")
    (finding,) = fastse.diagnose(case("ieee118"), changed(scan, row, value=scan.value[row] + 30)).findings
    assert named(finding) == [("bad_measurement", "q_bus59"), ("shunt", 59)]
    assert finding.text.endswith("too high. A wrong shunt at bus 59 would fit about as well.")


@pytest.mark.parametrize(
    ("model", "column", "unit"),
    [
        ("ac", "shunt_mvar", "Mvar"),
        ("pmu", "shunt_mvar", "Mvar"),
        ("ac", "shunt_mw", "MW"),
        ("dc", "shunt_mw", "MW"),
    ],
)
def test_a_shunt_at_a_passive_bus_that_has_none_in_the_model(model, column, unit):
    network = case("ieee30")
    plan = fastse.simulate(network, model=model)
    scan = fastse.simulate(with_bus(5, **{column: 25.0})(network), plan, model=model)
    (finding,) = fastse.diagnose(network, scan, model=model).findings
    assert (finding.kind, finding.element, finding.unit) == ("shunt", 6, unit)
    assert finding.size == pytest.approx(25, abs=3.5 * finding.size_std)


@pytest.mark.parametrize(
    ("model", "shift"), [*product(["ac", "dc", "pmu"], [4.0, -30.0]), ("ac", 150.0), ("dc", 150.0)]
)
def test_a_wrong_phase_shift_is_corrected(model, shift):
    network = case("ieee118")
    diagnosis = fastse.diagnose(
        with_branch(50, shift_deg=shift)(network), fastse.simulate(network, model=model), model=model
    )
    (finding,) = diagnosis.findings
    assert (finding.kind, finding.element_type, finding.element, finding.unit) == (
        "phase_shift",
        "branch",
        51,
        "deg",
    )
    assert finding.size == pytest.approx(-shift, abs=4 * finding.size_std)
    assert diagnosis.network.branches.shift_deg[50] == pytest.approx(shift + finding.size)
    json.dumps(diagnosis.to_dict(), allow_nan=False)


@pytest.mark.parametrize(("table", "column", "value"), [("shunt", "step", 0), ("trafo", "shift_degree", 3.0)])
def test_on_readings_from_the_power_flow_of_pandapower(table, column, value, tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pytest.importorskip("pandapower.networks").case14()
    network = fastse.from_pandapower(net)[0]
    net[table].loc[0 if table == "shunt" else 2, column] = value
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    bus, line, random = net.res_bus, net.res_line, np.random.default_rng(0)
    power = bus[["p_mw", "q_mvar"]].sub(
        net.res_shunt.set_index(net.shunt.bus)[["p_mw", "q_mvar"]], fill_value=0
    )
    rows = [("vm", "bus", str(k), "", vm, 0.003) for k, vm in bus.vm_pu.items()]
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        rows += [(kind, "bus", str(k), "", -own, 0.5) for k, own in power[f"{kind}_{unit}"].items()]
        rows += [
            (kind, "branch", f"line:{k}", "from", own, 0.5) for k, own in line[f"{kind}_from_{unit}"].items()
        ]
        at_hv = net.res_trafo[f"{kind}_hv_{unit}"]
        rows += [(kind, "branch", f"trafo:{k}", "from", own, 0.5) for k, own in at_hv.items()]
    kind, on, element, side, exact, std_dev = map(np.array, zip(*rows, strict=True))
    scan = fastse.Measurements(
        kind, on, element, side=side, value=random.normal(exact, std_dev), std_dev=std_dev
    )

    diagnosis = fastse.diagnose(network, scan)

    (finding,) = diagnosis.findings
    expected = ("shunt", 8, -19) if table == "shunt" else ("phase_shift", "trafo:2", 3)
    assert (finding.kind, finding.element) == expected[:2]
    assert finding.size == pytest.approx(expected[2], abs=3 * finding.size_std)
    pytest.importorskip("matplotlib")
    fastse.write_report(diagnosis, tmp_path / "report.html")
    assert f"has a {finding.kind.replace('_', ' ')} of" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("factor", "alternatives"), [(30, [("shunt", 9)]), (1000, [])])
def test_a_wild_reading_is_no_tie_with_the_small_bank_at_its_bus(factor, alternatives):
    scan = fastse.simulate(case("ieee14"), "full")
    row = row_of(scan, "q_bus9")
    (finding,) = fastse.diagnose(case("ieee14"), changed(scan, row, value=factor * scan.value[row])).findings
    assert named(finding) == [("bad_measurement", "q_bus9"), *alternatives]
    assert finding.text.startswith("Meter q_bus9")


def test_a_second_way_of_being_wrong_is_fitted_and_paid_for_together_with_the_first():
    network = case("ieee14")
    scan = fastse.simulate(with_bus(6, shunt_mvar=40.0, shunt_mw=20.0)(network), fastse.simulate(network))
    estimate = CorrectedEstimate(problem := Case(network, [scan], Settings(), None))
    for variant in ("susceptance", "conductance"):
        estimate = WrongShunt(6, problem.critical(1), variant=variant).confirm(estimate)
    (both,) = estimate.corrections
    assert both.penalty == problem.critical(2)
    assert both.values == pytest.approx((40, 20), abs=4)
    assert all(unit in both.findings(estimate, 0)[0].text for unit in ("Mvar", "MW"))


def test_no_shunt_is_sought_on_the_bus_that_a_split_has_made():
    network = case("ieee14")
    scan = fastse.simulate(network)
    parted = BusSplit(8, 0, feeders=(2 * 14 + 1, 2 * 16))
    estimate = CorrectedEstimate(Case(network, [scan], Settings(), None), (parted,))
    assert [applies.tolist()[-2:] for _, _, applies in WrongShunt.variants(estimate)][1] == [True, False]
