"""PSS/E and IEEE CDF cases: how they may be written, and what pypowsybl alone would skip in them."""

import json

import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.base.ids import locate
from tests.io.helpers import write

pytestmark = pytest.mark.filterwarnings("error::fastse.converters.ConversionWarning")

SECTIONS = (
    *("system", "bus", "load", "fixshunt", "generator", "acline", "sysswd", "transformer", "area"),
    *("two-terminal", "vsc", "correction", "ntermdc", "grouping", "zone", "transfer", "owner", "facts"),
    *("swshunt", "gne", "indmach", "sub"),
)
ABSENT = {32: ("system", "sysswd", "indmach", "sub"), 33: ("system", "sysswd", "sub")}
CASE = {
    "bus": "1,'A',110.0,3\n2,'B/2, C',110.0,1\n3,'D',110.0,1\n",
    "load": "3,'1',1,1,1,10.0,3.0\n",
    "generator": "1,'1',10.0,0.0,15.0,-10.0,1.0\n",
    "acline": "1,2,'1',0.01,0.1,0.0\n2,3,'1',0.01,0.1,0.0\n",
}


def raw(version=33, **sections):
    names = [name for name in SECTIONS if name not in ABSENT.get(version, ())]
    body = "".join((CASE | sections).get(name, "") + "0\n" for name in names)
    return f"0,100.0,{version},0,0,50.0\nthree buses\n\n{body}Q\n"


def table(fields, *rows):
    return {"fields": fields.split(), "data": [list(row) for row in rows]}


def rawx(**tables):
    heading = {"fields": ["ic", "sbase", "rev", "title1", "title2"], "data": [0, 100.0, 35, "", ""]}
    case = {
        "caseid": heading,
        "bus": table("ibus name baskv ide", (1, "A", 110.0, 3), (2, "B", 110.0, 1), (3, "D", 110.0, 1)),
        "load": table("ibus loadid pl ql", (3, "1", 10.0, 3.0)),
        "generator": table("ibus machid pg", (1, "1", 10.0)),
        "acline": table("ibus jbus ckt rpu xpu rate1", (1, 2, "1", 0.01, 0.1, 0), (2, 3, "1", 0.01, 0.1, 0)),
    }
    return json.dumps({"network": case | tables})


def read(folder, text):
    return fastse.read_network(write(folder / ("case.rawx" if text[0] == "{" else "case.raw"), text))


