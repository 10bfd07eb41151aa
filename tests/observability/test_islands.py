import numpy as np
import pytest
from hypothesis import given

import fastse
from tests.engine.builders import (
    assert_same_voltages,
    at_branches,
    at_buses,
    case,
    changed,
    grid,
    joined,
    meters,
    seeded,
    seeds,
    with_status,
)
from tests.observability.plans import random_plan
from tests.references.decoupled import Decoupled, Observability


def as_sets(lists):
    return {frozenset(ids) for ids in lists}


@seeded(60)
@given(seed=seeds)
def test_islands_equal_those_of_the_null_space(seed, model):
    network, scan = random_plan(np.random.default_rng(seed), model)
    found, reference = fastse.observe(network, scan, model=model), Decoupled(network, scan, model)

    size, ids = len(network.buses), network.buses.id
    null, unobservable = reference.null(reference.counted), Observability(network, scan, model).unobservable
    together = np.abs(null[:, :size, None] - null[:, None, :size]).sum((0, 3)) < 1e-8
    together &= unobservable[:, None] == unobservable
    assert as_sets(found.islands) == {frozenset(ids[row].tolist()) for row in together}
    from_bus, to_bus = network.branch_ends.T
    assert found.unobservable_branches == network.branches.id[~together[from_bus, to_bus]].tolist()
    assert (
        found.unobservable_switches == network.switches.id[np.abs(null[:, size:]).sum((0, 2)) > 1e-8].tolist()
    )
    assert found.unobservable_buses == ids[unobservable].tolist()


@seeded(40)
@given(seed=seeds)
def test_missing_meters_are_as_many_as_the_rank_lacks_and_suffice(seed, model):
    network, scan = random_plan(np.random.default_rng(seed), model)
    found, reference = fastse.observe(network, scan, model=model), Decoupled(network, scan, model)
    missing = found.missing_meters.replace(value=1.0, std_dev=1.0)

    assert len(missing) == reference.null(reference.counted).shape[2]
    assert fastse.observe(network, joined(scan, missing), model=model).observable


@pytest.mark.parametrize("value", [0.0, 1e9, np.nan])
def test_verdict_owes_nothing_to_values_weights_or_impedances(value):
    network = grid([(1, 2), (2, 3), (3, 4), (4, 5)], x_pu=[1e-9, 1e3, 0.1, 1e-7], b_pu=0.5, shift_deg=30)
    rows = at_buses(network, "vm", [1]) + at_branches(network, "p q", branches=[1, 2, 4])
    found = fastse.observe(network, meters(rows, value=value, std_dev=np.logspace(-9, 9, len(rows))))

    assert not found.observable
    assert (found.islands, found.unobservable_branches) == ([[1, 2, 3], [4, 5]], [3])
    assert found.missing_meters.kind.tolist() == ["p", "q"]


def test_a_row_without_a_value_is_left_out_beside_others_that_have_one():
    network = grid([(1, 2), (2, 3)])
    scan = meters(at_branches(network, "p"), value=[1.0, np.nan])
    assert fastse.observe(network, scan, model="dc").islands == [[1, 2], [3]]


def test_dead_buses_are_in_no_island_and_separate_grids_in_their_own():
    network = grid([(1, 2), (3, 4), (5, 6)], sources={1: 1.0, 3: 1.0})
    found = fastse.observe(network, meters(at_branches(network, "p")), model="dc")
    assert (found.observable, found.islands) == (True, [[1, 2], [3, 4]])
    assert [bus["status"] for bus in found.to_dict()["buses"]] == ["estimated"] * 4 + ["dead"] * 2


def test_without_a_voltmeter_the_flows_form_one_island_but_no_bus_is_observable():
    network = case("ieee14")
    found = fastse.observe(network, meters(at_branches(network, "p q")))
    assert (found.observable, len(found.islands), len(found.unobservable_buses)) == (False, 1, 14)
    assert found.missing_meters.id.tolist() == ["vm_bus1"]


def test_a_bus_behind_an_unknown_switch_needs_an_angle():
    network = grid([(1, 2)], switches=[(2, 3, np.nan)])
    found = fastse.observe(network, meters(at_buses(network, "p")), model="dc")
    assert (found.islands, found.missing_meters.id.tolist()) == ([[1, 2], [3]], ["va_bus3"])


def test_phasors_reach_one_bus_further_through_a_zero_injection():
    network = grid([(1, 2), (2, 3), (3, 4)], loads={3: 10, 4: 10})
    rows = at_buses(network, "vm va", [1]) + at_branches(network, "im ia", branches=[1])
    rows += at_buses(network, "vm", [4]) + at_branches(network, "p q", branches=[3])
    found = fastse.observe(network, meters(rows), model="pmu")

    assert found.islands == [[1, 2, 3], [4]]
    assert found.missing_meters.id.tolist() == ["vm_bus4", "va_bus4"]
    assert (found.critical_tuples, found.constraint_tuples) == ([[1], [3]], [["im_zero2"]])
    assert with_status(found.measurements, "unused") == [5, 6, 7]
    assert "Unpaired" in found.summary()


class TestPseudoMeasurements:
    NETWORK = case("ieee14")

    @pytest.fixture
    def scan(self):
        scan = fastse.simulate(self.NETWORK, "flows")
        return scan.select(~np.isin(scan.id, ["p_branch17_from", "p_branch20_from"]))

    def test_the_fewest_are_added_and_marked(self, scan, solver):
        plain = fastse.estimate(self.NETWORK, scan, **solver)
        result = fastse.estimate(self.NETWORK, scan, pseudo_measurements=True, **solver)

        assert (plain.complete, result.complete, result.chi2_passed) == (False, True, True)
        added = result.measurements.iloc[len(scan) :]
        assert len(added) == result.measurements["pseudo"].sum() == 1
        assert added["id"].item() == "pseudo_p_bus14"
        assert result.buses["va_std_deg"].iloc[13] > 2 * plain.buses["va_std_deg"].max()
        assert abs(result.va_deg[13] - fastse.simulate(self.NETWORK).truth.va_deg[13]) < 1
        assert "1 pseudo-measurement " in result.summary()

    def test_each_scan_gets_only_those_that_it_needs(self):
        scan = fastse.simulate(self.NETWORK, "flows").replace(id=None)
        estimator = fastse.Estimator(self.NETWORK, scan, pseudo_measurements=True)
        gaps = changed(scan, (scan.kind == "vm") | (scan.element == 17) | (scan.element == 20), value=np.nan)

        result = estimator.estimate(gaps.value)
        assert result.complete
        assert result.measurements["id"][result.measurements["pseudo"]].tolist() == [55, 56, 57]
        assert_same_voltages(estimator.estimate(), fastse.estimate(self.NETWORK, scan))
