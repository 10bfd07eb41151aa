import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastse.base.errors import InputError
from fastse.io import atomic_path, read_measurements, write_measurements, write_table
from fastse.model.measurements import Measurements
from tests.io.helpers import assert_same_table, seeded, write


@st.composite
def scans(draw):
    labels = st.sampled_from(
        [
            "NA",
            "007",
            "=1+1",
            "#N/A",
            "7",
            "1.0",
            'a,"b"',
            "a;b\nc",
            "Süd",
            "-x",
            "-3",
            "'=1",
            "'a",
            "<b>",
            str(2**62 + 1),
        ]
    )
    ids = draw(st.lists(labels, min_size=1, max_size=4, unique=True))

    def column(cells):
        return draw(st.lists(cells, min_size=len(ids), max_size=len(ids)))

    return Measurements(
        column(st.sampled_from(["vm", "p", "ia"])),
        "branch",
        column(labels),
        side="to",
        value=column(st.floats(allow_infinity=False)),
        std_dev=column(st.floats(min_value=0)),
        id=ids,
        time=column(st.datetimes()) if draw(st.booleans()) else "NaT",
    )


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@settings(seeded, max_examples=30)
@given(scan=scans())
def test_round_trip_is_exact(tmp_path, suffix, scan):
    write_measurements(scan, tmp_path / f"scan{suffix}")
    assert_same_table(read_measurements(tmp_path / f"scan{suffix}"), scan)


def test_csv_is_plain_and_has_no_empty_time_column(tmp_path):
    write_measurements(Measurements("p", "bus", [4, 5], value=[0.1, np.nan], std_dev=2), tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_bytes() == (
        b"id,kind,element_type,element,side,value,std_dev,unit\n1,p,bus,4,,0.1,2.0,MW\n2,p,bus,5,,,2.0,MW\n"
    )


def test_csv_holds_nothing_that_a_spreadsheet_would_run(tmp_path):
    ids = ["=1+1", "+A1", "-A1", "@SUM(A1)", "-3", "<b>"]
    write_table({"id": np.array(ids), "mixed": np.array([-1.5, *ids[:5]], object)}, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split() == [
        *("id,mixed", "'=1+1,-1.5", "'+A1,'=1+1", "'-A1,'+A1", "'@SUM(A1),'-A1", "-3,'@SUM(A1)", "<b>,-3")
    ]


def test_other_programs_see_the_right_types(tmp_path):
    columns = {
        "id": np.array(["=1+1"]),
        "p": np.array([0.1 + 0.2]),
        "n": np.array([3]),
        "on": np.array([True]),
    }
    write_table(columns, tmp_path / "t.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active[2]
    assert [cell.value for cell in cells] == ["=1+1", 0.1 + 0.2, 3, True]
    assert [cell.data_type for cell in cells] == ["s", "n", "n", "b"]
    write_table(columns, tmp_path / "t.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "t.parquet"), pd.DataFrame(columns))


@pytest.mark.parametrize(
    ("name", "message"),
    [("t.txt", "must end in"), ("absent/t.csv", "folder does not exist"), ("t.xlsx", "control character")],
)
def test_refusal_leaves_nothing_behind(tmp_path, name, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        write_table({"id": np.array(["\a"])}, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(OSError(28, "No space left"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_failed_write_keeps_the_old_file(tmp_path, failure, seen):
    path = write(tmp_path / "t.csv", "old")

    def write_half():
        with atomic_path(path) as scratch:
            scratch.write_text("half")
            raise failure

    with pytest.raises(seen):
        write_half()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("t.csv", "old")]


def test_replacing_keeps_links_and_permissions(tmp_path):
    path = write(tmp_path / "t.csv", "old")
    path.chmod(0o600)
    (tmp_path / "link.csv").symlink_to(path)
    with atomic_path(tmp_path / "link.csv") as scratch:
        scratch.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_folder_is_not_replaced(tmp_path):
    with pytest.raises(InputError, match="not a regular file"), atomic_path(tmp_path):
        pass
