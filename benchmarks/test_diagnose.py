"""Diagnosis on one thread: of case9241pegase with the standard scan, and under field conditions."""

from functools import cache

import pytest

import fastse
from benchmarks.process import in_plain_estimates
from tests.engine.builders import case
from tests.references.fault_scenarios import FAULTS, Faults
from tests.references.field_scenarios import Field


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


@pytest.mark.benchmark(group="diagnose")
@pytest.mark.parametrize("name", ["case2869pegase", "case9241pegase", "case_ACTIVSg25k"])
def test_diagnosis_under_field_conditions(name, timed, report):
    scenario = Field(case(name), seed=1).planted("modelled_open")

    diagnosis, cost = timed(lambda: fastse.diagnose(scenario.model, scenario.scan), rounds=1)

    assert any(map(scenario.names, diagnosis.findings))
    figure = in_plain_estimates(cost, case(name), fastse.simulate(case(name), scenario.scan))
    report(f"{name}: diagnose, {len(scenario.modes)} failed meters and a line", figure, "at most 100")
