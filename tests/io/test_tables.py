"""Measurement tables as people save them."""

import io
import re
import sys
import zipfile
from contextlib import suppress
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fastse.base.errors import InputError, MissingExtraError
from fastse.io import read_measurements, read_network, write_measurements
from fastse.model.measurements import Measurements
from tests.io.helpers import assert_same_table, damaged, seeded, write

HEADER = "id,kind,element_type,element,side,value,std_dev\n"
CLEAN = HEADER + "NA,vm,bus,1,,1.0601,0.004\n007,p,branch,7,from,-61.2,1\nSüd,q,switch,S3,to,,inf\n"
EXPECTED = Measurements(
    ["vm", "p", "q"],
    ["bus", "branch", "switch"],
    ["1", "7", "S3"],
    side=["", "from", "to"],
    value=[1.0601, -61.2, np.nan],
    std_dev=[0.004, 1, np.inf],
    id=["NA", "007", "Süd"],
)
NETWORK = read_network("ieee14")
ROWS = [line.split(",") for line in CLEAN.splitlines()]


def clean_frame():
    return pd.read_csv(io.StringIO(CLEAN), keep_default_na=False, na_values=[""])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@seeded
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["sep=;"], ['Scan, of "kind" 1; 5" wide', ""], ['"unclosed']]),
    cell=st.sampled_from(["{}", " {} ", '"{}"']),
    heading=st.sampled_from([str, str.upper, lambda name: name.replace("_", " ").title()]),
    order=st.permutations(range(7)),
    extra=st.sampled_from([[], [""], ["note"]]),
)
def test_any_mix_of_habits(tmp_path, encoding, marks, newline, title, cell, heading, order, extra):
    delimiter, decimal = marks
    rows = [list(map(heading, ROWS[0])), ROWS[1], [""] * 7, *ROWS[2:]]
    rows = [
        [cell.format(row[column].replace(".", decimal)) for column in order] + extra * any(row)
        for row in rows
    ]
    text = newline.join(title + [delimiter.join(row) for row in rows])
    assert_same_table(read_measurements(write(tmp_path / "scan.csv", text.encode(encoding))), EXPECTED)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("vm,bus", "VM,Bus").replace("from", "FROM"),
        CLEAN.replace("-61.2", "\N{MINUS SIGN}6.12E1").replace(",,inf", ",NaN,Inf"),
        HEADER + CLEAN.removeprefix(HEADER).replace("\n", ",\n"),
        "Übersicht\n".encode("cp1252") + CLEAN.encode(),
        re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    ],
    ids=["capitals", "spellings of numbers", "trailing comma", "code page in the title", "quoted commas"],
)
def test_other_forms(tmp_path, content):
    assert_same_table(read_measurements(write(tmp_path / "scan.txt", content)), EXPECTED)


