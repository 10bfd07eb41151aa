"""The shortcuts that spare an estimate, against the estimates that they spare. DC makes them exact."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.coestimation.case import StatusCase, StatusEstimate
from fastse.coestimation.combinations import Released
from fastse.engine.plan import Settings
from tests.engine.builders import case, row_of, station


@pytest.mark.parametrize("switch", ["D1", "D2", "D4", "D5", "D7", "D10"])
def test_a_switchs_evidence_is_the_rise_in_the_objective_with_its_other_status(switch, solver):
    network = case("ieee24_b").with_statuses({"D4": False, "D2": True} if switch == "D4" else {})
    scan = fastse.simulate(network, model="dc")
    result = fastse.estimate(network, scan, model="dc", **solver)
    row = result.switches.set_index("id").loc[switch]

    other = fastse.estimate(network.with_statuses({switch: not row["closed"]}), scan, model="dc")

    assert row["evidence"] == pytest.approx(other.objective - result.objective, rel=1e-4, abs=1e-2)


def test_combinations_rank_as_their_full_estimates_do(solver):
    network = case("ieee24_b")
    measured = fastse.simulate(
        network, model="dc", power_std_mw=60, bad_data=["p_switchD8"], bad_data_sigmas=4
    )
    problem = StatusCase(network, measured, Settings(model="dc", **solver), None)
    switches, meter = np.array([5, 7, 8, 9]), np.array([row_of(measured, "p_switchD8")])
    released, set_aside = np.isin(np.arange(13), switches), np.isin(np.arange(len(measured)), meter)
    near = StatusEstimate(problem, problem.reported, set_aside).solution.state

    ranking = Released(problem, problem.reported, released, set_aside, near).rank(switches, meter)

    costs = {}
    for *statuses, left_out in itertools.product([False, True], repeat=5):
        closed = problem.reported.copy()
        closed[switches] = statuses
        costs[*statuses, left_out] = StatusEstimate(problem, closed, set_aside & left_out).cost
    ranked = [
        costs[*closed, *left_out] for closed, left_out in zip(ranking.closed, ranking.left_out, strict=True)
    ]
    assert len(ranked) > 10
    assert ranked[0] == min(costs.values())
    assert_allclose(
        ranking.cost - ranking.cost[0], np.subtract(ranked, ranked[0]), atol=0.5
    )  # the weak prior


def test_a_submatrix_of_v_equals_its_columns(model, solver):
    network = station()
    covariance = fastse.estimate(
        network, fastse.simulate(network), model=model, **solver
    )._solution.covariance
    rows = np.flatnonzero(covariance.setup.analysis.used)
    columns = np.array([covariance.column(row)[rows] for row in rows])
    assert_allclose(covariance.submatrix(rows), columns, rtol=1e-6, atol=1e-10 * np.abs(columns).max())
