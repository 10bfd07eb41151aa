import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastse
from fastse.cli import estimate, main
from fastse.io import pieces, table_writer


@pytest.fixture(scope="module")
def series(network):
    return fastse.simulate(network, days=0.125, missing=0.03, power_std_share=0.02)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command with pieces of a few scans. `run.read_whole` says whether it gave up on them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pieces, "_PIECE_BYTES", 3000)
    monkeypatch.setattr(pieces, "_PIECE_CELLS", 300)
    monkeypatch.setattr(table_writer, "_GROUP_ROWS", 50)
    read = estimate.measurements_of

    def run(*arguments):
        run.read_whole = False
        status = main(["estimate", "ieee14", *arguments, "--tolerance", "1e-9"])
        run.out, run.err = capsys.readouterr()
        return status

    monkeypatch.setattr(estimate, "measurements_of", lambda *a: setattr(run, "read_whole", True) or read(*a))
    return run


def assert_matches(table, network, series):
    alone = [fastse.estimate(network, scan, tolerance=1e-9) for scan in series.scans()]
    assert_array_equal(pd.to_datetime(table.time), np.unique(series.time).repeat(14))
    assert_array_equal(table.id, np.tile(network.buses.id, len(alone)))
    for name in ("vm_pu", "va_deg"):
        assert_allclose(table[name], np.concatenate([getattr(result, name) for result in alone]), atol=1e-6)


@pytest.mark.parametrize(
    ("source", "target", "read"),
    [("csv", "parquet", pd.read_parquet), ("parquet", "csv", pd.read_csv), ("csv", "xlsx", pd.read_excel)],
)
def test_a_long_series_streams(run, network, series, source, target, read):
    first = series.time == series.time[0]
    series = series.select(first | (np.random.default_rng(0).random(len(series)) > 0.05))
    fastse.write_measurements(series, f"in.{source}")
    assert run(f"in.{source}", "--out", f"out.{target}", "--workers", "2") == 0
    assert not run.read_whole
    assert "12 scans: 12 estimated" in run.out
    assert_matches(read(f"out.{target}"), network, series)


@pytest.mark.parametrize("form", ["wide.csv", "wide.parquet", "tags.csv"])
def test_a_historian_s_export_streams(run, network, scan, series, form, tmp_path):
    series = series.replace(std_dev=np.tile(scan.std_dev, 12))
    fastse.write_measurements(scan, "plan.csv")
    table = series.to_frame()[["time", "id", "value"]].set_index("time")
    table = table.pivot(columns="id", values="value") if "wide" in form else table
    if form.endswith("parquet"):
        table.to_parquet(form)
    else:
        text = table.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", lineterminator="\r\n")
        (tmp_path / form).write_bytes(f"\ufeffExport\r\n\r\n{text}".encode())
    assert run(form, "--plan", "plan.csv", "--out", "out.csv") == 0
    assert not run.read_whole
    assert_matches(pd.read_csv("out.csv"), network, series)


@pytest.mark.parametrize("change", ["late row", "new meter", "meter that wakes", "UTF-16"])
def test_other_files_are_read_whole(run, network, series, change, tmp_path):
    asleep = (series.id == "p_bus3") & (series.time < series.time[-1])
    if change == "late row":
        series = series.select(np.r_[:100, 101 : len(series), 100])
    elif change == "new meter":
        series = series.select(~asleep)
    elif change == "meter that wakes":
        series = series.replace(std_dev=np.where(asleep, np.inf, series.std_dev))
    path = tmp_path / "in.csv"
    fastse.write_measurements(series, path)
    if change == "UTF-16":
        path.write_text(path.read_text(), "utf-16")
    assert run("in.csv", "--out", "out.csv") == 0
    assert run.read_whole
    assert_matches(pd.read_csv("out.csv"), network, series)


def test_a_late_fault_is_placed_and_leaves_no_output(run, series, tmp_path, monkeypatch):
    table = series.to_frame().astype({"value": object})
    table.loc[900, "value"] = "oops"
    table.to_csv("in.csv", index=False)
    assert run("in.csv", "--out", "out.parquet", "--json") == 2
    assert "row 901 (line 902)" in run.err
    monkeypatch.setattr(pieces, "_REREAD_BYTES", 0)
    assert run("in.csv", "--out", "out.parquet", "--json") == 2
    words = run.err.split()
    assert int(words[words.index("row") + 1]) + int(words[words.index("(add") + 1]) == 901
    assert (run.out, [path.name for path in tmp_path.iterdir()]) == ("", ["in.csv"])


def test_json_and_exit_statuses(run, network, series, tmp_path):
    series = series.select(np.arange(240))
    unobservable = series.replace(value=np.where(series.time == series.time[80], np.nan, series.value))
    fastse.write_measurements(unobservable, "in.csv")
    assert run("in.csv", "--json", "--out", "out.json") == 4
    found = json.loads(run.out)
    assert found == json.loads((tmp_path / "out.json").read_text())
    assert [scan["converged"] for scan in found["scans"]] == [True, False, True]
    assert found["scans"][1]["time"] == "2024-01-01T00:15:00"
    assert found["scans"][1]["buses"][0] == {"id": 1, "vm_pu": None, "va_deg": None, "status": "unobservable"}
    assert not found["converged"]
    assert found.keys() == fastse.Estimator(network, unobservable).estimate_many().to_dict().keys()

    assert run("in.csv", "--max-iterations", "1", "--out", ".") == 3
    assert set(pd.read_csv("buses.csv").status) == {"failed", "unobservable"}
    assert pd.read_csv("scans.csv").messages.str.contains("No estimate").all()
    assert run("in.csv", "--report", "page.html") == 4
    assert "Some estimates are incomplete" in (tmp_path / "page.html").read_text("utf-8")


def test_a_series_of_phasors(run, network):
    plan = fastse.Measurements(["vm", "va"] * 14, "bus", network.buses.id.repeat(2), value=0.0, std_dev=0.001)
    series = fastse.simulate(network, plan, days=0.125)
    fastse.write_measurements(series, "in.csv")
    assert run("in.csv", "--model", "pmu", "--zero-injection", "none", "--out", "out.csv") == 0
    assert_allclose(pd.read_csv("out.csv")[["vm_pu", "va_deg"]].to_numpy().ravel(), series.value, atol=1e-8)


def test_one_scan_of_many_pieces_is_still_one_scan(run, scan):
    for time in ("NaT", "2024-01-01"):
        fastse.write_measurements(scan.replace(time=time), "in.parquet")
        assert run("in.parquet", "--json", "--workers", "2") == 0
        assert len(json.loads(run.out)["branches"]) == 20
