import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.cli import main
from tests.engine.builders import case, changed, row_of

KEYS = {
    "buses": "id vm_pu va_deg vm_std_pu va_std_deg p_mw q_mvar generation_mw status",
    "branches": "id p_from_mw q_from_mvar p_to_mw q_to_mvar",
    "switches": "id p_mw q_mvar reported closed verdict",
    "measurements": "id estimate residual normalized_residual status",
    "findings": "kind element_type element size size_std unit statistic alternatives position",
}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """`run(command)` gives the exit status, the output (parsed, with --json) and the errors."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        status = main(command.split())
        output, errors = capsys.readouterr()
        parsed = json.loads(output, parse_constant=pytest.fail) if "--json" in command and output else output
        return status, parsed, errors

    return run


def test_planted_errors_are_found_through_files(run, model):
    planting = "--wrong-statuses D5 --bad-data p_branch7_from --switches-out switches.csv"
    assert run(f"simulate ieee24_b --out scan.csv --model {model} {planting}")[0] == 0

    status, output, _ = run(f"coestimate ieee24_b scan.csv --switches switches.csv --model {model} --json")

    assert (status, output["schema"], output["converged"], output["chi2_passed"]) == (0, 1, True, True)
    assert [finding["element"] for finding in output["findings"]] == ["D5", "p_branch7_from"]
    assert [output["switches"][4][key] for key in ("reported", "closed", "verdict")] == [
        False,
        True,
        "corrected",
    ]
    for table, keys in KEYS.items():
        assert set(keys.split()) <= set(output[table][0])


@pytest.mark.parametrize("estimator", ["wls", "lav", "huber"])
def test_the_command_gives_what_the_function_gives(run, estimator):
    run("simulate ieee30 --out scan.csv --seed 3 --bad-data 1")
    _, output, _ = run(
        f"estimate ieee30 scan.csv --json --remove-bad-data --method normal --estimator {estimator}"
    )
    scan = fastse.simulate(case("ieee30"), seed=3, bad_data=1)
    result = fastse.estimate(case("ieee30"), scan, remove_bad_data=True, estimator=estimator)
    assert_allclose([bus["va_deg"] for bus in output["buses"]], result.va_deg, atol=1e-3)
    assert tuple(finding["element"] for finding in output["findings"]) == scan.truth.bad_data


def test_diagnose_writes_the_corrected_network_and_measurements(run):
    run("simulate ieee30 --out scan.csv --bad-data q_bus30")
    network = case("ieee30")
    fastse.save_network(
        network.replace(branches=changed(network.branches, 17, in_service=False)), "model.json"
    )

    status, output, _ = run(
        "diagnose model.json scan.csv --json --network-out fixed.json --measurements-out fixed.csv"
    )

    assert status == 0
    assert {(f["kind"], f["element"]) for f in output["findings"]} == {
        ("branch_status", 18),
        ("bad_measurement", "q_bus30"),
    }
    assert any(18 in zone["branches"] for zone in output["zones"])
    assert "Nothing was found wrong" in run("diagnose fixed.json fixed.csv")[1]


def test_simulate_expands_substations(run):
    _, planted, _ = run(
        "simulate ieee14 --substations ring --wrong-statuses 1 --out s.csv --network-out n.json --json"
    )
    switches = fastse.read_network("n.json").switches
    assert switches.id[switches.closed == 0].tolist() == planted["wrong_statuses"]
    assert len(fastse.read_measurements("s.csv")) == planted["rows"]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        (
            "--gain-std 0 --vm-std-pu 0.004 --metered-switches 1 --parameter-std 0.01,0,0.1",
            {"gain_std": 0, "vm_std_pu": 0.004, "metered_switches": 1, "parameter_std": (0.01, 0, 0.1)},
        ),
        (
            "--installation-seed 4 --skew-seconds 3 --unmetered-area 0.2",
            {"installation_seed": 4, "skew_seconds": 3, "unmetered_area": 0.2},
        ),
        (
            "--metered-injections 1 --failed-meter p_bus3=scaled,1.5 --failed-group rtu9=zero",
            {
                "metered_injections": 1,
                "failed_meters": {"p_bus3": ("scaled", 1.5)},
                "failed_groups": {"rtu9": "zero"},
            },
        ),
    ],
)
def test_simulate_under_field_conditions_equals_the_function(run, flags, options):
    _, planted, _ = run(
        f"simulate ieee24_b --conditions field --out s.csv --real-network-out real.json --json {flags}"
    )
    scan, written = (
        fastse.simulate(case("ieee24_b"), conditions="field", **options),
        fastse.read_measurements("s.csv"),
    )
    pd.testing.assert_frame_equal(written.to_frame(), scan.to_frame())
    assert planted["failures"] == [vars(failure) for failure in scan.truth.failures]
    assert planted["unmetered_buses"] == list(scan.truth.unmetered_buses)
    assert_allclose(fastse.read_network("real.json").branches.r_pu, scan.truth.network.branches.r_pu)


def test_simulate_adds_disconnectors(run):
    run("simulate ieee14 --substations ring --disconnectors --out s.csv --network-out n.json")
    assert fastse.read_network("n.json").switches.id[:3].tolist() == ["S1-1a", "S1-1", "S1-1b"]


@pytest.mark.parametrize("command", ["estimate", "coestimate", "diagnose"])
def test_exit_statuses(run, command):
    scan = fastse.simulate(case("ieee14"), "flows")
    fastse.write_measurements(
        scan.select((scan.element_type == "bus") | (scan.element != 17) & (scan.element != 20)), "part.csv"
    )
    fastse.write_measurements(scan.select(scan.kind != "vm"), "none.csv")
    fastse.write_measurements(changed(scan, row_of(scan, "p_branch3_from"), element=912), "bad.csv")

    status, output, errors = run(f"{command} ieee14 part.csv --json")
    assert (status, output["buses"][13]["status"], output["buses"][13]["va_deg"]) == (4, "unobservable", None)
    assert "Unobservable: bus 14" in errors
    status, output, _ = run(f"{command} ieee14 none.csv")
    assert status == 3
    assert "needs a voltage magnitude meter" in output
    status, output, errors = run(f"{command} ieee14 bad.csv --json")
    assert (status, output) == (2, "")
    assert "bad.csv row 17 (line 18): branch 912 is not in the network (it has 1 to 20)" in errors


def test_out_takes_json_a_table_or_a_folder(run, tmp_path):
    run("simulate ieee14 --out scan.csv")
    (tmp_path / "tables").mkdir()
    _, printed, _ = run("estimate ieee14 scan.csv --json --out result.json")
    run("estimate ieee14 scan.csv --out buses.csv")
    run("estimate ieee14 scan.csv --out tables")
    assert json.loads((tmp_path / "result.json").read_text()) == printed
    assert_allclose(pd.read_csv("buses.csv")["vm_pu"], [bus["vm_pu"] for bus in printed["buses"]])
    assert pd.read_csv("tables/measurements.csv")["status"].tolist() == [
        m["status"] for m in printed["measurements"]
    ]


@pytest.mark.parametrize(
    "command",
    [
        "estimate ieee14 measurements.csv --out ./measurements.csv",
        "estimate ieee14 measurements.csv --out .",
        "simulate ieee14 --meters measurements.csv --out measurements.csv",
    ],
)
def test_an_input_is_never_overwritten(run, tmp_path, command):
    run("simulate ieee14 --out measurements.csv")
    before = (tmp_path / "measurements.csv").read_bytes()
    status, _, errors = run(command)
    assert status == 2
    assert "overwrite" in errors
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_the_demo_finds_both_errors(run):
    status, output, _ = run("demo")
    assert status == 0
    assert "Switch D5 is reported open but carries" in output
    assert "Meter p_branch7_from" in output


def test_compilation_is_announced_on_standard_error_only():
    script = """
import numba
from fastse import cli
from fastse.cli import demo
demo.run = lambda: (numba.njit(lambda: 7)(), None)
cli.main(["demo"])
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert finished.stdout == "7\n"
    assert finished.stderr.count("compiling the kernels") == 1
    assert "fastse compile" in finished.stderr


def test_observe_writes_a_list_in_a_cell_as_json(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = fastse.read_network("ieee14")
    plan = fastse.simulate(network, "flows")
    fastse.write_measurements(plan.replace(group=np.where(plan.element == 14, "rtu", "")), "plan.csv")
    (tmp_path / "out").mkdir()
    assert main(["observe", "ieee14", "plan.csv", "--zero-injection", "none", "--out", "out"]) == 0
    assert json.loads(pd.read_csv("out/groups.csv")["blinded_buses"][0]) == [8]
