"""Advice is given only where following it helps."""

import re

import numpy as np
import pytest

import fastse

FEEDER = fastse.Network(
    fastse.Buses(
        [1, 2, 3, 4], base_kv=10, reference=[1, 0, 0, 0], load_mw=[0, 1, 1, 1], load_mvar=[0, 0.3, 0.3, 0.3]
    ),
    fastse.Branches([1, 2, 3], [2, 3, 4], r_pu=0.003, x_pu=0.003),
    base_mva=1,
)


def scan_of(network, *groups, **options):
    """Exact readings of (kinds, element type, elements)."""
    rows = [(kind, on, k) for kinds, on, elements in groups for kind in kinds.split() for k in elements]
    kind, on, element = map(np.array, zip(*rows, strict=True))
    side = np.where(on == "bus", "", "from")
    plan = fastse.Measurements(kind, on, element, side=side, value=np.nan, std_dev=0.003)
    return fastse.simulate(network, plan, noise=False, **options)


def advice(result):
    assert result.messages[0].startswith("Unobservable")
    return " ".join(result.messages[1:])


HEAD, AMMETERS = ("vm", "bus", [1]), ("im", "branch", [1, 2, 3])


def test_ammeters_alone_need_powers_or_forecasts():
    scan = scan_of(FEEDER, HEAD, AMMETERS)
    said = advice(fastse.estimate(FEEDER, scan))
    assert 'pseudo_measurements="all"' in said
    assert "reference" not in said
    assert fastse.estimate(FEEDER, scan, pseudo_measurements="all").complete
    assert fastse.estimate(FEEDER, scan_of(FEEDER, HEAD, AMMETERS, ("p q", "bus", [2, 3, 4]))).complete


def test_stated_loads_are_not_advised_where_there_are_none():
    unsized = FEEDER.replace(buses=FEEDER.buses.replace(load_mw=0, load_mvar=0, has_load=True))
    said = advice(fastse.estimate(unsized, scan_of(FEEDER, HEAD, AMMETERS)))
    assert "forecasts of P and Q" in said
    assert "pseudo" not in said


def test_current_angles_need_a_voltage_angle():
    phasors = ("im ia", "branch", [1, 2, 3])
    said = advice(fastse.estimate(FEEDER, scan_of(FEEDER, HEAD, phasors)))
    assert said == "Current angles need a voltage angle in their island. Add a meter of one."
    assert fastse.estimate(FEEDER, scan_of(FEEDER, ("vm va", "bus", [1]), phasors)).complete


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_another_reference_covers_what_was_promised(model):
    network = fastse.read_network("ieee14")
    scan = scan_of(network, ("vm", "bus", range(1, 15)), ("p q", "branch", range(3, 21)), model=model)
    said = advice(fastse.estimate(network, scan, model=model))
    bus, covered = map(int, re.search(r"with bus (\d+), the estimate covers (\d+)", said).groups())
    moved = network.replace(buses=network.buses.replace(reference=network.buses.id == bus))
    assert np.isfinite(fastse.estimate(moved, scan, model=model).va_deg).sum() == covered == 13


def test_no_other_reference_is_advised_where_no_meters_tie_any_buses():
    network = fastse.read_network("ieee14")
    scan = scan_of(network, ("vm", "bus", range(1, 15)))
    assert not advice(fastse.estimate(network, scan, zero_injection="none"))


def test_the_island_that_lacks_a_voltmeter_is_named():
    network = FEEDER.replace(
        buses=FEEDER.buses.replace(reference=[1, 0, 1, 0]),
        branches=FEEDER.branches.replace(in_service=[1, 0, 1]),
    )
    flows = ("p q", "branch", [1, 3])
    said = advice(fastse.estimate(network, scan_of(network, HEAD, flows)))
    assert said.endswith("voltage magnitude meter in every island, and that of buses 3, 4 has none.")
    assert fastse.estimate(network, scan_of(network, ("vm", "bus", [1, 4]), flows)).complete


def test_no_voltmeter_is_advised_where_they_all_read_nothing():
    scan = scan_of(FEEDER, HEAD, ("p q", "branch", [1, 2, 3]))
    said = advice(fastse.estimate(FEEDER, scan.replace(value=0 * scan.value)))
    assert said.startswith("No voltmeter reads a voltage")


def test_the_pmu_model_asks_for_the_phasors_that_are_missing():
    currents = scan_of(FEEDER, ("im ia", "branch", [1, 2, 3]))
    assert "in every island" in advice(fastse.estimate(FEEDER, currents, model="pmu"))
    short = scan_of(FEEDER, ("vm va", "bus", [1]), ("im ia", "branch", [1, 2]))
    assert "current phasors that lead there" in advice(fastse.estimate(FEEDER, short, model="pmu"))


@pytest.mark.parametrize(
    ("reactance", "tap", "expected"),
    [
        (1e-8, 1.0, "Model it as a closed switch, or use the tableau method."),
        (1e-11, 1.0, "Model it as a closed switch."),
        (1e-8, 1.02, "Give it its real impedance, or use the tableau method."),
    ],
)
def test_a_very_short_branch(reactance, tap, expected):
    scan = scan_of(FEEDER, HEAD, ("p q", "branch", [1, 2, 3]))
    branches = FEEDER.branches.replace(r_pu=[3e-3, 0, 3e-3], x_pu=[3e-3, reactance, 3e-3], tap=[1, tap, 1])
    result = fastse.estimate(FEEDER.replace(branches=branches), scan, method="normal")
    assert any(message.endswith(expected) for message in result.messages)


def test_coestimation_is_advised_only_if_it_would_change_the_status():
    scan = fastse.simulate(fastse.read_network("ieee24_b"), wrong_statuses=["D5"])
    assert "Coestimate before" in " ".join(fastse.estimate(scan.reported, scan).messages)
    assert fastse.coestimate(scan.reported, scan).chi2_passed
    certain = scan.reported.replace(switches=scan.reported.switches.replace(confidence=1))
    said = " ".join(fastse.estimate(certain, scan).messages)
    assert "given as certain" in said
    assert "Coestimate before" not in said


def test_coestimation_is_not_advised_for_what_one_meter_explains_better():
    network = fastse.read_network("ieee24_b")
    doubting = 0
    for seed in range(6):
        scan = fastse.simulate(network, bad_data=1, bad_data_sigmas=60, seed=seed)
        result = fastse.estimate(network, scan)
        doubting += result.switches["verdict"].isna().any()
        assert not result.messages
        assert "corrected" not in fastse.coestimate(network, scan).switches["verdict"].tolist()
    assert doubting
