"""Real networks from a cold start, with their stored voltages erased."""

import numpy as np
import pytest
from scipy import stats

import fastse
from tests.engine.builders import assert_same_voltages, case, erased


def check_estimate(network):
    scan = fastse.simulate(network)
    result = fastse.estimate(erased(network), scan, tolerance=1e-8)
    assert result.complete
    assert 0.0005 < stats.chi2.cdf(result.objective, result.dof) < 0.9995
    assert np.nanstd(result.normalized_residuals) == pytest.approx(1, abs=3 / np.sqrt(result.dof))
    buses, angle_error = result.buses, (result.va_deg - scan.truth.va_deg + 180) % 360 - 180
    assert (np.abs(angle_error) <= 6 * buses["va_std_deg"] + 1e-9).all()
    assert (np.abs(result.vm_pu - scan.truth.vm_pu) <= 6 * buses["vm_std_pu"]).all()


@pytest.mark.parametrize(
    "name",
    [
        "case300",
        "case6515rte",
        "case9241pegase",
        "case13659pegase",
        "case_ACTIVSg10k",
        "case_ACTIVSg25k",
        "case_ACTIVSg70k",
    ],
)
def test_objective_is_in_its_chi_squared_range(name):
    check_estimate(case(name))


def test_case2869pegase_with_every_substation_in_detail():
    network = fastse.expand_substations(case("case2869pegase"))
    assert len(network.switches) > 10_000
    check_estimate(network)


@pytest.mark.parametrize("detailed", [False, True], ids=["bus-branch", "substations"])
def test_all_solvers_agree_on_case300(detailed, model, solver):
    network = fastse.expand_substations(case("case300"), None if detailed else [])
    scan = fastse.simulate(network, model=model, metered_switches=0.5)
    result, default = (
        fastse.estimate(erased(network), scan, model=model, tolerance=1e-9, **options)
        for options in (solver, {})
    )
    assert result.complete
    assert_same_voltages(result, default)
    np.testing.assert_allclose(result.normalized_residuals, default.normalized_residuals, atol=1e-4)
    np.testing.assert_allclose(
        result.constraints["normalized_multiplier"], default.constraints["normalized_multiplier"], atol=1e-4
    )
