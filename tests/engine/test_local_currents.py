import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.engine.places import evaluate_sites
from fastse.engine.plan import Plan, Settings
from tests.engine.builders import case, station


def test_a_local_current_is_power_over_voltage_and_has_its_derivatives():
    network, random = station(), np.random.default_rng(0)
    plan = Plan(network, fastse.simulate(network), Settings(model="ac"))
    places, state = plan.places, random.uniform([-0.6, 0.9], [0.6, 1.1], (plan.places.variable_count, 2))
    sites, step = places.sites(places.local_current.ravel()), 1e-6 * random.normal(size=state.shape)
    current, jacobian = evaluate_sites(plan.grid, sites, state)
    power, _ = evaluate_sites(plan.grid, places.sites(places.branch_end.ravel()), state)
    assert_allclose(current, power / state[network.branch_ends.ravel(), 1].repeat(2))

    ahead, behind = (evaluate_sites(plan.grid, sites, state + sign * step)[0] for sign in (1, -1))
    change = np.add.reduceat(np.einsum("epr,ep->er", jacobian, step[sites.variable]), sites.start[:-1])
    assert_allclose(change.ravel(), (ahead - behind) / 2, atol=1e-12)


def plan_of_currents(network, plan):
    meters = fastse.simulate(network, plan)
    meters = meters.select((meters.element_type == "branch") | (meters.kind == "vm"))
    return meters.replace(
        kind=np.where(meters.kind == "vm", "vm", "i" + meters.kind), unit="pu", std_dev=0.005
    )


def test_they_make_a_network_observable_and_a_bad_one_is_named():
    network = case("ieee14")
    scan = fastse.simulate(network, plan_of_currents(network, "full"), bad_data=["q_branch3_to"])
    for analyse in (fastse.estimate, fastse.diagnose):
        assert [finding.element for finding in analyse(network, scan).findings] == ["q_branch3_to"]
    assert_allclose(fastse.estimate(network, scan, remove_bad_data=True).va_deg, scan.truth.va_deg, atol=0.2)
    assert not fastse.estimate(network, scan, model="pmu").measurements.used[scan.kind != "vm"].any()


def test_they_are_only_on_branches():
    with pytest.raises(fastse.InputError, match="only on a branch"):
        fastse.Measurements("ip", "bus", 1, value=1, std_dev=1)
