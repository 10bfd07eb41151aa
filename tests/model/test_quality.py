"""A bad reading equals none, in every analysis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastse
from fastse.base.table import concatenated
from fastse.estimation.chunks import Scans
from fastse.model.series import Series

NETWORK = fastse.read_network("ieee14")
AT_BUS_7 = fastse.Measurements(["p", "q"], "bus", 7, value=0, std_dev=1, id=[1001, 1002])
PLAN = concatenated(fastse.simulate(NETWORK, "full"), AT_BUS_7)
SCAN = fastse.simulate(NETWORK, PLAN)


def spoiled(scan, bad):
    return scan.replace(value=np.where(bad, 999.0, scan.value), quality=np.where(bad, "bad", ""))


def at_buses(scan, *buses):
    return (scan.element_type == "bus") & np.isin(scan.element, buses) & (scan.kind != "vm")


@pytest.mark.parametrize("analyse", [fastse.estimate, fastse.diagnose, fastse.coestimate, fastse.find_losses])
def test_bad_rows_give_the_estimate_without_them(analyse):
    bad = at_buses(SCAN, 4, 7)  # without its meters, bus 7 is a zero injection
    assert bad.sum() == 4
    flagged, absent = analyse(NETWORK, spoiled(SCAN, bad)), analyse(NETWORK, SCAN.select(~bad))
    assert (flagged.dof, len(flagged.findings)) == (absent.dof, len(absent.findings))
    assert_allclose(flagged.objective, absent.objective, rtol=1e-6)
    assert_allclose(flagged.va_deg, absent.va_deg, atol=1e-6)


def test_bad_rows_observe_nothing():
    bad = (SCAN.kind != "vm") & ~((SCAN.element_type == "branch") & (SCAN.element < 5))
    flagged, absent = (fastse.observe(NETWORK, s).to_dict() for s in (spoiled(SCAN, bad), SCAN.select(~bad)))
    assert flagged["islands"] == absent["islands"]
    assert len(absent["islands"]) > 1


def test_a_new_value_is_used_whatever_the_plan_s_quality():
    flagged = spoiled(SCAN, at_buses(SCAN, 4, 7))
    whole = fastse.estimate(NETWORK, SCAN)
    assert_allclose(fastse.Estimator(NETWORK, flagged).estimate(SCAN.value).objective, whole.objective)
    assert fastse.Estimator(NETWORK, SCAN).estimate(flagged.value).dof < whole.dof


def test_each_scan_of_a_series_has_its_own_quality():
    quality = [["suspect", "bad", "bad"], ["good", "suspect", "bad"]]
    times = np.repeat(["2026-01-01", "2026-01-02"], 3)
    rows = fastse.Measurements(
        "p", "bus", [1, 2, 3] * 2, value=1, std_dev=1, time=times, quality=np.ravel(quality)
    )
    series = Series(rows)
    assert [scan.quality.tolist() for scan in series.scans()] == quality
    assert_array_equal(series.suspect, np.equal(quality, "suspect"))
    assert_array_equal(np.isnan(series.value), np.equal(quality, "bad"))
    assert series.plan.quality.tolist() == ["good", "good", "bad"]
    assert_array_equal(series.in_terms_of(series.plan.select([2, 1, 0]))[2], series.suspect[:, ::-1])
    assert Scans.of(series).part(1, 2).suspects(0).tolist() == [False, True, False]


def test_bad_rows_of_a_series_give_the_estimates_without_them():
    series = fastse.simulate(NETWORK, PLAN, days=1 / 24)
    bad = (np.random.default_rng(0).random(len(series)) < 0.1) | at_buses(series, 7)
    both = spoiled(series, bad), series.select(~bad)
    flagged, absent = (fastse.Estimator(NETWORK, rows).estimate_many() for rows in both)
    assert_array_equal(flagged.dof, absent.dof)
    assert_allclose(flagged.objective, absent.objective, rtol=1e-6)
    for analyse in (fastse.diagnose, fastse.find_losses):
        assert_allclose(*(analyse(NETWORK, rows).objective for rows in both), rtol=1e-6)
