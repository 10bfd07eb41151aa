"""Many scans, each the standard one with noise of its own, at a tolerance of 1e-8."""

import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from power_grid_model import CalculationMethod, ComponentType

import fastse
from benchmarks.process import python
from tests.engine.builders import case, erased
from tests.references.peer import VOLTS, Peer

COMMAND = """
import sys, time
from benchmarks.process import peak_bytes
from fastse.cli import main
start = time.perf_counter()
assert main(sys.argv[1:]) == 0
print(time.perf_counter() - start, peak_bytes())
"""

TRACKING = """
import numpy as np, fastse
from benchmarks.process import peak_bytes
network, noise, result = fastse.read_network("ieee118"), np.random.default_rng(0), None
scan = fastse.simulate(network, noise=False)
estimator = fastse.Estimator(network, scan, tolerance=1e-8)
for count in range(1, 100_001):
    values = noise.normal(scan.value, scan.std_dev)
    result = estimator.estimate(values, start=result)
    if count in (1000, 100_000):
        print(peak_bytes())
cold = estimator.estimate(values)
print(max(abs(result.vm_pu - cold.vm_pu).max(), np.radians(abs(result.va_deg - cold.va_deg).max())))
"""


def noisy(name, count):
    scan = fastse.simulate(case(name), noise=False)
    return scan, np.random.default_rng(0).normal(scan.value, scan.std_dev, (count, len(scan)))


def peer_batch(network, scan, values, threads):
    """power-grid-model's magnitudes for all the scans, and its seconds."""
    peer = Peer(network, scan)
    vm, p, q = (np.ascontiguousarray(values[:, scan.kind == kind]) for kind in ("vm", "p", "q"))
    updates = {
        ComponentType.sym_voltage_sensor: {"u_measured": vm * VOLTS},
        ComponentType.sym_power_sensor: {"p_measured": p * 1e6, "q_measured": q * 1e6},
    }
    start = time.perf_counter()
    nodes = peer._model.calculate_state_estimation(
        update_data=updates,
        calculation_method=CalculationMethod.newton_raphson,
        error_tolerance=1e-8,
        max_iterations=50,
        threading=threads,
        output_component_types={ComponentType.node: ["u_pu", "u_angle"]},
    )[ComponentType.node]
    return nodes["u_pu"], time.perf_counter() - start


@pytest.mark.benchmark(group="batch")
def test_1000_scans_beside_power_grid_model(timed, report):
    name = "case2869pegase"
    scan, values = noisy(name, 1000)
    estimator = fastse.Estimator(erased(case(name)), scan, tolerance=1e-8)

    batch, two = timed(lambda: estimator.estimate_many(values, workers=2), rounds=3)
    start = time.perf_counter()
    estimator.estimate_many(values)
    one = time.perf_counter() - start
    vm_pu, theirs = peer_batch(case(name), scan, values, threads=2)

    assert_allclose(batch.vm_pu, vm_pu, rtol=0, atol=1e-7)
    what = f"{name}, 1,000 scans on two threads: speed over"
    report(
        f"{what} power-grid-model", f"{theirs / two:.2f}x ({two:.2f} against {theirs:.2f} s)", "at least 40x"
    )
    report(f"{what} one thread", f"{one / two:.2f}x", "at least 1.7x")


@pytest.mark.benchmark(group="batch")
@pytest.mark.parametrize("gaps", [0, 0.01])
@pytest.mark.parametrize("name", ["case1354pegase", "case2869pegase", "case9241pegase"])
def test_each_scan_of_a_batch_beside_power_grid_model(name, gaps, timed, report):
    scan, values = noisy(name, 500)
    estimator = fastse.Estimator(erased(case(name)), scan, tolerance=1e-8)
    vm_pu, before = peer_batch(case(name), scan, values[:20], threads=-1)
    values[1:][np.random.default_rng(1).random(values[1:].shape) < gaps] = np.nan

    batch, cost = timed(lambda: estimator.estimate_many(values), rounds=2)

    assert_allclose(batch.vm_pu[0], vm_pu[0], rtol=0, atol=1e-7)
    assert_allclose(batch.vm_pu[-1], estimator.estimate(values[-1]).vm_pu, rtol=0, atol=1e-7)
    ours, theirs = 1e3 * cost / len(values), 1e3 * before / len(vm_pu)
    figure = f"{theirs / ours:.0f}x ({ours:.2f} against {theirs:.1f} ms)"
    report(f"{name}: each scan of a batch, {gaps:.0%} missing", figure, "20x" if gaps else "40x")


@pytest.mark.parametrize("form", ["long.csv", "long.parquet", "wide.csv", "wide.parquet"])
def test_memory_of_a_streamed_series(form, tmp_path, report):
    figures = []
    for count in (1000, 4000):
        scan, values = noisy("ieee118", count)
        times = pd.date_range("2026-01-01", periods=count, freq="min", name="time")
        source, plan = tmp_path / form, []
        if form.startswith("wide"):
            fastse.write_measurements(scan, tmp_path / "plan.csv")
            table, plan = pd.DataFrame(values, times, scan.id), ["--plan", tmp_path / "plan.csv"]
        else:
            table = scan.to_frame().drop(columns=["time", "group"]).iloc[np.tile(np.arange(len(scan)), count)]
            table = table.assign(value=values.ravel()).set_index(times.repeat(len(scan)))
        (table.to_csv if form.endswith("csv") else table.to_parquet)(source)

        out = tmp_path / "out.parquet"
        printed = python("-c", COMMAND, "estimate", "ieee118", source, *plan, "--out", out)
        figures.append([float(word) for word in printed.split()[-2:]])
        last = fastse.Estimator(case("ieee118"), scan).estimate(values[-1])
        assert_allclose(pd.read_parquet(out).vm_pu[118 * (count - 1) :], last.vm_pu, atol=1e-6)
    (_, short), (seconds, long) = figures
    report(
        f"ieee118, 1,000 and 4,000 scans from {form}",
        f"{short / 1e6:.0f} and {long / 1e6:.0f} MB; {count / seconds:.0f} scans a second",
        "flat memory",
    )


def test_100000_tracked_scans(report):
    early, late, gap = map(float, python("-c", TRACKING).split())
    assert gap < 1e-7
    report("ieee118: growth in memory over 100,000 tracked scans", f"{(late - early) / 1e6:.1f} MB", "flat")
