import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastse
from tests.engine.builders import at_buses, meters, station


def by_meter(scan):
    return scan.to_frame().pivot(index="time", columns="id", values="value")


def test_each_mode_changes_only_its_own_meter():
    failed = {
        "p_bus3": "reversed",
        "vm_bus2": "zero",
        "q_branch1_from": ("scaled", 1.5),
        "q_bus7": "swapped",
        "p_bus4": "frozen",
    }
    sound = by_meter(fastse.simulate(station(), days=0.05))
    scan = fastse.simulate(station(), days=0.05, failed_meters=failed)
    expected = sound.assign(
        p_bus3=-sound.p_bus3,
        vm_bus2=0.0,
        q_branch1_from=1.5 * sound.q_branch1_from,
        p_bus7=sound.q_bus7,
        q_bus7=sound.p_bus7,
        p_bus4=sound.p_bus4.iloc[0],
    )
    assert_array_equal(by_meter(scan), expected)
    assert sorted(map(str, scan.truth.failures)) == [
        *("p_bus3 reversed", "p_bus4 frozen", "p_bus7 swapped"),
        *("q_branch1_from scaled by 1.5", "q_bus7 swapped", "vm_bus2 zero"),
    ]


def test_swapped_meters_keep_their_own_units():
    plan = meters(at_buses(station(), "p q", [3]), unit=["kW", "Mvar"])
    assert_allclose(
        fastse.simulate(station(), plan, noise=False, failed_meters={1: "swapped"}).value, [-12e3, -40]
    )


def test_a_reversed_angle_turns_by_half_a_circle():
    sound, scan = (
        fastse.simulate(station(), model="pmu", failed_meters=failed)
        for failed in ({}, {"ia_branch3_to": "reversed"})
    )
    assert_allclose(np.abs(scan.value - sound.value), 180 * (scan.id == "ia_branch3_to"))


@pytest.mark.parametrize("conditions", ["ideal", "field"])
def test_a_group_is_a_substation_and_fails_as_far_as_it_can(conditions):
    options = {"conditions": conditions, "failed_share": 0, "metered_switches": 0, "metered_voltages": 1}
    network = fastse.expand_substations(fastse.read_network("ieee14"), [4], "ring")
    scan = fastse.simulate(network, failed_groups={"rtu4": "reversed"}, **options)
    ends = np.where(scan.side == "from", *network.branch_ends[scan.element - 1].T)
    bus = np.where(scan.element_type == "bus", scan.element, network.buses.id[ends])
    assert_array_equal(scan.group, "rtu" + np.where(bus > 14, 4, bus).astype(str))
    failed = (scan.group == "rtu4") & (scan.kind != "vm")
    assert [failure.element for failure in scan.truth.failures] == scan.id[failed].tolist()
    assert_array_equal(scan.value, fastse.simulate(network, **options).value * np.where(failed, -1, 1))


def test_random_bad_data_falls_on_sound_meters():
    truth = fastse.simulate(station(), failed_share=0.5, bad_data=15).truth
    assert not {failure.element for failure in truth.failures} & set(truth.bad_data)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"failed_meters": 0}, "must map ids to modes.*failed_share"),
        ({"failed_meters": {"v9": "zero"}}, "no measurement v9"),
        ({"failed_meters": {"p_bus3": "stuck"}}, "mode of meter p_bus3 must be one of"),
        ({"failed_meters": {"p_bus3": ("zero", 2)}}, "'scaled' and a factor"),
        ({"failed_meters": {"p_bus3": "frozen"}}, "needs a series"),
        ({"failed_meters": {"vm_bus3": "reversed"}}, "a magnitude has no sign"),
        ({"failed_meters": {"p_bus3": "swapped"}, "model": "dc"}, "needs a P and a Q meter"),
        ({"failed_groups": {"rtu9": "zero"}}, r"no group rtu9 \(the meters have rtu1, "),
    ],
)
def test_an_impossible_failure_is_named(options, cause):
    with pytest.raises(fastse.InputError, match=cause):
        fastse.simulate(station(), **options)
