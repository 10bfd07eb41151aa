"""Coestimation in the substations in question against that of the whole network."""

import numpy as np
import pandas as pd
import pytest

import fastse
from fastse.coestimation import local
from fastse.results.result import outline_of
from tests.engine.builders import assert_same_voltages, changed
from tests.references.status_scenarios import substations

SCENARIOS = {  # with the share of switches metered, and the seed
    "no error": ("no error", 0.0, 1),
    "bad meter": ("no error", 0.0, 1),
    "bus split": ("bus split", 0.0, 4),
    "line exclusion": ("line exclusion", 0.0, 4),
}


@pytest.mark.parametrize("error", SCENARIOS)
def test_the_findings_voltages_and_verdicts_are_those_of_the_whole_search(error, monkeypatch):
    drawn = substations("ieee118", "double_bus").scenario(*SCENARIOS[error])
    scan = changed(drawn.scan, drawn.scan.id == "p_bus15", value=70.0) if error == "bad meter" else drawn.scan
    whole = fastse.coestimate(drawn.reported, scan)
    monkeypatch.setattr(local, "FEWEST_SWITCHES", 0)

    result = fastse.coestimate(drawn.reported, scan)

    assert outline_of(result)[1] is not None
    assert list(map(str, result.findings)) == list(map(str, whole.findings))
    assert bool(result.findings) == (error != "no error")
    assert_same_voltages(result, whole, 1e-6)
    assert np.array_equal(result.network.switches.closed, whole.network.switches.closed)
    for table, columns in (
        ("switches", ["reported", "closed", "verdict", "p_mw"]),
        ("measurements", ["status"]),
    ):
        pd.testing.assert_frame_equal(
            getattr(result, table)[columns], getattr(whole, table)[columns], atol=0.01
        )
