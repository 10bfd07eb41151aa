import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import fastse
from tests.engine.builders import case

SOURCES = {"ieee14": "case14", "ieee24": "case24_ieee_rts", "ieee30": "case_ieee30", "ieee118": "case118"}
SOURCES |= {"feeder33": "case33bw", "feeder69": "case69", "feeder136": "case136ma"}
SOURCES |= {"case30": "case30", "case22": "case22"}
# Each added section's substation.
SECTIONS = {
    "ieee24_a": dict.fromkeys(range(25, 30), 15) | {30: 24},
    "ieee24_b": dict.fromkeys(range(25, 28), 14) | dict.fromkeys(range(28, 34), 16),
}


@pytest.mark.parametrize("name", SOURCES)
def test_bundled_case_equals_its_source(name):
    bundled, source = fastse.read_network(name), case(SOURCES[name])
    assert bundled.base_mva == source.base_mva
    for table in ("buses", "branches", "generators", "switches"):
        assert_equal(getattr(bundled, table).columns(), getattr(source, table).columns())


def plain_equivalent(name):
    network = case("ieee24")
    branches, generators = network.branches, network.generators
    if name == "ieee24_a":
        in_service = (branches.from_bus != 15) | (branches.to_bus != 24)
        return network.replace(branches=branches.replace(in_service=in_service))
    return network.replace(
        generators=generators.replace(p_mw=np.where(generators.bus == 14, 20, generators.p_mw))
    )


@pytest.mark.parametrize("name", SECTIONS)
def test_merging_the_sections_gives_back_ieee24(name):
    detailed, plain = case(name), plain_equivalent(name)
    merged = np.vectorize(lambda bus: SECTIONS[name].get(bus, bus))
    branches, generators, switches = detailed.branches, detailed.generators, detailed.switches
    assert_equal(merged(switches.from_bus), merged(switches.to_bus))
    branches = branches.replace(from_bus=merged(branches.from_bus), to_bus=merged(branches.to_bus))
    assert_equal(branches.columns(), case("ieee24").branches.columns())
    assert_equal(generators.replace(bus=merged(generators.bus)).columns(), plain.generators.columns())
    for column in ("load_mw", "load_mvar", "shunt_mvar"):
        totals = np.bincount(merged(detailed.buses.id), getattr(detailed.buses, column))[1:]
        assert_equal(totals, getattr(plain.buses, column))


@pytest.mark.parametrize(("name", "dead"), [("ieee24_a", [29, 30]), ("ieee24_b", [])])
def test_detailed_case_has_the_power_flow_of_its_plain_equivalent(name, dead):
    detailed, plain = (fastse.simulate(network).truth for network in (case(name), plain_equivalent(name)))
    assert_allclose(detailed.vm_pu[:24], plain.vm_pu, atol=1e-9)
    assert_allclose(detailed.va_deg[:24], plain.va_deg, atol=1e-7)
    assert case(name).buses.id[np.isnan(detailed.vm_pu)].tolist() == dead


@pytest.mark.parametrize(
    ("name", "count", "open_switches"),
    [("ieee24_a", 10, "D1 D2 D4 D5 D7 D10"), ("ieee24_b", 13, "D2 D6 D9 D12")],
)
def test_switches_have_the_documented_statuses(name, count, open_switches):
    switches = case(name).switches
    assert switches.id.tolist() == [f"D{k + 1}" for k in range(count)]
    assert switches.id[switches.closed == 0].tolist() == open_switches.split()
