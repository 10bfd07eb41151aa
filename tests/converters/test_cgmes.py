"""Analogs, and equipment that pypowsybl skips. The right values are those of the SV profile."""

import re
import warnings
from functools import cache

import numpy as np
import pypowsybl.network as powsybl
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.base.ids import locate
from tests.references.powsybl_flows import cim, error_of, exported, extended, solves, written

pytestmark = pytest.mark.filterwarnings("error::fastse.converters.ConversionWarning")

SUBSTATIONS, MICRO_GRID = "four_substations_node_breaker_network", "micro_grid_be_network"
LINE_END = "LINE_S3S4_ACLS_T_1"


@cache
def model(name=SUBSTATIONS, suffix="cim16.zip"):
    source = getattr(powsybl, f"create_{name}")()
    assert solves(source)
    return exported(source, suffix)


def value(analog, reading, name="v", accuracy=None, stamp=None, source=None):
    properties = {
        "AnalogValue.Analog": f"#_{analog}",
        "AnalogValue.value": reading,
        "MeasurementValue.sensorAccuracy": accuracy,
        "MeasurementValue.timeStamp": stamp,
        "MeasurementValue.MeasurementValueSource": source and f"#{source}",
    }
    return cim("AnalogValue", f"_{analog}{name}", properties)


def analog(name, kind, reading=None, terminal=LINE_END, resource=None, unit=(None, None), **more):
    accuracy, phases = more.pop("accuracy", None), more.pop("phases", None)
    properties = {
        "Measurement.measurementType": kind,
        "Measurement.Terminal": terminal and f"#_{terminal}",
        "Measurement.PowerSystemResource": resource and f"#_{resource}",
        "Measurement.unitMultiplier": unit[0] and f"http://iec.ch/TC57/CIM100#UnitMultiplier.{unit[0]}",
        "Measurement.unitSymbol": unit[1] and f"http://iec.ch/TC57/CIM100#UnitSymbol.{unit[1]}",
        "Measurement.phases": phases and f"http://iec.ch/TC57/CIM100#PhaseCode.{phases}",
    } | {f"Analog.{key}": setting for key, setting in more.items()}
    return cim("Analog", f"_{name}", properties) + (
        "" if reading is None else value(name, reading, "v", accuracy)
    )


def with_objects(folder, *objects, files=None, profile="file_EQ.xml"):
    files = files or model()
    return written(files | {profile: extended(files[profile], "".join(objects))}, folder / "model.zip")


