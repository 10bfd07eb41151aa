"""The straight passes against the general kernels, which are held against finite differences."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from fastse.engine.plan import Plan, Settings
from fastse.engine.setup import prepare
from fastse_kernels import tableau
from fastse_kernels.problem import linearize, load_step, load_tableau
from tests.engine.builders import (
    at_branches,
    at_buses,
    at_switches,
    meters,
    random_network,
    seeded,
    seeds,
    station,
)


def at_a_random_state(seed, method):
    """With repeated, missing and exact meters, and a line out of service."""
    random = np.random.default_rng(seed)
    network = random_network(random) if seed % 4 else station()
    branches = network.branches
    network = network.replace(branches=branches.replace(in_service=random.random(len(branches)) < 0.9))
    rows = (
        at_buses(network, "vm va p q") + at_branches(network, "p q", "from to") + at_switches(network, "p q")
    )
    rows = [rows[k] for k in random.integers(len(rows), size=len(rows))]
    std_dev = random.uniform(0.5, 2, len(rows)) * (random.random(len(rows)) < 0.95)
    scan = meters(rows, value=random.uniform(0.9, 1.1, len(rows)), std_dev=std_dev)
    setup, measured = prepare(Plan(network, scan, Settings(method=method)), scan.value)
    problem, solver = setup.problem(setup.plan.grid, measured), setup.tableau.new_solver()
    work = solver.work
    work.state[:] = random.uniform(0.5, 1.5, work.state.shape)
    tableau.split_rows(work.split, problem.variance, problem.fold_limit)
    work.multiplier[:] = random.normal(size=measured.size) * (work.split.keep > 0)
    assert problem.circuit.site.size
    return problem, work


@pytest.mark.parametrize("method", ["tableau", "normal"])
@seeded(40)
@given(seed=seeds)
def test_residuals_right_side_and_tableau_equal_those_from_the_jacobian(method, seed):
    problem, work = at_a_random_state(seed, method)
    load_step(problem, work)
    load_tableau(problem, work, False)
    straight = [array.copy() for array in (work.residual, work.vector, work.blocks)]

    rows = problem.sites, problem.slots, work.split, work.jacobian
    linearize(problem, work)
    defect = work.residual - work.split.variance * work.multiplier
    tableau.load_right_side(*rows, work.multiplier, defect, work.vector)
    tableau.assemble(*rows, problem.diagonal, work.blocks)

    for actual, expected in zip(straight, (work.residual, work.vector, work.blocks), strict=True):
        assert_allclose(actual, expected, rtol=0, atol=1e-12 * np.abs(expected).max())


@seeded(10)
@given(seed=seeds)
def test_the_curvature_is_the_derivative_of_the_gradient_by_the_angles_at_fixed_pulls(seed):
    problem, work = at_a_random_state(seed, "tableau")
    load_step(problem, work)
    pulls = work.split.fold * work.residual + work.split.keep * work.multiplier
    tableaus = []
    for curved in (True, False):
        load_step(problem, work)
        load_tableau(problem, work, curved)
        tableaus.append(work.blocks.flatten())

    def gradient(bus, turn):
        moved = work._replace(state=work.state.copy())
        moved.state[bus, 0] += turn
        linearize(problem, moved)
        rows = problem.sites, problem.slots, work.split, work.jacobian
        tableau.load_right_side(*rows, pulls, np.zeros(pulls.size), work.vector)
        return work.vector[problem.slots.variable[bus]]

    buses = np.arange(len(work.point.voltage))
    expected = np.array([(gradient(bus, -1e-5) - gradient(bus, 1e-5)) / 2e-5 for bus in buses])
    added = np.subtract(*tableaus)[problem.slots.diagonal[problem.slots.variable[buses]]]
    assert_allclose(added, expected, rtol=0, atol=1e-7 * (1 + np.abs(tableaus[1]).max()))
