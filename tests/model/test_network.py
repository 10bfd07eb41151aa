import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fastse.base.errors import InputError
from fastse.model.network import Branches, Buses, Generators, Network, Switches, find

BUSES = Buses([7, 1000, 42])


def test_ids_are_labels_not_positions():
    assert find(BUSES.id, [42, "7"], "bus").tolist() == [2, 0]
    assert find(BUSES.id, {1000}, "bus").tolist() == [1]
    with pytest.raises(InputError, match=r"there is no bus 1 \(it has 7, 1000, 42\)"):
        find(BUSES.id, 1, "bus")


def test_defaults():
    network = Network(BUSES, Branches([7, 7], [42, 1000], x_pu=0.1))
    assert (network.branches.id.tolist(), network.branches.tap.tolist()) == ([1, 2], [1, 1])
    assert (network.base_mva, len(network.generators), len(network.switches)) == (100, 0, 0)


def test_with_statuses_leaves_the_original_alone():
    network = Network(BUSES, switches=Switches(7, [42, 1000, 42], id=["a", "b", "c"]))
    assert_array_equal(network.with_statuses({"c": False, "a": None}).switches.closed, [np.nan, 1, 0])
    assert network.switches.closed.tolist() == [1, 1, 1]
    with pytest.raises(InputError, match="there is no switch d"):
        network.with_statuses({"d": True})


def test_branch_out_of_service_needs_no_impedance():
    assert len(Branches(7, 42, in_service=False)) == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Buses([1, 2, 1]), "buses row 3: id 1 is already used by buses row 1"),
        (lambda: Buses(["a", " "]), "row 2: the id is empty"),
        (lambda: Buses([1], load_mw=np.nan), "load_mw must be a finite number"),
        (lambda: Buses([1], reference=True, va_deg=np.nan), "needs a finite va_deg"),
        (lambda: Branches(7, 42), "branch 1 has no impedance; model it as a switch"),
        (lambda: Branches(7, 42, x_pu=1, tap=0), "tap must be positive"),
        (lambda: Switches(7, 42, closed=2), "closed must be 1, 0 or empty"),
        (lambda: Network(Buses([])), "there are no buses"),
        (lambda: Network([7, 42]), "buses must be a fastse.Buses, not list"),
        (lambda: Network(BUSES, Switches(7, 42)), "branches must be a fastse.Branches, not Switches"),
        (lambda: Network(BUSES, base_mva="100"), "base_mva must be positive, not '100'"),
        (lambda: Network(BUSES, switches=Switches(7, 42)).with_statuses({1: "open"}), "closed is 'open'"),
        (lambda: Network(BUSES, base_mva=0), "base_mva must be positive"),
        (lambda: Network(BUSES, Branches(7, [42, 8], x_pu=1)), "branches row 2: bus 8 is not in the network"),
        (lambda: Network(BUSES, generators=Generators(8)), "generators row 1: bus 8 is not in the network"),
        (lambda: Network(BUSES, switches=Switches(7, 7)), "both ends are at bus 7"),
    ],
)
def test_faults(build, message):
    with pytest.raises(InputError, match=message):
        build()
