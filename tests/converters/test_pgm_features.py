"""Asymmetric components, the sharing among appliances, regulators and other forms of a dataset."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_serialize

import fastse
from fastse.converters import from_power_grid_model, power_grid_model_results
from tests.converters.pgm_data import assert_output, component, drawing, estimated, power_flow
from tests.io.helpers import assert_same_network, assert_same_table, write

pytestmark = pytest.mark.filterwarnings("error::fastse.converters.ConversionWarning")

TURNS = np.array([0, -2, 2]) * np.pi / 3


def feeder():
    """Nodes 1 to 3 on two asymmetric lines, the second with a neutral; node 4 is dead."""
    # Phases a and b are alike, as power-grid-model's mean of the mutual terms is right only if ca equals cb.
    shape = {"aa": 1, "bb": 1, "cc": 1.3, "ba": 0.3, "ca": 0.2, "cb": 0.2}
    neutral = {"na": 0.25, "nb": 0.25, "nc": 0.35, "nn": 1.5}
    matrices = {
        f"{name}_{pair}": scale * size
        for name, scale in (("r", 0.5), ("x", 0.8), ("c", 1e-6))
        for pair, size in (shape if name == "c" else shape | neutral).items()
    }
    matrices = {name: [np.nan if "_n" in name else value, value] for name, value in matrices.items()}
    tables = {
        "node": {"u_rated": [1e4] * 4},
        "asym_line": {
            "from_node": [1, 2], "to_node": [2, 3], "from_status": 1, "to_status": 1, "i_n": 400,
            "c0": [5e-7, np.nan], "c1": [9e-7, np.nan], **matrices,
        },
        "source": {"node": [1], "status": 1, "u_ref": 1.02, "sk": 1e20},
        "sym_load": {"node": [2, 2, 3, 4], **drawing([8e5, 2e5, 5e5, 1e5], 1e5), "type": [0, 1, 2, 0]},
        "asym_gen": {"node": [2], **drawing((1e5, 5e4, 0), 0)},
    }  # fmt: skip
    return {kind: component(kind, 10 * k + 1, **columns) for k, (kind, columns) in enumerate(tables.items())}


def with_asymmetric_sensors(angles):
    """Readings that do not quite agree, so that their weights tell."""
    volts = np.array([[5890, 5900, 5880], [5800, 5790, 5830], [5770, 5760, 5750]])
    turns = TURNS + np.array([[0, 0.01, -0.01], [-0.01, 0, -0.01], [-0.01] * 3])
    none = [[np.nan] * 3] * 3
    return feeder() | {
        "sym_voltage_sensor": component(
            "sym_voltage_sensor", 100, measured_object=[1], u_measured=10210, u_sigma=20,
            u_angle_measured=0 if angles else np.nan,
        ),
        "asym_voltage_sensor": component(
            "asym_voltage_sensor", 101, measured_object=[1, 2, 3], u_measured=volts, u_sigma=15,
            u_angle_measured=turns if angles else np.nan,
        ),
        "asym_power_sensor": component(
            "asym_power_sensor", 111, measured_object=[11, 12, 33, 31], measured_terminal_type=[0, 0, 4, 4],
            p_measured=np.outer([1.4e6, 5e5, 4.8e5, 7e5], [0.3, 0.33, 0.37]), q_measured=(4e4, 3e4, 5e4),
            power_sigma=2e4, p_sigma=[[1e4, 2e4, 4e4], *none], q_sigma=[[1e4] * 3, *none],
        ),
    }  # fmt: skip


def its_estimate(data):
    return PowerGridModel(data).calculate_state_estimation(
        calculation_method="newton_raphson", error_tolerance=1e-12
    )


def test_asymmetric_lines_have_their_positive_sequence():
    data = feeder()
    data["sym_load"]["type"] = 0
    truth = fastse.simulate(from_power_grid_model(data)[0]).truth
    assert_allclose(truth.vm_pu[:3], power_flow(data)["node"]["u_pu"][:3], rtol=0, atol=1e-9)


def test_asymmetric_sensors_and_unmetered_appliances_are_as_in_its_estimator():
    data = with_asymmetric_sensors(angles=False)
    assert_output(estimated(data), its_estimate(data), watts=1)


def test_asymmetric_phasors_count_by_their_positive_sequence():
    data = with_asymmetric_sensors(angles=True)
    found, expected = estimated(data)["node"], its_estimate(data)["node"]
    # Its errors are along and across the estimated phasor, and ours in magnitude and angle.
    assert_allclose(found.u_pu, expected["u_pu"], atol=3e-5)
    assert_allclose(found.u_angle, expected["u_angle"], atol=3e-5)


@pytest.mark.parametrize(("angle_type", "turns"), [(0, TURNS), (0, 0), (1, TURNS)])
def test_asymmetric_current_sensors(angle_type, turns):
    def with_ammeter(turns):
        data = with_asymmetric_sensors(angles=bool(angle_type))
        data["asym_power_sensor"] = data["asym_power_sensor"][[0, 2]]
        return data | {
            "asym_current_sensor": component(
                "asym_current_sensor", 121, measured_object=[12], measured_terminal_type=0,
                angle_measurement_type=angle_type, i_measured=(30, 32, 31), i_sigma=3, i_angle_sigma=0.1,
                i_angle_measured=turns + np.array([0.1, 0.12, 0.14]) * (-1 if angle_type else 1),
            )
        }  # fmt: skip

    found, expected = estimated(with_ammeter(turns)), its_estimate(with_ammeter(TURNS))
    assert_allclose(found["asym_line"].i_from, expected["asym_line"]["i_from"], atol=0.05)
    assert_allclose(found["asym_line"].q_from, expected["asym_line"]["q_from"], atol=1e3)


def test_forecast_appliances_keep_their_specified_powers():
    data = feeder()
    data["sym_load"]["type"], data["sym_load"]["node"][2] = 0, 1
    flow = power_flow(data)
    sensor = component(
        "sym_voltage_sensor", 100, measured_object=[1], u_measured=flow["node"]["u"][0], u_sigma=1
    )
    data["sym_voltage_sensor"] = sensor
    result = fastse.estimate(*from_power_grid_model(data), pseudo_measurements=True, tolerance=1e-10)
    assert_output(power_grid_model_results(result, data), flow, watts=1)


def test_an_unobservable_node_is_not_passed_off_as_dead():
    data = feeder()
    data["sym_voltage_sensor"] = component(
        "sym_voltage_sensor", 100, measured_object=[1], u_measured=1e4, u_sigma=1
    )
    tables = power_grid_model_results(fastse.estimate(*from_power_grid_model(data)), data)
    assert_allclose(tables["node"].u_pu, [1, np.nan, np.nan, 0])
    assert_allclose(tables["sym_load"].p, [np.nan, np.nan, np.nan, 0])


def test_a_voltage_regulator_holds_its_node_in_a_simulation():
    document = json.loads(json_serialize(feeder()))
    document["data"]["voltage_regulator"] = [{"id": 90, "regulated_object": 41, "status": 1, "u_ref": 1.015}]
    assert fastse.simulate(from_power_grid_model(document)[0]).truth.vm_pu[1] == pytest.approx(1.015)


@pytest.mark.parametrize("form", ["columns", "json", "compact json", "first json"])
def test_every_form_of_asymmetric_data_gives_the_same(tmp_path, form):
    data = with_asymmetric_sensors(angles=True)
    data["asym_voltage_sensor"]["u_angle_measured"][1, 2] = np.nan
    if form == "columns":
        network, scan = from_power_grid_model({k: {c: v[c] for c in v.dtype.names} for k, v in data.items()})
    else:
        document = json.loads(json_serialize(data, use_compact_list=form == "compact json"))
        path = write(
            tmp_path / "input.json", json.dumps(document["data"] if form == "first json" else document)
        )
        network, scan = fastse.read_network(path), fastse.read_measurements(path)
    expected = from_power_grid_model(data)
    assert_same_network(network, expected[0])
    assert_same_table(scan, expected[1])


@pytest.mark.parametrize(
    ("kind", "name", "value", "message"),
    [
        ("asym_voltage_sensor", "u_measured", [1, 2], r"101: u_measured is '\[1, 2\]', which is not three"),
        ("asym_power_sensor", "p_sigma", [1, -2, 1], "111: the deviation is missing or negative"),
        ("asym_line", "x_cb", None, "asym_line 11: x_cb is missing"),
    ],
)
def test_faults_name_the_component(kind, name, value, message):
    document = json.loads(json_serialize(with_asymmetric_sensors(angles=False)))
    document["data"][kind][0][name] = value
    with pytest.raises(fastse.InputError, match=message):
        from_power_grid_model(document)
