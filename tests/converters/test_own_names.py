"""Findings, messages and reports on a converted network are in its user's own ids and signs."""

import html
import json
import pickle
import re
from copy import deepcopy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pypowsybl.loadflow as loadflow
import pypowsybl.network as powsybl
import pytest

import fastse
from fastse.base.table import concatenated
from fastse.cli import main
from tests.converters import pgm_data

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
INNER = re.compile(r"\b9000[1-9]\b|\b900[1-9]\d\b")  # what is numbered on from the bus 90000


@cache
def _solved():
    """A three-winding transformer feeds a ring, with a switch on two lines and several loads on a bus."""
    net = pp.create_empty_network()
    pp.create_buses(net, 7, [110, 20, 10, 20, 20, 20, 0.4], index=[10, 20, 30, 40, 50, 60, 90000])
    pp.create_ext_grid(net, 10, vm_pu=1.02)
    pp.create_transformer3w(net, 10, 20, 30, "63/25/38 MVA 110/20/10 kV")
    pp.create_transformer(net, 60, 90000, "0.63 MVA 20/0.4 kV", index=4)
    pp.create_lines(net, [20, 40, 50, 60, 40], [40, 50, 60, 20, 60], 3.0, CABLE, index=[5, 6, 7, 8, 9])
    pp.create_switches(net, [50, 40], [7, 5], "l", index=[1, 2])
    pp.create_loads(net, [40, 40, 50, 30, 90000], [2, 1.5, 4, 5, 0.3], q_mvar=[0.5, 0.2, 1, 1, 0.1])
    pp.create_sgen(net, 40, 0.8)
    pp.runpp(net, numba=False)
    rows = [("v", "bus", bus, None, vm, 0.001) for bus, vm in net.res_bus.vm_pu.items()]
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        for table, sides in (("line", "from to"), ("trafo", "hv lv"), ("trafo3w", "hv mv lv")):
            for side in sides.split():
                flows = net[f"res_{table}"][f"{kind}_{side}_{unit}"]
                rows += [(kind, table, k, side, flow, 0.01) for k, flow in flows.items()]
        for table in ("load", "sgen", "bus"):
            powers = net[f"res_{table}"][f"{kind}_{unit}"]
            rows += [(kind, table, k, None, power, 0.01) for k, power in powers.items()]
    rows += [("p", "load", 0, None, 2.0, 0.01), ("p", "sgen", 0, None, 0.8, 0.01)]  # to tell them apart
    for index, (kind, table, element, side, value, std_dev) in enumerate(rows):
        pp.create_measurement(net, kind, table, value, std_dev, element, side=side, index=1000 + 3 * index)
    return net


@pytest.fixture
def net():
    return deepcopy(_solved())


def meter(net, table, element, side=None, kind="p"):
    rows = net.measurement
    chosen = (rows.element_type == table) & (rows.element == element) & (rows.measurement_type == kind)
    return rows.index[chosen & ((rows.side == side) | (side is None))][0]


def assert_names_nothing_inner(result):
    findings = [finding.to_dict() for finding in result.findings]
    words = [(f["element"], f["text"], f["feeders"]) for top in findings for f in (top, *top["alternatives"])]
    assert not INNER.search(f"{result.summary()} {words}")
    assert not re.search(r"(line|trafo|trafo3w):\d", result.summary())


@pytest.mark.parametrize(
    ("table", "element", "side", "place"),
    [
        ("load", 0, None, "load 0"),  # one of several at its bus
        ("load", 2, None, "load 2"),  # alone there
        ("sgen", 0, None, "sgen 0"),
        ("bus", 40, None, "bus 40"),
        ("line", 7, "from", "line 7, from end"),
        ("trafo", 4, "lv", "trafo 4, lv side"),
        ("trafo3w", 0, "mv", "trafo3w 0, mv side"),
    ],
)
@pytest.mark.parametrize("job", [fastse.estimate, fastse.coestimate, fastse.diagnose])
def test_a_meter_that_reads_too_high(net, table, element, side, place, job):
    index = meter(net, table, element, side)
    net.measurement.loc[index, "value"] += 0.5
    result = job(*fastse.from_pandapower(net))
    finding = result.findings[0]
    assert (finding.element, finding.size) == (index, pytest.approx(0.5, abs=1e-3))
    assert re.match(rf"Meter {index} \(p at {place}\) reads .*0.5\d* ± [\d.]+ MW too high", finding.text)
    assert_names_nothing_inner(result)


