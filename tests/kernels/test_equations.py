import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastse.engine.places import evaluate_sites
from fastse.engine.plan import Plan, Settings
from tests.engine.builders import at_branches, at_buses, at_switches, meters, station
from tests.references.dense import Equations

PLACES = {
    "bus": at_buses,
    "branch": lambda network, kind: at_branches(network, kind, "from to"),
    "switch": lambda network, kind: at_switches(network, kind, "from to"),
}
KINDS = [("ac", kind) for kind in ("vm", "va", "p", "q", "im", "ia")] + [("dc", "va"), ("dc", "p")]


def linearized(plan, state):
    """The meters' values, and their dense Jacobian (meters, variables, 2)."""
    sites, count = plan.rows.sites, plan.rows.count
    value, entries = evaluate_sites(plan.grid, sites, state)
    jacobian = np.zeros((count // 2, 2, *state.shape))
    for site in range(count // 2):
        for entry in range(sites.start[site], sites.start[site + 1]):
            jacobian[site, :, sites.variable[entry]] += entries[entry].T
    return value[plan.rows.of_meter], jacobian.reshape(count, *state.shape)[plan.rows.of_meter]


@pytest.fixture(params=KINDS, ids="-".join)
def kind(request):
    return request.param


@pytest.fixture(params=PLACES)
def point(request, kind):
    """One kind of meter at every place of one type, and a state far from flat."""
    network, random = station(), np.random.default_rng(0)
    rows = PLACES[request.param](network, kind[1])
    plan = Plan(network, meters(rows, value=0.0), Settings(model=kind[0]))
    voltages = random.uniform([-0.6, 0.9], [0.6, 1.1], (len(network.buses), 2))
    return rows, plan, np.vstack([voltages, random.normal(size=(len(network.switches), 2))])


def test_jacobian_matches_central_differences(point):
    _, plan, state = point
    jacobian = linearized(plan, state)[1]
    assert np.abs(jacobian).sum((1, 2)).all()
    for variable, part in np.ndindex(state.shape):
        step = np.zeros_like(state)
        step[variable, part] = 1e-6
        slope = (linearized(plan, state + step)[0] - linearized(plan, state - step)[0]) / 2e-6
        assert_allclose(jacobian[:, variable, part], slope, rtol=1e-7, atol=1e-7)


def test_values_match_the_admittance_matrix(point):
    rows, plan, state = point
    x = np.concatenate([part.T.ravel() for part in np.split(state, [len(plan.network.buses)])])
    expected = Equations(plan.network, plan.settings.model).evaluate(rows, x)[0]
    actual = linearized(plan, state)[0]
    if rows[0].kind == "ia":
        actual, expected = np.exp(1j * actual), np.exp(1j * expected)
    assert_allclose(actual, expected, rtol=0, atol=1e-12)
