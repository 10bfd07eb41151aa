import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.engine.parameters import with_errors
from fastse.engine.plan import Plan, Settings
from fastse.model.conditions import Conditions, Uncertainty
from tests.engine.builders import meters, station
from tests.kernels.test_equations import PLACES, linearized
from tests.references.dense import Equations

KINDS = [("ac", kind) for kind in ("p", "q", "im", "ia")] + [("dc", "p")]


@pytest.fixture(params=[(*kind, place) for kind in KINDS for place in ("bus", "branch")], ids="-".join)
def point(request):
    """Every parameter is a state and far from the model's. One of the changers is on the to winding."""
    (model, kind, place), network, random = request.param, station(), np.random.default_rng(0)
    steps = fastse.TapSteps([5, 5], position=[0, 1], tap=[1.04, 1.05], side="to")
    network = network.replace(tap_steps=steps)
    rows = PLACES[place](network, kind)
    uncertainty = Uncertainty(0.1, 0.1, 0.1, 0.1, 0.1 * (model == "ac"))
    plan = Plan(network, meters(rows, value=0.0), Settings(model=model, conditions=Conditions(uncertainty)))
    state = random.uniform(-0.2, 0.2, (plan.places.variable_count, 2))
    state[: len(network.buses), 1] += 1
    state[plan.parameters.variables] *= (plan.parameters.std > 0) * [1, model == "ac"]
    return rows, plan, state


def test_jacobian_matches_central_differences(point):
    _, plan, state = point
    jacobian = linearized(plan, state)[1]
    assert np.abs(jacobian[:, plan.parameters.variables]).sum() > 1
    for variable, part in np.ndindex(state.shape):
        step = np.zeros_like(state)
        step[variable, part] = 1e-6
        slope = (linearized(plan, state + step)[0] - linearized(plan, state - step)[0]) / 2e-6
        assert_allclose(jacobian[:, variable, part], slope, rtol=1e-6, atol=1e-7)


def test_values_are_those_of_the_network_with_the_errors(point):
    rows, plan, state = point
    errors, network = plan.parameters.errors(state), plan.network
    if plan.dc:  # which has no resistance
        network = network.replace(branches=network.branches.replace(r_pu=0.0))
    parts = state[: len(network.buses)], state[plan.places.switch_flows]
    equations = Equations(with_errors(network, errors), plan.settings.model)
    expected = equations.evaluate(rows, np.concatenate([part.T.ravel() for part in parts]))[0]
    difference = linearized(plan, state)[0] - expected
    assert_allclose(np.angle(np.exp(1j * difference)), 0, atol=1e-11)
