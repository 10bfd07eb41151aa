import json
from itertools import combinations, combinations_with_replacement

import numpy as np
import pytest
from hypothesis import given

import fastse
from fastse.cli import main
from tests.engine.builders import (
    at_branches,
    at_buses,
    case,
    grid,
    joined,
    meters,
    random_network,
    seeded,
    seeds,
)
from tests.observability.plans import IEEE14, published, thinned
from tests.references.decoupled import Decoupled
from tests.references.dense import meter_rows


@pytest.mark.parametrize(("name", "fewest"), [("ieee14", 4), ("ieee30", 10), ("case57", 17), ("ieee118", 32)])
def test_known_fewest_pmus(name, fewest):
    network = case(name)
    placement = fastse.observe(network, model="pmu", zero_injection="none", place="pmus").placement
    assert (placement.count, len(placement.buses), placement.optimal) == (fewest, fewest, True)
    assert fastse.observe(network, placement.meters, model="pmu", zero_injection="none").observable


def pmu_rows(network, buses):
    """A PMU in the DC model: its angle, and its flows."""
    rows = at_buses(network, "va", buses)
    for element_type, table in (("branch", network.branches), ("switch", network.switches)):
        for side, at in (("from", table.from_bus), ("to", table.to_bus)):
            ends = at_branches(network, "p", side, table.id[np.isin(at, buses)].tolist())
            rows += [row._replace(element_type=element_type) for row in ends]
    return rows


@seeded(12)
@given(seed=seeds)
@pytest.mark.parametrize("place", ["pmus", "redundant-pmus"])
def test_fewest_pmus_beside_meters_and_zero_injections_equal_brute_force(seed, place):
    random = np.random.default_rng(seed)
    network = random_network(random)
    buses = network.buses.id.tolist()
    loaded = network.buses.id[network.buses.load_mw > 0].tolist()
    choices = at_buses(network, "p", loaded) + at_branches(network, "p")
    own = [choices[k] for k in random.permutation(len(choices))[: random.integers(1, 5)]]
    rows = own + [row for bus in buses for row in pmu_rows(network, [bus])]
    owner = [-1 - k for k in range(len(own))] + [bus for bus in buses for _ in pmu_rows(network, [bus])]
    with_pmus, without = (Decoupled(network, meters(some, value=1.0), "dc") for some in (rows, own))

    def sees(devices):
        reference = with_pmus if max(devices, default=0) > 0 else without
        kept = reference.counted.copy()
        count = len(rows) if reference is with_pmus else len(own)
        kept[:count] = np.isin(owner[:count], devices)
        return np.abs(reference.null(kept)[0, : len(buses)]).sum() < 1e-8

    def works(chosen):
        devices = [*owner[: len(own)], *chosen]
        losses = combinations(devices, len(devices) - 1) if place == "redundant-pmus" else ()
        return sees(devices) and all(map(sees, losses))

    placement = fastse.observe(network, meters(own), model="dc", place=place).placement

    assert placement.optimal
    assert works(placement.buses)
    assert not placement.count or not any(map(works, combinations(buses, placement.count - 1)))


def test_out_of_time_the_placement_works_and_is_not_called_fewest():
    network = case("ieee118")
    found = fastse.observe(network, model="pmu", place="pmus", time_limit=1e-9)
    assert not found.placement.optimal
    assert "might do" in " ".join(found.summary().split())
    assert fastse.observe(network, found.placement.meters, model="pmu").observable


def test_fewest_meters_that_leave_none_critical_equal_brute_force():
    lines = [(1, 2), (2, 3), (3, 4), (4, 1), (4, 5), (5, 6), (5, 7), (2, 8)]
    network = grid(lines, x_pu=np.geomspace(0.05, 0.3, 8))
    own = at_branches(network, "p", branches=[1, 2, 3, 5, 6, 7, 8])
    placement = fastse.observe(network, meters(own), model="dc", place="meters").placement

    def works(more):
        return not Decoupled(network, meters(own + list(more), value=1.0), "dc").tuples(1)

    choices = at_buses(network, "p") + at_branches(network, "p")
    assert placement.optimal
    assert works(meter_rows(placement.meters.replace(value=1.0, std_dev=1.0)))
    assert not any(map(works, combinations_with_replacement(choices, placement.count - 1)))


@pytest.mark.parametrize("rows", [slice(None), slice(20, None)], ids=["observable", "unobservable"])
def test_reinforced_plan_is_observable_and_has_no_critical_meter(rows):
    network = case("ieee118")
    scan = thinned(network, 1.3).select(np.arange(285)[rows])
    found = fastse.observe(network, scan, place="meters")
    more = found.placement.meters.replace(value=1.0, std_dev=1.0)

    after = fastse.observe(network, joined(scan, more))
    assert len(more) == found.placement.count < len(found.critical_measurements)
    assert after.observable
    assert not after.critical_measurements


def test_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    published(IEEE14)[1].to_frame().drop(columns=["value", "std_dev", "time"]).to_csv("plan.csv", index=False)

    assert (
        main(
            [
                "observe",
                "ieee14",
                "plan.csv",
                "--model",
                "dc",
                "--zero-injection",
                "none",
                "--json",
                "--out",
                ".",
            ]
        )
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert (printed["islands"], len(printed["critical_tuples"])) == ([list(range(1, 15))], 48)
    assert (tmp_path / "measurements.csv").exists()

    assert main(["observe", "ieee14", "--place", "pmus", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["placement"]["buses"] == [2, 6, 9]
    assert main(["observe", "ieee14", "plan.csv", "--max-k", "-1"]) == 2
