"""case2869pegase in breaker-and-a-half substations with no switch meter, against its bus-branch view."""

from functools import cache

import numpy as np
import pytest

import fastse
from benchmarks.process import seconds
from benchmarks.test_estimate import prepared
from tests.engine.builders import assert_same_voltages
from tests.references.status_scenarios import substations

NAME = "case2869pegase"
pytestmark = pytest.mark.benchmark(group="merged sections")


@cache
def scenario(name, count=1):
    return substations(NAME, "breaker_and_a_half").scenario(name, metered=0.0, seed=0, count=count)


@pytest.fixture
def against_buses(report):
    def add(what, cost, goal):
        unit = seconds(prepared(NAME).estimate)
        report(
            f"{NAME} in detail: {what}", f"{1e3 * cost:.1f} ms, {cost / unit:.1f} bus-branch estimates", goal
        )

    return add


def test_an_estimate_and_its_tables(timed, against_buses):
    clean = scenario("no error")
    estimator = fastse.Estimator(clean.actual, clean.scan, tolerance=1e-8)
    vm_pu, cost = timed(lambda: estimator.estimate().vm_pu)
    assert np.abs(vm_pu - clean.scan.truth.vm_pu).max() < 0.02
    against_buses("an estimate", cost, "at most 1.5")
    against_buses("with its table of switches", seconds(lambda: estimator.estimate().switches, 3), "")


@pytest.mark.parametrize("change", ["no error", "bus split"])
def test_the_next_scan_after_a_switch_changes(change, timed, against_buses):
    before, scan = scenario("no error").actual, scenario("no error").scan
    after = (
        scenario(change).actual
        if change == "bus split"
        else before.with_statuses({before.switches.id[1]: False})
    )
    estimator, later = fastse.Estimator(before, scan, tolerance=1e-8), fastse.simulate(after, scan, seed=1)
    start = estimator.estimate()

    result, cost = timed(lambda: estimator.with_network(after).estimate(later.value, start=start))

    assert_same_voltages(result, fastse.estimate(after, later, tolerance=1e-8), tolerance=1e-7)
    against_buses(
        f"the next scan after {'a split' if change == 'bus split' else 'one switch'}", cost, "at most 4"
    )


@pytest.mark.parametrize("errors", [0, 5])
def test_coestimation(errors, timed, against_buses):
    drawn = scenario("three errors", errors) if errors else scenario("no error")
    findings, cost = timed(lambda: fastse.coestimate(drawn.reported, drawn.scan).findings, rounds=3)
    assert bool(findings) == bool(errors)
    against_buses(f"coestimate, {errors} errors", cost, f"at most {100 if errors else 25}")
