from collections import Counter

import numpy as np
import pytest
from hypothesis import given

import fastse
from fastse.observability import tuples
from tests.engine.builders import at_branches, case, changed, grid, meters, row_of, seeded, seeds, with_status
from tests.observability.plans import IEEE14, SIX_BUSES, published, random_plan, thinned
from tests.references.decoupled import Decoupled


def observed(names, **options):
    return fastse.observe(*published(names), model="dc", zero_injection="none", **options)


@pytest.mark.parametrize(
    ("names", "counts"),
    [(SIX_BUSES, [1, 4, 1]), (IEEE14, [1, 7, 40]), (IEEE14.replace("P6-5 ", ""), [1, 14, 48])],
)
def test_published_counts(names, counts):
    assert Counter(map(len, observed(names).critical_tuples)) == dict(enumerate(counts, 1))


def test_published_members():
    found = observed(SIX_BUSES)
    assert found.critical_measurements == ["P3"]
    assert sorted(found.critical_sets) == [["P1-2", "P2-3", "P1"], ["P4-6", "P6"]]
    assert found.critical_tuples[-1] == ["P4-5", "P5-4", "P5"]
    assert found.measurements["smallest_tuple"].tolist() == [2, 2, 3, 3, 2, 2, 1, 3, 2]
    assert ["P6-5", "P6-11", "P10"] in observed(IEEE14).critical_tuples


def test_triples_are_the_new_pairs_once_each_meter_is_removed():
    """The paper's own method."""
    pairs = {frozenset(pair) for pair in observed(IEEE14, max_k=2).critical_tuples}
    triples = {
        frozenset([name, *pair])
        for name in IEEE14.split()
        for pair in observed(f" {IEEE14} ".replace(f" {name} ", " "), max_k=2).critical_tuples
        if len(pair) == 2 and frozenset(pair) not in pairs
    }
    assert triples == {frozenset(ids) for ids in observed(IEEE14).critical_tuples if len(ids) == 3}


def constraint_name(row):
    if row.element_type == "bus":
        return f"{row.kind}_zero{row.element}"
    return f"{row.kind}_{'closed' if row.kind[0] == 'v' else 'open'}{row.element}"


@seeded(30)
@given(seed=seeds)
def test_tuples_up_to_five_equal_brute_force(seed, model):
    random = np.random.default_rng(seed)
    network, scan = random_plan(random, model, size=random.integers(6, 17))
    reference = Decoupled(network, scan, model)
    max_k = 5 if reference.counted.sum() < 21 else 3
    names = [*scan.id.tolist(), *map(constraint_name, reference.rows[len(scan) :])]
    expected = {frozenset(names[row] for row in rows) for rows in reference.tuples(max_k)}

    found = fastse.observe(network, scan, model=model, max_k=max_k)

    assert len(found.critical_tuples + found.constraint_tuples) == len(expected)
    assert set(map(frozenset, found.critical_tuples + found.constraint_tuples)) == expected
    assert {name for ids in found.critical_tuples for name in ids} <= set(scan.id.tolist())


def test_a_search_that_often_stops_and_forgets_its_circuits_finds_the_same(monkeypatch):
    network = case("ieee118")
    scan = thinned(network, 1.5)
    whole = fastse.observe(network, scan, max_k=4).critical_tuples
    for name, value in {"_STEPS": 50, "_BATCH": 3, "_STORE": 4, "_LEAST_STORE": 0}.items():
        monkeypatch.setattr(tuples, name, value)
    assert fastse.observe(network, scan, max_k=4).critical_tuples == whole

    reference = Decoupled(network, scan, "ac")
    full = reference.rank(reference.counted)
    for ids in [ids for ids in whole if len(ids) == 4][::100]:
        kept = reference.counted.copy()
        kept[[row_of(scan, label) for label in ids]] = False
        assert reference.rank(kept) == full - 1


@pytest.mark.parametrize(
    ("limit", "complete"), [({"max_tuples": 20}, 2), ({"max_tuples": 5}, 1), ({"time_limit": 1e-9}, 2)]
)
def test_a_search_cut_short_says_so_and_lists_only_whole_sizes(limit, complete):
    found = observed(IEEE14, max_k=4, **limit)
    assert found.complete_up_to == complete
    assert found.critical_tuples == observed(IEEE14, max_k=complete).critical_tuples
    assert "cut short" in found.to_dict()["messages"][0]


def test_max_k_beyond_the_redundancy_costs_nothing():
    found = observed(SIX_BUSES, max_k=10**9)
    assert found.complete_up_to == 10**9
    assert found.critical_tuples == observed(SIX_BUSES, max_k=5).critical_tuples


def test_an_error_of_the_detectable_size_is_just_significant(model):
    network = case("ieee14")
    scan = fastse.simulate(network, model=model, noise=False)
    error = fastse.observe(network, scan, model=model, threshold=4).measurements["detectable_error"]
    for row in range(0, len(scan), 7):
        wrong = changed(scan, row, value=scan.value[row] + error[row])
        normalized = fastse.estimate(network, wrong, model=model).normalized_residuals[row]
        assert normalized == pytest.approx(4, rel=1e-6 if model == "dc" else 0.05)


def test_no_error_is_detectable_on_a_critical_meter_or_without_deviations():
    assert observed(SIX_BUSES).measurements["detectable_error"].isna().tolist() == [k == 6 for k in range(9)]
    network = grid([(1, 2)])
    bare = fastse.observe(network, meters(at_branches(network, "p", "from to"), std_dev=np.nan), model="dc")
    assert bare.critical_tuples == [[1, 2]]
    assert bare.measurements["detectable_error"].isna().all()


@seeded(25)
@given(seed=seeds)
def test_a_group_blinds_the_buses_that_are_lost_without_it(seed, model):
    random = np.random.default_rng(seed)
    network, scan = random_plan(random, model, size=40)
    scan = scan.replace(group=random.choice(["", "north", "south", "south", "south", "east"], len(scan)))
    found = fastse.observe(network, scan, model=model)

    assert found.groups["id"].tolist() == sorted(set(scan.group) - {""})
    for name, buses in zip(found.groups["id"], found.groups["blinded_buses"], strict=True):
        without = fastse.observe(network, scan.select(scan.group != name), model=model)
        assert buses == [bus for bus in without.unobservable_buses if bus not in found.unobservable_buses]


def test_critical_meters_are_those_that_the_estimate_calls_so():
    network = case("ieee118")
    scan = thinned(network, 1.5)
    critical = fastse.observe(network, scan).critical_measurements
    assert len(critical) > 10
    assert critical == with_status(fastse.estimate(network, scan).measurements, "critical")
