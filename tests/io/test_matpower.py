import io
import math
import re
import struct
import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

from fastse.base.errors import InputError
from fastse.io import read_network
from fastse.io.matlab.binary import read_variables
from tests.io.helpers import MATPOWER, assert_same_network, damaged, seeded, write

CASE = """function grid = tiny
grid.version = '2';
grid.baseMVA = 50;
grid.bus = [
    7     3  0   0  0  0  1  1.04  30  230  1  1.1  0.9;
    1000  2  20  5  1  9  1  1     0   230  1  1.1  0.9;
    42    1  0   0  0  0  1  1     0   110  1  1.1  0.9;
    5     4  0   0  0  0  1  1     0   110  1  1.1  0.9;
];
grid.gen = [
    7     10  1  9  -9  1.04  100  1   99  0;
    1000  11  2  9  -9  1.02  100  -1  99  0;
    42    12  3  9  -9  1.01  100  1   99  0;
];
grid.branch = [
    7     1000  0.01  0.1  0.02  0  0  0  0     0    1;
    7     1000  0.02  0.2  0     0  0  0  0     0    0;
    1000  42    0     0.3  0     0  0  0  0.98  150  1;
];
"""
DC_LINES = """grid.dcline = [
    7     42  0  99   99  0  0  1     1     0  0  0  0  0  0  0  0;
    1000  42  1  100  77  4  5  1.02  1.03  0  0  0  0  0  0  2  0.01;
];
"""


def listed_table(text, name):
    """A table as the package's files lay it out, one row a line, by other means than the reader's."""
    start = text.index(f"\nmpc.{name} = [")
    lines = text[start : text.index("\n];", start)].split("\n")[2:]
    rows = filter(None, (line.partition("%")[0].replace(";", " ").split() for line in lines))
    return np.array(
        [[listed_number(word) if "/" in word else word for word in row[:11]] for row in rows], float
    )


def listed_number(word):
    return eval(word, {"sqrt": math.sqrt})


@pytest.mark.parametrize("path", sorted(MATPOWER.glob("data/case*.m")), ids=lambda path: path.stem)
def test_every_matpower_case(path):
    text = path.read_text(encoding="utf-8")
    bus, gen, branch = (listed_table(text, name) for name in ("bus", "gen", "branch"))
    base_mva = listed_number(re.search(r"\nmpc.baseMVA = (.*);", text)[1])
    if "\nmpc.branch(:, [BR_R BR_X])" in text:
        branch[:, 2:4] /= bus[0, 9] ** 2 / base_mva
    if "\nmpc.bus(:, [PD, QD])" in text:
        bus[:, 2:4] /= 1000
    if path.stem == "case141":
        bus[:, 2:4] = bus[:, [2]] * [0.85, math.sqrt(1 - 0.85**2)]

    network = read_network(path)

    assert (network.name, network.base_mva) == (path.stem, base_mva)
    branch[branch[:, 8] == 0, 8] = 1
    for table, names, expected in [
        (network.buses, "id load_mw load_mvar shunt_mw shunt_mvar", bus[:, [0, 2, 3, 4, 5]]),
        (network.buses, "vm_pu va_deg base_kv", bus[:, 7:10]),
        (network.buses, "reference in_service", np.column_stack([bus[:, 1] == 3, bus[:, 1] != 4])),
        (network.branches, "from_bus to_bus r_pu x_pu b_pu", branch[:, :5]),
        (network.branches, "tap shift_deg in_service", branch[:, 8:11]),
        (network.generators, "bus p_mw q_mvar in_service", gen[:, [0, 1, 2, 7]]),
    ]:
        actual = np.column_stack([getattr(table, name) for name in names.split()])
        assert_allclose(actual[: len(expected)].astype(float), expected, rtol=1e-14, err_msg=names)
    terminals = {"case_RTS_GMLC": 2, "case_SyntheticUSA": 18}.get(path.stem, 0)
    sizes = len(network.buses), len(network.branches), len(network.generators)
    assert sizes == (len(bus), len(branch), len(gen) + terminals)


def test_baran_and_wu_feeder_has_its_published_load_and_impedance():
    network = read_network(MATPOWER / "data/case33bw.m")
    assert (network.buses.load_mw.sum(), network.buses.load_mvar.sum()) == pytest.approx((3.715, 2.3))
    assert network.branches.r_pu[0] * 12.66**2 / network.base_mva == pytest.approx(0.0922)


def test_mapping(tmp_path):
    network = read_network(str(write(tmp_path / "my grid.M", CASE)))
    assert (network.name, network.base_mva) == ("my grid", 50)
    assert network.buses.id.tolist() == [7, 1000, 42, 5]
    assert network.buses.reference.tolist() == [True, False, False, False]
    assert network.buses.in_service.tolist() == [True, True, True, False]
    assert network.branches.id.tolist() == [1, 2, 3]
    assert network.branches.in_service.tolist() == [True, False, True]
    assert network.branches.tap.tolist() == [1, 1, 0.98]
    assert network.generators.in_service.tolist() == [True, False, True]
    assert_array_equal(network.generators.vm_pu, [1.04, 1.02, np.nan])


