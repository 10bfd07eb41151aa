"""The evidence against regressions that really add the hypothesis's columns."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from fastse.hypotheses.evidence import Evidence, RemainingEvidence
from tests.engine.builders import seeded, seeds


class Regression:
    """z = Hx + noise of unit variance, where V projects onto the residuals."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.h, self.z = self.random.normal(size=(30, 8)), self.random.normal(0, 3, 30)
        self.v = np.eye(30) - self.h @ np.linalg.pinv(self.h)

    def columns(self, count):
        return self.random.normal(size=(30, count)) * 10.0 ** self.random.integers(-3, 3, count)

    def evidence(self, columns):
        return Evidence(columns.mT @ self.v @ self.z, columns.mT @ self.v @ columns)

    def objective(self, *columns):
        design = np.hstack([self.h, *columns])
        return np.sum((self.z - design @ np.linalg.lstsq(design, self.z)[0]) ** 2)


@seeded(10)
@given(seed=seeds)
@pytest.mark.parametrize("unknowns", [0, 1, 2, 5])
def test_reduction_size_and_covariance_are_those_of_the_larger_regression(unknowns, seed):
    fit = Regression(seed)
    columns = fit.columns(unknowns)
    evidence, solver = fit.evidence(columns), np.linalg.pinv(np.hstack([fit.h, columns]))[8:]
    assert evidence.reduction == pytest.approx(fit.objective() - fit.objective(columns), abs=1e-8)
    assert_allclose(evidence.size, solver @ fit.z, rtol=1e-6)
    assert_allclose(evidence.covariance, solver @ solver.T, rtol=1e-6)


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("factor", [0.0, -3.0])
def test_a_column_that_is_empty_or_repeats_another_adds_nothing(copies, factor):
    fit = Regression(0)
    column = fit.columns(1)
    with_copies = fit.evidence(np.hstack([column, *[factor * column] * copies]))
    assert with_copies.reduction == pytest.approx(fit.evidence(column).reduction)


@seeded(10)
@given(seed=seeds)
@pytest.mark.parametrize("unknowns", [1, 2])
def test_what_remains_beside_accepted_hypotheses_is_what_a_refit_leaves(unknowns, seed):
    fit = Regression(seed)
    each = np.array([fit.columns(unknowns) for _ in range(6)])
    remaining = RemainingEvidence(fit.evidence(each), lambda k: each.mT @ fit.v @ each[k])
    for k in (4, 1):
        remaining.accept(k)
    refits = [fit.objective(each[4], each[1]) - fit.objective(each[4], each[1], own) for own in each]
    assert_allclose(remaining.evidence.reduction, refits, atol=1e-7)


def test_scans_and_priors_add_up():
    first, second = Regression(1), Regression(2)
    columns, mean, deviation = [first.columns(1), second.columns(1)], 0.7, 0.01
    prior = Evidence.of_each(np.array(mean / deviation**2), np.array(deviation**-2))
    pooled = Evidence.pooled([first.evidence(columns[0]), second.evidence(columns[1]), prior])

    design = np.zeros((61, 17))
    design[:30, :8], design[30:60, 8:16], design[:, 16] = (
        first.h,
        second.h,
        [*np.ravel(columns), 1 / deviation],
    )
    expected = np.linalg.lstsq(design, [*first.z, *second.z, mean / deviation])[0][16]
    assert pooled.size[0] == pytest.approx(expected)
