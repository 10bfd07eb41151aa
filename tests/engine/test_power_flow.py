import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_two_references_in_one_island_each_hold_their_angle(model):
    network = fastse.Network(
        fastse.Buses([1, 2, 3], load_mw=[0, 30, 0], reference=[1, 0, 1], va_deg=[5, 0, 4]),
        fastse.Branches([1, 2], [2, 3], x_pu=0.1),
        fastse.Generators([1, 3], vm_pu=1.0),
    )
    truth = fastse.simulate(network, model=model).truth
    assert_allclose(truth.va_deg[[0, 2]], [5, 4])
    assert truth.va_deg[1] == pytest.approx(4.5 - np.degrees(0.15 * 0.1), abs=1e-3)


def test_a_very_short_branch_beside_a_switch():
    network = fastse.Network(
        fastse.Buses([1, 2, 3, 4], load_mw=[0, 0, 0, 30], reference=[1, 0, 0, 0], va_deg=17),
        fastse.Branches([1, 3], [2, 4], x_pu=[0.1, 1e-8]),
        switches=fastse.Switches([2], [3]),
    )
    assert fastse.simulate(network).truth.switch_p_mw == pytest.approx(30, abs=1e-4)