SPELLINGS = {
    "version 32": raw(32),
    "version 35": "@!IC,SBASE,REV\n" + raw(35, system="GENERAL, THRSHZ=0.0001\n"),
    "a comment after the end": raw() + "// written by a tool\n1,2,3\n",
    "comments": raw().replace("\n0\n", "\n/ a remark\n0 / END OF DATA, it's said\n"),
    "blanks": raw().replace("2, C", "").replace(",", "  "),
    "double quotes": raw().replace("'A'", '"A"'),
    "an early q": raw()[: raw().index("0\n0\n0\n0\n0")] + "0\nq\n",
    "no Q": raw().removesuffix("Q\n") + "\x1a",
    "defaults": raw(load="3,'1',,,,10.0,3.0\n"),
    "a metered end": raw(acline=CASE["acline"].replace("2,3", "2,-3")),
    "an admittance load": raw(load="3,'1',1,1,1,6.0,1.0,0,0,4.0,-2.0\n"),
    "distributed generation": raw(35, load="3,'1',1,1,1,14.0,4.0,0,0,0,0,1,1,0,4.0,1.0,1\n"),
    "rawx": rawx(),
    "rawx with generation": rawx(load=table("ibus loadid pl dgenp dgenq dgenm", (3, "1", 14, 4, -3, 1))),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_ways_to_write_one_case(tmp_path, name):
    network = read(tmp_path, SPELLINGS[name])
    assert network.branches.id.tolist() == ["L-1-2-1", "L-2-3-1"]
    assert_allclose([network.buses.load_mw, network.buses.load_mvar], [[0, 0, 10], [0, 0, 3]])


CONVERTER = ",4,10.0,8.0,0.0,19.0,500.0,0.22,1.01,1.1,0.97,0.01,321.0,1.0,0.15,3\n"
DC_PARTS = "1,1,1,1,'DC1',0,0.0,1\n2,2,1,1,'DC2',0,0.0,1\n1,2,'1',1,29.0,0.0\n"
SKIPPED = [
    ("induction machine 2-M", raw(indmach="2,'M',1,1,2,1,1,1,1,1,5.0,0.0,1,4.0\n"), 4),
    ("induction machine 2-M", rawx(indmach=table("ibus imid pset", (2, "M", 4.0))), 4),
    ("series FACTS device U", raw(35, facts="'U',1,2,1,5.0,1.0\n"), -5),
    ("series FACTS device U", rawx(facts=table("name ibus jbus pdes", ("U", 2, 3, 5.0))), 5),
    ("multi-terminal DC line M", raw(ntermdc=f"'M',2,2,1,1,1,0.0,0\n1{CONVERTER}2{CONVERTER}{DC_PARTS}"), 0),
    ("GNE device G", raw(gne="'G','model',1,2,0,1,0,0,1,1,2\n9.0\n"), 0),
]


@pytest.mark.parametrize(("feature", "text", "drawn_mw"), SKIPPED, ids=range(len(SKIPPED)))
def test_a_skipped_device_is_named_and_its_bus_is_no_zero_injection(tmp_path, feature, text, drawn_mw):
    with pytest.warns(fastse.ConversionWarning, match=f"{feature}: not supported; an unknown injection"):
        buses = read(tmp_path, text).buses
    assert (buses.has_load[1], buses.load_mw[1]) == (True, drawn_mw)


def test_a_device_out_of_service_changes_nothing(tmp_path):
    assert not read(tmp_path, raw(facts="'U',1,2,0,5.0\n", indmach="2,'M',0\n")).buses.has_load[1]


def substation(*terminals):
    """Bus 2 as three nodes in a row."""
    nodes = "".join(f"{k},'N{k}',2,1,1.0,0.0\n" for k in (1, 2, 3))
    switches = "".join(f"{k},{k + 1},'1','S{k}',2,1,1,0.0001,0.0,0.0,0.0\n" for k in (1, 2))
    return f"1,'S',0.0,0.0,0.1\n{nodes}0\n{switches}0\n2,1,'B',1,'1'\n2,2,'B',3,'1'\n{''.join(terminals)}0\n"


def test_a_skipped_device_in_a_substation(tmp_path):
    with pytest.warns(fastse.ConversionWarning, match="induction machine"):
        buses = read(tmp_path, raw(35, indmach="2,'M',1\n", sub=substation("2,3,'I','M'\n"))).buses
    assert sorted(buses.id[buses.has_load]) == ["B3", "VL2_3"]


def test_out_of_service_in_a_substation_whose_switches_are_closed(tmp_path):
    idle = {
        "load": CASE["load"] + "2,'1',0,1,1,7.0,1.0\n",
        "acline": CASE["acline"] + f"1,2,'2',0.01,0.1,0.0,''{',0' * 17}\n",
    }
    network = read(tmp_path, raw(35, **idle, sub=substation("2,3,'L','1'\n", "2,1,'B',1,'2'\n")))
    assert network.buses.load_mw.sum() == 10
    assert network.branches.in_service.tolist() == [True, True, False]


@pytest.mark.parametrize(
    "text",
    [
        raw(35, sysswd=f"1,3,'@1',0.0002{',0' * 12},1,1,1,2,'shut'\n1,3,'@2',0.0002{',0' * 12},0\n"),
        rawx(sysswd=table("ibus jbus ckt xpu stat", (1, 3, "@1", 0.0002, 1), (1, 3, "@2", 0.0002, 0))),
    ],
    ids=["raw", "rawx"],
)
def test_system_switching_devices(tmp_path, text):
    branches = read(tmp_path, text).branches
    rows = locate(branches.id, ["L-1-3-@1", "L-1-3-@2"])
    assert_allclose(branches.x_pu[rows], 0.0002)
    assert branches.in_service[rows].tolist() == [True, False]


@pytest.mark.parametrize(
    "text",
    [
        raw(swshunt="2,2,0,1,1.1,0.9,0,100.0,'',13.0,2,10.0,1,5.0\n"),
        raw(35, swshunt="2,'1',2,0,1,1.1,0.9,0,0,100.0,'',13.0,1,2,10.0,1,1,5.0\n"),
        rawx(
            swshunt=table("ibus shntid binit s1 n1 b1", (2, "1", 13.0, 1, 2, 10.0), (3, "1", 0.0, 1, 1, 5.0))
        ),
    ],
    ids=["33", "35", "rawx"],
)
def test_a_switched_shunt_between_its_steps(tmp_path, text):
    assert_allclose(read(tmp_path, text).buses.shunt_mvar, [0, 13, 0], atol=1e-12)


def test_a_line_conductance_is_read_whatever_pypowsybl_logs(tmp_path):
    network = read(tmp_path, raw(acline="1,2,'1',0.01,0.1,0.0,0,0,0,0.01,0,0.03,0\n"))
    assert_allclose([network.branches.g_from_pu, network.branches.g_to_pu], [[0.01], [0.03]])


def transformer(ratio=1.0, ratings="0,0,0", node=""):
    winding = f"{ratio},0,0,{ratings},0,0,{node}1.1,0.9,1.1,0.9,5,1,0,0"
    return f"1,3,0,'T',1,1,1,0,0,2,'',1\n0.0,0.1,100\n{winding}\n1.0,0\n"


WARNED = [
    ("transformer 1-3-T: impedance correction", raw(transformer=transformer())),
    ("transformer 1-3-T: impedance correction", raw(35, transformer=transformer(1.0, "0" + ",0" * 11, "0,"))),
    ("Duplicated Load", raw(load=CASE["load"] * 2)),
    ("ends without Q, before its acline data", raw()[: raw().index("1,2,'1'")]),
]


@pytest.mark.parametrize(("message", "text"), WARNED, ids=range(len(WARNED)))
def test_warnings(tmp_path, message, text):
    with pytest.warns(fastse.ConversionWarning, match=message):
        read(tmp_path, text)


REFUSED = [
    ("line 1: PSS/E version 34 is not supported", raw(34)),
    ("caseid: PSS/E version 36 is not supported", rawx().replace("35", "36")),
    ("line 1: change data", "1" + raw()[1:]),
    ("cut short, at line 13", raw()[: raw().index("2,3,'1'")]),
    ("in line 8, 'ten' is neither a number", raw(load="3,'1',1,1,1,ten,3.0\n")),
    ("line 8: YQ is 'x'", raw(load="3,'1',1,1,1,1,1,0,0,0,x\n")),
    ("Transformer: 1 3 T Unexpected ratio", raw(transformer=transformer(0.0).replace("5,1,0,0", "5,0,0,0"))),
]


@pytest.mark.parametrize(("message", "text"), REFUSED, ids=range(len(REFUSED)))
def test_refusals_name_the_cause(tmp_path, message, text):
    with pytest.raises(fastse.InputError, match=f"case.raw.*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize("name", ["case.cdf", "case.txt"])
def test_the_common_data_format(tmp_path, name):
    def bus(number, kind, load, generation, g):
        powers = f"{load:9.1f}{0:10.1f}{generation:8.1f}{0:8.1f}"
        rest = f"   110.0  1.000{99:8}{-99:8}{g:8}{0.1:8}    0"
        return f"{number:4} {'Bus':12} 1  1 {kind:2}  1.000   0.00{powers}{rest}\n"

    def branch(circuit, kind, ratio, angle):
        settings = f"{ratio:6.4f} {angle:7.2f}{0:7}{0:7} {0:6} {0:7}{0:7}"
        return (
            f"   1    2  1  1 {circuit} {kind}{0.01:10}{0.1:11}{0:10}    0     0     0    0 0  {settings}\n"
        )

    text = (
        f" 08/19/93 {'A PLANNER':20} 100.0  2026 W Two buses\nBUS DATA FOLLOWS{'2':>29} ITEMS\n"
        f"{bus(1, 3, 0, 6, 0)}{bus(2, 0, 10, 4, 0.05)}-999\nBRANCH DATA FOLLOWS{'3':>26} ITEMS\n"
        f"{branch(1, 0, 0, 0)}{branch(2, 1, 0.98, 3)}{branch(3, 4, 0.98, 5)}-999\nEND OF DATA\n"
    )
    network = fastse.read_network(write(tmp_path / name, text.replace("\n", "  \r\n")))
    assert_allclose([network.branches.tap, network.branches.shift_deg], [[1, 0.98, 0.98], [0, 3, 5]])
    assert_allclose([network.buses.shunt_mw, network.buses.shunt_mvar], [[0, 5], [10, 10]])
    assert network.generators.p_mw.tolist() == [6, 4]
