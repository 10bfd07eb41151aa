import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.cli import main
from tests.engine.builders import case
from tests.references.field_scenarios import Field


@pytest.fixture(scope="module")
def calibrated():
    field = Field(case("ieee118"), 0)
    day = field.read(days=1, step_minutes=30)
    return field, day, fastse.diagnose(day.model, day.scan)


def test_a_day_corrects_the_parameters_the_gains_and_the_deviations(calibrated):
    field, day, diagnosis = calibrated
    calibration, actual = diagnosis.calibration, field.actual.branches.x_pu
    good = ~calibration.failed
    assert set(calibration.id[~good]) == set(day.modes) == {finding.element for finding in diagnosis.findings}
    assert np.std(diagnosis.network.branches.x_pu / actual) < 0.75 * np.std(day.model.branches.x_pu / actual)
    assert np.std((calibration.gain - field.gain)[good]) < 0.9 * np.std(field.gain)
    assert np.std(np.log(calibration.std_factor / field.noisiness)[good]) < 0.2
    assert_allclose(calibration.gain[field.failed], field.factor, atol=0.1)


def test_the_next_day_fits_and_is_estimated_far_better(calibrated):
    field, day, diagnosis = calibrated
    later = field.read(days=1, step_minutes=180, seed=5, start="2024-01-02")
    before = fastse.Estimator(day.model, later.scan, remove_bad_data=True).estimate_many()
    after = fastse.Estimator(diagnosis.network, diagnosis.calibration.apply(later.scan)).estimate_many()
    assert np.std(after.va_deg - later.truth.va_deg) < 0.7 * np.std(before.va_deg - later.truth.va_deg)
    assert np.mean(after.objective / after.dof) == pytest.approx(1, abs=0.15)


def test_pmus_get_a_ratio_and_a_phase_error_for_each_channel():
    network = case("ieee30")
    series = fastse.simulate(
        network,
        model="pmu",
        days=1,
        step_minutes=30,
        gain_std=0.005,
        power_gain_std=0.005,
        phase_std_rad=0.005,
        pmu_std_pu=0.001,
        pmu_std_rad=0.001,
        off_nominal_hz=0.0123,
    )
    calibration, kind = fastse.diagnose(network, series, model="pmu").calibration, series.scans()[0].kind
    left = (np.radians(calibration.phase_error_deg) - series.truth.phase_error * np.pi / 180)[kind == "va"]
    assert np.std(left) < 0.001
    assert np.std((calibration.gain - series.truth.gain)[kind == "vm"]) < 0.001
    batch = fastse.Estimator(network, calibration.apply(series), model="pmu").estimate_many()
    assert np.mean(batch.objective / batch.dof) < 1.3


@pytest.mark.parametrize("conditions", ["ideal", "field"])
@pytest.mark.parametrize("since", [0, 12])
def test_a_frozen_meter_is_named(conditions, since):
    series = fastse.simulate(
        case("ieee30"),
        "full",
        conditions=conditions,
        failed_share=0,
        metered_flows=1,
        days=1,
        step_minutes=45,
    )
    rows, value = np.flatnonzero(series.id == "p_branch1_from")[since:], series.value.copy()
    value[rows] = value[rows[0]]
    (finding,) = fastse.diagnose(case("ieee30"), series.replace(value=value)).findings
    assert (finding.element, finding.mode) == ("p_branch1_from", "frozen")
    assert "is frozen" in finding.text


def test_scans_from_before_a_line_tripped_spoil_nothing():
    network = case("ieee14")
    tripped = network.replace(branches=network.branches.replace(in_service=np.arange(20) != 3))
    plan = fastse.simulate(network, "full")
    before, after = (fastse.simulate(one, plan, days=1, step_minutes=120) for one in (network, tripped))
    late = after.time >= np.unique(after.time)[6]
    diagnosis = fastse.diagnose(network, after.replace(value=np.where(late, after.value, before.value)))
    assert [(f.kind, f.element) for f in diagnosis.findings] == [("branch_status", network.branches.id[3])]
    assert not diagnosis.calibration.failed.any()
    assert np.abs(diagnosis.vm_pu - after.truth.vm_pu[-1]).max() < 0.005


def test_one_scan_has_no_calibration(tmp_path):
    calibration = fastse.diagnose(case("ieee14"), fastse.simulate(case("ieee14"))).calibration
    assert calibration is None
    with pytest.raises(fastse.InputError, match="series"):
        fastse.save_calibration(calibration, tmp_path / "meters.json")


def test_a_calibration_is_stored_exactly(calibrated, tmp_path):
    calibration = calibrated[2].calibration
    fastse.save_calibration(calibration, tmp_path / "meters.json")
    assert fastse.read_calibration(tmp_path / "meters.json").meters.equals(calibration.meters)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda document: document.update(version=2), "version 2 cannot be read"),
        (lambda document: document.pop("format"), "not a calibration"),
        (lambda document: document["meters"]["gain"].pop(), "must have a list gain"),
        (lambda document: document["meters"]["gain"].__setitem__(2, "x"), "meter 3: gain cannot be 'x'"),
        (lambda document: document["meters"]["std_factor"].__setitem__(0, 0), "meter 1: gain and std_factor"),
    ],
)
def test_a_damaged_calibration_is_refused(calibrated, tmp_path, change, cause):
    fastse.save_calibration(calibrated[2].calibration, path := tmp_path / "meters.json")
    change(document := json.loads(path.read_text()))
    path.write_text(json.dumps(document))
    with pytest.raises(fastse.InputError, match=cause):
        fastse.read_calibration(path)


def test_a_calibration_in_a_legacy_code_page_is_refused(calibrated, tmp_path):
    fastse.save_calibration(calibrated[2].calibration, path := tmp_path / "meters.json")
    path.write_text(path.read_text().replace("bus", "Süd"), encoding="cp1252")
    with pytest.raises(fastse.InputError, match="not valid UTF-8"):
        fastse.read_calibration(path)


def test_the_commands_calibrate_on_one_day_for_the_next(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    field = "simulate ieee30 --conditions field --installation-seed 3"
    for command in (
        f"{field} --days 1 --step-minutes 60 --out day.csv",
        f"{field} --seed 9 --out next.csv",
        "diagnose ieee30 day.csv --network-out model.json --calibration-out meters.json --report day.html",
    ):
        assert main(command.split()) == 0
    objectives = []
    for command in ("ieee30 next.csv", "model.json next.csv --calibration meters.json"):
        capsys.readouterr()
        assert main(f"estimate {command} --json".split()) == 0
        result = json.loads(capsys.readouterr().out)
        objectives.append(result["objective"] / result["dof"])
    assert objectives[1] < 1.5 < objectives[0]
