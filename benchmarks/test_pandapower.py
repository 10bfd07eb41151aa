"""pandapower's estimator and bad-data removal, on its own copies of the cases, with every flow metered."""

import copy
from time import perf_counter

import numpy as np
import pandapower.estimation
import pytest
from numpy.testing import assert_allclose

import fastse
from benchmarks.process import seconds
from tests.converters.pandapower_nets import flow_meters, net_named, set_meters, voltmeters

pytestmark = pytest.mark.filterwarnings("ignore")


def metered(name):
    net = net_named(name)
    set_meters(net, voltmeters(net) + flow_meters(net, net.sn_mva / 100))
    net.measurement.value += np.random.default_rng(0).normal(0, net.measurement.std_dev)
    return net


def once(job, net, **options):
    """Its seconds, and the net with its results; or the reason why it fails."""
    net, start = copy.deepcopy(net), perf_counter()
    try:
        outcome = job(net, tolerance=1e-8, **options)
    except (ArithmeticError, MemoryError, ValueError) as error:
        return f"fails: {type(error).__name__}", None
    cost = perf_counter() - start
    return (
        (cost, net)
        if outcome is True or (outcome and outcome["success"])
        else (f"fails after {cost:.1f} s", None)
    )


# Its removal on case1354pegase is too slow to wait for.
@pytest.mark.parametrize(
    ("name", "bad_data"), [("case118", False), ("case118", True), ("case1354pegase", False)]
)
def test_beside_pandapower(name, bad_data, report):
    net = metered(name)
    net.measurement.loc[net.measurement.index[-1], "value"] += (
        50 * bad_data * net.measurement.std_dev.iloc[-1]
    )
    inputs = fastse.from_pandapower(net)

    def estimate():
        return fastse.estimate(*inputs, tolerance=1e-8, zero_injection="none", remove_bad_data=bad_data)

    ours = seconds(estimate, 5)
    once(pandapower.estimation.estimate, net)  # its first call compiles
    if bad_data:
        theirs, solved = once(pandapower.estimation.remove_bad_data, net, rn_max_threshold=5.0)
    else:
        theirs, solved = once(pandapower.estimation.estimate, net)

    if solved is not None:
        assert_allclose(estimate().vm_pu[: len(net.bus)], solved.res_bus_est.vm_pu, atol=1e-6)
        theirs = f"{theirs / ours:.0f}x ({1e3 * ours:.1f} against {1e3 * theirs:.0f} ms)"
    report(
        f"{name}: {'bad-data removal' if bad_data else 'estimate'} against pandapower, plan included", theirs
    )
