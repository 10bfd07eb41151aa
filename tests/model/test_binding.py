"""Branches and switches named by their two buses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fastse
from fastse.model.binding import bind
from tests.io.helpers import assert_same_table

NETWORK = fastse.Network(
    fastse.Buses(["a", "b", "c-1", "d"]),
    fastse.Branches(["a", "b", "c-1", "d"], ["b", "c-1", "d", "c-1"], x_pu=0.1, id=["L1", "L2", "b-d", "L4"]),
    switches=fastse.Switches("d", "a", id="S"),
)


def bound(element, side="", element_type="branch"):
    scan = bind(NETWORK, fastse.Measurements("p", element_type, element, side=side, value=1, std_dev=1))[0]
    return scan.element[0], scan.side[0]


def test_order_of_the_buses_gives_the_side():
    assert bound("a-b") == bound("a -> b", "from") == bound("b–a", "to") == ("L1", "from")
    assert bound("b-a") == bound("a-b", "to") == ("L1", "to")
    assert bound("c-1-b") == ("L2", "to")
    assert bound("a-d", element_type="switch") == ("S", "to")
    assert bound("b-d", "to") == ("b-d", "to")  # an id comes first


def test_tap_needs_no_side_however_its_branch_is_named():
    taps = fastse.Measurements("tap", "branch", ["L2", "b-a", "b-d"], value=1, std_dev=0.01)
    scan, position = bind(NETWORK, taps)
    assert (scan.element.tolist(), position.tolist()) == (["L2", "L1", "b-d"], [1, 0, 2])
    assert scan.side.tolist() == [""] * 3


@pytest.mark.parametrize(
    ("element", "message"),
    [
        ("c-1-d", "could be any of b-d, L4, which are parallel; name it by its id"),
        ("a-d", "no branch joins buses a and d"),
        ("a-z", "branch a-z is not in the network"),
        ("b-d", "side must be from or to"),
    ],
)
def test_refusal(element, message):
    with pytest.raises(fastse.InputError, match=f"row 1: .*{message}"):
        bound(element)


def test_table_by_buses_gives_the_estimate_of_the_table_by_ids(tmp_path):
    network = fastse.read_network("ieee14")
    scan = fastse.simulate(network, "full")
    frame, flows = scan.to_frame(), scan.element_type == "branch"
    ends = np.column_stack([network.branches.from_bus, network.branches.to_bus])[scan.element - 1]
    near, far = np.where((scan.side == "to")[:, None], ends[:, ::-1], ends).T
    frame = frame.drop(columns=["element", "side"]).assign(
        from_bus=np.where(flows, near, scan.element), to_bus=pd.Series(far).where(flows)
    )
    frame.to_csv(tmp_path / "scan.csv")  # where the gaps make pandas write bus 7 as 7.0
    assert_same_table(fastse.read_measurements(tmp_path / "scan.csv", network=network), scan)
    by_buses = fastse.estimate(network, fastse.read_measurements(frame))
    assert_array_equal(by_buses.vm_pu, fastse.estimate(network, scan).vm_pu)
    assert_same_table(fastse.read_measurements(frame, network=network), scan)


@pytest.mark.parametrize("analyse", [fastse.coestimate, fastse.diagnose])
def test_wrong_status_is_found_with_switches_named_by_their_buses(analyse):
    scan = fastse.simulate(fastse.read_network("ieee24_b"), wrong_statuses=["D5"])
    switches = scan.reported.switches
    pairs = {
        str(k): f"{a}-{b}" for k, a, b in zip(switches.id, switches.from_bus, switches.to_bus, strict=True)
    }
    renamed = scan.replace(element=[pairs.get(name, name) for name in scan.element.tolist()])
    assert [finding.element for finding in analyse(scan.reported, renamed).findings] == ["D5"]


def test_estimate_lists_every_fault_against_the_network():
    scan = fastse.Measurements(
        ["p", "p", "vm"],
        ["branch", "bus", "bus"],
        ["z", "z", "a"],
        side=["to", "", ""],
        unit=["", "", "kV"],
        value=1,
        std_dev=1,
    )
    with pytest.raises(fastse.InputError, match=r"(?s)3 faults.*branch z.*bus z.*base voltage of bus a"):
        fastse.estimate(NETWORK, scan)
