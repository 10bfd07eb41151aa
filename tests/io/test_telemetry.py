"""Qualities and marks for no reading, as historians export them."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fastse
from fastse.cli import main
from fastse.io import ReadingWarning, pieces
from tests.io.helpers import write

pytestmark = pytest.mark.filterwarnings("error::fastse.io.ReadingWarning")

NAN = np.nan
PLAN = fastse.Measurements("p", "bus", [4, 5], id=["a", "b"], value=NAN, std_dev=1.0, quality=["bad", ""])
TIMES = ["2026-01-01T00:00", "2026-01-01T00:15"]


def table(**columns):
    return pd.DataFrame(
        {"kind": "p", "element_type": "bus", "element": 4, "value": 1.5, "std_dev": 1} | columns
    )


@pytest.fixture(params=["csv", "xlsx", "parquet", "frame"])
def stored(request, tmp_path):
    def store(frame):
        if request.param == "frame":
            return frame
        path = tmp_path / f"scan.{request.param}"
        getattr(frame, f"to_{request.param.replace('xlsx', 'excel')}")(path, index=False)
        return path

    return store


@pytest.mark.parametrize(
    ("good", "suspect", "bad"),
    [
        ("", "SUSPECT", " Bad "),
        ("Good: Local Override", "UncertainLastUsableValue", "Bad_NotConnected"),
        ("OPC_QUALITY_GOOD", "Raw, Uncertain", "Bad - Comm Failure (24)"),
        ("NULL", "questionable", "invalid"),
        ("OK", "stale", "I/O Timeout"),
        (192, 64, 0),
        ("216.0", "0x44", "2.4E+01"),
        (0, 0x40900000, 0x808A0000),
    ],
)
def test_words_and_codes_of_quality(good, suspect, bad):
    scan = fastse.read_measurements(table(quality=[good, suspect, bad]))
    assert scan.quality.tolist() == ["good", "suspect", "bad"]
    assert_array_equal(scan.value, [1.5, 1.5, NAN])


@pytest.mark.parametrize(
    "given", [["A", "B"], [0, 0], [0, 1], [100, 64], [128, 192], [0.9, 0.5], ["not good", "badge"]]
)
def test_quality_that_is_not_understood_changes_nothing(given):
    with pytest.warns(
        ReadingWarning, match="DataFrame row 1: the quality is not understood.* 2 cells"
    ) as told:
        scan = fastse.read_measurements(table(quality=given))
    assert (scan.quality.tolist(), scan.value.tolist()) == (["good"] * 2, [1.5] * 2)
    assert [warning.filename for warning in told] == [__file__]


@pytest.mark.parametrize(
    "rest",
    [
        b"quality,quality\np,bus,4,1,1,a,b",
        b"quality\np,bus,4,1,1," + b"x" * 9000,
        b"quality\np,bus,4,1,1,S\xe3o",
    ],
    ids=["twice", "long", "code page"],
)
def test_no_column_of_quality_is_refused(rest, tmp_path):
    path = write(tmp_path / "scan.csv", b"kind,element_type,element,value,std_dev," + rest)
    with pytest.warns(ReadingWarning, match="scan.csv.*qualit"):
        assert fastse.read_measurements(path).value.tolist() == [1]


def test_a_quality_alone_makes_no_row(tmp_path):
    text = "kind,element_type,element,value,std_dev,quality\n,,,,,bad\np,bus,4,1,1,suspect"
    assert fastse.read_measurements(write(tmp_path / "scan.csv", text)).quality.tolist() == ["suspect"]


def test_bad_reading_may_hold_anything(stored):
    frame = table(
        value=["1.5", "junk", "1.2.3", "inf"], std_dev=["1", "", "x1", "-1"], quality=["", *["bad"] * 3]
    )
    assert_array_equal(fastse.read_measurements(stored(frame)).value, [1.5, NAN, NAN, NAN])
    with pytest.raises(fastse.InputError, match=r"row 2.*: value is 'junk', which is not a number"):
        fastse.read_measurements(stored(frame.assign(quality=["bad", "suspect", "bad", "bad"])))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_bad_reading_is_written_back(suffix, tmp_path):
    scan = fastse.read_measurements(table(value=[1, 2, 3], quality=["", "bad", "suspect"]))
    fastse.write_measurements(scan, tmp_path / f"scan.{suffix}")
    again = fastse.read_measurements(tmp_path / f"scan.{suffix}", network=fastse.read_network("ieee14"))
    assert again.to_frame()[["value", "quality"]].to_numpy().tolist() == [
        [1, "good"],
        [2, "bad"],
        [3, "suspect"],
    ]


def test_no_quality_is_written_if_all_is_good(tmp_path):
    fastse.write_measurements(PLAN.replace(quality="good"), tmp_path / "scan.csv")
    assert "quality" not in (tmp_path / "scan.csv").read_text()


def test_quality_comes_from_the_readings_and_not_from_the_plan(stored):
    long = pd.DataFrame({"time": np.repeat(TIMES, 2), "tag": ["a", "b"] * 2, "value": ["1", "?", "3", "4"]})
    wide = pd.DataFrame(
        {"time": TIMES, "b": ["?", "4"], "B.Quality": [0, 192], "a": [1, 3], "quality": [192, 64]}
    )
    for frame in (long.assign(Quality=[192, 0, 64, 64]), wide):
        series = fastse.read_measurements(stored(frame), plan=PLAN)
        assert series.quality.tolist() == ["good", "bad", "suspect", "suspect"]
        assert_array_equal(series.value, [1, NAN, 3, 4])


def test_marks_are_missing_values_and_are_counted(stored):
    marks = ["n/a", "#N/A", "BAD", "no data", "I/O Timeout", "Bad Input", "Comm Fail", "Shutdown", "Scan Off"]
    marks += ["Pt Created", "Calc Failed", "Intf Shut", "#DIV/0!", "(null)", "[-11059] No Good Data", "n/a"]
    frame = table(value=["1,5", *marks], std_dev=["0,5", "n/a", *["1"] * 15])
    with pytest.warns(ReadingWarning, match=r"16 values marked as no reading.*: 'n/a' \(2\), ") as told:
        scan = fastse.read_measurements(stored(frame))
    assert_array_equal(scan.value, [1.5, *[NAN] * 16])
    assert scan.origin.notes == tuple(str(warning.message) for warning in told)


def test_marks_in_a_historian_s_export(stored):
    wide = pd.DataFrame({"time": TIMES, "a": ["No Data", "3"], "b": [2, 4]})
    for frame in (wide, wide.astype(str).melt("time", var_name="tag").sort_values("time", kind="stable")):
        with pytest.warns(ReadingWarning, match="1 value marked"):
            assert_array_equal(fastse.read_measurements(stored(frame), plan=PLAN).value, [NAN, 2, 3, 4])


@pytest.mark.parametrize(
    ("name", "text"), [("value", "high"), ("value", "-"), ("value", "bad 1.2"), ("std_dev", "n/a")]
)
def test_other_text_is_refused(name, text):
    frame = table(value=["NULL", "1"]).astype(str)
    frame.loc[1, name] = text
    with pytest.raises(fastse.InputError, match=f"row 2: {name} is '{text}', which is not a number"):
        fastse.read_measurements(frame)


@pytest.mark.parametrize("scans", [1, 8])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_pieces_warn_once_of_what_the_whole_file_does(suffix, scans, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(pieces, "_PIECE_BYTES", 2000)
    monkeypatch.setattr(pieces, "_PIECE_CELLS", 300)
    frame = fastse.simulate(fastse.read_network("ieee14"), days=1 / 12).to_frame().astype({"value": str})
    frame = frame[: len(frame) * scans // 8].copy()
    frame.loc[5::30, "value"], frame.loc[len(frame) - 3, "quality"] = "No Data", "fair"
    getattr(frame, f"to_{suffix}")(path := tmp_path / f"series.{suffix}", index=False)
    with pytest.warns(ReadingWarning):
        notes = fastse.read_measurements(path).origin.notes
    monkeypatch.setattr("fastse.cli.estimate.measurements_of", None)  # the file must not be read whole
    with warnings.catch_warnings(action="always"):
        assert main(["estimate", "ieee14", str(path), "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["schema"] == 1
    assert [err.count(note) for note in notes] == [1, 1]


def test_pieces_agree_on_what_a_code_means(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_PIECE_BYTES", 200)
    times, path = pd.date_range("2026", periods=40, freq="min"), tmp_path / "series.csv"
    table(time=times, quality=[192] + [0] * 39).to_csv(path)
    read = pieces.read_pieces(path, plan=None, encoding=None)
    assert np.concatenate([piece.quality for piece in read]).tolist() == ["good"] + ["bad"] * 39
    table(time=times, quality=[0] * 39 + [192]).to_csv(path)
    with pytest.raises(pieces.ReadWholeInstead):
        list(pieces.read_pieces(path, plan=None, encoding=None))
