"""One thread, a prepared estimator, a cold start, a tolerance of 1e-8 and the simulator's standard scan."""

import json
from functools import cache, partial
from itertools import count

import numpy as np
import pytest
from numpy.testing import assert_allclose
from power_grid_model.errors import PowerGridError

import fastse
from benchmarks.process import python, seconds
from tests.engine.builders import assert_same_voltages, case, changed, erased
from tests.references.peer import Peer

# With the goal for a cold start.
CASES = {
    "case118": 3,
    "case1354pegase": 9,
    "case2869pegase": 9,
    "case9241pegase": 9,
    "case13659pegase": 3,
    "case_ACTIVSg25k": 3,
}
PEGASE = ["case1354pegase", "case2869pegase", "case9241pegase"]


@cache
def problem(name):
    return erased(case(name)), fastse.simulate(case(name))


def prepared(name, **options):
    return fastse.Estimator(*problem(name), tolerance=1e-8, **options)


def voltages(result):
    return result.vm_pu, result.va_deg


def gap(ours, theirs):
    """In pu and radians."""
    return max(np.abs(ours[0] - theirs[0]).max(), np.radians(np.abs(ours[1] - theirs[1])).max())


def ratio(ours, theirs):
    return f"{theirs / ours:.1f}x ({1e3 * ours:.2f} against {1e3 * theirs:.2f} ms)"


@pytest.mark.benchmark(group="cold start")
@pytest.mark.parametrize("name", CASES)
def test_cold_start_beside_power_grid_model(name, timed, report):
    estimator, peer = prepared(name), Peer(*problem(name))

    ours, cost = timed(lambda: voltages(estimator.estimate()))

    assert gap(ours, peer.estimate()) < 1e-7
    report(f"{name}: cold start", ratio(cost, seconds(peer.estimate)), f"{CASES[name]}x")
    linear = partial(peer.estimate, method="iterative_linear")
    try:
        figure = f"{ratio(cost, seconds(linear, 3))}, off by {gap(ours, linear()):.0e}"
    except PowerGridError as error:
        figure = f"fails: {type(error).__name__}"
    report(f"{name}: against its iterative-linear approximation", figure)


@pytest.mark.benchmark(group="tracking")
@pytest.mark.parametrize("name", CASES)
def test_next_scan_beside_power_grid_model(name, timed, report):
    (network, scan), estimator, noise = problem(name), prepared(name), np.random.default_rng(0)
    latest = {"result": estimator.estimate()}

    def new_noise():
        latest["values"] = noise.normal(scan.truth.values, scan.std_dev)

    def next_scan():
        latest["result"] = estimator.estimate(latest["values"], start=latest["result"])
        return voltages(latest["result"])

    ours, cost = timed(next_scan, setup=new_noise, rounds=40)

    peer = Peer(network, scan.replace(value=latest["values"]))
    assert gap(ours, peer.estimate()) < 1e-7
    report(f"{name}: next scan", ratio(cost, seconds(peer.estimate)), "20x" if name in PEGASE else "")


@pytest.mark.benchmark(group="first estimate")
@pytest.mark.parametrize("name", CASES)
def test_building_and_first_estimate_beside_power_grid_model(name, timed, report):
    peer = Peer(*problem(name))
    ours, cost = timed(lambda: voltages(prepared(name).estimate()), rounds=7)
    assert gap(ours, peer.estimate()) < 1e-7
    report(
        f"{name}: build and first estimate", ratio(cost, seconds(lambda: peer.build().estimate(), 5)), "1.5x"
    )


@pytest.mark.benchmark(group="changes")
@pytest.mark.parametrize("change", ["a new gap", "a tap", "a branch out"])
def test_scan_after_a_change(change, timed, report):
    (network, scan), estimator = problem(PEGASE[-1]), prepared(PEGASE[-1])
    start, branches, rounds = estimator.estimate(), network.branches, count()
    tapped = np.flatnonzero(branches.tap != 1)[0]
    idlest = np.argmin(start.branches["p_from_mw"].abs().where(lambda flow: flow > 1))
    networks = {
        "a tap": network.replace(branches=changed(branches, tapped, tap=branches.tap[tapped] + 0.001)),
        "a branch out": network.replace(branches=changed(branches, idlest, in_service=False)),
    }

    def estimate():
        if change in networks:
            return estimator.with_network(networks[change]).estimate(start=start)
        return estimator.estimate(
            np.where(np.arange(len(scan)) == next(rounds), np.nan, scan.value), start=start
        )

    result, cost = timed(estimate, rounds=7)
    assert result.converged
    report(f"{PEGASE[-1]}: the next scan after {change}", f"{1e3 * cost:.0f} ms")


@pytest.mark.benchmark(group="changes")
def test_scan_after_a_switch_opens(timed, report):
    before = fastse.expand_substations(case("case2869pegase"), layout="ring")
    estimator = fastse.Estimator(before, plan := fastse.simulate(before), tolerance=1e-8)
    start = estimator.estimate()
    after = before.with_statuses({before.switches.id[start.switches["p_mw"].abs().argmax()]: False})
    scan = fastse.simulate(after, plan, seed=1)

    result, cost = timed(lambda: estimator.with_network(after).estimate(scan.value, start=start), rounds=7)

    anew = partial(fastse.estimate, after, scan, tolerance=1e-8)
    assert_same_voltages(result, anew(), tolerance=1e-7)
    report(
        f"case2869pegase with {len(before.switches):,} switches: the next scan after one opens",
        f"{1e3 * cost:.0f} ms; planning anew takes {1e3 * seconds(anew):.0f} ms",
    )


@pytest.mark.benchmark(group="normalized residuals")
@pytest.mark.parametrize("name", ["case118", *PEGASE])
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