def test_optional_columns(tmp_path):
    text = "kind,element_type,element,value,std_dev,unit\nvm,bus,4,230,1,KV\n\np,bus,5,2,0,\n"
    scan = read_measurements(write(tmp_path / "scan.csv", text))
    assert (scan.id.tolist(), scan.element.tolist(), scan.unit.tolist()) == ([1, 2], [4, 5], ["kV", "MW"])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x,p,bus,1,,high,1", "value is 'high', which is not a number"),
        ("x,p,bus,1,,1_0,1", "value is '1_0', which is not a number"),
        ("x,p,bus,1,,1,-2", "std_dev is negative"),
        ("x,p,bus,1,,1,", "std_dev is empty"),
        ("x,s,bus,1,,1,1", "kind is 's'"),
        ("x,p,branch,1,,1,1", "side must be from or to"),
        ("NA,p,bus,1,,1,1", "id NA is already used by"),
        ("x,p,bus,1,,1,5,1", "8 cells, but the header has 7; is there a decimal comma"),
        ("x,p,bus,1,,1", "6 cells"),
        ('x,p,bus,1,,"1,5",1', "mixes points and commas"),
        ("x" * 501 + ",p,bus,1,,1,1", "over 500 characters"),
        ("\udcfc,p,bus,1,,1,1", "unknown code page .*; save the file as UTF-8"),
    ],
    ids=range(12),
)
def test_fault_names_file_row_and_cause(tmp_path, row, message):
    content = f"A title\n{CLEAN}\n{row}\n".encode(errors="surrogateescape")
    with pytest.raises(InputError, match=rf"scan.csv row 4 \(line 7\): .*{message}"):
        read_measurements(write(tmp_path / "scan.csv", content))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("scan.csv", "", "the file is empty"),
        ("scan.csv", HEADER, "no measurements"),
        ("scan.csv", "a,b\n1,2\n", "no header row"),
        ("scan.csv", CLEAN.replace("std_dev", "sigma"), "no column std_dev .*sigma"),
        ("scan.csv", CLEAN.replace("side", "Value"), "two columns named value"),
        ("scan.csv", CLEAN.replace("007", '"007'), "line 3: .*quotes"),
        ("scan.csv", HEADER + 'x,p,bus,1,,"1,234",1', "decimals or thousands"),
        ("scan.csv", HEADER.replace(",", ";") + "x;p;bus;1;;1.234;1", "decimals or thousands"),
        ("scan.csv", b"PK\x03\x04\x00\x00\x08\x00\xff", "not a text file"),
        ("scan.xlsx", CLEAN, "not an Excel workbook"),
        ("scan.xls", CLEAN, "save it as .xlsx"),
        ("scan.parquet", CLEAN, "not a Parquet file"),
    ],
    ids=range(12),
)
def test_unusable_file(tmp_path, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_measurements(write(tmp_path / name, content))


@pytest.mark.parametrize("ending", ["", "\n\n", "\n,,,,,,", '\n"y",p,bus,1,,1,1'])
def test_fast_and_general_paths_count_lines_alike(tmp_path, ending):
    scan = read_measurements(write(tmp_path / "scan.csv", f"A title\n{CLEAN.rstrip()}{ending}"))
    assert scan.origin.row(2).endswith("scan.csv row 3 (line 5)")
    assert_same_table(scan.select([0, 1, 2]), EXPECTED)


def test_not_a_file(tmp_path):
    for source, message in [(tmp_path / "a.csv", "no such file"), (tmp_path, "cannot be read"), ([], "list")]:
        with pytest.raises(InputError, match=message):
            read_measurements(source)


def series(folder, *times):
    rows = "".join(f"vm,bus,1,1,0.1,{time}\n" for time in times)
    return read_measurements(write(folder / "t.csv", "kind,element_type,element,value,std_dev,time\n" + rows))


def test_times_with_an_offset_become_utc(tmp_path):
    times = series(tmp_path, "2026-03-01T00:30:00+01:00", "2026-03-01 00:30:00.25Z").time
    assert times.tolist() == [datetime(2026, 2, 28, 23, 30), datetime(2026, 3, 1, 0, 30, 0, 250_000)]


@pytest.mark.parametrize(
    ("time", "message"),
    [("noon", "not a date and time"), ("2026-03-01T01:00", "without the UTC offset"), ("", "empty")],
)
def test_doubtful_time(tmp_path, time, message):
    with pytest.raises(InputError, match=f"row 2 .*{message}"):
        series(tmp_path, "2026-03-01T00:00Z", time)


def test_dataframe():
    frame = clean_frame()
    assert_same_table(read_measurements(frame), EXPECTED)
    nullable = frame.astype({"id": "string", "side": "string", "kind": "category", "value": "Float64"})
    assert_same_table(read_measurements(nullable.set_index("id")), EXPECTED)
    assert_same_table(read_measurements(EXPECTED.to_frame()), EXPECTED)
    pd.testing.assert_frame_equal(frame, clean_frame())


def test_dataframe_with_a_time_zone_and_an_empty_row():
    frame = clean_frame().assign(time=pd.Timestamp("2026-07-01 12:00", tz="+02:00")).reindex([0, 9, 1, 2])
    assert_array_equal(read_measurements(frame).time, [np.datetime64("2026-07-01T10:00")] * 3)
    with pytest.raises(InputError, match="DataFrame row 3: std_dev is negative"):
        read_measurements(frame.assign(std_dev=[1, None, -1, 1]))


def test_parquet_from_pandas(tmp_path):
    clean_frame().set_index("id").to_parquet(tmp_path / "scan.parquet")
    assert_same_table(read_measurements(tmp_path / "scan.parquet"), EXPECTED)


def test_workbook_with_notes_a_title_and_typed_cells(tmp_path):
    rows = [["Scan"], [], [None, *ROWS[0], "time"]]
    rows += [[None, *row, datetime(2026, 1, 2, 3, 4)] for row in ROWS[1:]]
    rows[3][4:8] = [1.0, None, 1.0601, 0.004]
    scan = read_measurements(workbook(tmp_path / "scan.xlsx", notes=[["value"]], scan=rows))
    assert_same_table(scan, EXPECTED.replace(time="2026-01-02T03:04"))


def test_two_sheets_with_a_table_are_ambiguous(tmp_path):
    with pytest.raises(InputError, match=r"several sheets .*\(monday, tuesday\)"):
        read_measurements(workbook(tmp_path / "scan.xlsx", monday=ROWS, tuesday=ROWS))


def test_formula_gives_its_stored_result_or_an_error(tmp_path):
    path = workbook(tmp_path / "scan.xlsx", scan=[ROWS[0], ["x", "p", "bus", 1, None, "=2*3", 1]])
    with pytest.raises(InputError, match=r"row 1 \(line 2\): value is '=2\*3'"):
        read_measurements(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "computed.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>6</v>", old.read(name)))
    assert read_measurements(tmp_path / "computed.xlsx").value.tolist() == [6]