def test_dc_line_in_service_becomes_two_generators(tmp_path):
    terminals = read_network(write(tmp_path / "dc.m", CASE + DC_LINES)).generators.select([3, 4])
    assert terminals.bus.tolist() == [1000, 42]
    assert terminals.p_mw.tolist() == [-100, 97]
    assert terminals.q_mvar.tolist() == [4, 5]
    assert terminals.vm_pu.tolist() == [1.02, 1.03]


@pytest.mark.parametrize("erased", ["0", "NaN"])
def test_erased_voltages(tmp_path, erased):
    network = read_network(write(tmp_path / "erased.m", f"{CASE}grid.bus(:, 8:9) = {erased};"))
    assert network.buses.va_deg[0] == 0


def test_block_that_is_off_in_case8387pegase_can_be_switched_on(tmp_path):
    block = (MATPOWER / "data/case8387pegase.m").read_text(encoding="utf-8").partition("\nif fixed")[2]
    source = CASE.replace("grid", "mpc") + "fixed = 1;\nif fixed" + block
    assert read_network(write(tmp_path / "on.m", source)).generators.p_mw.tolist() == [10, 11, 12]


@pytest.mark.parametrize(
    "content",
    [
        CASE.replace("\n", "\r\n").encode("utf-8-sig"),
        CASE.encode("utf-16"),
        ("% Zürich\n" + CASE).encode("cp1252"),
        CASE.replace("function grid = tiny", "clear; clc"),
        CASE.replace("function grid", "function [baseMVA, bus, gen, branch]").replace("grid.", ""),
        CASE + "grid.gencost = costs(grid); grid.gencost(:, 5) = 0; grid.names{2} = 'b';\nend",
        CASE + "other = grid; other.bus(:, 3) = 0;",
        CASE + "grid.dcline = [];",
    ],
    ids=["windows", "utf-16", "code page", "script", "version 1", "unread fields", "copy", "no dc lines"],
)
def test_other_forms_of_one_case(tmp_path, content):
    expected = read_network(write(tmp_path / "plain.m", CASE))
    assert_same_network(read_network(write(tmp_path / "other.m", content)), expected)


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("grid = scale_load(2, grid);", "line 20: 'scale_load'"),
        ("grid.bus(:, 3) = forecast(1);", "line 20: 'forecast'"),
        ("grid.('bus') = 1;", "line 20"),
        ("grid(1).baseMVA = 1;", "line 20"),
        ("grid.dcline = lines();", "line 20: 'lines'"),
        ("system('touch ran');", "line 20: 'system'"),
        ("grid.branch(2, 2) = 8;", "branch row 2: bus 8 is not in the network"),
        ("grid.bus(3, 1) = 7;", "bus row 3: id 7 is already used"),
        ("grid.bus(3, 1) = 4.5;", "bus row 3: BUS_I must be a whole number, not 4.5"),
        ("grid.bus(3, 2) = 5;", "bus row 3: BUS_TYPE must be 1, 2, 3 or 4"),
        ("grid.branch(1, 11) = NaN;", "branch row 1: BR_STATUS must be a finite number"),
        ("grid.branch(:, 11) = [];", "'branch' has 10 columns"),
        ("grid.baseMVA = 0;", "baseMVA must be one positive number"),
        ("grid.bus3p = [1 1 12.47];", "three-phase"),
        (DC_LINES + "grid.dcline(2, 2) = 8;", "dcline row 2: bus 8 is not in the network"),
    ],
)
def test_faults_name_file_and_place(tmp_path, ending, message):
    with pytest.raises(InputError, match=f"bad.m.*{re.escape(message)}"):
        read_network(write(tmp_path / "bad.m", CASE + ending))


def matrices():
    text = (MATPOWER / "data/case14.m").read_text()
    return {"baseMVA": 100} | {name: listed_table(text, name) for name in ("bus", "gen", "branch")}


def mat_bytes(variables, **options):
    stream = io.BytesIO()
    savemat(stream, variables, **{"do_compression": True} | options)
    return stream.getvalue()


