"""One thread, a prepared estimator, a cold start, a tolerance of 1e-8 and the simulator's standard scan."""

import json
from functools import cache
from statistics import median
from timeit import repeat

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from benchmarks.process import python
from tests.engine.builders import assert_same_voltages, case, erased
from tests.references.peer import Peer

CASES = ["case118", "case1354pegase", "case2869pegase", "case9241pegase"]


@cache
def problem(name):
    return erased(case(name)), fastse.simulate(case(name))


def prepared(name, **options):
    return fastse.Estimator(*problem(name), tolerance=1e-8, **options)


def seconds(call):
    """The median time of a yardstick, taken right beside the benchmark that it is compared with."""
    return median(repeat(call, number=1, repeat=16)[1:])


@pytest.mark.benchmark(group="estimate")
@pytest.mark.parametrize("name", CASES)
def test_estimate_beside_power_grid_model(name, timed, report):
    estimator, peer = prepared(name), Peer(*problem(name))

    def voltages():
        result = estimator.estimate()
        return result.vm_pu, result.va_deg

    (vm_pu, va_deg), ours = timed(voltages)
    theirs = seconds(peer.estimate)

    peer_vm_pu, peer_va_deg = peer.estimate()
    assert_allclose(vm_pu, peer_vm_pu, rtol=0, atol=1e-8)
    assert_allclose(np.radians(va_deg), np.radians(peer_va_deg), rtol=0, atol=1e-8)
    report(
        f"{name}: speed over power-grid-model",
        f"{theirs / ours:.2f}x ({1e3 * ours:.2f} against {1e3 * theirs:.2f} ms)",
        "at least 2x" if name in CASES[2:] else "",
    )


@pytest.mark.benchmark(group="normalized residuals")
@pytest.mark.parametrize("name", CASES)
def test_normalized_residuals(name, timed, report):
    estimator = prepared(name)
    normalized, cost = timed(
        lambda result: result.normalized_residuals, setup=lambda: ((estimator.estimate(),), {})
    )
    assert np.nanstd(normalized) == pytest.approx(1, abs=0.1)
    report(
        f"{name}: normalized residuals", f"{cost / seconds(estimator.estimate):.2f} estimates", "at most 1"
    )


@pytest.mark.benchmark(group="methods and back ends")
def test_methods_and_back_ends(solver, timed, report):
    name = "case2869pegase"
    default = prepared(name)
    result, cost = timed(prepared(name, **solver).estimate)
    assert result.complete
    assert_same_voltages(result, default.estimate())
    report(
        f"{name}: {solver['method']} on {solver['backend']}",
        f"{cost / seconds(default.estimate):.2f}x the default's time",
    )


@pytest.mark.benchmark(group="whole process")
def test_70000_buses_with_normalized_residuals(tmp_path, timed, report):
    network, scan = problem("case_ACTIVSg70k")
    files = tmp_path / "network.json", tmp_path / "scan.csv"
    fastse.save_network(network, files[0])
    fastse.write_measurements(scan, files[1])

    output, _ = timed(lambda: python("-m", "benchmarks.whole_estimate", *files), rounds=1)

    figures = json.loads(output)
    assert figures["complete"]
    assert figures["objective"] == pytest.approx(figures["dof"], abs=4 * np.sqrt(2 * figures["dof"]))
    assert figures["variance"] == pytest.approx(1, abs=0.02)
    report("ACTIVSg70k: first estimate and normalized residuals", f"{figures['seconds']:.2f} s")
    report("ACTIVSg70k: peak memory of the process", f"{figures['peak_bytes'] / 1e9:.2f} GB", "under 1.5 GB")


@pytest.mark.benchmark(group="whole process")
def test_command_line_on_ieee118(tmp_path, timed, report):
    network, scan = problem("ieee118")
    fastse.write_measurements(scan, tmp_path / "scan.csv")
    command = "-m", "fastse", "estimate", "ieee118", tmp_path / "scan.csv"

    _, cost = timed(lambda: python(*command), rounds=5)

    printed = json.loads(python(*command, "--json"))
    assert_allclose(
        [bus["vm_pu"] for bus in printed["buses"]], fastse.estimate(network, scan).vm_pu, atol=1e-8
    )
    report("ieee118: fastse estimate as a whole process", f"{cost:.2f} s", "under 2 s")


@pytest.mark.benchmark(group="whole process")
def test_first_run_of_the_demo(tmp_path, monkeypatch, benchmark, report):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    output = benchmark.pedantic(python, ("-m", "fastse", "demo"), rounds=1)
    assert "Switch D5 is reported open" in output
    if benchmark.stats:
        report(
            "first run of the demo, compilation included",
            f"{benchmark.stats.stats.median:.0f} s",
            "under 60 s",
        )
