"""Scans in vector lanes against the same scans one by one."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import fastse
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import Setup, prepare
from fastse.estimation import groups
from fastse_kernels.groups import is_observable
from tests.engine.builders import (
    at_branches,
    at_buses,
    at_switches,
    case,
    meters,
    random_network,
    seeded,
    seeds,
)


@pytest.fixture
def grouped(monkeypatch):
    """The scans that were fitted in groups."""
    scans, fit = [], groups.fit_in_groups
    monkeypatch.setattr(
        groups, "fit_in_groups", lambda *given: (scans.append(one) or one for one in fit(*given))
    )
    return scans


def assert_as_one_by_one(estimator, values, std_dev=None):
    batch = estimator.estimate_many(values, std_dev=std_dev)
    for k, row in enumerate(values):
        alone = estimator.estimate(row, std_dev=None if std_dev is None else std_dev[k])
        for name in ("converged", "complete", "dof", "chi2_passed"):
            assert getattr(batch, name)[k] == getattr(alone, name), (k, name)
        assert_allclose(batch.vm_pu[k], alone.vm_pu, rtol=0, atol=1e-8)
        assert_allclose(batch.va_deg[k], alone.va_deg, rtol=0, atol=1e-6)
        assert batch.objective[k] == pytest.approx(alone.objective, rel=1e-7)
    return batch


def drawn(metered):
    network = fastse.expand_substations(case("ieee118"), layout="ring")
    return network, fastse.simulate(network, metered_switches=metered, noise=False)


@pytest.mark.parametrize("gaps", [0, 0.01, 0.05])
@pytest.mark.parametrize(
    "kind", ["bus-branch", "normal equations", "own deviations", "merged", "partly merged"]
)
def test_groups_give_what_single_scans_do(kind, gaps, grouped):
    network, scan = case("ieee118"), fastse.simulate(case("ieee118"), noise=False)
    if kind.endswith("merged"):
        network, scan = drawn(0.05 * (kind == "partly merged"))
    random = np.random.default_rng(0)
    std_dev = scan.std_dev * random.uniform(0.5, 2, (19, len(scan))) if kind == "own deviations" else None
    values = random.normal(scan.value, scan.std_dev if std_dev is None else std_dev, (19, len(scan)))
    values[random.random(values.shape) < gaps] = np.nan
    method = "normal" if kind == "normal equations" else "tableau"
    assert_as_one_by_one(fastse.Estimator(network, scan, tolerance=1e-9, method=method), values, std_dev)
    # A gap in the one meter that determines a switch's flow changes what is observable.
    assert len(grouped) >= (19 if gaps == 0 else 0 if kind == "partly merged" else 12)


def test_groups_follow_the_load_through_a_day(grouped):
    day = fastse.simulate(case("ieee118"), days=1, step_minutes=30)
    scans = day.scans()
    estimator = fastse.Estimator(case("ieee118"), scans[0], tolerance=1e-9)
    assert_as_one_by_one(
        estimator, *(np.array([getattr(s, name) for s in scans]) for name in ("value", "std_dev"))
    )
    assert len(grouped) > len(scans) / 2


def test_an_odd_scan_leaves_its_group(grouped):
    network = case("ieee14")
    scan = fastse.simulate(network, noise=False)
    values = np.random.default_rng(1).normal(scan.value, scan.std_dev, (16, len(scan)))
    at_the_leaf = np.isin(scan.id, ["p_bus8", "p_branch14_from"])
    values[2, at_the_leaf] = np.nan  # still observable, through the zero injection at bus 7
    values[3, scan.kind == "vm"] = np.nan
    values[4, scan.kind == "p"] *= 1000
    values[5, scan.id == "p_bus3"] += 50
    values[6, scan.kind == "vm"] = 0
    batch = assert_as_one_by_one(fastse.Estimator(network, scan, tolerance=1e-9), np.delete(values, 4, 0))
    assert 2 in [fit.scan for fit in grouped]
    assert batch.findings[4][0].element == "p_bus3"

    values[7, 0], values[8, -1] = np.inf, 1e300
    spoilt = fastse.Estimator(network, scan, tolerance=1e-9).estimate_many(values)
    assert_array_equal(np.flatnonzero(~spoilt.chi2_passed[:9]), [3, 4, 5, 6, 7, 8])
    assert_allclose(spoilt.vm_pu[9:], batch.vm_pu[8:], rtol=0, atol=1e-8)


@seeded(150)
@given(seed=seeds)
def test_the_quick_proof_of_observability_is_never_wrong(seed):
    random = np.random.default_rng(seed)
    network = random_network(random)
    scan = meters(
        at_buses(network, "vm p q") + at_branches(network, "p q") + at_switches(network, "p q"), value=1.0
    )
    full = prepare(Plan(network, scan, Settings(zero_injection=np.zeros(0, int))), scan.value)[0]
    present = full.present.copy()
    present[full.plan.rows.of_meter[random.random(len(scan)) < random.uniform(0.1, 0.7)]] = False
    held, used = full.analysis.held, full.analysis.used & present

    proven = is_observable(
        full.plan.rows.sites, used, held, len(network.buses), np.empty(len(held) + 1, np.int32)
    )

    assert not proven or np.array_equal(Setup(full.plan, present).analysis.held, held)
    assert is_observable(
        full.plan.rows.sites, full.analysis.used, held, len(network.buses), np.empty(len(held) + 1, np.int32)
    )
