"""Choosing a reader, bundled cases and the switch table."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fastse.base.errors import InputError
from fastse.io import read_network, read_switches, save_network, write_switches
from fastse.model.network import Buses, Network, Switches
from tests.io.helpers import MATPOWER, assert_same_table, write

HEADER = "id,from_bus,to_bus,closed\n"


@pytest.fixture
def station(tmp_path):
    save_network(Network(Buses([1, 2, 3, 4]), switches=Switches([1, 2], [2, 3])), tmp_path / "station.json")
    return tmp_path / "station.json"


def test_bundled_case_by_either_name_even_beside_a_folder_of_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ieee14").mkdir()
    assert len(read_network("ieee14").buses) == len(read_network("case14").buses) == 14
    with pytest.raises(InputError, match=r"ieee15: no such file, nor a bundled case \(.*ieee14"):
        read_network("ieee15")


@pytest.mark.parametrize("name", ["case14.m", "ieee14.json", "elsewhere/ieee14"])
def test_missing_file_is_never_a_bundled_case(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=f"{name}: no such file"):
        read_network(name)


def test_unknown_suffix_and_wrong_type(tmp_path):
    with pytest.raises(InputError, match=r"ends in \.m, \.mat, \.json"):
        read_network(write(tmp_path / "case.epc", "0, 100.0"))
    with pytest.raises(InputError, match="expected the path of a file, not dict"):
        read_network({})


def test_switch_rows_replace_or_follow_the_networks_own(station, tmp_path):
    switches = read_network(station, write(tmp_path / "s.csv", HEADER + "NA,3,4,\n1,1,4,open\n")).switches
    assert_same_table(switches, Switches([1, 2, 3], [4, 3, 4], closed=[0, 1, None], id=["1", "2", "NA"]))


def test_switches_from_a_dataframe(station):
    frame = pd.DataFrame({"id": [2, 7], "from_bus": [2.0, 3.0], "to_bus": [3, 4], "closed": [False, None]})
    switches = read_network(station, switches=frame).switches
    assert switches.id.tolist() == [1, 2, 7]
    assert_array_equal(switches.closed, [1, 0, np.nan])


def test_every_word_for_a_status(tmp_path):
    words = ["1", "TRUE", " Closed ", "1.0", "0", "false", "OPEN", ""]
    path = write(
        tmp_path / "s.csv", HEADER + "".join(f"{row},1,2,{word}\n" for row, word in enumerate(words))
    )
    assert_array_equal(read_switches(path).closed, [1, 1, 1, 1, 0, 0, 0, np.nan])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("B,1,9,1", "bus 9 is not in the network"),
        ("B,1,2,ajar", "closed is 'ajar'"),
        ("A,1,2,1", "id A is already used"),
        ("B,1,2", "the row has 3 cells"),
    ],
)
def test_faulty_switch_is_named(station, tmp_path, row, message):
    with pytest.raises(InputError, match=rf"s.csv row 2 \(line 4\): {message}"):
        read_network(station, write(tmp_path / "s.csv", f"{HEADER}A,3,4,1\n\n{row}\n"))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@pytest.mark.parametrize(
    "switches", [Switches(), Switches([1, 2, 3], "b", closed=[1, 0, None], id=["007", "NA", "=1+1"])], ids=len
)
def test_switches_round_trip(tmp_path, suffix, switches):
    write_switches(switches, tmp_path / f"s{suffix}")
    assert_same_table(read_switches(tmp_path / f"s{suffix}"), switches)


def test_text_files_are_read_without_the_slow_imports(tmp_path):
    scan = write(tmp_path / "scan.csv", "kind,element_type,element,value,std_dev\nvm,bus,1,1,0.1\n")
    program = (
        "import sys; from fastse.io import read_measurements, read_network\n"
        "read_network(sys.argv[1], sys.argv[2]); read_measurements(sys.argv[3])\n"
        "assert not {'pandas', 'scipy.io', 'openpyxl', 'pyarrow'} & set(sys.modules)"
    )
    files = [MATPOWER / "data/case14.m", write(tmp_path / "s.csv", HEADER + "A,1,2,1"), scan]
    subprocess.run([sys.executable, "-c", program, *files], check=True)
