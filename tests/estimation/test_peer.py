import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from tests.engine.builders import case, erased
from tests.references.peer import Peer


@pytest.mark.parametrize(
    "name", ["ieee14", "ieee24", "ieee30", "case57", "case89pegase", "ieee118", "case300", "case1354pegase"]
)
@pytest.mark.parametrize("plan", ["standard", "full"])
def test_states_match_power_grid_model(name, plan):
    scan = fastse.simulate(case(name), plan)
    network = erased(case(name))
    vm_pu, va_deg = Peer(network, scan).estimate(1e-11)
    result = fastse.estimate(network, scan, tolerance=1e-10)
    assert_allclose(result.vm_pu, vm_pu, rtol=0, atol=1e-8)
    assert_allclose(np.radians(result.va_deg), np.radians(va_deg), rtol=0, atol=1e-8)
