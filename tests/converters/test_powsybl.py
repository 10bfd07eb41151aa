import re

import numpy as np
import pandas as pd
import pypowsybl.network as powsybl
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.base.ids import locate
from fastse.converters import ConversionWarning, from_pypowsybl
from tests.references.powsybl_flows import CONTROLS, recover, round_trip, solves

pytestmark = pytest.mark.filterwarnings("error::fastse.converters.ConversionWarning")

four_substations = powsybl.create_four_substations_node_breaker_network


def solved(source, **options):
    assert solves(source, **options)
    return source


def merged_micro_grids():
    source = powsybl.create_micro_grid_be_network()
    source.merge([powsybl.create_micro_grid_nl_network()])
    return source


def with_open_ends():
    source = powsybl.create_micro_grid_be_network()
    source.update_lines(id=source.get_lines().index[0], connected2=False)
    source.update_boundary_lines(id=source.get_boundary_lines().index[0], connected=False)
    source.update_shunt_compensators(id=source.get_shunt_compensators().index[1], connected=False)
    return source


def with_joints_and_a_short_line():
    source = four_substations()
    source.create_internal_connections(voltage_level_id=["S4VL1"] * 2, node1=[0, 40], node2=[40, 41])
    source.create_lines(
        id="short", voltage_level1_id="S4VL1", node1=41, voltage_level2_id="S4VL1", node2=42, r=0.0, x=0.0
    )
    source.create_loads(id="behind", voltage_level_id="S4VL1", node=43, p0=15.0, q0=4.0)
    source.create_batteries(
        id="cell", voltage_level_id="S4VL1", node=44, min_p=-9, max_p=9, target_p=3.0, target_q=1.0
    )
    source.create_internal_connections(voltage_level_id=["S4VL1"] * 2, node1=[42, 42], node2=[43, 44])
    return source


BUILDERS = [
    four_substations,
    powsybl.create_micro_grid_be_network,
    merged_micro_grids,
    with_open_ends,
    with_joints_and_a_short_line,
    powsybl.create_metrix_tutorial_six_buses_network,
    powsybl.create_ieee300,
    powsybl.create_ac_dc_bipolar_network,
]


def readings(source):
    """pypowsybl's own voltages, and its flows at every branch end and injection."""
    buses = source.get_bus_breaker_view_buses()
    rows = [("vm", "bus", bus, "", kv, "kV") for bus, kv in buses.v_mag.items()]
    units = {"p": "MW", "q": "Mvar"}
    for kind, unit in units.items():
        for table in (source.get_lines(), source.get_2_windings_transformers()):
            for k, side in ((1, "from"), (2, "to")):
                rows += [
                    (kind, "branch", name, side, flow, unit) for name, flow in table[f"{kind}{k}"].items()
                ]
        for k in (1, 2, 3):
            flows = source.get_3_windings_transformers()[f"{kind}{k}"]
            rows += [(kind, "branch", f"{name}:{k}", "from", flow, unit) for name, flow in flows.items()]
        rows += [
            (kind, "branch", name, "from", flow, unit)
            for name, flow in source.get_boundary_lines()[kind].items()
        ]
    kind, element_type, element, side, value, unit = zip(*rows, strict=True)
    return fastse.Measurements(kind, element_type, element, side=side, value=value, unit=unit, std_dev=1.0)


def assert_load_flow(source, network, vm_pu, va_deg, tolerance=1e-7):
    buses = source.get_bus_breaker_view_buses()
    rows = locate(network.buses.id, buses.index.to_numpy())
    assert_allclose(vm_pu[rows], buses.v_mag / network.buses.base_kv[rows], rtol=0, atol=tolerance)
    assert_allclose(va_deg[rows], buses.v_angle, rtol=0, atol=np.degrees(tolerance))


@pytest.mark.parametrize("build", BUILDERS)
def test_exact_readings_and_the_simulator_give_back_the_load_flow(build):
    source = solved(build())
    network, _ = from_pypowsybl(source)
    result, truth = fastse.estimate(network, readings(source), tolerance=1e-9), fastse.simulate(network).truth
    assert result.complete
    assert result.objective < 1e-6
    for voltages in (result, truth):
        assert_load_flow(source, network, voltages.vm_pu, voltages.va_deg)


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        ("ac_dc_monopolar_network", "biidm"),
        ("micro_grid_nl_network", "cim100.zip"),
        ("metrix_tutorial_six_buses_network", "raw"),
        ("eurostag_tutorial_example1_with_tie_lines_and_areas", "rawx"),
        ("micro_grid_be_network", "mat"),
    ],
)
def test_a_file_that_pypowsybl_writes_gives_back_its_load_flow(tmp_path, name, suffix):
    path, source = round_trip(solved(getattr(powsybl, f"create_{name}")()), suffix, tmp_path)
    outcome = recover(source, fastse.read_network(path), scans=2)
    assert outcome.error < 1e-6
    assert outcome.converged == 2


