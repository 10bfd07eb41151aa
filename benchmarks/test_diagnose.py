"""case9241pegase with the standard scan, and one thread."""

from functools import cache

import pytest

import fastse
from benchmarks.process import in_plain_estimates
from tests.engine.builders import case
from tests.references.fault_scenarios import FAULTS, Faults


@cache
def faults():
    return Faults(case("case9241pegase"))


@pytest.mark.benchmark(group="diagnose")
@pytest.mark.parametrize("name", ["clean", *FAULTS])
def test_diagnosis_against_plain_estimates(name, timed, report):
    planted, network, scan = [], faults().network, faults().meters
    if name != "clean":
        planted, network, scan = faults().scenario([name], seed=0)

    diagnosis, cost = timed(lambda: fastse.diagnose(network, scan), rounds=3)

    assert planted[0].is_named_by(diagnosis.findings[0]) if planted else not diagnosis.findings
    figure = in_plain_estimates(cost, faults().network, faults().meters)
    report(f"case9241pegase: diagnose, {name}", figure, f"at most {20 if planted else 3}")
