from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from scipy import sparse

import fastse
from fastse.engine.plan import Settings
from fastse.profiling.comparison import Case, Choice, Comparison
from fastse.profiling.reference import Equations, Reference, residual
from tests.engine.builders import grid, seeded, seeds

rational = np.vectorize(Fraction, otypes=[object])


def rational_step(equations):
    """Gauss-Jordan elimination without rounding."""
    jacobian, states = equations.jacobian.toarray(), equations.damping.size
    matrix = np.block([[np.diag(equations.variance), jacobian], [jacobian.T, -np.diag(equations.damping)]])
    rows = rational(np.column_stack([matrix, np.append(equations.defect, np.zeros(states))]))
    for k in range(len(rows)):
        pivot = k + np.flatnonzero(rows[k:, k])[0]
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, k]
        for other in np.setdiff1d(np.flatnonzero(rows[:, k]), k):
            rows[other] -= rows[other, k] * rows[k]
    return rows[-states:, -1].astype(float)


@seeded(20)
@given(seeds)
def test_a_residual_keeps_its_digits_when_all_else_cancels(seed):
    random = np.random.default_rng(seed)
    matrix = (
        random.normal(size=(8, 8)) * 10.0 ** random.integers(-6, 7, (8, 8)) * (random.random((8, 8)) < 0.6)
    )
    vector = random.normal(size=8)
    right = matrix @ vector

    exact = (rational(right) - rational(matrix) @ rational(vector)).astype(float)

    error = np.abs(residual(sparse.csr_array(matrix), vector, right) - exact)
    assert (error <= 1e-29 * (np.abs(matrix) @ np.abs(vector))).all()


@pytest.mark.parametrize(("model", "reactance"), [("ac", 1e-4), ("dc", 1e-9)])
def test_digits_are_counted_against_the_exact_solution(solver, model, reactance):
    network = grid([(1, 2), (2, 3), (1, 3)], loads={3: 20.0})
    scan = fastse.simulate(network, model=model)
    network = network.replace(branches=network.branches.replace(r_pu=0.0, x_pu=[0.1, reactance, 0.1]))
    comparison = Comparison(Case(network, scan, Settings(model=model)), [Choice(**solver)])
    ((choice, probe),) = comparison.probes()

    exact, digits = rational_step(probe.equations), comparison.accuracy(choice, probe)["digits"]

    size, step = np.abs(exact).max(), probe.step()
    assert np.abs(Reference().step(probe.equations) - exact).max() <= 2e-16 * size
    error = 1.0 if step is None else np.abs(step - exact).max() / size
    assert 10**-digits == pytest.approx(np.clip(error, 1e-16, 1), rel=1e-6, abs=2e-16)


def test_an_earlier_factor_does_not_change_the_answer():
    random, reference = np.random.default_rng(1), Reference()
    jacobian, change = random.normal(size=(2, 6, 3))
    for share in (0, 1e-6, 1):
        moved = sparse.csr_array(jacobian + share * change)
        equations = Equations(moved, np.arange(6.0), random.normal(size=6), np.zeros(3))
        np.testing.assert_allclose(reference.step(equations), rational_step(equations), rtol=1e-15)


def test_a_singular_problem_has_no_reference():
    equations = Equations(sparse.csr_array([[1.0, 1.0], [2.0, 2.0]]), np.ones(2), np.ones(2), np.zeros(2))

    assert Reference().step(equations) is None
