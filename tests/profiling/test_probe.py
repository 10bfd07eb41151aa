from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.engine.plan import Settings
from fastse.profiling.comparison import Case, Choice, Comparison
from fastse.profiling.conditioning import equilibrate
from tests.engine.builders import case


@cache
def scan_of(name):
    return fastse.simulate(case(name))


def probed(solver, name="ieee30", **settings):
    comparison = Comparison(Case(case(name), scan_of(name), Settings(**settings)), [Choice(**solver)])
    ((choice, probe),) = comparison.probes()
    return comparison.best, probe, comparison.accuracy(choice, probe)


def pattern_of_pairs(setup):
    """Which pairs of unknowns meet in an equation, in the order of elimination."""
    layout, sites = setup.tableau.layout, setup.plan.rows.sites
    pattern = np.eye(2 * layout.size, dtype=bool)
    for site, slot in enumerate(layout.slots.multiplier):
        pairs = layout.slots.variable[sites.variable[sites.start[site] : sites.start[site + 1]]] // 2
        pattern[np.ix_(pairs, pairs)] |= layout.schedule.folded[site]
        if slot >= 0:
            pattern[slot // 2, pairs] = pattern[pairs, slot // 2] = True
    return pattern


def eliminate(pattern):
    """The pivots, the entries below them, and the updates of a dense symbolic LDLᵀ."""
    pattern, updates = np.tril(pattern), 0
    for k in range(len(pattern)):
        below = pattern[k + 1 :, k]
        touched = np.tril(np.outer(below, below))
        pattern[k + 1 :, k + 1 :] |= touched
        updates += touched.sum()
    return len(pattern), np.tril(pattern, -1).sum(), updates


def test_fill_and_operations_are_those_of_a_dense_elimination(solver):
    solution, probe, _ = probed(solver)
    pairs = pattern_of_pairs(solution.setup)

    cost = probe.factor_cost()

    if solver["backend"] == "native":
        pivots, below, updates = eliminate(pairs.reshape(len(pairs) // 2, 2, -1, 2).any((1, 3)))
        assert (cost.entries, cost.operations) == (10 * pivots + 16 * below, 128 * (pivots + below + updates))
    else:
        pivots, below, updates = eliminate(np.kron(pairs, np.ones((2, 2), bool)))
        assert (cost.entries, cost.operations) == (pivots + below, below + 2 * updates)
    assert 8 * cost.entries < cost.size < probe.memory()


@pytest.mark.parametrize(("name", "model"), [("ieee30", "dc"), ("ieee24_b", "ac")])
def test_the_condition_is_that_of_the_equilibrated_matrix(solver, model, name):
    _, probe, figures = probed(solver, name, model=model)
    matrix, _ = probe.matrix()

    scale, _ = equilibrate(matrix)

    scaled = scale[:, None] * matrix.toarray() * scale
    assert_allclose(np.abs(scaled).max(0), 1, rtol=0.1)
    assert 1 / 3 < figures["condition"] / np.linalg.cond(scaled, 1) < 1 + 1e-6
    assert (figures["unknowns"], figures["matrix_entries"]) == (
        len(scaled),
        np.count_nonzero(np.tril(scaled)),
    )


def test_the_matrix_of_the_normal_equations_is_the_gain():
    _, probe, _ = probed({"method": "normal", "backend": "native"}, zero_injection=np.zeros(0, int))
    jacobian = probe.equations.jacobian.toarray()

    gain = jacobian.T @ (jacobian / probe.equations.variance[:, None])

    assert_allclose(np.linalg.eigvalsh(probe.matrix()[0].toarray()), np.linalg.eigvalsh(gain), rtol=1e-8)


def test_the_one_solve_leads_from_no_load_to_the_estimate(solver, model):
    solution, probe, _ = probed(solver, model=model, tolerance=1e-10)

    rise = solution.state - [0.0, 1.0]

    assert_allclose(probe.step(), rise[~solution.setup.analysis.held], atol=1e-9)


def test_the_remaining_step_is_the_distance_to_the_optimum(solver):
    rough, _, figures = probed(solver, max_iterations=1)

    distance = np.abs(rough.state - probed(solver, tolerance=1e-10)[0].state).max()

    assert not figures["converged"]
    assert figures["remaining_step"] == pytest.approx(distance, rel=0.05)
