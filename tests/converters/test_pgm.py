import numpy as np
import pytest
from numpy.testing import assert_allclose
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_serialize

import fastse
from fastse.converters import ConversionWarning, from_power_grid_model
from fastse.io.networks import measurements_in
from tests.converters.pgm_data import (
    assert_output,
    component,
    estimated,
    everything,
    power_flow,
    with_sensors,
)
from tests.io.helpers import assert_same_network, assert_same_table, write

pytestmark = pytest.mark.filterwarnings("error::fastse.converters.ConversionWarning")


LOCAL, GLOBAL = 0, 1


def test_exact_sensors_and_the_simulator_give_back_the_power_flow():
    data = with_sensors(everything())
    before, flow = json_serialize(data), power_flow(data)
    assert_output(estimated(data), flow, watts=1)
    truth = fastse.simulate(from_power_grid_model(data)[0]).truth
    assert_allclose(np.nan_to_num(truth.vm_pu[:11]), flow["node"]["u_pu"], rtol=0, atol=1e-7)
    assert json_serialize(data) == before


def test_noisy_sensors_match_its_estimator():
    data = everything()
    # A link has a tiny impedance there, which its estimator does not take well.
    data["link"]["to_status"], data["line"]["to_node"][4], data["line"]["to_status"][4] = 0, 8, 1
    data = with_ammeters(with_sensors(data, seed=0), LOCAL, noise=1)
    expected = PowerGridModel(data).calculate_state_estimation(
        calculation_method="newton_raphson", error_tolerance=1e-11
    )
    assert_output(estimated(data), expected, watts=20)


def with_ammeters(data, angle_type, noise):
    """Current sensors in place of the power sensors on lines, for it takes only one kind at a terminal."""
    flow, random = power_flow(data), np.random.default_rng(0)
    lines, power = flow["line"][:4], data["sym_power_sensor"]
    angle = np.angle(lines["p_to"] + 1j * lines["q_to"])
    if angle_type == GLOBAL:
        angle = flow["node"]["u_angle"][data["line"]["to_node"][:4] - 1] - angle
        data["sym_voltage_sensor"]["u_angle_measured"][0] = flow["node"]["u_angle"][0]
    sensors = component(
        "sym_current_sensor",
        4001,
        measured_object=list(lines["id"]),
        measured_terminal_type=1,
        angle_measurement_type=angle_type,
        i_measured=lines["i_to"] + noise * random.normal(0, 0.2, 4),
        i_angle_measured=angle + noise * random.normal(0, 0.01, 4),
        i_sigma=0.2,
        i_angle_sigma=0.01,
    )
    power = power[~np.isin(power["measured_object"], lines["id"])]
    return data | {"sym_power_sensor": power, "sym_current_sensor": sensors}


@pytest.mark.parametrize("angle_type", [LOCAL, GLOBAL])
def test_exact_current_sensors_agree_with_the_power_flow(angle_type):
    data = with_ammeters(with_sensors(everything()), angle_type, noise=0)
    assert_output(estimated(data), power_flow(data), watts=1)


def test_the_frequency_sets_the_charging():
    data = everything()
    flow = PowerGridModel(data, system_frequency=60).calculate_power_flow(error_tolerance=1e-8)
    truth = fastse.simulate(from_power_grid_model(data, frequency_hz=60)[0]).truth
    assert_allclose(np.nan_to_num(truth.vm_pu[:11]), flow["node"]["u_pu"], rtol=0, atol=1e-7)


@pytest.mark.parametrize("form", ["columns", "json", "compact json"])
def test_every_form_gives_the_same(tmp_path, form):
    data = with_sensors(everything())
    if form == "columns":
        network, scan = from_power_grid_model(
            {kind: {c: rows[c] for c in rows.dtype.names} for kind, rows in data.items()}
        )
    else:
        path = write(tmp_path / "input.json", json_serialize(data, use_compact_list=form != "json"))
        network, scan = fastse.read_network(path), measurements_in(path)
    expected = from_power_grid_model(data)
    assert_same_network(network, expected[0])
    assert_same_table(scan, expected[1])


def test_what_is_not_supported():
    data = everything()
    with pytest.warns(ConversionWarning, match="frequency_sensor 5000: left out"):
        from_power_grid_model(data | {"frequency_sensor": {"id": [5000]}})
    with pytest.raises(fastse.InputError, match="dc_line 5000: this kind of component is not supported"):
        from_power_grid_model(data | {"dc_line": {"id": [5000]}})
    with pytest.raises(fastse.InputError, match="not a batch"):
        from_power_grid_model(data | {"line": data["line"].reshape(1, -1)})


@pytest.mark.parametrize(
    ("kind", "name", "value", "message"),
    [
        ("line", "to_node", 99, "line 101: to_node is '99', but there is no such node"),
        ("line", "from_status", -128, "line 101: from_status is missing"),
        ("shunt", "id", 1, "component 1: the id is used twice"),
        (
            "sym_power_sensor",
            "measured_terminal_type",
            4,
            "3001: there is no component 101 with a terminal of type 4",
        ),
        ("sym_voltage_sensor", "u_sigma", np.nan, "2001: the deviation is missing"),
    ],
)
def test_faults_name_the_component(kind, name, value, message):
    data = with_sensors(everything())
    data[kind][name][0] = value
    with pytest.raises(fastse.InputError, match=message):
        from_power_grid_model(data)
