import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastse
from fastse.engine.fitting import solve
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import prepare
from fastse.model.series import Series

NETWORK = fastse.read_network("ieee14")
PLAN = fastse.simulate(NETWORK)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), shuffled=st.booleans(), share=st.sampled_from([1.0, 0.7]))
def test_a_long_table_becomes_one_row_a_scan(seed, shuffled, share):
    random, size = np.random.default_rng(seed), len(PLAN)
    value, std_dev = random.uniform(1, 2, (2, 4, size))
    columns = {name: np.tile(column, 4) for name, column in PLAN.columns().items()}
    time = np.datetime64("2026-01-01") + np.arange(4).repeat(size)
    long = fastse.Measurements(**columns | {"value": value.ravel(), "std_dev": std_dev.ravel(), "time": time})
    kept = random.permutation(4 * size) if shuffled else np.arange(4 * size)
    kept = kept[random.random(kept.size) < share]

    series = Series(long.select(kept))

    assert np.isfinite(series.value).sum() == kept.size
    assert np.array_equal(series.value[kept // size, series.meter], value.ravel()[kept])
    assert np.array_equal(series.std_dev[kept // size, series.meter], std_dev.ravel()[kept])
    assert np.array_equal(series.plan.id[series.meter], long.id[kept])
    assert np.isfinite(series.plan.value + series.plan.std_dev).all()


@pytest.mark.parametrize("exact", [False, True])
def test_other_deviations_give_the_estimate_of_a_new_plan(exact):
    setup, _ = prepare(Plan(NETWORK, PLAN, Settings(tolerance=1e-10)), PLAN.value)
    std_dev, value = PLAN.std_dev * np.random.default_rng(1).uniform(0.2, 5, len(PLAN)), PLAN.value.copy()
    std_dev[30] *= not exact
    value[20] = np.nan

    other = setup.for_scan(value, std_dev)
    solution = solve(other, other.plan.rows.measured(value))

    fresh = fastse.estimate(NETWORK, PLAN.replace(value=value, std_dev=std_dev), tolerance=1e-10)
    assert (other.plan.places is setup.plan.places) != exact
    assert solution.objective == pytest.approx(fresh.objective)
    np.testing.assert_allclose(solution.state[:, 1], fresh.vm_pu, atol=1e-9)


def test_twins_keep_their_ids_when_one_is_left_out():
    times = np.array([0, 0, 1, 2, 2], "datetime64[s]")
    rows = fastse.Measurements("vm", "bus", 1, id=list("abbba"), value=[1, 2, 2, 2, 1], std_dev=1, time=times)
    series = Series(rows)
    assert series.plan.id.tolist() == ["a", "b"]
    np.testing.assert_array_equal(series.value, [[1, 2], [np.nan, 2], [1, 2]])
