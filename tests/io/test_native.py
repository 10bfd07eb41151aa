import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastse.base.errors import InputError
from fastse.io import read_network, save_network
from fastse.model.network import Branches, Buses, Generators, Network, Switches
from fastse.model.tap_steps import TapSteps
from tests.io.helpers import assert_same_network, damaged, seeded, write

VERSION_1 = Path(__file__).with_name("network_v1.json")
STORED = Network(
    Buses(
        ["north", "007", "NA"],
        base_kv=[230, 110, 0],
        load_mw=[0, 20.5, 0.1],
        load_mvar=[0, -5.25, 0.2],
        shunt_mw=[0, 1.5, 0],
        shunt_mvar=[0, 19, 0],
        reference=[1, 0, 0],
        in_service=[1, 1, 0],
        vm_pu=[1.04, 0.99, np.nan],
        va_deg=[30, -2.5, np.nan],
    ),
    Branches(
        "north",
        ["007", "NA"],
        id=[4, 9],
        r_pu=[0.01, 0],
        x_pu=[0.1 + 0.2, -0.2],
        b_pu=[0.02, 0],
        tap=[0.98, 1],
        shift_deg=[150, 0],
        in_service=[1, 0],
    ),
    Generators(["north", "007"], p_mw=[21, 3], q_mvar=[2, -1], vm_pu=[1.04, np.nan], in_service=[1, 0]),
    Switches(["007", "007", "NA"], ["NA", "NA", "007"], closed=[1, 0, None], id=["S1", "S2", "S3"]),
    base_mva=50,
    name="every column",
)
LOPSIDED = STORED.replace(
    buses=STORED.buses.replace(has_load=[1, 0, 0]),
    branches=STORED.branches.replace(
        g_from_pu=[1e-3, 0],
        b_from_pu=[-2e-3, 0],
        g_to_pu=[3e-3, 0],
        b_to_pu=[-4e-3, 0],
        r_asym_pu=[0, 0.005],
        x_asym_pu=[0, -0.06],
    ),
)
STEPPED = LOPSIDED.replace(
    tap_steps=TapSteps(
        [4, 4, 4, 9, 9], [-1, 0, 1, 1, 2], [0.98, 1, 1.02, 1.1, 1], side=["from"] * 3 + ["to"] * 2
    )
)


def edited(folder, **changes):
    return write(folder / "edited.json", json.dumps(json.loads(VERSION_1.read_text()) | changes))


def test_version_1_still_opens():
    network = read_network(VERSION_1)
    assert_same_network(network, STORED)
    assert network.name == "every column"


def test_version_2_still_opens():
    assert_same_network(read_network(VERSION_1.with_name("network_v2.json")), LOPSIDED)


def test_version_3_still_opens():
    assert_same_network(read_network(VERSION_1.with_name("network_v3.json")), STEPPED)


def test_tap_steps_are_saved_as_version_3(tmp_path):
    save_network(STEPPED, tmp_path / "saved.json")
    assert json.loads((tmp_path / "saved.json").read_text())["version"] == 3
    assert_same_network(read_network(tmp_path / "saved.json"), STEPPED)


def test_a_network_without_steps_is_saved_as_version_2_was(tmp_path):
    released = json.loads(VERSION_1.with_name("network_v2.json").read_text())
    save_network(LOPSIDED, tmp_path / "saved.json", credit=released.get("credit", ""))
    assert json.loads((tmp_path / "saved.json").read_text()) == released


def test_saved_file_is_strict_json_with_one_line_a_column(tmp_path):
    save_network(LOPSIDED, tmp_path / "saved.json", credit="Ours")
    text = (tmp_path / "saved.json").read_text()
    assert json.loads(text, parse_constant=pytest.fail)["credit"] == "Ours"
    assert '    "vm_pu": [1.04,0.99,null],' in text.splitlines()
    assert_same_network(read_network(tmp_path / "saved.json"), LOPSIDED)


@seeded
@given(st.lists(st.floats(), min_size=1, max_size=5), st.text('aü "\\,\n', min_size=1))
def test_round_trip_is_exact(tmp_path, voltages, name):
    network = Network(Buses([f"{row}{name}." for row in range(len(voltages))], vm_pu=voltages), name=name)
    save_network(network, tmp_path / "saved.json")
    loaded = read_network(tmp_path / "saved.json")
    assert_same_network(loaded, network)
    assert loaded.name == name


def test_absent_columns_and_tables_take_their_defaults(tmp_path):
    document = {"format": "fastse-network", "version": 1, "base_mva": 10, "buses": {"id": [3, 1]}}
    network = read_network(write(tmp_path / "short.json", json.dumps(document)))
    assert_same_network(network, Network(Buses([3, 1]), base_mva=10))
    assert network.name == "short"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 4, "transformers": {}}, "version 4 needs a newer fastse"),
        ({"format": "other"}, "not a fastse network"),
        ({"base_mva": "100"}, "base_mva must be a positive number"),
        ({"lines": {}}, "unknown 'lines'"),
        ({"buses": {"id": [1], "load": [2]}}, "buses: unknown 'load'"),
        ({"buses": {"load_mw": [2]}}, "buses: column 'id' is missing"),
        ({"buses": {"id": [1, [2]]}}, "buses: column 'id' must be a flat list"),
        ({"buses": {"id": [1, 2], "load_mw": [1]}}, "buses: the columns must be flat and equally long"),
        ({"buses": {"id": [1, 2], "load_mw": [1, "x"]}}, "buses row 2: load_mw is 'x'"),
        ({"buses": {"id": [1], "load_mw": [10**400]}}, "buses row 1: load_mw"),
        ({"buses": {"id": []}}, "there are no buses"),
        (
            {"tap_steps": {"branch": [5, 5], "position": [1, 2], "tap": [1, 2]}},
            "tap_steps row 1: branch 5 is not in",
        ),
        (
            {"tap_steps": {"branch": [4, 4], "position": [1, 2], "tap": [1, 1]}},
            "tap_steps row 2: the taps of branch 4",
        ),
        (
            {"tap_steps": {"branch": [4, 4], "position": [1, 2]}},
            "tap_steps: the columns must be flat and equally long",
        ),
    ],
)
def test_faults(tmp_path, changes, message):
    with pytest.raises(InputError, match=f"edited.json.*{message}"):
        read_network(edited(tmp_path, **changes))


def test_repeated_key(tmp_path):
    with pytest.raises(InputError, match="'r_pu' appears twice"):
        read_network(write(tmp_path / "twice.json", VERSION_1.read_text().replace("b_pu", "r_pu")))


def test_only_json_is_written(tmp_path):
    with pytest.raises(InputError, match=r"saved as a \.json"):
        save_network(STORED, tmp_path / "case.m")


@seeded
@given(damaged(VERSION_1.read_bytes()) | damaged(VERSION_1.with_name("network_v3.json").read_bytes()))
def test_damage_gives_our_error_or_a_network(tmp_path, content):
    with suppress(InputError):
        read_network(write(tmp_path / "damaged.json", content))
