import numpy as np

import fastse
from fastse.base.table import concatenated
from tests.engine.builders import case


def test_a_series_gives_the_statuses_and_the_estimate_of_its_last_scan():
    series = fastse.simulate(case("ieee24_b"), days=0.25, wrong_statuses=["D5"], conditions="field")
    result = fastse.coestimate(series.reported, series)
    assert [f.element for f in result.findings if f.kind == "switch_status"] == ["D5"]
    assert np.nanmax(np.abs(result.va_deg - series.truth.va_deg[-1])) < 1


def test_a_status_that_no_one_scan_shows_is_found_in_many():
    network = case("ieee24_a")
    series = fastse.simulate(network, days=1, wrong_statuses=["D6"], power_std_mw=150, vm_std_pu=0.05, seed=1)
    assert not fastse.coestimate(series.reported, series.scans()[-1]).findings
    assert [finding.element for finding in fastse.coestimate(series.reported, series).findings] == ["D6"]


def test_scans_from_before_a_switching_are_set_apart():
    network = case("ieee24_b")
    before = fastse.simulate(network.with_statuses({"D5": False}), days=0.125)
    after = fastse.simulate(network, before.scans()[0], days=0.125, start="2024-01-01T03:00")
    result = fastse.coestimate(network, concatenated(before, after))
    assert not result.findings
    assert any(
        "(12 scans), the readings fit the other status of switch D5" in text for text in result.messages
    )
