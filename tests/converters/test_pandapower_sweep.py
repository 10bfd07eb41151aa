"""A few networks of benchmarks/pandapower_study.py."""

import pytest

from tests.converters.pandapower_sweep import PLANS, creators, outcome, solved


@pytest.mark.parametrize(
    "name",
    [
        "case24_ieee_rts",
        "create_cigre_network_mv(all)",
        "create_kerber_landnetz_kabel_1",
        "simple_mv_open_ring_net",
    ],
)
def test_the_power_flow_comes_back_and_noisy_scans_converge(name):
    net = solved(creators()[name])
    for plan in PLANS:
        found = outcome(net, plan, noisy_scans=2)
        assert max(found.voltage_error, found.table_error) < 1e-6, plan
        assert found.noisy_converged == 2, plan
