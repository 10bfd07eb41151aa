"""Files of other tools: told apart, read without trust, and refused when damaged or beyond the limits."""

import bz2
import gzip
import io
import json
import lzma
import subprocess
import sys
import tarfile
import zipfile
from contextlib import suppress
from functools import cache

import pandapower as pp
import pyarrow
import pypowsybl.network as powsybl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from power_grid_model.utils import json_serialize

import fastse
from fastse.converters import ConversionWarning, from_pandapower, from_pypowsybl
from fastse.io import archives, limits
from fastse.io.networks import measurements_in, read_network
from tests.converters import pandapower_nets, pgm_data
from tests.io.helpers import damaged, seeded, write

pytestmark = pytest.mark.filterwarnings("error::fastse.converters.ConversionWarning")

UCTE = b"""##C 2007.05.01
##N
##ZBE
BNORTH11 north        0 3 400.00 0.00000 0.00000 -300.00 0.00000 0.00000 -900.00 900.000 -900.00
BSOUTH11 south        0 0        100.000 20.0000 0.00000 0.00000
BSOUTH12 south        0 0        50.0000 10.0000 0.00000 0.00000
BSOUTH21 town         0 0        80.0000 15.0000 0.00000 0.00000
##L
BNORTH11 BSOUTH11 1 0 1.5000 15.000 200.0000   2000
BSOUTH11 BSOUTH12 1 2 0.0000 0.0000 0.000000   2000
##T
BSOUTH12 BSOUTH21 1 0 400.0 225.0 500.0 0.5000 30.000 -5.00000 1.0000   1000
"""


