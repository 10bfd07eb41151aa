"""Every network that pandapower can create, estimated from readings of pandapower's own power flow."""

import inspect
import random
import sys
import warnings
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pytest

import fastse
from tests.converters.pandapower_nets import SIDES, set_meters

APPLIANCES = ("load", "sgen", "gen", "ext_grid", "storage", "motor", "ward", "xward", "shunt")
APPLIANCES += ("asymmetric_load", "asymmetric_sgen")
POWER = ["p_mw", "q_mvar"]
PLANS = ("full", "flows", "injections", "appliances")
_FEEDERS = [
    ("short", "cable"),
    ("middle", "cable"),
    ("middle", "C&OHL"),
    ("long", "cable"),
    ("long", "C&OHL"),
]
_VARIANTS = {
    "create_cigre_network_mv": [(False,), ("pv_wind",), ("all",)],
    "create_dickert_lv_network": [
        (*feeder, customer, case)
        for feeder, customer, case in product(_FEEDERS, ("single", "multiple"), ("good", "average", "worse"))
        if customer == "multiple" or feeder[0] == "short"
    ],
    "create_synthetic_voltage_control_lv_network": [
        (name,) for name in ("rural_1", "rural_2", "village_1", "village_2", "suburb_1")
    ],
    "ieee_european_lv_asymmetric": [("on_peak_566",), ("off_peak_1",), ("off_peak_1440",)],
    "lv_schutterwald": [(False, False), (False, True)],
    "mv_oberrhein": [(case, 0.98, 1.0, full) for case in ("load", "generation") for full in (False, True)],
}


def creators():
    """By name. A function that needs an argument makes no network of its own."""
    found = {}
    for name, create in inspect.getmembers(examples, inspect.isfunction):
        parameters = inspect.signature(create).parameters.values()
        needs = any(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters)
        if create.__module__.startswith(examples.__name__) and not needs:
            for variant in _VARIANTS.get(name, [()]):
                found[f"{name}({', '.join(map(str, variant))})".removesuffix("()")] = partial(
                    create, *variant
                )
    return found


def solved(create):
    """None if pandapower's power flow does not converge."""
    random.seed(0)  # Kerber's networks draw the lengths of their house connections
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("ignore")
        module = sys.modules[create.func.__module__]
        patch.setattr(module, "runpp", partial(pp.runpp, numba=False), raising=False)  # spares compiling
        net = create()
        for tolerance in (1e-10, 1e-8):
            try:
                pp.runpp(net, numba=False, tolerance_mva=tolerance, max_iteration=50)
            except pp.LoadflowNotConverged:
                continue
            return net
    return None


def metered(net, plan):
    """A power's deviation is 1% of its element's apparent power, and 1% of the median line's besides."""
    usual = np.hypot(net.res_line.p_from_mw, net.res_line.q_from_mvar).replace(0, np.nan).median()

    def powers(kind, side=None):
        end, table = f"_{side}" if side else "", net[f"res_{kind}"]
        p, q = (table[name].to_numpy(float) for name in (f"p{end}_mw", f"q{end}_mvar"))
        std_dev = 0.01 * (np.hypot(p, q) + usual)
        return [
            (name, kind, *row, side)
            for name, values in (("p", p), ("q", q))
            for row in zip(table.index, values, std_dev, strict=True)
        ]

    slacks = [*net.ext_grid.bus, *net.gen.bus[net.gen.slack]]
    buses = net.res_bus.loc[slacks] if plan == "flows" else net.res_bus
    rows = [("v", "bus", bus, vm, 0.004, None) for bus, vm in buses.vm_pu.items()]
    if plan in ("full", "injections"):
        rows += powers("bus")
    if plan in ("full", "flows"):
        for kind, sides in SIDES.items():
            rows += [row for side in sides[:-1] for row in powers(kind, side)]
    if plan == "appliances":
        rows += [row for kind in APPLIANCES for row in powers(kind)]
    return set_meters(net, rows)


class Outcome(NamedTuple):
    voltage_error: float  # of the worst phasor in pu, from exact readings; inf without an estimate
    table_error: float  # of the worst load or generator in MW or Mvar, over the base
    noisy_converged: int


def outcome(net, plan, noisy_scans):
    network, scan = fastse.from_pandapower(metered(net, plan), bus_meters="res_bus")
    estimator = fastse.Estimator(network, scan)
    result = estimator.estimate()
    tables = fastse.pandapower_results(result, net)
    found, true = (
        (table.vm_pu * np.exp(1j * np.radians(table.va_degree))).loc[net.bus.index].to_numpy()
        for table in (tables["res_bus"], net.res_bus)
    )
    error = np.where(np.isnan(found) == np.isnan(true), np.nan_to_num(np.abs(found - true)), np.inf)
    # Flows cannot tell apart the loads of buses that closed switches join.
    joined = (
        net.switch.query("et == 'b' and closed")[["bus", "element"]].to_numpy() if plan == "flows" else []
    )
    gaps = [
        (tables[f"res_{kind}"] - net[f"res_{kind}"]).loc[
            net[kind].index[~np.isin(net[kind].bus, joined)], POWER
        ]
        for kind in APPLIANCES
    ]
    worst = np.nan_to_num(np.abs(np.vstack(gaps).astype(float)), nan=np.inf).max()
    noise = np.random.default_rng(0).normal(0, scan.std_dev, (noisy_scans, len(scan)))
    converged = sum(estimator.estimate(values).converged for values in scan.value + noise)
    return Outcome(float(error.max()), float(worst / network.base_mva), converged)
