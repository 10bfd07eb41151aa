"""Estimates on merged sections against those on the whole network."""

import pickle
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import fastse
from fastse.engine import merging
from fastse.engine.plan import Plan
from fastse.results.result import outline_of
from tests.engine.builders import (
    assert_same_voltages,
    at_branches,
    at_buses,
    at_switches,
    case,
    changed,
    meters,
    random_network,
    row_of,
    seeded,
    seeds,
)


@contextmanager
def merging_from(count):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(merging, "FEWEST_MERGED", count)
        yield


def both_ways(call):
    with merging_from(0):
        merged = call()
    with merging_from(np.inf):
        return merged, call()


def is_merged(result):
    return outline_of(result)[1] is not None


def assert_same(merged, whole, *, tables=True):
    assert (merged.converged, merged.complete, merged.dof) == (whole.converged, whole.complete, whole.dof)
    assert_same_voltages(merged, whole, 1e-7)
    assert merged.objective == pytest.approx(whole.objective, rel=1e-6, abs=1e-6)
    assert_allclose(
        np.nan_to_num(merged.normalized_residuals), np.nan_to_num(whole.normalized_residuals), atol=1e-3
    )
    assert sorted(map(str, merged.findings)) == sorted(map(str, whole.findings))
    for name in ("buses", "branches", "switches", "measurements", "constraints") * tables:
        pd.testing.assert_frame_equal(getattr(merged, name), getattr(whole, name), rtol=1e-3, atol=1e-3)
    assert not tables or merged.messages == whole.messages


def random_station(seed):
    """Loads, generators and shunts on any section, and any share of all possible meters."""
    random = np.random.default_rng(seed)
    network = random_network(random)
    layout = random.choice(["ring", "breaker_and_a_half", "double_bus"])
    network = fastse.expand_substations(network, layout=layout, disconnectors=random.random() < 0.3)
    buses, switches = network.buses, network.switches
    extra = random.uniform(1, 5, (2, len(buses))) * (random.random((2, len(buses))) < 0.1)
    network = network.replace(
        buses=buses.replace(load_mw=buses.load_mw + extra[0], shunt_mvar=buses.shunt_mvar + extra[1]),
        switches=switches.replace(closed=switches.closed * (random.random(len(switches)) < 0.95)),
    )
    loaded = network.buses.id[(network.buses.load_mw > 0) | network.buses.reference].tolist()
    choices = {
        0.9: at_buses(network, "p q", loaded),
        0.4: at_buses(network, "vm"),
        random.choice([0.3, 0.8]): at_branches(network, "p q", "from to"),
        0.02: at_buses(network, "p q") + at_switches(network, "p q vm"),
    }
    rows = [row for share, own in choices.items() for row in own if random.random() < share]
    plan = meters(rows + at_buses(network, "vm", buses.id[buses.reference].tolist()), value=0.0)
    plan = changed(plan, (plan.kind == "p") & (random.random(len(plan)) < 0.3), unit="kW", std_dev=700.0)
    scan = fastse.simulate(network, plan, seed=seed)
    statuses = np.where(random.random(len(switches)) < 0.01, np.nan, network.switches.closed)
    return network.replace(switches=switches.replace(closed=statuses)), scan, random


@pytest.mark.parametrize(
    "options", [{}, {"model": "dc"}, {"zero_injection": "none"}, {"parameter_std": 0.02}], ids=str
)
@seeded(15)
@given(seed=seeds)
def test_every_figure_is_that_of_the_whole_network(options, seed):
    network, scan, _ = random_station(seed)
    assert_same(*both_ways(lambda: fastse.estimate(network, scan, tolerance=1e-9, **options)))


@seeded(15)
@given(seed=seeds)
def test_so_it_is_with_new_values_gaps_deviations_and_statuses(seed):
    network, scan, random = random_station(seed)
    values = np.where(random.random(len(scan)) < 0.05, np.nan, scan.value)
    std_dev = np.where(
        random.random(len(scan)) < 0.03, np.inf, scan.std_dev * random.uniform(1, 2, len(scan))
    )
    other = network.with_statuses({random.choice(network.switches.id): bool(random.integers(2))})

    def later():
        estimator = fastse.Estimator(network, scan, tolerance=1e-9)
        first = estimator.estimate(values, std_dev=std_dev)
        return first, estimator.with_network(other).estimate(fastse.simulate(other, scan).value, start=first)

    if not np.isnan(other.switches.closed).any():
        for merged, whole in zip(*both_ways(later), strict=True):
            assert_same(merged, whole)


@pytest.fixture(scope="module")
def drawn():
    network = fastse.expand_substations(case("ieee118"), layout="double_bus")
    return network, fastse.simulate(network, metered_switches=0)


def test_the_whole_network_is_planned_only_for_a_table(drawn, monkeypatch):
    sizes, plan = [], Plan.__init__
    monkeypatch.setattr(Plan, "__init__", lambda *given: sizes.append(len(given[1].buses)) or plan(*given))
    network, scan = drawn
    estimator = fastse.Estimator(network, scan)
    result = estimator.with_network(network.with_statuses({"S1-1": False})).estimate(
        start=estimator.estimate()
    )
    assert result.findings[0].element == "p_bus1"  # its load is cut off
    assert result.normalized_residuals.size == len(scan)
    estimator.estimate_many(np.tile(scan.value, (9, 1)))
    assert max(sizes) < 120
    assert_array_equal(result.buses["vm_pu"], result.vm_pu)
    assert sizes[-1] == len(network.buses)


@pytest.mark.parametrize("remove", [False, True])
def test_a_bad_meter_is_named_at_its_own_section(drawn, remove):
    network, scan = drawn
    row = np.flatnonzero(scan.kind == "vm")[-1]
    scan = changed(scan, row, value=0.9)
    merged, whole = both_ways(lambda: fastse.estimate(network, scan, remove_bad_data=remove))
    assert is_merged(merged)
    assert f"at bus {scan.element[row]})" in merged.findings[0].text
    assert_same(merged, whole)


@pytest.mark.parametrize("remove", [False, True])
def test_the_meters_of_a_sum_are_a_critical_set(drawn, remove):
    network, scan = drawn
    section = network.switches.to_bus[network.switches.id == "S11-3"][0]
    network = network.replace(buses=changed(network.buses, network.buses.id == section, load_mw=20.0))
    scan = fastse.simulate(network, metered_switches=0, bad_data=["p_bus11"])
    merged, whole = both_ways(lambda: fastse.estimate(network, scan, remove_bad_data=remove))
    (finding,) = merged.findings
    assert {finding.element, *(other.element for other in finding.alternatives)} == {
        "p_bus11",
        f"p_bus{section}",
    }
    assert (merged.dof, merged.objective) == (whole.dof, pytest.approx(whole.objective))


def test_a_result_is_pickled_whole(drawn):
    result = fastse.estimate(*drawn)
    assert is_merged(result)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_bad_input_is_refused_by_its_own_row(drawn):
    network, scan = drawn
    values = scan.value.copy()
    values[row := row_of(scan, "p_bus11")] = np.inf
    with pytest.raises(fastse.InputError, match=f"row {row + 1}.*infinite"):
        fastse.Estimator(network, scan).estimate(values)
