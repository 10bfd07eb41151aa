"""Honest feeders whose meters and lines are not quite as stated. Ten days of scans on the 33-bus feeder."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastse
from fastse.losses import nuisance
from tests.references.loss_scenarios import CLASS_1, FIELD, Month, misdrawn, named

FEEDER = fastse.read_network("feeder33")
CABLES = FEEDER.replace(branches=FEEDER.branches.replace(b_pu=0.03 / FEEDER.base_mva))


@cache
def days(cables=False):
    return Month(CABLES if cables else FEEDER, days=10)


@pytest.mark.parametrize("gains", [{}, {"shared": False}, {"uniform": True}], ids=str)
def test_meters_of_class_1_are_allowed_for_unless_stated_to_be_exact(gains):
    series = days().read(1, **CLASS_1, **gains)
    allowed, exact = (fastse.find_losses(FEEDER, series, power_gain_std=spread) for spread in (None, 0))
    assert not allowed.findings
    assert 0.005 < allowed.to_dict()["power_gain_std"] < 0.01
    assert exact.findings
    assert exact.power_gain_std == 0


def test_meters_of_class_2_are_noticed():
    def too_high(values):
        values[:, days().columns("p_bus1", "q_branch1_from", "p_bus24", "q_bus30")] *= 1.02
        values[:, days().columns("q_bus1", "p_branch1_from", "p_bus25")] *= 0.98

    result = fastse.find_losses(FEEDER, days().read(0, change=too_high))
    assert not result.findings
    assert result.power_gain_std > nuisance.CLASS_1


@pytest.mark.parametrize("seed", range(3))
def test_field_conditions_accuse_only_the_thief(seed):
    network, month = misdrawn(CABLES, seed), days(cables=True)
    assert fastse.find_losses(network, month.read(seed, **FIELD)).losses.empty
    thefts = fastse.find_losses(network, month.read(seed, **FIELD, under_metering={30: 0.6})).losses
    assert (thefts.kind.tolist(), thefts.element.tolist()) == (["under_metering"], [30])


@pytest.mark.parametrize("column", ["r_pu", "x_pu", "b_pu"])
def test_each_parameter_of_the_lines_may_be_off_by_itself(column):
    lines = CABLES.branches
    wrong = getattr(lines, column) * np.random.default_rng(0).normal(1.1, 0.05, len(lines))
    result = fastse.find_losses(CABLES.replace(branches=lines.replace(**{column: wrong})), days(True).read(0))
    assert not result.findings
    assert "impedances seem to be off" in result.messages[-1]


def misstated(factors):
    """The meters with these ids have so many times their stated deviations."""
    series = days().read(0, **CLASS_1)
    factor = np.array([factors.get(meter, 1) for meter in days().meters.id])
    return series.replace(std_dev=series.std_dev / np.resize(factor, len(series)))


def test_noise_of_well_checked_meters_is_measured(monkeypatch):
    measured, rescale = [], nuisance.Pool.rescale_noise
    monkeypatch.setattr(nuisance.Pool, "rescale_noise", lambda *a: measured.append(a[1]) or rescale(*a))
    factors = {"vm_bus9": 3, "p_bus1": 2.5, "q_bus1": 0.5}
    result = fastse.find_losses(FEEDER, misstated(factors))
    assert not result.findings
    assert "meters vm_bus9, p_bus1 have up to" in result.messages[-1]
    assert_allclose(np.sqrt(measured[0]), [factors.get(meter, 1) for meter in days().meters.id], rtol=0.15)


def test_noise_of_a_large_customer_is_no_gain_error():
    assert not fastse.find_losses(FEEDER, misstated({"p_bus24": 4, "q_bus30": 4})).findings


def test_readings_without_noise_show_only_the_theft():
    options = {"days": 10, "vm_std_pu": 1e-3, "power_std_share": 0.01, "under_metering": {21: 0.6}}
    series = fastse.simulate(FEEDER, "feeder", noise=False, **options)
    assert named(fastse.find_losses(FEEDER, series).findings) == {("under_metering", 21)}


@pytest.mark.parametrize(
    ("meter", "factor"), [("p_bus1", 0), ("q_bus1", 0), ("q_bus1", -1), ("q_bus14", 0), ("q_bus24", -1)]
)
def test_failed_meter_is_named_and_no_customer(meter, factor):
    series = days().read(0, **CLASS_1, failed={meter: factor})
    assert named(fastse.find_losses(FEEDER, series).findings) == {("bad_measurement", meter)}


def test_silent_customer_is_suspected_before_the_lines_beside_it():
    series = days().read(3, **CLASS_1, under_metering={14: 0})
    (found,) = fastse.find_losses(FEEDER, series).findings
    assert (found.kind, found.element) == ("under_metering", 14)