def edited(source, old, new):
    """For what pypowsybl's own functions cannot set."""
    text, count = re.subn(old, new, source.save_to_string(), count=1)
    assert count
    return powsybl.load_from_string("grid.xiidm", text)


def test_taps_and_shunts_are_where_the_controls_left_them():
    source = powsybl.create_micro_grid_be_network()
    star = source.get_3_windings_transformers().index[0]
    changer = (
        '<iidm:ratioTapChanger2 regulating="true" lowTapPosition="1" tapPosition="17" targetDeadband="0.1" '
        'loadTapChangingCapabilities="true" regulationMode="VOLTAGE" regulationValue="218">'
        f'<iidm:terminalRef id="{star}" side="TWO"/>'
    )
    source = edited(source, r"<iidm:ratioTapChanger2 [^>]*>\s*(<iidm:terminalRef[^>]*>)?", changer)
    source.update_generators(id=source.get_generators().index[1], voltage_regulator_on=False, target_q=0.0)
    taps = solved(source, **CONTROLS).get_ratio_tap_changers()
    assert taps.tap[star] != taps.solved_tap_position[star]
    with pytest.warns(ConversionWarning, match="of the last load flow"):
        network, _ = from_pypowsybl(source)
    assert recover(source, network, scans=0).error < 1e-6
    assert source.get_ratio_tap_changers().tap[star] == taps.tap[star]

    source = edited(four_substations(), 'sectionCount="1"', 'sectionCount="1" solvedSectionCount="0"')
    assert from_pypowsybl(source)[0].buses.shunt_mvar.min() == pytest.approx(-1920)
    source.update_shunt_compensators(
        id="SHUNT", target_v=400.0, target_deadband=1.0, voltage_regulation_on=True
    )
    with pytest.warns(ConversionWarning, match="SHUNT: read at the solved_section_count"):
        assert not from_pypowsybl(source)[0].buses.shunt_mvar.any()


def test_converters_of_the_detailed_dc_model_are_injections():
    source = powsybl.create_dc_detailed_lcc_bipole_ground_return_network()
    buses = from_pypowsybl(source)[0].buses
    assert sorted(buses.id[buses.has_load & (buses.base_kv == 150)]) == [
        f"BUSDC-{country}-xNodeDc{pole}{country.lower()}-150-{k}"
        for country in ("FR", "GB")
        for pole in "12"
        for k in "12"
    ]
    source = four_substations()
    source.create_dc_nodes(id=["plus", "minus"], nominal_v=[400.0] * 2)
    source.create_switches(
        id="bay", voltage_level_id="S4VL1", node1=0, node2=60, kind="DISCONNECTOR", open=False
    )
    converter = (
        '<iidm:voltageSourceConverter id="link" dcNode1="plus" dcConnected1="true" dcNode2="minus" '
        'idleLoss="0" switchingLoss="0" resistiveLoss="0" controlMode="P_PCC" targetP="30" node1="60" '
        'dcConnected2="true" voltageRegulatorOn="false" reactivePowerSetpoint="4"/>'
    )
    source = edited(source, '(?=<iidm:load id="LD6")', converter)
    generators = from_pypowsybl(source)[0].generators
    assert (generators.bus[-1], generators.p_mw[-1], generators.q_mvar[-1]) == ("S4VL1_60", -30, -4)