def test_the_names_last_through_changes_copies_and_series(net):
    index = meter(net, "load", 0)
    net.measurement.loc[index, "value"] += 0.5
    network, scan = pickle.loads(pickle.dumps(fastse.from_pandapower(net)))
    network = network.with_statuses({1: True}).replace(name="other")
    scan = scan.select(np.arange(len(scan))[:0:-1])
    first, second = (
        scan.replace(time=time, std_dev=scan.std_dev * 2) for time in ("2026-01-01", "2026-01-02")
    )
    series = concatenated(first, second)
    found = [
        fastse.estimate(network, series.scans()[1]).findings[0],
        pickle.loads(pickle.dumps(fastse.Estimator(network, series))).estimate_many().findings[1][0],
        fastse.diagnose(network, series).findings[0],
    ]
    assert all("at load 0" in finding.text and finding.size > 0.49 for finding in found)


def test_a_row_that_is_moved_loses_its_old_name(net):
    network, scan = fastse.from_pandapower(net)
    row = scan.id == meter(net, "load", 2)
    moved = scan.replace(element=np.where(row, "30", scan.element))
    assert "p at bus 30" in fastse.estimate(network, moved).findings[0].text


def test_the_command_line_with_one_file_for_both_and_a_switch_table(net, tmp_path, capsys):
    net.measurement.loc[meter(net, "load", 0), "value"] += 0.5
    pp.to_json(net, path := str(tmp_path / "net.json"))
    (switches := tmp_path / "switches.csv").write_text("id,from_bus,to_bus,closed\n77,50,60,0\n")
    assert main(["estimate", path, path, "--switches", str(switches), "--json"]) == 0
    finding = json.loads(capsys.readouterr().out)["findings"][0]
    assert "at load 0" in finding["text"]
    assert finding["size"] > 0.49
    main(["estimate", path, path, "--switches", str(switches)])
    assert "7 buses, 9 branches, 3 switches" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "kind", "element", "words"),
    [
        ("switch", 1, "closed", False, "switch_status", 1, "Switch 1 is reported open"),
        ("line", 7, "in_service", False, "branch_status", "line:7", "Line 7 is modelled open"),
        ("line", 5, "length_km", 6.0, "impedance", "line:5", "Line 5 has a"),
        ("trafo", 4, "tap_pos", 2, "tap", "trafo:4", "Trafo 4 has a tap"),
        ("trafo3w", 0, "vn_mv_kv", 20.6, "tap", "trafo3w:0:mv", "The mv winding of trafo3w 0 has a tap"),
    ],
)
def test_errors_in_the_model(net, table, row, column, value, kind, element, words):
    net[table].loc[row, column] = value
    net.trafo["tap_changer_type"] = "Ratio"
    result = fastse.diagnose(*fastse.from_pandapower(net))
    assert (result.findings[0].kind, result.findings[0].element) == (kind, element)
    assert words.lower() in result.findings[0].text.lower()
    assert_names_nothing_inner(result)


def test_a_critical_set_says_where_its_meters_are(net):
    net.measurement.loc[meter(net, "load", 0, kind="q"), "value"] += 0.5
    text = fastse.estimate(*fastse.from_pandapower(net)).findings[0].text
    assert all(f"(q at {place})" in text for place in ("load 0", "load 1", "sgen 0"))


def test_a_split_names_the_lines_that_part(net):
    actual = deepcopy(net)
    bar = pp.create_bus(actual, 20)
    actual.line.loc[7, "to_bus"] = actual.line.loc[8, "from_bus"] = bar
    scan = fastse.simulate(fastse.from_pandapower(actual)[0], "flows", power_std_mw=0.01, vm_std_pu=0.001)
    result = fastse.diagnose(
        fastse.from_pandapower(net)[0],
        concatenated(scan.select(scan.element_type == "branch"), scan.select(scan.id == "vm_bus10")),
    )
    (split,) = (f for f in (result.findings[0], *result.findings[0].alternatives) if f.kind == "bus_split")
    assert re.match(r"Bus 60 is split: line (7, line 8|9, trafo 4) are", split.text)


def test_a_theft_on_a_line_behind_a_switch(net):
    network, scan = fastse.from_pandapower(net)
    result = fastse.find_losses(network, fastse.simulate(network, scan, connections={"line:7": (0.5, 0.4)}))
    assert re.search(r"connection on line 7, .* from bus 50 to bus 60", result.findings[0].text)
    assert_names_nothing_inner(result)


def test_exact_meters_that_contradict_each_other(net):
    rows = [meter(net, *place) for place in (("load", 0), ("load", 1), ("sgen", 0), ("bus", 40))]
    net.measurement.loc[rows, "std_dev"] = 0.0
    net.measurement.loc[rows[0], "value"] += 0.5
    with pytest.raises(fastse.InputError, match="contradicts") as error:
        fastse.estimate(*fastse.from_pandapower(net))
    assert all(f"meter {index}" in str(error.value) for index in rows)
    assert not INNER.search(str(error.value))


