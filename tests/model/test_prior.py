import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from tests.engine.builders import (
    assert_same_voltages,
    at_branches,
    at_buses,
    grid,
    joined,
    meters,
    station,
    with_status,
)


def test_a_prior_counts_as_a_meter_would(solver):
    network = station()
    scan, options = fastse.simulate(network), {"tolerance": 1e-9} | solver
    result = fastse.estimate(network, scan, prior=fastse.Prior(vm_pu=0.99, vm_std_pu=0.01), **options)
    voltmeters = meters(at_buses(network, "vm"), value=0.99, std_dev=0.01)
    expected = fastse.estimate(network, joined(scan, voltmeters), **options)
    assert_same_voltages(result, expected)
    assert (result.objective, result.dof) == (pytest.approx(expected.objective), expected.dof)


@pytest.mark.parametrize("prior", [fastse.Prior(), fastse.Prior(vm_pu=np.nan, vm_std_pu=0.01)])
def test_a_prior_may_say_nothing(prior):
    scan = fastse.simulate(station())
    assert (
        fastse.estimate(station(), scan, prior=prior).to_dict() == fastse.estimate(station(), scan).to_dict()
    )


def test_a_prior_never_makes_a_bus_observable(model, solver):
    network = grid([(1, 2), (2, 3)])
    rows = at_buses(network, "vm") + at_branches(network, "p q", "from", [1])
    prior = fastse.Prior(vm_std_pu=0.1, va_std_deg=10)
    result = fastse.estimate(
        network, fastse.simulate(network, meters(rows)), model=model, prior=prior, **solver
    )
    assert with_status(result.buses, "unobservable") == [3]
    assert np.isnan(result.va_deg).tolist() == [False, False, True]


def test_a_prior_never_passes_a_loop_flow_off_as_estimated(solver):
    network = grid([(1, 2)], switches=[(2, 3, 1), (2, 3, 1)])
    scan = fastse.simulate(network, metered_switches=0, noise=False)
    result = fastse.estimate(
        network, scan, prior=fastse.Prior(switch_p_std_mw=1e3, switch_q_std_mvar=1e3), **solver
    )
    assert result.switches["p_mw"].isna().all()
    assert_allclose(result.buses["p_mw"][1:], -10, atol=1e-3)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"vm_pu": [1, 1]}, "vm_pu must be one number or 8 numbers"),
        ({"switch_p_mw": "much"}, "switch_p_mw must be one number or 5 numbers"),
        ({"vm_std_pu": 0}, "vm_std_pu must be positive"),
        ({"va_std_deg": np.nan}, "va_std_deg must be positive"),
        ({"va_deg": np.inf}, "va_deg finite"),
    ],
)
def test_a_faulty_prior_is_named(fields, message):
    with pytest.raises(fastse.InputError, match=message):
        fastse.estimate(station(), fastse.simulate(station()), prior=fastse.Prior(**fields))
