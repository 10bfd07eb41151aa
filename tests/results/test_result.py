import json
from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fastse
from tests.engine.builders import at_branches, at_buses, case, grid, meters, row_of, station

PUBLIC_COLUMNS = {
    "buses": "id vm_pu va_deg vm_std_pu va_std_deg p_mw q_mvar generation_mw status",
    "branches": "id p_from_mw q_from_mvar p_to_mw q_to_mvar",
    "switches": "id p_mw q_mvar reported closed verdict",
    "measurements": "id estimate residual normalized_residual status",
}


@pytest.fixture(scope="module")
def scan():
    return fastse.simulate(station())


@pytest.fixture(scope="module")
def result(scan):
    return fastse.estimate(station(), scan)


@pytest.mark.parametrize("table", PUBLIC_COLUMNS)
def test_tables_and_records_have_the_public_columns(result, scan, table):
    frame, records = getattr(result, table), result.to_dict()[table]
    assert set(PUBLIC_COLUMNS[table].split()) <= set(frame.columns) == set(records[0])
    source = scan if table == "measurements" else getattr(result.network, table)
    assert frame["id"].tolist() == [record["id"] for record in records] == source.id.tolist()


def test_generation_is_the_injection_plus_the_load(result):
    assert_allclose(result.buses["generation_mw"], result.buses["p_mw"] + result.network.buses.load_mw)


def test_an_unknown_status_is_null(scan):
    switches = fastse.estimate(station().with_statuses({"S2": None}), scan).to_dict()["switches"]
    assert [switch["reported"] for switch in switches] == [True, None, False, True, False]


@pytest.mark.parametrize("options", [{}, {"model": "dc"}, {"max_iterations": 1}])
def test_json_has_null_where_a_value_does_not_exist(options):
    network = grid([(1, 2), (2, 3)], switches=[(3, 4, 0)])
    rows = at_buses(network, "vm") + at_branches(network, "p q", "from to", [1])
    result = fastse.estimate(network, fastse.simulate(network, meters(rows)), **options)
    printed = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert printed["schema"] == 1
    assert [(bus["status"], bus["va_deg"]) for bus in printed["buses"][2:]] == [
        ("unobservable", None),
        ("dead", None),
    ]


def test_without_convergence_no_figure_passes_for_an_estimate(scan):
    result = fastse.estimate(station(), scan, max_iterations=1)
    assert (result.converged, result.complete, result.chi2_passed) == (False, False, False)
    for table in (result.buses, result.branches, result.measurements, result.constraints):
        assert table.select_dtypes(float).isna().all(axis=None)
    assert "No estimate" in result.summary()


def test_a_result_outlives_later_scans_and_edits(scan, solver):
    estimator, values = fastse.Estimator(station(), scan, **solver), scan.value.copy()
    expected, result = estimator.estimate().to_dict(), estimator.estimate(values)
    values *= 1.01
    estimator.estimate(values, start=result).to_dict()
    for array in (result.vm_pu, result.va_deg, result.normalized_residuals):
        with suppress(ValueError):
            array[:] = 0
    frame = result.buses
    frame.loc[:, "vm_pu"] = 0.0
    result.to_dict()["buses"].clear()
    assert result.to_dict() == expected
    with pytest.raises(AttributeError):
        result.objective = 0


def test_chosen_columns_of_the_covariance_come_in_the_order_asked(result, scan):
    whole = result.multiplier_covariance(scan.id, range(len(result.constraints)))
    chosen = result.multiplier_covariance(["q_bus3", "vm_bus1"], [2])
    assert_array_equal(chosen, whole[:, [row_of(scan, "q_bus3"), 0, len(scan) + 2]])
    with pytest.raises(fastse.InputError, match="no measurement p_bus99"):
        result.multiplier_covariance(["p_bus99"])


def test_flow_round_an_unmetered_loop_is_not_passed_off_as_estimated(solver):
    network = grid([(1, 2)], switches=[(2, 3, 1), (3, 4, 1), (4, 2, 1), (4, 5, 1)])
    result = fastse.estimate(network, fastse.simulate(network, metered_switches=0, noise=False), **solver)
    assert result.complete
    assert_allclose(result.switches["p_mw"], [np.nan, np.nan, np.nan, 10], atol=1e-4)
    assert_allclose(result.buses["p_mw"][1:], -10, atol=1e-4)
    assert (result.constraints["status"] == "redundant").sum() == 2


def test_the_summary_gives_the_size_and_the_verdict(result):
    assert "8 buses, 8 branches, 5 switches" in result.summary()
    assert f"{result.objective:.1f} on {result.dof} degrees of freedom, passes" in result.summary()


@pytest.mark.parametrize("name", ["ieee30", "ieee24_b"])
def test_statistics_over_many_clean_scans(name, model):
    network, count = case(name), 300
    scan = fastse.simulate(network, model=model)
    estimator = fastse.Estimator(network, scan, model=model)
    noise = scan.std_dev * np.random.default_rng(0).standard_normal((count, len(scan)))
    results = [estimator.estimate(values) for values in scan.truth.values + noise]
    first = results[0]

    objectives = np.array([result.objective for result in results])
    assert objectives.mean() == pytest.approx(first.dof, abs=3.5 * np.sqrt(2 * first.dof / count))
    assert_array_equal(
        [result.chi2_passed for result in results], objectives <= stats.chi2.isf(0.01, first.dof)
    )

    normalized = np.array([result.normalized_residuals for result in results])
    normalized = normalized[:, first.measurements["status"] != "critical"]
    assert normalized.var() == pytest.approx(1, abs=0.05)
    assert_allclose(normalized.std(0), 1, atol=0.18)
    errors = np.array([result.va_deg for result in results]) - scan.truth.va_deg
    assert_allclose(errors.std(0), first.buses["va_std_deg"], rtol=0.18, atol=1e-9)