def scan_and_warnings(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scan = fastse.read_measurements(path)
    return scan, [str(warning.message).removeprefix(f"{path}: ") for warning in caught]


def objects(profile, kind):
    for name, body in re.findall(
        rf'<cim:{kind} rdf:\w+="#?_([^"]+)">(.*?)</cim:{kind}>', profile.decode(), re.S
    ):
        pairs = re.findall(r'<cim:\w+\.(\w+)(?: rdf:resource="#_([^"]+)"/>|>([^<]*))', body)
        yield name, {key: reference or text for key, reference, text in pairs}


def analogs_of_the_solution(files):
    """Powers at every terminal that has them, half of them positive outward, and voltages at all."""
    flows = [own for _, own in objects(files["file_SV.xml"], "SvPowerFlow")]
    for k, flow in enumerate(flows):
        sign, terminal = (-1) ** k, flow["Terminal"]
        for kind, key in (("ThreePhaseActivePower", "p"), ("ThreePhaseReactivePower", "q")):
            yield analog(f"{key}{k}", kind, sign * float(flow[key]), terminal, positiveFlowIn=sign > 0)
    voltages = {own["TopologicalNode"]: own for _, own in objects(files["file_SV.xml"], "SvVoltage")}
    for k, (terminal, own) in enumerate(objects(files["file_TP.xml"], "Terminal")):
        yield analog(f"u{k}", "LineToLineVoltage", voltages[own["TopologicalNode"]]["v"], terminal)


@pytest.mark.parametrize(
    ("name", "suffix"), [(SUBSTATIONS, "cim16.zip"), (SUBSTATIONS, "cim100.zip"), (MICRO_GRID, "cim16.zip")]
)
def test_analogs_at_every_terminal_give_back_the_load_flow(tmp_path, name, suffix):
    files = model(name, suffix)
    analogs = list(analogs_of_the_solution(files))
    path = with_objects(tmp_path, *analogs, files=files)
    network, scan, source = fastse.read_network(path), fastse.read_measurements(path), powsybl.load(path)
    assert len(scan) == len(analogs)
    assert len(source.get_boundary_lines()) == (5 if name == MICRO_GRID else 0)
    result = fastse.estimate(network, scan, tolerance=1e-8)
    assert result.objective < 1e-6
    assert error_of(source, network, result) < 1e-6


def test_types_units_places_and_deviations(tmp_path):
    breaker, least = "S3VL1_LINES3S4_BREAKER", 3**0.5 * 40
    cases = {  # the Analog; the row's kind, element, side, value, unit and deviation
        "plain": (("ActivePower", 100), {}, ("p", "LINE_S3S4", "from", 100, "MW", 1)),
        "kilo": (
            ("ThreePhaseActivePower", 1e5),
            {"unit": ("k", "W")},
            ("p", "LINE_S3S4", "from", 1e5, "kW", 1e3),
        ),
        "giga": (("Active Power", 0.1), {"unit": ("G", "W")}, ("p", "LINE_S3S4", "from", 100, "MW", 1)),
        "untyped": ((None, 0), {"unit": ("M", "VAr")}, ("q", "LINE_S3S4", "from", 0, "Mvar", least / 100)),
        "out": (
            ("ReactivePower", 90),
            {"positiveFlowIn": False},
            ("q", "LINE_S3S4", "from", -90, "Mvar", 0.9),
        ),
        "class": (("P", 9), {"accuracy": 0.5, "maxValue": 600}, ("p", "LINE_S3S4", "from", 9, "MW", 1)),
        "rest": (("P", 300), {"accuracy": 98}, ("p", "LINE_S3S4", "from", 300, "MW", 2)),
        "filler": (("P", 300), {"accuracy": 100}, ("p", "LINE_S3S4", "from", 300, "MW", 3)),
        "amps": (("LineCurrent", -0.2), {"unit": ("k", "A")}, ("im", "LINE_S3S4", "from", 0.2, "kA", 0.002)),
        "phase": (("PhaseVoltage", 230), {}, ("vm", "LINE_S3S4", "from", 230 * 3**0.5, "kV", 4 / 3)),
        "misnamed": (("PhaseVoltage", 401), {}, ("vm", "LINE_S3S4", "from", 401, "kV", 4 / 3)),
        "angle": (
            ("Angle", 0.1),
            {"unit": ("none", "rad")},
            ("va", "LINE_S3S4", "from", 0.1, "rad", 0.01 / 3),
        ),
        "bar": (
            ("Voltage", 4e5, None, "S4VL1_BBS", ("none", "V")),
            {},
            ("vm", "S4VL1_0", "", 4e5, "V", 4e3 / 3),
        ),
        "far": (("P", 80, f"{breaker}_SW_T_2"), {}, ("p", breaker, "to", 80, "MW", 0.8)),
        "feeder": (("P", 80, f"{breaker}_SW_T_2", "LINE_S3S4"), {}, ("p", breaker, "to", -80, "MW", 0.8)),
        "through": (("Current", 50, None, breaker), {}, ("im", breaker, "from", 50, "A", 1)),
        "load": (("P", 80, None, "LD1"), {}, ("p", "S1VL1_2", "", -80, "MW", 0.8)),
        "unit": (("P", 90, None, "GH2_HGU"), {"positiveFlowIn": False}, ("p", None, "", 90, "MW", 0.9)),
    }
    path = with_objects(tmp_path, *(analog(name, *given, **more) for name, (given, more, _) in cases.items()))
    scan = fastse.read_measurements(path)
    assert scan.id.tolist() == list(cases)
    for row, (name, (*_, right)) in enumerate(cases.items()):
        seen = [getattr(scan, key)[row] for key in ("kind", "element", "side", "value", "unit", "std_dev")]
        assert seen == pytest.approx([seen[1] if own is None else own for own in right]), name


def test_the_best_of_several_values_in_another_file(tmp_path):
    def quality(of, key, setting):
        link = {"MeasurementValueQuality.MeasurementValue": f"#_{of}", f"Quality61850.{key}": setting}
        return cim("MeasurementValueQuality", f"_q{of}", link)

    names = ("newest", "scada", "backup", "bad", "suspect", "computed", "empty", "text")
    values = [
        *(cim("MeasurementValueSource", name, {}) for name in ("SCADA", "ICCP", "Estimator")),
        value("newest", 101, "1", stamp="2026-01-01T10:30:00Z"),
        value("newest", 999, "2", stamp="2026-01-01T11:00:00+01:00"),
        value("scada", 999, "1", stamp="2026-01-02T00:00:00", source="Estimator"),
        value("scada", 102, "2", stamp="2026-01-01T00:00:00", source="SCADA"),
        value("backup", 999, "1", source="SCADA") + quality("backup1", "failure", "true"),
        value("backup", 103, "2", source="ICCP"),
        value("bad", 999, "1", stamp="2026-01-01T00:00:00"),
        value("bad", 999, "2", stamp="2026-01-02T00:00:00")
        + quality("bad2", "validity", "cim#Validity.INVALID"),
        value("suspect", 100) + quality("suspectv", "oldData", "true"),
        value("computed", 104, source="Estimator"),
        value("text", "n/a"),
    ]
    files = model() | {"file_SV.xml": extended(model()["file_SV.xml"], "".join(values))}
    scan, said = scan_and_warnings(
        with_objects(tmp_path, *(analog(name, "P") for name in names), files=files)
    )
    assert_allclose(scan.value, [101, 102, 103, np.nan, 100, 104, np.nan, np.nan])
    assert scan.std_dev[4] == pytest.approx(3)
    assert said == [
        "1 Analog (bad): not used, since its value is flagged as bad",
        "1 Analog (suspect): flagged as suspect, and used with 3 times the deviation",
        "1 Analog (computed): used, though the value is computed or entered by hand",
        "1 Analog (empty): not used, since it has no value",
        "1 Analog (text): not used, since its value is not a number",
    ]


def test_what_cannot_be_used_is_counted_by_cause(tmp_path):
    unusable = {
        "2 Analogs (f1, f2): left out, since the type 'Frequency'": analog("f1", "Frequency", 50)
        + analog("f2", "Frequency", 50),
        "the unit 'V' does not fit": analog("a", "ActivePower", 1, unit=("k", "V")),
        "only some of the conductors": analog("b", "ActivePower", 1, phases="A"),
        "is at no bus": analog("c", "ActivePower", 1, "nowhere"),
        "names no terminal": analog("d", "ActivePower", 1, None, "LINE_S3S4"),
        "needs the terminal of a branch": analog("e", "ActivePower", 1, None, "S4VL1_BBS"),
        "leaves the direction open": analog("g", "ActivePower", 1, LINE_END, "LD1"),
        "no file defines it": value("h", 1),
    }
    scan, said = scan_and_warnings(with_objects(tmp_path, analog("good", "P", 1), *unusable.values()))
    assert scan.id.tolist() == ["good"]
    for cause, message in zip(unusable, said, strict=True):
        assert cause in message


def test_skipped_equipment_is_no_zero_injection_and_a_skipped_switch_is_read(tmp_path):
    nodes = {name: own.get("ConnectivityNode") for name, own in objects(model()["file_EQ.xml"], "Terminal")}

    def wired(kind, name, *beside, **properties):
        links = [
            {"Terminal.ConductingEquipment": f"#_{name}", "Terminal.ConnectivityNode": f"#_{nodes[terminal]}"}
            for terminal in beside
        ]
        return cim(kind, f"_{name}", properties) + "".join(
            cim("Terminal", f"_{name}{k}", link) for k, link in enumerate(links)
        )

    path = with_objects(
        tmp_path,
        wired(
            "PowerElectronicsConnection", "solar", "S4VL1_BBS_BS_T_1", **{"PowerElectronicsConnection.p": -7}
        ),
        wired("Recloser", "bypass", "S3VL1_BBS_BS_T_1", LINE_END, **{"Switch.open": True}),
        analog("output", "P", 7, None, "solar", positiveFlowIn=False),
    )
    with pytest.warns(
        fastse.ConversionWarning, match="PowerElectronicsConnection solar: .* unknown injection"
    ):
        network, scan = fastse.read_network(path), fastse.read_measurements(path)
    assert (network.generators.bus[-1], network.generators.p_mw[-1]) == ("S4VL1_0", 7)
    assert (scan.element[0], scan.value[0]) == ("S4VL1_0", 7)
    assert network.switches.closed[locate(network.switches.id, ["bypass"])].tolist() == [0]
    assert network.switches.id[-1] == "bypass"


def test_equipment_that_is_not_in_service(tmp_path):
    idle = [cim("Equipment", f"_{name}", {"Equipment.inService": False}) for name in ("LD1", "LINE_S3S4")]
    idle = [text.replace('rdf:ID="', 'rdf:about="#') for text in idle]
    path = with_objects(tmp_path, *idle, files=model(SUBSTATIONS, "cim100.zip"), profile="file_SSH.xml")
    network = fastse.read_network(path)
    assert network.branches.id[~network.branches.in_service].tolist() == ["LINE_S3S4"]
    assert not network.buses.has_load[network.buses.base_kv == 225].any()


def test_ids_as_urns_and_in_utf_16(tmp_path):
    files = model() | {"file_EQ.xml": extended(model()["file_EQ.xml"], analog("a%2Bb", "P", 100))}
    for name, content in files.items():
        text = content.decode().replace('rdf:ID="_', 'rdf:about="urn:uuid:').replace('"#_', '"urn:uuid:')
        files[name] = text.replace("UTF-8", "UTF-16").encode("utf-16")
    scan = fastse.read_measurements(written(files, tmp_path / "model.zip"))
    assert (scan.id[0], scan.element[0], scan.value[0]) == ("urn:uuid:a+b", "urn:uuid:LINE_S3S4", 100)


def test_a_missing_boundary_set_is_named(tmp_path):
    files = {name: content for name, content in model(MICRO_GRID).items() if "_BD" not in name}
    with pytest.raises(fastse.InputError, match="the boundary set that defines it"):
        fastse.read_network(written(files, tmp_path / "model.zip"))
