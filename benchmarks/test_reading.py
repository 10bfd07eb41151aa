"""Reading networks and tables, and how the time grows with their size."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastse
from benchmarks.process import python
from fastse.io import write_table
from tests.io.helpers import MATPOWER

PEAK = """
import sys, fastse
from benchmarks.process import peak_bytes
before = peak_bytes()
fastse.read_measurements(sys.argv[1], plan=(sys.argv[2:] or [None])[0])
print(peak_bytes() - before)
"""
BY_SIZE = ["case_ACTIVSg2000", "case_ACTIVSg10k", "case_ACTIVSg25k", "case_ACTIVSg70k"]


@pytest.mark.parametrize("case", BY_SIZE)
def test_network(case, timed, report):
    network, seconds = timed(lambda: fastse.read_network(MATPOWER / f"data/{case}.m"), rounds=3)
    report(f"Reading {case}", f"{seconds:.2f} s, {1e6 * seconds / len(network.buses):.1f} µs a bus", "level")


@pytest.mark.parametrize("case", BY_SIZE)
def test_scan(case, timed, report, tmp_path):
    network = fastse.read_network(MATPOWER / f"data/{case}.m")
    scan = fastse.simulate(network)
    fastse.write_measurements(scan, tmp_path / "scan.csv")
    read, seconds = timed(lambda: fastse.read_measurements(tmp_path / "scan.csv", network=network), rounds=5)
    assert_array_equal(read.value, scan.value)
    figure = f"{seconds:.2f} s, {1e6 * seconds / len(scan):.1f} µs a row"
    report(f"Reading its {len(scan):,} measurements, {case}", figure, "level")


@pytest.mark.parametrize("name", ["long.csv", "long.parquet", "wide.csv"])
def test_month_of_a_feeder(name, timed, report, tmp_path):
    plan = fastse.simulate(fastse.read_network(MATPOWER / "data/case136ma.m"))
    times = np.datetime64("2026-01-01") + np.arange(1_200_000 // len(plan)) * np.timedelta64(15, "m")
    values = np.random.default_rng(0).normal(plan.value, plan.std_dev, (times.size, len(plan)))
    paths = [tmp_path / name]
    if name.startswith("wide"):
        paths.append(tmp_path / "plan.csv")
        fastse.write_measurements(plan, paths[1])
        write_table({"time": times} | dict(zip(plan.id, values.T, strict=True)), paths[0])
    else:
        columns = {column: np.tile(cells, times.size) for column, cells in plan.columns().items()}
        write_table(columns | {"time": times.repeat(len(plan)), "value": values.ravel()}, paths[0])
    options = {"plan": paths[1]} if paths[1:] else {}
    series, seconds = timed(lambda: fastse.read_measurements(paths[0], **options), rounds=3)
    assert_array_equal(series.value, values.ravel())
    peak = int(python("-c", PEAK, *paths))
    report(
        f"Reading {len(series):,} readings, {name}", f"{seconds:.2f} s, {peak / 1e6:.0f} MB more at the peak"
    )
