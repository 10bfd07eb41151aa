import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastse import Branches, Buses, Generators, InputError, Network, Switches, TapSteps
from fastse.model.taps import changer_at_to, position_at, position_limits, tap_at, with_taps

NETWORK = Network(
    Buses([1, 2]),
    Branches(
        1,
        2,
        id=["line", "rising", "falling"],
        r_pu=0.01,
        x_pu=0.1,
        b_pu=0.02,
        tap=1.02,
        shift_deg=30,
        g_from_pu=1e-3,
        b_from_pu=-2e-3,
        g_to_pu=3e-3,
        b_to_pu=-4e-3,
        r_asym_pu=0.005,
        x_asym_pu=0.006,
    ),
    tap_steps=TapSteps(
        ["falling", "rising", "rising", "falling", "rising", "rising"],
        [9, 3, -1, 1, 0, 1],
        [0.9, 1.1, 0.95, 1.1, 1.0, 1.02],
        side=["to", "from", "from", "to", "from", "from"],
    ),
)


def test_taps_and_positions_are_linear_between_steps_and_beyond_the_limits():
    branches = [1, 1, 1, 1, 1, 2, 2, 2]
    positions = [-2, -0.5, 0.25, 2, 4, 0, 5, 10]
    taps = [0.9, 0.975, 1.005, 1.06, 1.14, 1.125, 1.0, 0.875]
    assert_allclose(tap_at(NETWORK, branches, positions), taps)
    assert_allclose(position_at(NETWORK, branches, taps), positions, atol=1e-12)


def test_each_step_is_met_exactly():
    steps = TapSteps.even(["rising", "falling"], [-16, 1], [16, 22], 0.00625, side=["from", "to"])
    network, branches = NETWORK.replace(tap_steps=steps), np.repeat([1, 2], [33, 22])
    assert_array_equal(tap_at(network, branches, steps.position), steps.tap)
    assert_array_equal(position_at(network, branches, steps.tap), steps.position)


def test_one_branch_goes_with_many_values_and_rows_of_scans():
    assert_allclose(tap_at(NETWORK, 1, [0, 1]), [1.0, 1.02])
    assert_allclose(tap_at(NETWORK, [1, 2], [[1, 1], [3, np.nan]]), [[1.02, 1.1], [1.1, np.nan]])
    assert tap_at(NETWORK, [], []).shape == (0,)


def test_limits_and_sides():
    assert_array_equal(position_limits(NETWORK, [2, 0, 1]), [[1, np.nan, -1], [9, np.nan, 3]])
    assert changer_at_to(NETWORK).tolist() == [False, False, True]


@pytest.mark.parametrize("network", [NETWORK, NETWORK.replace(tap_steps=TapSteps())])
def test_unknown_steps_give_nan(network):
    found = [tap_at(network, [0], 1), position_at(network, [0], 1), *position_limits(network, [0])]
    assert np.isnan(found).all()
    assert not changer_at_to(network)[0]


def admittances(network, k):
    row = network.branches.to_frame().iloc[k]
    z, ratio = complex(row.r_pu, row.x_pu), row.tap * np.exp(1j * np.radians(row.shift_deg))
    near, far = 1 / z, 1 / (z + complex(row.r_asym_pu, row.x_asym_pu))
    at_from = complex(row.g_from_pu, row.b_from_pu + row.b_pu / 2)
    at_to = complex(row.g_to_pu, row.b_to_pu + row.b_pu / 2)
    return np.array([[(near + at_from) / row.tap**2, -near / ratio.conjugate()], [-far / ratio, far + at_to]])


def test_a_moved_changer_is_an_ideal_transformer_at_its_own_end():
    moved = with_taps(NETWORK, [0, 1, 2], 1.02 * 1.1)
    for k, gain in enumerate([[1 / 1.1, 1], [1 / 1.1, 1], [1, 1.1]]):
        assert_allclose(admittances(moved, k), np.outer(gain, gain) * admittances(NETWORK, k))
    assert_array_equal(admittances(with_taps(NETWORK, [1], [1.1]), 2), admittances(NETWORK, 2))


