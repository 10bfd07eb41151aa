"""Meter plans that are hard on an estimator: tight injections, ammeters, unequal deviations, few meters.

The readings come from the independent equations in `sparse`, at the state of a power flow.
"""

import warnings
from functools import cache

import numpy as np

import fastse
from tests.engine.builders import case, erased
from tests.references import sparse

PLANS = ("injections", "flows", "mixed", "ammeters", "forecasts")
DECADES = (0, 3, 5, 7)


@cache
def solved(name):
    """A network without its stored voltages, its equations, and its power flow's state.

    The name is a MATPOWER case's, or "pandapower:" and that of a function in `pandapower.networks`.
    """
    if name.startswith("pandapower:"):
        import pandapower.networks

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            network = fastse.from_pandapower(getattr(pandapower.networks, name.split(":")[1])())[0]
    else:
        network = case(name)
    equations = sparse.Equations(network)
    return erased(network), equations, equations.state(fastse.simulate(network, noise=False).truth)


def _errors(name, result):
    """Of the angles and of the magnitudes, in radians and pu."""
    _, equations, truth = solved(name)
    theta, vm = truth[: equations.n], truth[equations.n : 2 * equations.n]
    return np.array([np.angle(np.exp(1j * (np.radians(result.va_deg) - theta))), result.vm_pu - vm])


def error(name, result):
    return np.nanmax(np.abs(_errors(name, result)))


def scores(name, result):
    """The error of each estimated angle and magnitude, over its stated deviation."""
    buses = result.buses
    deviations = np.array([np.radians(buses["va_std_deg"]), buses["vm_std_pu"]])
    return _errors(name, result)[deviations > 0] / deviations[deviations > 0]


def thin_scan(name, seed, *, with_constraints=False):
    """A random part of the standard plan, with 1.25 rows a state: meters, or meters and zero injections.

    The network's loads and generation, which pseudo-measurements take, are each some 20% off the truth.
    """
    network, equations, truth = solved(name)
    random, plan = np.random.default_rng(seed), fastse.simulate(case(name))
    count = 1.25 * 2 * equations.n - with_constraints * equations.constraints(plan).size
    scan = plan.select(random.permutation(len(plan)) < count)
    scan = scan.replace(value=random.normal(equations.readings(scan, truth), scan.std_dev))

    def stale(table, *names):
        return table.replace(
            **{name: getattr(table, name) * random.normal(1, 0.2, len(table)) for name in names}
        )

    buses, generators = (
        stale(network.buses, "load_mw", "load_mvar"),
        stale(network.generators, "p_mw", "q_mvar"),
    )
    return network.replace(buses=buses, generators=generators), scan


def hostile_scan(name, plan, decades, seed, *, noise=False):
    """Usual deviations are 0.004 pu, and 1% of the median flow plus 1% of the reading. Each is multiplied by
    its own power of ten, drawn from a range of so many `decades` whose top is at most ten."""
    network, equations, truth = solved(name)
    random = np.random.default_rng([seed, PLANS.index(plan), decades])
    scan, is_forecast = _meters(network, plan, random)
    exact = equations.readings(scan, truth)
    flows = _rows("p", "branch", network.branches.id[network.branches.in_service], "from")
    usual_flow = np.median(np.abs(equations.readings(_table(flows), truth)))
    floor = np.where(scan.kind == "im", usual_flow / network.base_mva, usual_flow)
    std_dev = np.where(scan.kind == "vm", 0.004, 0.01 * (floor + np.abs(exact)))
    top = min(decades / 2, 1)
    std_dev *= 10 ** random.uniform(top - decades, top, len(scan))
    if plan == "injections":
        std_dev[scan.kind != "vm"] /= 100
    std_dev[is_forecast] = (0.3 * np.abs(exact) + 0.01 * floor)[is_forecast]
    return scan.replace(value=exact + noise * random.normal(0, std_dev), std_dev=std_dev)


def _meters(network, plan, random):
    """The plan, and which of its rows are forecasts."""
    buses, branches = network.buses, network.branches.id[network.branches.in_service]
    sources = buses.reference | np.isin(buses.id, network.generators.bus[network.generators.in_service])
    busy = sources | (buses.load_mw != 0) | (buses.load_mvar != 0) | buses.has_load

    def some(ids, share):
        return ids[random.random(ids.size) < share]

    def powers(element_type, ids, side=""):
        return _rows("p", element_type, ids, side) + _rows("q", element_type, ids, side)

    # Injections alone leave a choice of power flows, unless the voltages of the sources are read.
    voltmeters = buses.id[sources | (random.random(len(buses)) < (0.1 if plan == "forecasts" else 0.6))]
    rows, forecasts = _rows("vm", "bus", voltmeters), []
    if plan == "injections":
        rows += powers("bus", buses.id[busy])
    elif plan == "flows":
        rows += powers("branch", branches, "from") + powers("branch", some(branches, 0.3), "to")
    elif plan == "mixed":
        rows += powers("bus", buses.id[busy]) + powers("branch", some(branches, 0.5), "from")
        rows += powers("branch", some(branches, 0.3), "to")
    elif plan == "ammeters":
        rows += powers("bus", buses.id[busy]) + powers("branch", some(branches, 0.2), "to")
        rows += _rows("im", "branch", some(branches, 0.6), "from")
    else:
        read = sources | (random.random(len(buses)) < 0.3)
        rows += powers("bus", buses.id[busy & read]) + _rows("im", "branch", some(branches, 0.15), "from")
        forecasts = powers("bus", buses.id[busy & ~read])
    return _table(rows + forecasts), np.arange(len(rows) + len(forecasts)) >= len(rows)


def _rows(kind, element_type, ids, side=""):
    return [(kind, element_type, str(label), side) for label in ids.tolist()]


def _table(rows):
    kind, element_type, element, side = zip(*rows, strict=True)
    unit = ["pu" if name == "im" else "" for name in kind]
    return fastse.Measurements(kind, element_type, element, side=side, unit=unit, value=0.0, std_dev=1.0)