@pytest.mark.parametrize(
    ("suffix", "module", "extra"), [("xlsx", "openpyxl", "excel"), ("parquet", "pyarrow", "parquet")]
)
def test_missing_extra(monkeypatch, suffix, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=f"'{extra}' extra"):
        read_measurements(f"scan.{suffix}")


@pytest.mark.parametrize(
    ("code_page", "name"),
    [
        ("cp1252", "Süd Köln"),
        ("cp1250", "Białystok"),
        ("cp1251", "Запад 7"),
        ("gbk", "变电站"),
        ("cp932", "東京"),
    ],
)
def test_code_page_is_right_or_asked_for(tmp_path, code_page, name):
    path = write(tmp_path / "scan.csv", CLEAN.replace("Süd", name).encode(code_page))
    assert read_measurements(path, encoding=code_page).id[2] == name
    if code_page in ("cp1252", "cp1250"):  # no other makes different sense of these
        assert read_measurements(path).id[2] == name
    else:
        with pytest.raises(InputError, match=r"row 3 .*unknown code page \(.* or .*--encoding"):
            read_measurements(path)


def test_code_page_that_changes_a_letter_is_not_guessed(tmp_path):
    path = write(tmp_path / "scan.csv", CLEAN.replace("Süd", "São").encode("cp1252"))
    with pytest.raises(InputError, match="'São' in cp1252 or 'Săo' in cp1250"):
        read_measurements(path)
    with pytest.raises(InputError, match="'Nº 5' in cp1252 or 'Nş 5' in cp1250"):
        read_measurements(write(path, CLEAN.replace("Süd", "Nº 5").encode("cp1252")))
    for encoding, message in [("ascii", "not in the encoding ascii"), ("rot13", "no text encoding named")]:
        with pytest.raises(InputError, match=message):
            read_measurements(path, encoding=encoding)
    assert_same_table(read_measurements(write(path, CLEAN), encoding="cp1251"), EXPECTED)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "2,500", "0.5"], [1234.5, 2500, 0.5]),
        (["-1.234,5", "2.500", "1,250"], [-1234.5, 2500, 1.25]),
        (["1\N{NO-BREAK SPACE}234,5", "12'345", "１２"], [1234.5, 12345, 12]),
        (["1,234,567", "1.250"], [1234567, 1.25]),
        (["1,250", "0,5"], [1.25, 0.5]),
        (["1,250", "0.5"], "mixes points and commas"),
        (["1.250", "2.500"], "decimals or thousands"),
        (["12,34.5"], "not a number"),
        (["1 2"], "not a number"),
        (["(5)"], "not a number"),
    ],
)
def test_thousands_are_read_only_where_the_table_proves_them(tmp_path, cells, expected):
    rows = "".join(f"p;bus;1;{cell};1\n" for cell in cells)
    path = write(tmp_path / "scan.csv", "kind;element_type;element;value;std_dev\n" + rows)
    if isinstance(expected, str):
        with pytest.raises(InputError, match=f"row 1 .*{expected}"):
            read_measurements(path)
    else:
        assert read_measurements(path).value.tolist() == expected