@pytest.mark.parametrize("holder", ["battery", "boundary line"])
def test_an_island_without_a_generator_is_alive_if_something_holds_its_voltage(holder):
    source = powsybl.create_empty()
    source.create_voltage_levels(id="V", topology_kind="BUS_BREAKER", nominal_v=20.0)
    source.create_buses(id=["a", "b"], voltage_level_id=["V"] * 2)
    source.create_lines(
        id="ab", voltage_level1_id="V", bus1_id="a", voltage_level2_id="V", bus2_id="b", r=0.0, x=1.0
    )
    source.create_loads(id="town", voltage_level_id="V", bus_id="b", p0=3.0, q0=1.0)
    at, limits = {"id": "S", "voltage_level_id": "V", "bus_id": "a"}, {"min_p": -9.0, "max_p": 9.0}
    control = {"voltage_regulator_on": True, "target_v": 20.4}
    if holder == "battery":
        source.create_batteries(**at, **limits, target_p=3.0, target_q=0.0)
        source.create_extensions("voltageRegulation", id="S", **control)
    else:
        line = at | {"p0": 0.0, "q0": 0.0, "r": 0.0, "x": 1.0, "g": 0.0, "b": 0.0}
        generation = {"id": "S", "target_p": 3.0, "target_q": 0.0} | limits | control
        source.create_boundary_lines(*(pd.DataFrame([row]).set_index("id") for row in (line, generation)))
    assert recover(solved(source), from_pypowsybl(source)[0], scans=0).error < 1e-6


def test_without_a_load_flow_the_targets_are_the_set_points():
    source = four_substations()
    for kind in ("generators", "vsc_converter_stations", "lcc_converter_stations", "static_var_compensators"):
        getattr(source, f"update_{kind}")(getattr(source, f"get_{kind}")()[["p", "q"]] * np.nan)
    network, _ = from_pypowsybl(source)
    truth = fastse.simulate(network).truth
    assert_load_flow(solved(source, distributed_slack=False), network, truth.vm_pu, truth.va_deg)


def test_a_wrong_breaker_is_corrected():
    source = solved(four_substations())
    network, _ = from_pypowsybl(source)
    assert network.switches.id.tolist() == source.get_switches().index.tolist()
    scan = fastse.simulate(network)
    source.open_switch("S1VL2_COUPLER")
    result = fastse.coestimate(from_pypowsybl(source)[0], scan)
    assert [(finding.kind, finding.element) for finding in result.findings] == [
        ("switch_status", "S1VL2_COUPLER")
    ]


def test_the_measurements_extension():
    source = solved(four_substations())
    line, load, volts = (
        source.get_lines().loc["LINE_S2S3"],
        source.get_loads().loc["LD2"],
        source.get_buses().v_mag,
    )
    rows = [
        ("LINE_S2S3", "ACTIVE_POWER", "TWO", line.p2),
        ("LINE_S2S3", "CURRENT", "ONE", line.i1),
        ("LD2", "REACTIVE_POWER", None, load.q),
        ("GH1", "ACTIVE_POWER", None, source.get_generators().p["GH1"]),
        ("SHUNT", "REACTIVE_POWER", None, source.get_shunt_compensators().q["SHUNT"]),
        ("S2VL1_BBS", "VOLTAGE", None, volts["S2VL1_0"]),
        ("S2VL1_BBS", "FREQUENCY", None, 50.0),
    ]
    table = pd.DataFrame(rows, columns=["element_id", "type", "side", "value"])
    table = table.assign(id=list("abcdefg"), standard_deviation=1.0, valid=True).set_index("element_id")
    probe = four_substations()
    probe.create_extensions("measurements", table[:1])
    if probe.get_extensions("measurements").value.iloc[0] == 1.0:  # pypowsybl 1.16 swaps these two
        table = table.rename(columns={"value": "standard_deviation", "standard_deviation": "value"})
    for _, group in table.groupby(table.side.isna().to_numpy()):
        source.create_extensions("measurements", group.dropna(axis=1))
    with pytest.warns(ConversionWarning, match="measurements S2VL1_BBS: left out"):
        network, scan = from_pypowsybl(source)
    assert sorted(scan.id) == list("abcdef")
    assert_allclose(scan.value, fastse.simulate(network, scan, noise=False).value, atol=1e-5)


def test_a_network_in_per_unit_is_left_so():
    source = solved(powsybl.create_micro_grid_be_network())
    expected, _ = from_pypowsybl(source)
    source.per_unit = True
    network, _ = from_pypowsybl(source)
    assert source.per_unit
    assert_allclose(np.sort(network.branches.x_pu), np.sort(expected.branches.x_pu))


def test_what_is_not_supported():
    source = four_substations()
    source.create_grounds(id="earth", voltage_level_id="S4VL1", node=50)
    with pytest.warns(ConversionWarning, match="earth: a GROUND is not supported"):
        from_pypowsybl(source)
    with pytest.raises(fastse.InputError, match="expected a pypowsybl network, not str"):
        from_pypowsybl("grid.xiidm")
