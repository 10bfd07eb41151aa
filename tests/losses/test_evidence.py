"""The pooled test against sums over scans, and the pieces that read time."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import fastse
from fastse.losses.scan_evidence import _likeliest_path
from fastse.losses.shapes import denoised
from tests.engine.builders import seeded, seeds


def test_statistic_is_the_fall_in_the_objectives_of_all_scans():
    network = fastse.read_network("feeder33")
    options = {"days": 0.2, "vm_std_pu": 1e-4, "power_std_mw": 2e-4, "under_metering": {24: 0.9}}
    series = fastse.simulate(network, "feeder", **options)
    (found,) = fastse.find_losses(network, series, gain_std=0, power_gain_std=0).findings
    tampered, scans = np.isin(series.id, ["p_bus24", "q_bus24"]), series.scans()
    estimator, load = fastse.Estimator(network, scans[0]), -series.value[series.id == "p_bus24"].mean()

    def objective(size):
        values = series.value * np.where(tampered, 1 + size / load, 1)
        return sum(estimator.estimate(scan).objective for scan in values.reshape(len(scans), -1))

    least = objective(found.size)
    assert found.statistic == pytest.approx(objective(0) - least, rel=0.05)
    rises = [objective(found.size + k * found.size_std) - least for k in (-10, 10)]
    assert np.mean(rises) == pytest.approx(100, rel=0.15)
    assert min(rises) > 80


@seeded(20)
@given(seed=seeds)
def test_likeliest_path_against_brute_force(seed):
    gain = np.random.default_rng(seed).normal(0, 3, 9)

    def worth(path):
        return gain @ path - 2.5 * np.count_nonzero(np.diff(path))

    assert worth(_likeliest_path(gain, 2.5)) == pytest.approx(max(map(worth, product([0, 1], repeat=9))))


@seeded(5)
@given(seed=seeds)
def test_what_denoising_leaves_out_is_unrelated_to_the_readings(seed):
    random, scans = np.random.default_rng(seed), 20_000
    true = np.outer([2, 1], 5 + np.sin(np.arange(scans)) + random.standard_normal(scans))
    readings, basis = (
        true + random.standard_normal(true.shape),
        np.vstack([np.ones(scans), np.sin(np.arange(scans))]),
    )
    shapes, _ = denoised(readings, np.ones(2), np.array([[0, 1]]), basis, np.ones(scans, bool))
    assert_allclose(np.cov(true - shapes, readings)[:2, 2:], 0, atol=0.1)