def test_loads_with_the_wrong_sign_are_told_the_sources_convention(net):
    rows = net.measurement
    rows.loc[rows.element_type.isin(["load", "bus"]) & (rows.measurement_type != "v"), "value"] *= -1
    result = fastse.estimate(*fastse.from_pandapower(net))
    assert "consumption as positive" in result.messages[-1]
    assert not result.findings


def thinned(net):
    rows = net.measurement
    net.measurement = rows[
        rows.element_type.isin(["trafo3w", "load"]) & (rows.element < 2) | (rows.index == 1000)
    ]
    return fastse.from_pandapower(net)


@pytest.mark.parametrize("place", [None, "meters", "pmus"])
def test_observability_in_words(net, place):
    summary = fastse.observe(*thinned(net), place=place).summary()
    assert "NOT observable" in summary
    assert not INNER.search(summary)


def test_unobservable_and_dead_parts(net):
    net.switch["closed"] = False
    net.line.loc[5, "in_service"] = False
    result = fastse.estimate(*thinned(net))
    assert [message.split()[0] for message in result.messages] == ["Unobservable:"]
    assert_names_nothing_inner(result)


@pytest.mark.parametrize("job", [fastse.coestimate, fastse.observe])
def test_reports(net, job, tmp_path):
    pytest.importorskip("matplotlib")
    net.switch.loc[2, "closed"] = False
    net.measurement.loc[meter(net, "load", 2), "value"] += 0.5
    given = thinned(net) if job is fastse.observe else fastse.from_pandapower(net)
    fastse.write_report(job(*given), tmp_path / "report.html")
    words = html.unescape(re.sub(r"<[^>]*>", " ", (tmp_path / "report.html").read_text()))
    assert not INNER.search(words)
    assert job is fastse.observe or re.search(r"P at load 2\s+4\.500\s+4\.000", words)


def test_a_sensor_of_power_grid_model():
    data = pgm_data.with_sensors(pgm_data.everything())
    sensors = data["sym_power_sensor"]
    row = np.flatnonzero(sensors["measured_object"] == 805)[0]
    sensors["p_measured"][row] += 1e6
    finding = fastse.estimate(*fastse.from_power_grid_model(data)).findings[0]
    assert finding.text.startswith(f"Sensor {sensors['id'][row]} (p at sym_load 805) reads")
    assert (finding.size, finding.unit) == (pytest.approx(1e6, rel=1e-3), "W")


@pytest.mark.parametrize("job", [fastse.coestimate, fastse.diagnose])
@pytest.mark.parametrize(
    ("kind", "column", "words"),
    [
        ("line", "to_status", "The to end of line 104"),
        ("three_winding_transformer", "status_2", "Side 2 of three"),
    ],
)
def test_an_end_that_is_reported_open_is_a_finding_on_its_branch(job, kind, column, words):
    data = pgm_data.with_sensors(pgm_data.everything())
    row = 3 if kind == "line" else 0
    data[kind][column][row] = 0
    finding = job(*fastse.from_power_grid_model(data)).findings[0]
    assert (finding.kind, finding.element_type) == ("branch_status", "branch")
    assert finding.element == data[kind]["id"][row]
    assert finding.text.startswith(words)


def micro_grid():
    source = powsybl.create_micro_grid_be_network()
    loadflow.run_ac(source)
    return source


def test_a_load_meter_of_pypowsybl():
    source = micro_grid()
    load = source.get_loads().index[0]
    columns = {"element_id": load, "id": "m", "type": "ACTIVE_POWER", "valid": True}
    # Some versions swap the value and its deviation, so both are 1 MW, for a load of far more.
    frame = pd.DataFrame([columns | {"value": 1.0, "standard_deviation": 1.0}]).set_index("element_id")
    source.create_extensions("measurements", frame)
    network, own = fastse.from_pypowsybl(source)
    finding = fastse.estimate(
        network, concatenated(own, fastse.simulate(network, "full", noise=False))
    ).findings[0]
    assert finding.text.startswith(f"Meter m (p at load {load}) reads")
    assert finding.size == pytest.approx(1 - source.get_loads().p[load], abs=0.1)


def test_a_side_that_pypowsybl_has_disconnected():
    source = micro_grid()
    name = source.get_3_windings_transformers().index[0]
    scan = fastse.simulate(fastse.from_pypowsybl(source)[0], "flows", noise=False)
    source.update_3_windings_transformers(id=name, connected2=False)
    result = fastse.coestimate(fastse.from_pypowsybl(source)[0], scan)
    (finding,) = result.findings
    assert (finding.kind, finding.element) == ("branch_status", f"{name}:2")
    assert finding.text.startswith(f"Side 2 of transformer {name} is reported open")
    assert not re.search(":(star|boundary|from)", result.summary())
