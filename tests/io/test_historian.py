"""Readings with a plan."""

import numpy as np
import pandas as pd
import pytest

from fastse import InputError, Measurements, read_measurements
from fastse.io import read_plan
from tests.io.helpers import assert_same_table, write

PLAN = """id,kind,element_type,element,side,std_dev,unit
Süd,vm,bus,1,,0.5,kV
7,p,branch,7,to,2,
q,q,bus,2,,1,
"""
TIMES = np.array(["2026-01-31T23:45", "2026-02-01T00:00"], "datetime64[us]")
EXPECTED = Measurements(
    ["vm", "p", "q"] * 2,
    ["bus", "branch", "bus"] * 2,
    [1, 7, 2] * 2,
    side=["", "to", ""] * 2,
    value=[231.5, -61, np.nan, 230.5, np.nan, np.nan],
    std_dev=[0.5, 2, 1] * 2,
    unit=["kV", "", ""] * 2,
    id=["Süd", "7", "q"] * 2,
    time=TIMES.repeat(3),
)


@pytest.fixture
def plan(tmp_path):
    return write(tmp_path / "plan.csv", PLAN)


@pytest.mark.parametrize(
    "content",
    [
        "time,Süd,7,q\n2026-01-31T23:45,231.5,-61,\n2026-02-01T00:00,230.5,,\n",
        "Export 7\n\nZeit;7;SÜD\n31.01.2026 23:45;-61;231,5\n;;\n01.02.2026 00:00;;230,5".encode("cp1252"),
        "7,Date,Time,Süd,Remarks\n-61,1/31/2026,11:45 PM,231.5,ok\n,2/1/2026,12:00 AM,230.5,\n",
    ],
    ids=["plain", "German", "American"],
)
def test_wide_text(tmp_path, plan, content):
    assert_same_table(read_measurements(write(tmp_path / "wide.csv", content), plan=plan), EXPECTED)


def test_wide_frame_workbook_and_parquet(tmp_path):
    frame = pd.DataFrame({"Süd": [231.5, 230.5], "7": [-61, np.nan]}, index=TIMES)
    frame.to_excel(tmp_path / "wide.xlsx")
    frame.rename_axis("timestamp").to_parquet(tmp_path / "wide.parquet")
    frame.to_parquet(tmp_path / "unnamed.parquet")
    frame.reset_index(names="time").set_axis([5, 9]).to_parquet(tmp_path / "filtered.parquet", index=True)
    for source in (frame, *tmp_path.iterdir()):
        # The plan's own values are not used.
        assert_same_table(read_measurements(source, plan=EXPECTED.scans()[1].replace(value=9)), EXPECTED)


def test_long_readings(tmp_path, plan):
    text = "Tag,Timestamp,Value,Quality\nSüd,2026-01-31 23:45,231.5,ok\n7,2026-01-31 23:45,-61,ok\n"
    path = write(tmp_path / "long.csv", text + "süd,2026-02-01 00:00,230.5,ok\n")
    assert_same_table(read_measurements(path, plan=plan), EXPECTED.select([0, 1, 3]))


def test_units_beside_the_readings_that_do_not_contradict_the_plan(tmp_path, plan):
    path = write(tmp_path / "long.csv", "id,value,unit\nSüd,231.5,KV\n7,-61,megawatts\nq,,\n")
    assert_same_table(read_measurements(path, plan=plan), EXPECTED.scans()[0].replace(time="NaT"))


def test_one_row_needs_no_time(tmp_path, plan):
    scan = read_measurements(write(tmp_path / "wide.csv", "Süd,7\n231.5,-61\n"), plan=plan)
    assert_same_table(scan, EXPECTED.scans()[0].replace(time="NaT"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,7,Sud\n2026-01-01,1,2", "plan.csv, has no meter for the columns Sud"),
        ("time,7,q,Q\n2026-01-01,1,2,3", "two columns named q"),
        ("7,q\n1,2\n3,4", "no column time"),
        ("time,7\n", "no readings"),
        ("time,7,q\n2026-01-01,1,2\n2026-01-02,1,High", r"^\S+ row 2 \(line 3\): value of q is 'High'"),
        ("time,7,q\n2026-01-01,1,2\n2026-01-01,1,2\n,1,2", "(?s)2 faults.*time is that of.*time is empty"),
        ("time,id,value\n2026-01-01,q,1\n2026-01-01,r,1", "row 2 .*id r is not in the plan"),
        ("time,id,value,Value\n2026-01-01,q,1,2", "two columns named value"),
        ("time,7,Time\n2026-01-01,1,2026-01-02", "two columns named time"),
        ("time,id\n2026-01-01,q", "a column for each meter of the plan .*or else the columns id and value"),
        ("id,value,Units\nq,1,MVAR\n7,900,kW", r"^\S+ row 2 .*the unit is kW, but the plan.* has MW for 7"),
    ],
)
def test_fault(tmp_path, plan, content, message):
    with pytest.raises(InputError, match=message):
        read_measurements(write(tmp_path / "readings.csv", content), plan=plan)


def test_plan_needs_deviations_only_to_describe_readings(tmp_path):
    plan = read_plan(write(tmp_path / "plan.csv", "kind,element_type,element\np,bus,4"))
    assert np.isnan([plan.value, plan.std_dev]).all()
    with pytest.raises(InputError, match=r"plan.csv row 1 .*needs a std_dev"):
        read_measurements(pd.DataFrame({1: [2.0]}), plan=plan)


def test_missing_or_unfit_plan(tmp_path):
    path = write(tmp_path / "readings.csv", "time,id,value\n2026-01-01,q,1")
    with pytest.raises(InputError, match="need a plan"):
        read_measurements(path)
    with pytest.raises(InputError, match="a plan has one row a meter"):
        read_measurements(path, plan=EXPECTED)
