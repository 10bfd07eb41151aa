import numpy as np
import pytest

import fastse


@pytest.fixture(scope="session")
def network():
    return fastse.read_network("ieee14")


@pytest.fixture(scope="session")
def scan(network):
    return fastse.simulate(network, noise=False)


@pytest.fixture(scope="session")
def estimator(network, scan):
    return fastse.Estimator(network, scan, tolerance=1e-9)


@pytest.fixture(scope="session")
def noisy(scan):
    """`noisy(count)` gives so many scans, each with noise of its own."""
    return lambda count: scan.value + scan.std_dev * np.random.default_rng(0).normal(size=(count, len(scan)))


@pytest.fixture(scope="session")
def assert_same():
    """To the last bit."""

    def compare(batch, other):
        for name in ("vm_pu", "va_deg", "converged", "complete", "iterations", "objective", "dof", "time"):
            np.testing.assert_array_equal(getattr(batch, name), getattr(other, name), name)
        assert batch.messages == other.messages
        assert [list(map(str, f)) for f in batch.findings] == [list(map(str, f)) for f in other.findings]

    return compare
