import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from tests.engine.builders import case, station, true_state
from tests.references.dense import Equations


def lopsided(network):
    random, branches = np.random.default_rng(0), network.branches
    shunts = ("g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu")
    columns = {name: random.uniform(0, 0.01, len(branches)) for name in shunts}
    columns |= {"r_asym_pu": 0.1 * branches.r_pu, "x_asym_pu": -0.03 * branches.x_pu}
    return network.replace(branches=branches.replace(**columns))


def test_lopsided_branches_carry_the_flows_of_their_admittance_matrix(model):
    network = lopsided(station())
    scan = fastse.simulate(network, "full", model=model, noise=False)
    assert_allclose(
        Equations(network, model).readings(scan, true_state(network, scan.truth)), scan.value, atol=1e-8
    )


def test_a_wrong_tap_is_found_on_a_lopsided_branch():
    network = lopsided(case("ieee14"))
    scan = fastse.simulate(network, "full", noise=False)
    tap = network.branches.tap * np.where(network.branches.id == 8, 1.05, 1)
    [finding] = fastse.diagnose(network.replace(branches=network.branches.replace(tap=tap)), scan).findings
    assert (finding.kind, finding.element) == ("tap", 8)


def test_an_impedance_must_not_vanish_from_either_end():
    with pytest.raises(fastse.InputError, match="no impedance"):
        fastse.Branches(1, 2, x_pu=0.1, x_asym_pu=-0.1)