@pytest.mark.parametrize("tap", [0, np.nan, np.inf])
def test_a_changer_cannot_move_to_no_tap(tap):
    with pytest.raises(InputError, match="branches row 3: tap must be"):
        with_taps(NETWORK, [2], [tap])


def test_even_steps_are_even_in_the_voltage_of_their_winding():
    steps = TapSteps.even([7, 8], 1, [3, 2], 0.1, neutral=2, neutral_tap=[1, 0.9], side=["from", "to"])
    assert steps.branch.tolist() == [7, 7, 7, 8, 8]
    assert steps.position.tolist() == [1, 2, 3, 1, 2]
    assert_allclose(steps.tap, [0.9, 1, 1.1, 1, 0.9])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"position": [1, 2, 1]}, "row 3: position 1 of branch 7 is already given by tapsteps row 1"),
        ({"position": [1, np.nan, 3]}, "row 2: position must be a finite"),
        ({"tap": [0.9, 0, 1.1]}, "row 2: tap must be positive"),
        ({"tap": [0.9, 0.9, 1.1]}, "row 2: the taps of branch 7 must only rise or only fall"),
        ({"tap": [0.9, 1.2, 1.1]}, "row 3: the taps of branch 7 .* between tapsteps row 2 and position 3"),
        (
            {"side": ["to", "to", "from"]},
            "row 3: branch 7 has its changer on the other side in tapsteps row 2",
        ),
        ({"side": "hv"}, "row 1: side must be 'from' or 'to', not 'hv'"),
        ({"branch": [7, 7, 8]}, "row 3: branch 8 has only the position 3"),
        ({"branch": ["a", "a", ""]}, "row 3: the branch is empty"),
    ],
)
def test_faulty_steps(changes, message):
    with pytest.raises(InputError, match=message):
        TapSteps(**{"branch": 7, "position": [1, 2, 3], "tap": [0.9, 1, 1.1]} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lowest": [-2, 2]}, "row 2: highest must be above lowest"),
        ({"lowest": -1.5}, "row 1: the limits must be whole"),
        ({"highest": 1e12}, "row 1: more than 1000 positions"),
        ({"step": [0.01, 1.25]}, "row 2: the winding has no voltage left at position -2; step is a share"),
        ({"step": 0}, "row 1: step must not be 0"),
        ({"branch": [7, 7]}, "row 2: id 7 is already used"),
    ],
)
def test_faulty_even_steps(changes, message):
    with pytest.raises(InputError, match=f"tap changers {message}"):
        TapSteps.even(**{"branch": [7, 8], "lowest": -2, "highest": 2, "step": 0.01} | changes)


def test_steps_of_an_unknown_branch_are_refused():
    with pytest.raises(InputError, match="row 1: branch 9 is not in the network"):
        NETWORK.replace(tap_steps=TapSteps.even(9, -1, 1, 0.01))


def test_steps_follow_their_branches_through_a_selection():
    fewer = NETWORK.replace(branches=NETWORK.branches.select([2, 0]))
    assert set(fewer.tap_steps.branch) == {"falling"}
    assert_array_equal(tap_at(fewer, [0, 1], 9), [0.9, np.nan])
    assert not len(NETWORK.replace(branches=Branches()).tap_steps)


def test_the_released_positional_arguments_keep_their_places():
    network = Network(NETWORK.buses, NETWORK.branches, Generators(), Switches(), 10, "six")
    assert (network.base_mva, network.name, len(network.tap_steps)) == (10, "six", 0)


def test_pickles_with_steps_and_from_before_them():
    assert tap_at(pickle.loads(pickle.dumps(NETWORK)), 1, 3) == 1.1
    old = NETWORK.replace()
    del vars(old)["tap_steps"], vars(old)["_changer"]
    loaded = pickle.loads(pickle.dumps(old))
    assert np.isnan(tap_at(loaded, 1, 3))
    assert not len(loaded.replace(name="other").tap_steps)