def test_all_faults_come_at_once_in_row_order(tmp_path):
    rows = ["a,p,bus,1,,high,-1", "b,p,bus,1,,1", "c,s,node,1,,1,1", "d,p,bus,99,,1,1", "a,p,branch,1-3,,1,1"]
    path = write(tmp_path / "scan.csv", HEADER + "\n".join(rows))
    with pytest.raises(InputError) as error:
        read_measurements(path, network=NETWORK)
    assert str(error.value).replace(f"{path} ", "").split("\n  ") == [
        "there are 8 faults:",
        "row 1 (line 2): value is 'high', which is not a number",
        "row 1 (line 2): std_dev is negative (-1)",
        "row 2 (line 3): the row has 6 cells, but the header has 7",
        "row 3 (line 4): kind is 's', not one of vm, va, p, q, im, ia, ip, iq, tap",
        "row 3 (line 4): element_type is 'node', not one of bus, branch, switch",
        "row 4 (line 5): bus 99 is not in the network (it has 1 to 14)",
        "row 5 (line 6): id a is already used by row 1 (line 2)",
        "row 5 (line 6): no branch joins buses 1 and 3",
    ]


def test_common_fault_does_not_crowd_out_a_rare_one(tmp_path):
    rows = [f"{k},p,bus,1,,1,-1" for k in range(100)] + ["x,p,bus,1,,high,1"]
    with pytest.raises(InputError, match=r"(?s)101 faults.*row 101 .*'high'.*and 81 more$"):
        read_measurements(write(tmp_path / "scan.csv", HEADER + "\n".join(rows)))


def test_faults_of_a_switch_table_come_at_once(tmp_path):
    path = write(tmp_path / "s.csv", "id,from_bus,to_bus,closed\nA,1,2,ajar\nA,1,2,1\n")
    with pytest.raises(InputError, match=r"(?s)2 faults.*'ajar'.*already used"):
        read_network("ieee14", switches=path)
    with pytest.raises(InputError, match=r"(?s)2 faults.*bus 98.*bus 99"):
        read_network("ieee14", switches=write(path, "id,from_bus,to_bus,closed\nA,1,98,1\nB,99,2,1\n"))


def test_blocks_of_a_long_file_join_up(tmp_path, monkeypatch):
    monkeypatch.setattr("fastse.io.tables.delimited._BLOCK_BYTES", 50)
    monkeypatch.setattr("fastse.io.tables.numerals._BLOCK", 30)
    rows = "".join(f'"m{k}",p,bus,{k},,{k / 7},0.5\n' + "\n" * (k % 3) for k in range(100))
    scan = read_measurements(write(tmp_path / "scan.csv", HEADER + rows))
    assert (scan.value.tolist(), set(scan.std_dev)) == ([k / 7 for k in range(100)], {0.5})
    assert (scan.id[99], scan.origin.lines[99]) == ("m99", 200)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@settings(seeded, max_examples=40)
@given(data=st.data())
def test_damage_gives_our_error_or_a_table(tmp_path, suffix, data):
    path = tmp_path / f"scan{suffix}"
    write_measurements(EXPECTED.replace(time="2026-01-31T14:30"), path)
    if suffix == ".xlsx":  # damage to the archive would only ever fail its checksum
        with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
            for name in old.namelist():
                new.writestr(name, data.draw(damaged(old.read(name))) if "sheet1" in name else old.read(name))
    else:
        write(path, data.draw(damaged(path.read_bytes())))
    with suppress(InputError):
        read_measurements(path, network=NETWORK)
