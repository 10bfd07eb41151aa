"""What the further starts, the checks and extended precision cost on hard meter plans."""

import pytest

import fastse
from tests.references.hostile_plans import hostile_scan, solved, thin_scan


@pytest.mark.benchmark(group="hard plans")
@pytest.mark.parametrize(("plan", "decades"), [("mixed", 0), ("mixed", 7), ("forecasts", 3)])
def test_unequal_deviations(plan, decades, timed, report):
    name = "case1354pegase"
    estimator = fastse.Estimator(solved(name)[0], hostile_scan(name, plan, decades, 0, noise=True))
    result, cost = timed(estimator.estimate, rounds=5)
    assert result.converged
    report(f"{name}: {plan}, deviations over {decades} decades", f"{1e3 * cost:.0f} ms")


@pytest.mark.benchmark(group="hard plans")
@pytest.mark.parametrize("pseudo", [False, True])
def test_thin_scan(pseudo, timed, report):
    name = "case9241pegase"
    estimator = fastse.Estimator(*thin_scan(name, 0), pseudo_measurements=pseudo)
    result, cost = timed(estimator.estimate, rounds=1)
    assert result.converged
    report(f"{name}: 1.25 meters a state, pseudo_measurements={pseudo}", f"{cost:.1f} s")
