"""The size of the factor sets both time and memory, and can be checked without a clock."""

import pytest

import fastse
from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import Setup
from tests.engine.builders import case


def blocks_in_factor(network, scan, **options):
    plan = Plan(network, scan, Settings(**options))
    return Setup(plan, plan.rows.planned).tableau.layout.pattern.row.size


def test_the_tableau_of_a_well_metered_network_has_no_two_hop_fill():
    network = case("case1354pegase")
    scan = fastse.simulate(network)
    assert blocks_in_factor(network, scan) < 0.7 * blocks_in_factor(network, scan, method="normal")


@pytest.mark.parametrize("metered_switches", [0, 0.5, 1])
def test_unmetered_switches_do_not_make_the_factor_dense(metered_switches, solver):
    network = fastse.expand_substations(case("case300"))
    scan = fastse.simulate(network, metered_switches=metered_switches)
    assert blocks_in_factor(network, scan, **solver) < 2.5 * blocks_in_factor(network, scan, method="normal")
