import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastse
from tests.engine.builders import case, grid, station

LAYOUTS = ["ring", "breaker_and_a_half", "double_bus"]


@pytest.mark.parametrize("disconnectors", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("network", [case("ieee30"), station()], ids=["bus-branch", "with switches"])
def test_expansion_changes_neither_the_power_flow_nor_the_estimate(network, layout, disconnectors, model):
    detailed = fastse.expand_substations(network, layout=layout, disconnectors=disconnectors)
    size = len(network.buses)
    scan = fastse.simulate(network, model=model)
    assert_allclose(fastse.simulate(detailed, model=model).truth.va_deg[:size], scan.truth.va_deg, atol=1e-7)
    result, expected = (
        fastse.estimate(each, scan, model=model, tolerance=1e-10) for each in (detailed, network)
    )
    assert result.complete
    assert_allclose(result.va_deg[:size], expected.va_deg, atol=1e-7)
    assert (result.objective, result.dof) == (pytest.approx(expected.objective), expected.dof)


@pytest.mark.parametrize(
    ("layout", "sections", "switches", "closed"),
    [("ring", 5, 5, 5), ("breaker_and_a_half", 7, 8, 8), ("double_bus", 7, 11, 6)],
)
def test_layouts_of_a_bus_with_four_lines_and_a_load(layout, sections, switches, closed):
    network = case("ieee14")
    detailed = fastse.expand_substations(network, [2], layout)
    assert_array_equal(detailed.buses.id, np.arange(1, 14 + sections))
    assert_array_equal(detailed.buses.load_mw, np.append(network.buses.load_mw, [0] * (sections - 1)))
    assert detailed.switches.id.tolist() == [f"S2-{k + 1}" for k in range(switches)]
    assert detailed.switches.closed.sum() == closed
    ends = np.concatenate([detailed.branches.from_bus, detailed.branches.to_bus])
    assert sorted(ends[(ends == 2) | (ends > 14)]) == [15, 16, 17, 18]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_breaker_lies_between_its_own_two_disconnectors(layout):
    plain = fastse.expand_substations(case("ieee14"), [2], layout)
    detailed = fastse.expand_substations(case("ieee14"), [2], layout, disconnectors=True)
    switches = detailed.switches.to_frame().set_index("id")
    before, breaker, after = (switches.loc[plain.switches.id + side] for side in ("a", "", "b"))
    assert len(switches) == 3 * len(plain.switches)
    assert len(detailed.buses) == len(plain.buses) + 2 * len(plain.switches)
    assert_array_equal([before.from_bus, after.to_bus], [plain.switches.from_bus, plain.switches.to_bus])
    assert_array_equal([before.to_bus, after.from_bus], [breaker.from_bus, breaker.to_bus])
    assert_array_equal(breaker.closed, plain.switches.closed)
    assert_array_equal([before.closed, after.closed], 1)


def test_sections_of_a_named_bus_take_its_name():
    network = fastse.Network(
        fastse.Buses(["A", "B"], reference=[1, 0]), fastse.Branches(["A"], ["B"], x_pu=0.1)
    )
    assert fastse.expand_substations(network, ["A"], "ring").buses.id.tolist() == ["A", "B", "A/1"]


def test_an_unknown_bus_or_layout_is_named():
    with pytest.raises(fastse.InputError, match="no bus 9"):
        fastse.expand_substations(grid([(1, 2)]), [9])
    with pytest.raises(fastse.InputError, match="layout must be one of ring"):
        fastse.expand_substations(grid([(1, 2)]), layout="mesh")
