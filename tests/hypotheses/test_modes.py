import numpy as np
import pytest

import fastse
from tests.engine.builders import case, changed, row_of

COMMANDS = [lambda *given: fastse.estimate(*given, remove_bad_data=True), fastse.coestimate, fastse.diagnose]


def failing(scan, **factors):
    rows = [row_of(scan, meter) for meter in factors]
    return changed(scan, rows, value=scan.value[rows] * list(factors.values()))


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("factor", "mode", "words"),
    [
        (-1, "reversed", "has its sign reversed"),
        (0, "zero", "reads zero"),
        (2, "scaled", "reads 2.0 times the flow"),
        (1.1, None, "MW too high"),
    ],
)
def test_how_a_meter_fails_is_said(command, factor, mode, words):
    scan = failing(fastse.simulate(case("ieee14"), "full"), p_branch1_from=factor)
    (finding,) = command(case("ieee14"), scan).findings
    assert (finding.element, finding.mode, finding.to_dict()["mode"]) == ("p_branch1_from", mode, mode)
    assert words in finding.text


@pytest.mark.parametrize("command", COMMANDS)
def test_p_and_q_are_swapped(command):
    scan = fastse.simulate(case("ieee14"), "full")
    rows = [row_of(scan, f"{kind}_branch3_from") for kind in "pq"]
    findings = command(case("ieee14"), changed(scan, rows, value=scan.value[rows[::-1]])).findings
    assert [finding.mode for finding in findings] == ["swapped"] * 2
    assert "has P and Q swapped" in findings[0].text


def test_an_offset_on_a_small_flow_has_no_mode():
    scan = fastse.simulate(case("ieee14"), "full", bad_data=["q_branch19_from"])
    assert [finding.mode for finding in fastse.diagnose(case("ieee14"), scan).findings] == [None]


@pytest.mark.parametrize("conditions", ["ideal", "field"])
@pytest.mark.parametrize("mode", ["zero", "reversed"])
def test_a_failed_group_is_named_once(conditions, mode, tmp_path):
    plan = fastse.simulate(case("ieee118"), conditions="field")
    scan = fastse.simulate(
        case("ieee118"), plan, conditions=conditions, failed_share=0, failed_groups={"rtu49": mode}
    )
    diagnosis = fastse.diagnose(case("ieee118"), scan)
    group, *others = diagnosis.findings
    assert (group.kind, group.element_type, group.element, group.mode) == (
        "bad_measurement",
        "group",
        "rtu49",
        mode,
    )
    assert set(group.meters) <= set(scan.id[scan.group == "rtu49"])
    assert len(group.meters) > (scan.group == "rtu49").sum() / 2
    assert all(other.statistic < 50 and other.element_type == "measurement" for other in others)
    assert np.isin(group.meters, diagnosis.measurements.query("status == 'bad'")["id"]).all()
    fastse.write_report(diagnosis, tmp_path / "report.html")
    assert "Group rtu49 has failed" in (tmp_path / "report.html").read_text("utf-8")
