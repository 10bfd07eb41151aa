"""A dataset with each kind of component, and power-grid-model's own calculations as the reference."""

import numpy as np
from numpy.testing import assert_allclose
from power_grid_model import PowerGridModel, initialize_array

import fastse
from fastse.converters import from_power_grid_model, power_grid_model_results


def component(kind, first_id, **columns):
    rows = initialize_array("input", kind, max(len(v) for v in columns.values() if isinstance(v, list)))
    rows["id"] = first_id + np.arange(rows.size)
    for name, values in columns.items():
        rows[name] = values
    return rows


def drawing(p, q):
    return {"status": 1, "type": 0, "p_specified": p, "q_specified": q}


def everything():
    on = {"from_status": 1, "to_status": 1}
    windings = {"winding_from": 2, "winding_to": 1, "clock": 5, "i0": 0.01, "p0": 2e4, "pk": 1e5, "uk": 0.11}
    tables = {
        "node": {"u_rated": [110e3] * 3 + [20e3] * 6 + [10e3, 21e3]},
        "line": {
            "from_node": [1, 2, 4, 5, 6, 5, 7], "to_node": [2, 3, 5, 6, 4, 7, 4],
            "from_status": [1, 1, 1, 1, 1, 1, 0], "to_status": [1, 1, 1, 1, 0, 0, 0],
            "r1": 0.5, "x1": 1.1, "c1": 4e-7, "tan1": 0.02, "i_n": 300,
        },
        "link": {"from_node": [6, 6], "to_node": [8, 7], "from_status": 1, "to_status": [1, 0]},
        "generic_branch": {
            "from_node": [9], "to_node": 11, **on,
            "r1": 0.2, "x1": 2, "g1": 1e-5, "b1": -4e-5, "k": 1.02, "theta": 0.1, "sn": 5e6,
        },
        "transformer": {
            "from_node": [2, 3, 1], "to_node": 4, "u1": 112e3, "u2": 20.5e3, "sn": 25e6, **windings, **on,
            "tap_side": [0, 1, 0], "tap_pos": [3, -1, 20], "tap_nom": [1, 0, -128],
            "tap_min": [-5, 4, -2], "tap_max": [5, -4, 2], "tap_size": [1500, 200, 900],
            "uk_min": 0.1, "uk_max": [0.13, 0.12, np.nan], "pk_max": 1.2e5,
        },
        "three_winding_transformer": {
            "node_1": 3, "node_2": 9, "node_3": 10, "status_1": 1, "status_2": [1, 1, 0], "status_3": 1,
            "u1": 110e3, "u2": 21e3, "u3": 10.2e3, "sn_1": 40e6, "sn_2": 25e6, "sn_3": 15e6,
            "uk_12": 0.1, "uk_13": 0.125, "uk_23": 0.03, "pk_12": 8e4, "pk_13": 5e4, "pk_23": 4e4,
            "winding_1": 1, "winding_2": 2, "winding_3": 2, "clock_12": 11, "clock_13": 5,
            "tap_side": [0, 1, 2], "tap_pos": 2, "tap_nom": 0, "tap_min": -4, "tap_max": 4,
            "tap_size": [1e3, 100, 50], "uk_12_max": 0.11, "i0": 0.005, "p0": 3e4,
        },
        "source": {"node": [1], "status": 1, "u_ref": 1.03, "sk": 1e20},
        "shunt": {"node": [5, 8, 8], "status": [1, 1, 0], "g1": 1e-5, "b1": 2e-3},
        "sym_load": {"node": [5, 5, 8, 10, 11, 7, 3], **drawing(2e6, 5e5), "status": [1] * 6 + [0]},
        "sym_gen": {"node": [5, 7], **drawing(1e6, -1e5)},
        "asym_load": {"node": [9], **drawing((1e5, 2e5, 3e5), (0, 1e4, 0))},
    }  # fmt: skip
    return {kind: component(kind, 100 * k + 1, **columns) for k, (kind, columns) in enumerate(tables.items())}


def power_flow(data):
    return PowerGridModel(data).calculate_power_flow(error_tolerance=1e-8)


def with_sensors(data, seed=None):
    """A voltmeter at each node, and a power sensor on each terminal; with a seed, they are noisy."""
    flow = power_flow(data)
    terminals = [
        (kind, k, f"_{side}") for kind in ("line", "transformer") for k, side in enumerate(("from", "to"))
    ]
    terminals += [("three_winding_transformer", 6 + k, f"_{k + 1}") for k in range(3)] + [
        ("generic_branch", 1, "_to")
    ]
    terminals += [
        ("source", 2, ""),
        ("shunt", 3, ""),
        ("sym_load", 4, ""),
        ("sym_gen", 5, ""),
        ("node", 9, ""),
    ]
    rows = [
        (row["id"], code, row[f"p{end}"], row[f"q{end}"])
        for kind, code, end in terminals
        for row in flow[kind]
    ]
    measured, code, p, q = map(np.array, zip(*rows, strict=True))
    random, noise, nodes = np.random.default_rng(seed), seed is not None, flow["node"]
    p, q, u = (
        exact + noise * random.normal(0, sigma, exact.size)
        for exact, sigma in ((p, 2e4), (q, 2e4), (nodes["u"], 50))
    )
    own_sigmas = {
        name: np.where(code == 0, sigma, np.nan) for name, sigma in (("p_sigma", 1e4), ("q_sigma", 3e4))
    }
    return data | {
        "sym_voltage_sensor": component(
            "sym_voltage_sensor", 2001, measured_object=list(nodes["id"]), u_measured=u, u_sigma=50
        ),
        "sym_power_sensor": component(
            "sym_power_sensor", 3001, measured_object=list(measured), measured_terminal_type=code,
            p_measured=p, q_measured=q, power_sigma=3e4, **own_sigmas,
        ),
    }  # fmt: skip


def estimated(data, **options):
    result = fastse.estimate(*from_power_grid_model(data, **options), tolerance=1e-10)
    assert result.complete
    return power_grid_model_results(result, data)


def assert_output(tables, expected, watts):
    assert set(tables) == {kind for kind in expected if not kind.endswith("_sensor")}
    for kind, table in tables.items():
        assert set(table) == set(expected[kind].dtype.names)
        for name, column in table.items():
            scale = {"u": 1e-3, "i": 1e-4, "p": 1, "q": 1, "s": 1}.get(name.split("_")[0], 1e-6)
            tolerance = 1e-7 if name in ("u_pu", "u_angle") else watts * scale
            assert_allclose(column, expected[kind][name], rtol=1e-9, atol=tolerance, err_msg=f"{kind}.{name}")