def zipped(files, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(name, content):
    stream, member = io.BytesIO(), tarfile.TarInfo(name)
    member.size = len(content)
    with tarfile.open(fileobj=stream, mode="w") as archive:
        archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def zstd(content):
    return pyarrow.compress(content, "zstd", asbytes=True)


@cache
def exported(format_name):
    source = powsybl.create_four_substations_node_breaker_network()
    with zipfile.ZipFile(source.save_to_binary_buffer(format_name)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@cache
def metered_net():
    net = pandapower_nets.net_named("everything")
    return pandapower_nets.set_meters(
        net, pandapower_nets.voltmeters(net) + pandapower_nets.flow_meters(net, 0.01)
    )


@cache
def sample(name):
    if name == "net.json":
        return pp.to_json(metered_net()).encode()
    if name == "input.json":
        return json_serialize(pgm_data.with_sensors(pgm_data.everything())).encode()
    if name == "model.zip":
        return zipped(exported("CGMES"))
    if name == "grid.uct":
        return UCTE
    return exported("PSS/E")["file.raw"] if name == "grid.raw" else exported("XIIDM")["file.xiidm"]


def assert_alike(actual, expected):
    for name, column in expected.columns().items():
        if column.dtype.kind == "f":
            assert_allclose(getattr(actual, name), column, atol=1e-9, err_msg=name)
        else:
            assert getattr(actual, name).tolist() == column.tolist(), name


def assert_same_grid(actual, expected):
    for name in ("buses", "branches", "generators", "switches"):
        assert_alike(getattr(actual, name), getattr(expected, name))


def edited_net(folder, **entries):
    document = json.loads(sample("net.json"))
    document["_object"] |= entries
    return write(folder / "net.json", json.dumps(document))


def test_pandapowers_json_gives_what_the_net_does(tmp_path):
    path, (network, scan) = write(tmp_path / "net.json", sample("net.json")), from_pandapower(metered_net())
    assert_same_grid(read_network(path), network)
    assert_alike(measurements_in(path), scan)


def test_the_json_of_pandapower_2(tmp_path):
    net = pandapower_nets.net_named("multivoltage")
    net.trafo.tap_pos, net.trafo3w.tap_pos = 1, -1
    net.trafo.loc[1, ["tap_changer_type", "tap_step_percent", "tap_step_degree"]] = "Ideal", 0, 2.0
    expected, _ = from_pandapower(net)
    net.trafo["tap_phase_shifter"], net.format_version = net.trafo.tap_changer_type == "Ideal", "2.14.0"
    for kind in ("trafo", "trafo3w"):
        net[kind] = net[kind].drop(columns=["tap_changer_type", "tap_dependency_table"])
    assert_same_grid(read_network(write(tmp_path / "net.json", pp.to_json(net))), expected)
    with pytest.raises(fastse.InputError, match=r"format 1\.6\.1 is too old"):
        read_network(edited_net(tmp_path, format_version="1.6.1"))


def test_nothing_that_a_file_names_is_imported_or_opened(tmp_path, monkeypatch):
    write(tmp_path / "planted.py", "class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    read_network(edited_net(tmp_path, extra={"_module": "planted", "_class": "Thing", "_object": "{}"}))
    assert "planted" not in sys.modules

    table = json.loads(sample("net.json"))["_object"]["bus"]
    elsewhere = write(tmp_path / "buses.json", table["_object"])
    with pytest.raises(fastse.InputError, match="damaged"):
        read_network(edited_net(tmp_path, bus=table | {"_object": str(elsewhere)}))
    with pytest.raises(fastse.InputError, match="a pickle can run any code"):
        read_network(write(tmp_path / "net.p", b"\x80\x04N."))


def test_json_needs_no_library_and_the_other_formats_name_their_extra(tmp_path):
    paths = [str(write(tmp_path / name, sample(name))) for name in ("input.json", "grid.uct")]
    blocked = ["pandapower", "power_grid_model", "pypowsybl", "pandas"]
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({blocked})); import fastse\n"
        f"for path in {[str(edited_net(tmp_path, xward=None)), *paths]}: print(fastse.read_network(path))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert [line.partition(":")[0] for line in run.stdout.splitlines()] == ["<Network net", "<Network input"]
    assert "MissingExtraError" in run.stderr
    assert "needs the 'pypowsybl' extra" in run.stderr


@pytest.mark.parametrize("name", ["grid.xiidm", "grid.raw", "grid.uct", "model.zip"])
def test_a_file_gives_what_pypowsybl_loads(tmp_path, name):
    path = write(tmp_path / name, sample(name))
    network = read_network(path)
    assert_same_grid(network, from_pypowsybl(powsybl.load(path))[0])
    assert len(network.switches) == (1 if name == "grid.uct" else 59)
    assert fastse.estimate(network, fastse.simulate(network)).chi2_passed
    with pytest.raises(fastse.InputError, match="holds no measurements"):
        measurements_in(path)


def test_cgmes_as_a_folder_or_as_archives_in_an_archive(tmp_path):
    expected, profiles = read_network(write(tmp_path / "model.zip", sample("model.zip"))), exported("CGMES")
    (tmp_path / "model").mkdir()
    for name, content in (profiles | {"notes.txt": b"ours"}).items():
        write(tmp_path / "model" / name, content)
    nested = zipped({f"day/{name}.zip": zipped({name: content}) for name, content in profiles.items()})
    for path in (tmp_path / "model", write(tmp_path / "nested.zip", nested)):
        assert_same_grid(read_network(path), expected)
    with pytest.raises(fastse.InputError, match="one profile of a CGMES model"):
        read_network(tmp_path / "model/file_EQ.xml")


def test_other_spellings_and_packings(tmp_path):
    content = sample("grid.xiidm")
    for name, packed in (
        ("G.XML", content),
        ("g.xiidm.gz", gzip.compress(content)),
        ("g.zip", zipped({"a.iidm": content, "manifest.xml": b"<files/>"})),
        (
            "g.xiidm",
            content.decode().replace("UTF-8", "Shift_JIS").replace("fourSub", "表示").encode("cp932"),
        ),
        ("g.xiidm.bz2", bz2.compress(content)),
        ("g.xiidm.zst", zstd(content)),
        ("g.tar.xz", lzma.compress(tarred("day/g.xiidm", content))),
        ("g.bin", exported("BIIDM")["file.biidm"]),
        ("g.zip", zipped({"a.json": exported("JIIDM")["file.jiidm"], "b.json": b"{}", "notes.txt": b"ours"})),
    ):
        assert len(read_network(write(tmp_path / name, packed)).switches) == 59
    packed = gzip.compress(exported("MATPOWER")["file.mat"])
    assert read_network(write(tmp_path / "g.mat.gz", packed)).buses.id.dtype.kind == "i"


DGS = """$$General;ID(a:40);Descr(a:40);Val(a:40)
1;Version;5.0
$$ElmNet;ID(a:40);loc_name(a:40);fold_id(p);frnom(r)
2;town;;50
$$ElmTerm;ID(a:40);loc_name(a:40);fold_id(p);iUsage(i);uknom(r)
3;north;2;0;20
4;south;2;0;20
$$TypLne;ID(a:40);loc_name(a:40);fold_id(p);uline(r);rline(r);xline(r);bline(r)
5;cable;2;20;0.25;0.5;0
$$ElmLne;ID(a:40);loc_name(a:40);fold_id(p);typ_id(p);dline(r)
6;feeder;2;5;4
$$ElmPvsys;ID(a:40);loc_name(a:40);fold_id(p)
7;roof;2
$$StaCubic;ID(a:40);loc_name(a:40);fold_id(p);obj_id(p);obj_bus(i)
8;a;3;6;0
9;b;4;6;1
10;c;4;7;0
"""


def test_powerfactory_dgs(tmp_path):
    with pytest.warns(ConversionWarning, match="ElmPvsys"):
        branches = read_network(write(tmp_path / "grid.dgs", DGS)).branches
    assert branches.id.tolist() == ["feeder"]
    assert_allclose([branches.r_pu, branches.x_pu], [[0.25], [0.5]])


def test_what_pypowsybl_skips_is_warned_of(tmp_path):
    section = b"BEGIN INDUCTION MACHINE DATA\n"
    with pytest.warns(ConversionWarning, match="induction machine 1-1: not supported"):
        read_network(
            write(tmp_path / "grid.raw", sample("grid.raw").replace(section, section + b"1,'1',1\n"))
        )
    section = b"BEGIN LOAD DATA\n"
    with pytest.warns(ConversionWarning, match="pypowsybl reports: "):
        read_network(
            write(tmp_path / "grid.raw", sample("grid.raw").replace(section, section + b"777,'1',1\n"))
        )
    profiles = exported("CGMES")
    stray = b'<cim:PowerElectronicsConnection rdf:ID="_stray"/><cim:Terminal rdf:ID="_t">'
    stray += b'<cim:Terminal.ConductingEquipment rdf:resource="#_stray"/></cim:Terminal></rdf:RDF>'
    profiles = profiles | {"file_EQ.xml": profiles["file_EQ.xml"].replace(b"</rdf:RDF>", stray)}
    with pytest.warns(ConversionWarning, match="PowerElectronicsConnection stray: not supported"):
        read_network(write(tmp_path / "model.zip", zipped(profiles)))


ZEROS = bytes(60_000_000)
REFUSED = {
    "deep.json": (lambda: b"[" * 100_000, "100 levels of nesting"),
    "deep.jiidm": (lambda: b'{"a":' * 200, "100 levels of nesting"),
    "deep.xiidm": (lambda: b"<a>" * 100_000, "100 levels of nesting"),
    "entities.xml": (lambda: b'<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><a>&c;</a>', "DOCTYPE"),
    "wide.xml": (lambda: '<!DOCTYPE a [<!ENTITY b "bb">]><a>&b;</a>'.encode("utf-16"), "DOCTYPE"),
    "bomb.zip": (lambda: zipped({"a.xml": ZEROS}), "over 100 times its size"),
    "bomb.xiidm.gz": (lambda: gzip.compress(ZEROS[:1_000_000]) * 60, "over 100 times its size"),
    "bomb.raw.bz2": (lambda: bz2.compress(ZEROS[:1_000_000]) * 60, "over 100 times its size"),
    "bomb.biidm": (lambda: zstd(ZEROS), "over 100 times its size"),
    "tail.biidm": (lambda: exported("BIIDM")["file.biidm"] + b"more", "do not end where the file does"),
    "bzip.zip": (lambda: zipped({"a.uct": UCTE}, zipfile.ZIP_BZIP2), "usual method"),
    "onion.zip": (
        lambda: zipped({"a.zip": zipped({"b.zip": zipped({"c.uct": UCTE})})}),
        "2 levels of archives",
    ),
    "crowd.zip": (lambda: zipped({f"{k}.xml": b"" for k in range(archives.MOST_FILES)}, 0), "10,000 files"),
    "hollow.zip": (lambda: zipped(exported("CGMES") | {"file_SSH.xml": b""}), "file_SSH.xml: damaged"),
    "two.zip": (lambda: zipped({"a.uct": UCTE, "b.uct": UCTE}), "there are 2 such files"),
    "short.raw": (lambda: sample("grid.raw")[:700], "cut short"),
    "japanese.json": (lambda: '{"name": "表示"}'.encode("cp932"), "not JSON in UTF-8"),
    "other.json": (lambda: b'{"bus": []}', "nor one of pandapower or power-grid-model"),
    "update.json": (lambda: b'{"type": "update", "data": []}', "only power-grid-model's input"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(tmp_path, name):
    content, message = REFUSED[name]
    with pytest.raises(fastse.InputError, match=f"{name}.*{message}"):
        read_network(write(tmp_path / name, content()))


@pytest.mark.parametrize("suffix", [".m", ".mat", ".json"])
def test_a_file_beyond_the_limit_is_not_read(tmp_path, suffix):
    with (tmp_path / f"huge{suffix}").open("wb") as file:
        file.truncate(limits.CASE_BYTES + 1)
    with pytest.raises(fastse.InputError, match="too large"):
        read_network(tmp_path / f"huge{suffix}")


@pytest.mark.filterwarnings("ignore::fastse.converters.ConversionWarning")
@pytest.mark.parametrize(
    "name", ["net.json", "input.json", "grid.xiidm", "grid.raw", "grid.uct", "model.zip"]
)
@settings(seeded, max_examples=25)
@given(st.data())
def test_damage_gives_our_error_or_a_network(tmp_path, name, data):
    with suppress(fastse.InputError):
        read_network(write(tmp_path / name, data.draw(damaged(sample(name)))))
