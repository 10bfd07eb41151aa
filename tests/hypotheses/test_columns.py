import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.hypotheses.columns import THROUGH, ThroughFlows, to_rows
from tests.engine.builders import case, changed


@pytest.mark.parametrize("model", ["ac", "dc", "pmu"])
def test_the_scores_of_flows_through_all_branches_are_those_of_their_columns(model):
    scan = changed(fastse.simulate(case("ieee30"), model=model), 40, value=np.nan)
    covariance = fastse.estimate(case("ieee30"), scan, model=model)._solution.covariance
    at_ends = to_rows(covariance.setup, "branch", np.arange(41), covariance).T @ covariance.multiplier
    expected = at_ends.reshape(-1, 4) @ THROUGH @ [1, 1j]
    assert np.abs(expected).max() > 1
    assert_allclose(ThroughFlows(covariance).scores(covariance.multiplier), expected, atol=1e-6)
