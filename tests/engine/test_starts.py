"""The estimate does not depend on how a network is written, and never has implausible voltages."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import fastse
from tests.engine.builders import (
    assert_same_voltages,
    at_branches,
    at_buses,
    case,
    changed,
    grid,
    meters,
    seeded,
    seeds,
)


def rewritten(network, ratio):
    """The same admittance matrix, with this complex `ratio` traded for shunts in each branch."""
    b = network.branches
    series = 1 / (b.r_pu + 1j * b.x_pu)
    own = series + 0.5j * b.b_pu
    at_from, at_to = series * ratio.conj(), series * ratio
    from_shunt, to_shunt, asymmetry = own * np.abs(ratio) ** 2 - at_from, own - at_to, 1 / at_to - 1 / at_from
    branches = b.replace(
        r_pu=(1 / at_from).real,
        x_pu=(1 / at_from).imag,
        r_asym_pu=asymmetry.real,
        x_asym_pu=asymmetry.imag,
        b_pu=0.0,
        g_from_pu=from_shunt.real,
        b_from_pu=from_shunt.imag,
        g_to_pu=to_shunt.real,
        b_to_pu=to_shunt.imag,
        tap=b.tap * np.abs(ratio),
        shift_deg=b.shift_deg + np.angle(ratio, deg=True),
    )
    return network.replace(branches=branches)


@seeded(10)
@given(seeds)
def test_any_way_to_write_the_branches_gives_the_same_estimate_in_as_many_iterations(seed):
    network, random = case("ieee30"), np.random.default_rng(seed)
    scan, count = (
        fastse.simulate(network, random.choice(["standard", "injections"]).item()),
        len(network.branches),
    )
    ratio = 10 ** random.uniform(-2, 2, count) * np.exp(1j * random.uniform(-3, 3, count))

    usual, other = (fastse.estimate(each, scan) for each in (network, rewritten(network, ratio)))

    assert_same_voltages(other, usual, 1e-7)
    assert other.iterations == usual.iterations


@pytest.mark.parametrize("buses", [[1], [14], [6, 11, 12, 13]])
@pytest.mark.parametrize("level", [0.1, 0.4, 3.0, 20.0])
def test_buses_whose_base_is_not_their_real_voltage(buses, level):
    network = case("ieee14")
    scan, b = fastse.simulate(network, "flows", noise=False), network.branches
    scale = np.where(np.isin(network.buses.id, buses), level, 1.0)
    at_from, at_to = scale[b.from_bus - 1], scale[b.to_bus - 1]
    rebased = b.replace(
        r_pu=b.r_pu * at_to**2, x_pu=b.x_pu * at_to**2, b_pu=b.b_pu / at_to**2, tap=b.tap * at_from / at_to
    )
    factor = np.where(scan.kind == "vm", scale[np.minimum(scan.element, 14) - 1], 1.0)

    result = fastse.estimate(
        network.replace(
            branches=rebased, buses=network.buses.replace(shunt_mvar=network.buses.shunt_mvar / scale**2)
        ),
        scan.replace(value=scan.value * factor, std_dev=scan.std_dev * factor),
    )

    assert_allclose(result.vm_pu, scan.truth.vm_pu * scale, rtol=1e-7)


def test_a_cold_start_owes_nothing_to_the_deviations():
    network = case("case300")
    scan = fastse.simulate(network, "injections", noise=False)
    results = [
        fastse.estimate(network, scan.replace(std_dev=np.where(scan.kind == "vm", 0.01, std_mw)))
        for std_mw in (1e-4, 0.02, 1.0)
    ]
    for result in results:
        assert_same_voltages(result, scan.truth, 1e-6)
        assert result.iterations < 12


def line_with(vm, q_mvar):
    network = grid([(1, 2)], r_pu=0.0)
    rows = at_buses(network, "vm", [1]) + at_branches(network, "p q")
    return network, meters(rows, value=[vm, 0.0, q_mvar], std_dev=[0.004, 1, 1])


@pytest.mark.parametrize("estimator", ["wls", "lav"])
@pytest.mark.parametrize("q_mvar", [700.0, -900.0])
def test_implausible_voltages_are_no_estimate_even_if_they_fit_exactly(q_mvar, estimator):
    result = fastse.estimate(*line_with(1.0, q_mvar), estimator=estimator)  # 0.3 pu and 1.9 pu at bus 2
    assert not result.converged
    assert np.isnan(result.vm_pu).all()
    assert result.messages[1].startswith("Outside 0.5 to 1.5 pu: bus 2.")


def test_an_implausible_island_costs_no_other_its_estimate():
    network = grid([(1, 2), (2, 3), (4, 5)], sources={1: 1.02, 4: 1.0})
    scan = fastse.simulate(network, "flows", noise=False)
    in_kv = changed(scan, scan.id == "vm_bus4", value=110.0).select(scan.id != "vm_bus5")

    result = fastse.estimate(network, in_kv)

    assert (result.converged, result.complete) == (True, False)
    assert_allclose(result.vm_pu, [*scan.truth.vm_pu[:3], np.nan, np.nan])
    assert result.messages == (
        "Outside 0.5 to 1.5 pu, and so not estimated: buses 4, 5. Check the meters there.",
    )


def test_a_wild_reading_that_nothing_checks_costs_only_its_leaf():
    network = case("ieee14")
    scan = fastse.simulate(network, "flows", noise=False)
    wild = changed(scan, scan.id == "q_branch14_from", value=-600.0).select(scan.id != "vm_bus8")

    result = fastse.estimate(network, wild, zero_injection="none")

    assert_allclose(result.vm_pu, np.where(network.buses.id == 8, np.nan, scan.truth.vm_pu), atol=1e-6)
    assert np.isnan(result.branches["q_from_mvar"][13])


def test_a_collapse_that_a_voltmeter_reads_is_believed():
    assert_allclose(fastse.estimate(*line_with(0.4, 20.0)).vm_pu, [0.4, 0.35], atol=1e-8)
