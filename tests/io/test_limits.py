"""Files that would swell in memory. Each is small, or sparse, and must be refused by a limit."""

import gzip
import zipfile

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fastse import InputError, read_measurements
from tests.io.helpers import write

ROW = {"kind": "p", "element_type": "bus", "element": "1", "value": "1", "std_dev": "1"}
HEADER, LINE = ",".join(ROW) + "\n", ",".join(ROW.values()) + "\n"


def refused(path, message):
    with pytest.raises(InputError, match=f"{path.name}.*{message}"):
        read_measurements(path)


def edited_workbook(folder, old, new):
    book = openpyxl.Workbook()
    book.active.append(list(ROW))
    book.save(folder / "plain.xlsx")
    with (
        zipfile.ZipFile(folder / "plain.xlsx") as plain,
        zipfile.ZipFile(folder / "edited.xlsx", "w", zipfile.ZIP_DEFLATED) as edited,
    ):
        for name in plain.namelist():
            edited.writestr(name, plain.read(name).replace(old, new))
    return folder / "edited.xlsx"


def test_size_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2_000_000_001)
    refused(tmp_path / "huge.csv", "the limit is 2,000,000,000 bytes")


@pytest.mark.parametrize(
    ("limit", "what"),
    [("ROWS", "rows"), ("COLUMNS", "columns"), ("CELLS", "cells"), ("COLUMN_CHARACTERS", "char")],
)
def test_shape_of_a_text_file(tmp_path, monkeypatch, limit, what):
    monkeypatch.setattr(f"fastse.io.limits.{limit}", 3)
    refused(write(tmp_path / "scan.csv", HEADER + LINE * 200), f"too large: .*{what}")


def test_packed_text(tmp_path):
    packed = gzip.compress((HEADER + LINE * 3).encode("utf-16"))
    assert read_measurements(write(tmp_path / "scan.csv.gz", packed)).value.sum() == 3
    refused(write(tmp_path / "scan.csv.gz", packed[:-9]), "damaged, or not a gzip file")
    refused(write(tmp_path / "scan.xlsx.gz", packed), "only a text table may be packed")
    refused(write(tmp_path / "scan.csv.gz", gzip.compress(bytes(1_000_000)) * 60), "over 100 times its size")


def test_long_cell_does_not_widen_its_column(tmp_path):
    path = write(tmp_path / "scan.csv", HEADER + LINE * 100_000 + "p" * 1_000_000 + LINE)
    refused(path, "row 100001 .*kind is over 500 characters")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"</sheetData>", lambda: b"<row/>" * 9_000_000 + b"</sheetData>", "over 100 times its size"),
        (b"</sheetData>", lambda: b'<row r="2000000000"/></sheetData>', "rows in a sheet"),
        (b"</sheetData>", lambda: b'<row><c r="XFD2"/></row>' * 99 + b"</sheetData>", "cells in a workbook"),
        (b"<worksheet", lambda: b'<!DOCTYPE a [<!ENTITY a "a">]><worksheet', "XML entities"),
    ],
    ids=["packed", "far row", "far cells", "entities"],
)
def test_workbook_bomb(tmp_path, monkeypatch, old, new, message):
    monkeypatch.setattr("fastse.io.limits.SHEET_ROWS", 1000)
    monkeypatch.setattr("fastse.io.limits.WORKBOOK_CELLS", 100_000)
    refused(edited_workbook(tmp_path, old, new()), message)


def test_parquet_bombs(tmp_path):
    def parquet(rows, options=None, **changed):
        columns = {name: pa.repeat(cell, rows) for name, cell in ROW.items()} | changed
        pq.write_table(pa.table(columns), tmp_path / "t.parquet", store_schema=False, **options or {})
        return tmp_path / "t.parquet"

    refused(parquet(1, {"compression": "zstd"}, kind=["p" * 60_000_000]), "over 100 times its size")
    repeats = pa.DictionaryArray.from_arrays(pa.repeat(0, 100_000), ["p" * 500_000])  # 50 GB in full
    refused(parquet(100_000, kind=repeats), "kind is over 500 characters")
    deltas = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
    refused(parquet(300, deltas, kind=pa.repeat("p" * 5000, 300)), "bytes in a cell")
    assert read_measurements(parquet(300, deltas)).value.sum() == 300
    refused(parquet(1, value=[[1.0]]), "column value holds list")
    pq.write_table(pa.table({"value": pa.nulls(30_000_001)}), tmp_path / "t.parquet")
    refused(tmp_path / "t.parquet", "30,000,000 rows")
