import itertools

import numpy as np
from hypothesis import given
from numpy.testing import assert_allclose

from fastse_kernels import beam
from tests.engine.builders import seeded, seeds


@seeded(20)
@given(seed=seeds)
def test_a_wide_beam_ranks_every_combination_as_brute_force_does(seed):
    random = np.random.default_rng(seed)
    count, parts = random.integers(1, 7), 4
    root = random.standard_normal((4 * count, 3 * count))  # some rows repeat others
    residual, covariance, floor = random.standard_normal(4 * count), root @ root.T, np.full(4 * count, 0.01)
    choices = beam.Choices(
        rows=random.permutation(4 * count).reshape(count, 2, 2).astype(np.int32),
        penalty=random.uniform(0, 3, (count, 2)),
        joins=random.integers(parts, size=(count, 2), dtype=np.int32),
        cost_if_dead=random.uniform(0, 5, parts),
        cost_if_live=random.uniform(0, 5, parts),
    )

    def cost(taken):
        rows = choices.rows[np.arange(count), taken].ravel()
        fit = residual[rows] @ np.linalg.solve(
            (covariance + np.diag(floor))[np.ix_(rows, rows)], residual[rows]
        )
        live = np.arange(parts) == 0
        for ends in np.tile(choices.joins[np.flatnonzero(taken)], (parts, 1)):
            live[ends] = live[ends].any()
        energising = np.where(live, choices.cost_if_live, choices.cost_if_dead).sum()
        return fit + choices.penalty[np.arange(count), taken].sum() + energising

    found, costs, dropped = beam.search(residual, covariance, floor, choices, 64, np.inf)

    assert_allclose(costs, [cost(taken.astype(int)) for taken in found])
    assert_allclose(costs, sorted(cost(list(taken)) for taken in itertools.product([0, 1], repeat=count)))
    assert dropped == np.inf
    assert beam.search(residual, covariance, floor, choices, 1, np.inf)[2] < np.inf