@pytest.mark.parametrize(
    "variables",
    [
        {"mpc": matrices() | {"version": "2"}, "old": matrices() | {"baseMVA": 1}},
        {"results": matrices(), "options": {"verbose": 1}},
        matrices(),
    ],
    ids=["mpc", "any struct", "top level"],
)
def test_mat_file(tmp_path, variables):
    network = read_network(write(tmp_path / "case.mat", mat_bytes(variables)))
    assert_same_network(network, read_network(MATPOWER / "data/case14.m"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF", "version 7.3.*-v7"),
        (mat_bytes({"a": matrices(), "b": matrices()}), r"several cases \(a, b\)"),
        (mat_bytes({"x": 1}), "'bus' is missing"),
        (mat_bytes(matrices() | {"gen": "none"}), "'gen' is not a matrix"),
        (mat_bytes(matrices())[:300], "damaged"),
        (CASE, "damaged, or not a MAT-file"),
    ],
    ids=["7.3", "two cases", "no case", "text table", "cut short", "text file"],
)
def test_bad_mat_file(tmp_path, content, message):
    with pytest.raises(InputError, match=f"bad.mat.*{message}"):
        read_network(write(tmp_path / "bad.mat", content))


@pytest.mark.parametrize("options", [{}, {"format": "4"}])
def test_mat_file_without_compression(tmp_path, options):
    others = {"names": np.array(["a", "b"]), "z": 1j} | (
        {} if options else {"cells": [[1], "a"], "s": {"t": {"u": 1}}}
    )
    content = mat_bytes(others | matrices(), do_compression=False, **options)
    assert_same_network(
        read_network(write(tmp_path / "case.mat", content)), read_network(MATPOWER / "data/case14.m")
    )


def test_mat_files_from_matlab_read_as_in_scipy():
    paths = sorted(MATPOWER.rglob("*.mat"), key=lambda path: path.stat().st_size)[:20]
    compared = 0
    for path in paths:
        ours = read_variables(path, path.read_bytes())
        for name, expected in loadmat(path).items():
            if isinstance(ours.get(name), np.ndarray):
                assert_array_equal(ours[name], expected)
                compared += 1
    assert compared > 20


def test_a_mat_file_that_inflates_beyond_the_limit(tmp_path):
    packed = zlib.compress(struct.pack("<II", 14, 2**31))
    content = mat_bytes({})[:128] + struct.pack("<II", 15, len(packed)) + packed
    with pytest.raises(InputError, match=r"too large.*once unpacked"):
        read_network(write(tmp_path / "bomb.mat", content))


@seeded
@given(st.lists(st.tuples(st.integers(120, 700), st.integers(0, 255)), min_size=1, max_size=4), st.booleans())
def test_a_damaged_mat_file_gives_our_error_or_a_network(tmp_path, changes, compressed):
    content = bytearray(mat_bytes({"mpc": matrices()}, do_compression=compressed))
    for position, byte in changes:
        content[position] = byte
    with suppress(InputError):
        read_network(write(tmp_path / "damaged.mat", bytes(content)))


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("".join(f"a{k} = zeros(5000);" for k in range(9)), "may hold at most"),
        ("a = zeros(5000); b = [" + "a(:, :); " * 9 + "];", "may hold at most"),
        ("a = zeros(5000);" + "b = a;" * 50, "may compute at most"),
        ("if 1\n" * 200, "nested too deeply"),
    ],
    ids=["variables", "temporaries", "work", "blocks"],
)
def test_a_short_script_cannot_ask_for_much(tmp_path, statements, message):
    with pytest.raises(InputError, match=message):
        read_network(write(tmp_path / "greedy.m", CASE + statements))


@seeded
@given(damaged((CASE + DC_LINES + "if 1, grid.bus(2:end, [3 4]) = -grid.baseMVA^2 / 3; end").encode()))
def test_damage_gives_our_error_or_a_network(tmp_path, content):
    with suppress(InputError):
        read_network(write(tmp_path / "damaged.m", content))


@pytest.mark.parametrize(
    "content",
    [
        CASE.replace("grid = tiny", "[S, B, G, L] = tiny")
        + "S = 50; B = grid.bus; G = grid.gen; L = grid.branch;",
        CASE + "if nargin < 1, scale = 1; end\ngrid.baseMVA = 50 * scale;",
        CASE + "for k = 1:3\n if ~exist('fuel'), error('no fuel'); end\nend",
        CASE.replace("0.98  150", "-0.98  -30"),
    ],
    ids=["outputs by position", "no arguments", "a guard", "a negative ratio"],
)
def test_more_that_loadcase_reads(tmp_path, content):
    expected = read_network(write(tmp_path / "tiny.m", CASE))
    assert_same_network(read_network(write(tmp_path / "tiny.m", content)), expected)


def test_an_error_that_is_sure_to_be_raised_and_octaves_own_format(tmp_path):
    with pytest.raises(InputError, match="line 20: 'error'"):
        read_network(write(tmp_path / "tiny.m", CASE + "error('not ready')"))
    with pytest.raises(InputError, match="Octave's own formats"):
        read_network(write(tmp_path / "tiny.mat", "# Created by Octave 9.2.0\n# name: mpc\n"))
